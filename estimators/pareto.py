"""Generalised Pareto tails, for many variables at once. Moments of order 1 / k and above do not exist.

The fit is Zhang and Stephens's (2009), and the smoothing is that of Vehtari et al. (2024). They give ArviZ's
values. ArviZ takes one variable at a time and a second to import, and every fit needs these.
"""

import math

import numpy as np

from ..models.common.arrays import Array

LEAST_TAIL = 5  # draws
_PRIOR_K, _PRIOR_DRAWS = 0.5, 10  # the weak prior on k that Vehtari et al. use


def tail_length(draws: int) -> int:
    return int(min(draws / 5, 3 * math.sqrt(draws)))


def fit_tail(excess: Array) -> tuple[Array, Array]:
    """The shape k and the scale of each row of excesses, which are in rising order. NaN if too many are zero."""
    count = excess.shape[1]
    nodes = 30 + int(math.sqrt(count))
    quartile = excess[:, [int(count / 4 + 0.5) - 1]]
    with np.errstate(all="ignore"):
        # A grid of -k / scale, weighted by its profile likelihood.
        grid = 1 / excess[:, -1:] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
        shapes = np.column_stack([np.log1p(-own[:, None] * excess).mean(axis=1) for own in grid.T])
        profile = count * (np.log(-grid / shapes) - shapes - 1)
        weights = np.exp(profile - profile.max(axis=1, keepdims=True))
        ratio = (grid * weights).sum(axis=1) / weights.sum(axis=1)
        shape = np.log1p(-ratio[:, None] * excess).mean(axis=1)
        return (count * shape + _PRIOR_DRAWS * _PRIOR_K) / (count + _PRIOR_DRAWS), -shape / ratio


def tail_shape(values: Array) -> Array:
    """k for the upper tail of each row."""
    top = np.sort(values, axis=1)[:, -tail_length(values.shape[1]) - 1 :]
    return fit_tail(top[:, 1:] - top[:, :1])[0]


def smooth(log_weights: Array) -> tuple[Array, Array]:
    """Each row's log weights with the largest replaced by their tail's quantiles, and k.

    Where no tail can be fitted the weights stand, and k is infinite.
    """
    length = tail_length(log_weights.shape[1])
    result = log_weights - log_weights.max(axis=1, keepdims=True)
    if length < LEAST_TAIL:
        return result, np.full(len(result), np.inf)
    order = np.argsort(result, axis=1)[:, -length - 1 :]
    top = np.exp(np.take_along_axis(result, order, axis=1))
    shape, scale = fit_tail(top[:, 1:] - top[:, :1])
    fitted = np.flatnonzero(np.isfinite(shape) & (scale > 0))
    beyond = 1 - (np.arange(length) + 0.5) / length
    quantiles = (scale / shape)[fitted, None] * np.expm1(-shape[fitted, None] * np.log(beyond))
    result[fitted[:, None], order[fitted, 1:]] = np.minimum(np.log(top[fitted, :1] + quantiles), 0)
    return result, np.where(np.isfinite(shape), shape, np.inf)
