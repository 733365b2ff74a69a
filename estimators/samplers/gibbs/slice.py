"""Slice sampling for a density that is cheapest to evaluate at many points at once."""

from collections.abc import Callable

import numpy as np

from ....models.common.arrays import Array

_SLICE_WIDTH = 4.0


def slice_step(density: Callable[[Array], Array], points: Array, axis: int, rng: np.random.Generator) -> Array:
    """Update one coordinate of each row by slice sampling with shrinkage (Neal, 2003).

    A rejection alone decides the next trial, so several trials are laid out and evaluated at once.
    `density` maps (chains, trials, coordinates) to (chains, trials).
    """
    chains, here = len(points), points[:, axis]
    low = here - _SLICE_WIDTH * rng.random(chains)
    high, drop = low + _SLICE_WIDTH, rng.standard_exponential((chains, 1))
    result, waiting = points.copy(), np.ones(chains, dtype=bool)
    while waiting.any():
        trials = np.repeat(points[:, None], 8, axis=1)
        for k, position in enumerate(rng.random((7, chains)), 1):
            trial = trials[:, k, axis] = low + (high - low) * position
            low, high = np.where(trial < here, trial, low), np.where(trial < here, high, trial)
        values = density(trials)
        inside = (values[:, 1:] >= values[:, :1] - drop) | (trials[:, 1:, axis] == here[:, None])
        found = waiting & inside.any(axis=1)
        result[found] = trials[found, 1 + inside[found].argmax(axis=1)]
        waiting &= ~found
    return result
