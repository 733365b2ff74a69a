"""Correlation matrices by their canonical partial correlations, under which LKJ is independent betas."""

from typing import Any

import numpy as np

from ..common.arrays import Array, lower_triangle


def partial_shapes(size: int, eta: float) -> Array:
    """Under LKJ(eta), each canonical partial correlation is 2 Beta(b, b) - 1. These are the b."""
    return eta + (size - 2 - lower_triangle(size)[1]) / 2


def correlation_root(partial: Array, size: int) -> Array:
    """The Cholesky factor of R from its canonical partial correlations, listed row by row."""
    root, entries = np.zeros((*partial.shape[:-1], size, size)), iter(np.moveaxis(partial, -1, 0))
    for i in range(size):
        left: Any = 1.0  # each entry takes its share of the length that those before it have left
        for j in range(i):
            z = next(entries)
            root[..., i, j], left = z * left, left * np.sqrt((1 - z) * (1 + z))
        root[..., i, i] = left
    return root


def covariance_with_lkj(sds: Array, eta: float, rng: np.random.Generator) -> Array:
    shape = partial_shapes(len(sds), eta)
    root = sds[:, None] * correlation_root(2 * rng.beta(shape, shape) - 1, len(sds))
    return root @ root.T
