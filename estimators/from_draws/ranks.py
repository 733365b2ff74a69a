"""Ranks and pairwise comparisons from joint draws. Rank 1 is the smallest value."""

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError
from .summaries import interval_levels, members, slabs, spaced

MOST_PAIRED = 1000
_MOST_RANKS = 50_000_000  # held at once, in two arrays


def rank_spans(draws: Array) -> tuple[Array, Array]:
    """The lowest and highest rank that each value could have in its draw. They differ where values tie."""
    first, last = np.empty((2, *draws.shape), dtype=np.float32)
    places = np.arange(1, draws.shape[1] + 1)
    for part in slabs(*draws.shape):
        order = np.argsort(draws[part], axis=1)
        rises = np.diff(np.take_along_axis(draws[part], order, axis=1), axis=1) > 0
        starts = np.where(np.pad(rises, [(0, 0), (1, 0)], constant_values=True), places, 0)
        ends = np.where(np.pad(rises, [(0, 0), (0, 1)], constant_values=True), places, places[-1])
        np.put_along_axis(first[part], order, np.maximum.accumulate(starts, axis=1), axis=1)
        np.put_along_axis(last[part], order, np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1], axis=1)
    return first, last


def expected_ranks(draws: Array) -> Array:
    first, last = rank_spans(draws)
    return (first.mean(axis=0, dtype=float) + last.mean(axis=0, dtype=float)) / 2


def rank_summary(draws: Array, top: int = 1, level: float = 0.9, groups: Array | None = None) -> dict[str, Array]:
    """Within each group: the expected rank, a rank interval, and the chance of being in the top or bottom `top`."""
    if not 1 <= top <= draws.shape[1]:
        raise InputError(f"The top k needs k between 1 and the number of domains, {draws.shape[1]}, not {top}.")
    result = np.empty((5, draws.shape[1]))
    for chosen in members(groups, draws.shape[1]):
        columns = np.arange(draws.shape[1])[chosen]
        first, last = rank_spans(draws[np.ix_(spaced(len(draws), _MOST_RANKS // len(columns)), columns)])
        for part in slabs(len(columns), len(first)):
            low, high = first[:, part].astype(float), last[:, part].astype(float)
            average, tied = (low + high) / 2, high - low + 1
            interval = np.quantile(average, interval_levels(level), axis=0, method="inverted_cdf")
            # Tied domains share the places that they span.
            in_top = np.clip((high - (len(columns) - top)) / tied, 0, 1)
            in_bottom = np.clip((top - low + 1) / tied, 0, 1)
            result[:, columns[part]] = average.mean(axis=0), *interval, in_top.mean(axis=0), in_bottom.mean(axis=0)
    return dict(
        zip(["expected_rank", "rank_lower", "rank_upper", f"p_top_{top}", f"p_bottom_{top}"], result, strict=True)
    )


def pairs(size: int, groups: Array | None = None, against: Array | None = None) -> tuple[Array, Array]:
    """Every pair within a group, or only those whose second member is one of `against`."""
    found, total = [], 0
    for chosen in members(groups, size):
        columns = np.arange(size)[chosen]
        if against is None:
            total += len(columns) * (len(columns) - 1) // 2
            if total > MOST_PAIRED * (MOST_PAIRED - 1) // 2:
                raise InputError(
                    f"Comparing all pairs is limited to those of {MOST_PAIRED:,} domains, and there are "
                    f"{size:,}. Compare each domain with a chosen one instead."
                )
            found.append(columns[np.array(np.triu_indices(len(columns), 1))])
        else:
            both = np.array(np.meshgrid(columns, np.intersect1d(columns, against))).reshape(2, -1)
            found.append(both[:, both[0] != both[1]])
    first, second = np.hstack(found)
    return first, second


def compare_pairs(draws: Array, first: Array, second: Array) -> dict[str, Array]:
    """The mean and sd of first minus second, and the chance that it is positive."""
    result = np.empty((3, len(first)))
    for part in slabs(len(first), len(draws)):
        gap = draws[:, first[part]] - draws[:, second[part]]
        result[:, part] = (gap.mean(axis=0, dtype=float), gap.std(axis=0, ddof=1, dtype=float), (gap > 0).mean(axis=0))
    return dict(zip(["difference", "sd", "p_greater"], result, strict=True))
