"""Summaries of draws, (draws, domains), a slab at a time so that no step copies them all."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError

_SLAB = 500_000  # values; a few such arrays fit in a processor's cache
ROUNDING = 1e-11  # of its size: a value that an exact source fixes varies by less than this


def slabs(count: int, other: int) -> Iterator[slice]:
    """Slices of an axis of length `count`, each of which is small when crossed with `other`."""
    step = max(1, _SLAB // max(other, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def spaced(count: int, most: int) -> Array:
    """Up to `most` evenly spaced indices."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def moments(draws: Array) -> tuple[Array, Array]:
    """Means and variances, with the number of draws as the divisor."""
    mean, variance = np.empty((2, draws.shape[1]))
    for part in slabs(draws.shape[1], len(draws)):
        mean[part], variance[part] = (draws[:, part].mean(axis=0, dtype=float), draws[:, part].var(axis=0, dtype=float))
    return mean, variance


def interval_levels(level: float) -> list[float]:
    if not 0 < level < 1:
        raise InputError(f"An interval's level lies between 0 and 1, such as 0.9, not {level:g}.")
    return [(1 - level) / 2, (1 + level) / 2]


def quantiles(draws: Array, levels: Sequence[float]) -> Array:
    position = np.asarray(levels) * (len(draws) - 1)
    below = np.minimum(position.astype(int), len(draws) - 2)
    result = np.empty((len(levels), draws.shape[1]))
    for part in slabs(draws.shape[1], len(draws)):
        ordered = np.sort(np.ascontiguousarray(draws[:, part].T)).T
        result[:, part] = ordered[below] + (position - below)[:, None] * (ordered[below + 1] - ordered[below])
    return result


def exceeds(values: Array, threshold: float, inclusive: bool = False) -> Array:
    """Which values are above a threshold, or if `inclusive` at or above it.

    A value that an exact source fixes at the threshold varies by rounding, and counts as equal to it.
    """
    slack = ROUNDING * abs(threshold)
    return values >= threshold - slack if inclusive else values > threshold + slack


def exceedance(draws: Array, threshold: float, inclusive: bool = False) -> Array:
    """The share of draws that `exceeds` a threshold."""
    if not np.isfinite(threshold):
        raise InputError(f"A threshold must be a finite number, not {threshold}.")
    parts = slabs(draws.shape[1], len(draws))
    return np.concatenate([exceeds(draws[:, part], threshold, inclusive).mean(axis=0) for part in parts])


Ensembles = list[Array | slice]


def members(groups: Array | None, size: int, among: Array | None = None) -> Ensembles:
    """The positions in each group, or only those that `among` marks. A group with none is left out."""
    if groups is not None and len(groups) != size:
        raise InputError(f"There are {len(groups)} group labels for {size} domains.")
    codes = np.zeros(size, dtype=int) if groups is None else np.unique(groups, return_inverse=True)[1]
    among = np.ones(size, dtype=bool) if among is None else among
    if among.all() and not codes.any():
        return [slice(None)]
    split = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [own[among[own]] for own in split if among[own].any()]


def shares(weights: Array | None, size: int, chosen: Array | slice = slice(None)) -> Array:
    """The weights of the chosen domains, summing to one."""
    weights = np.ones(size) if weights is None else np.asarray(weights, dtype=float)
    if weights.shape != (size,) or not (np.isfinite(weights).all() and (weights >= 0).all() and weights[chosen].any()):
        raise InputError(f"Weights must be {size} finite numbers, none negative, and not all zero in any group.")
    return weights[chosen] / weights[chosen].sum()


def spread(values: Array, weights: Array) -> Array:
    """The weighted variance between domains, along the last axis."""
    return (values - (values @ weights)[..., None]) ** 2 @ weights


def expected_spread(draws: Array, chosen: Array | slice, weights: Array) -> float:
    """E[sum w (theta - thetabar)^2 | Y], from joint draws."""
    return float(
        sum(spread(draws[part][:, chosen], weights).sum() for part in slabs(len(draws), len(weights))) / len(draws)
    )


def natural_range(smallest: float, largest: float) -> tuple[float, float]:
    """What values like these must keep to, if they are amounts, fractions or percentages."""
    if smallest < 0:
        return -np.inf, np.inf
    return 0.0, next(whole for whole in (1.0, 100.0, np.inf) if largest <= whole)
