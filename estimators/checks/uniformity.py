"""A test that ranks are uniform at every point of their ECDF at once (Säilynoja, Bürkner and Vehtari, 2022).

The statistic is the smallest binomial tail along the ECDF, and its null distribution is simulated.
"""

from functools import lru_cache

import numpy as np
from scipy.special import bdtr

from ...models.common.arrays import Array

KEPT = 49  # ranks run from 0 to this
FALSE_ALARM = 0.01


def _tails(size: int) -> Array:
    """For each rank but the last, and each count of values at or below it, the smaller binomial tail."""
    counts, shares = np.arange(size + 1), np.arange(1, KEPT + 1)[:, None] / (KEPT + 1)
    return np.minimum(bdtr(counts, size, shares), bdtr(size - counts, size, 1 - shares))


@lru_cache(4)
def _null(size: int, sets: int) -> Array:
    counts = np.random.default_rng(0).multinomial(size, np.full(KEPT + 1, 1 / (KEPT + 1)), sets)
    return _tails(size)[np.arange(KEPT), counts.cumsum(axis=1)[:, :-1]].min(axis=1)


def p_value(ranks: Array) -> float:
    cumulative = np.bincount(ranks, minlength=KEPT + 1).cumsum()[:-1]
    null = _null(len(ranks), 100_000)
    return float(((null <= _tails(len(ranks))[np.arange(KEPT), cumulative].min()).sum() + 1) / (len(null) + 1))


def ecdf_band(size: int, quantities: int = 1) -> tuple[Array, Array, Array]:
    """A grid from 0 to 1, and limits on ECDF minus uniform that so many uniform samples all respect 99% of the time."""
    null = _null(size, 100_000 if quantities > 1 else 5000)
    inside = _tails(size) >= np.quantile(null, FALSE_ALARM / quantities)
    grid = np.linspace(0, 1, KEPT + 2)
    lower, upper = inside.argmax(axis=1), size - inside[:, ::-1].argmax(axis=1)
    return grid, np.pad(lower / size - grid[1:-1], 1), np.pad(upper / size - grid[1:-1], 1)
