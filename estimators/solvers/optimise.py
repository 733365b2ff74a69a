"""Newton's method for a function that is cheapest to evaluate at many points at once."""

from collections.abc import Callable

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError

Density = Callable[[Array], Array]


def derivatives(function: Density, point: Array, step: float) -> tuple[float, Array, Array]:
    """The value, gradient and Hessian by central differences."""
    size = len(point)
    i, j = np.tril_indices(size, -1)
    moves = step * np.vstack([np.eye(size), np.eye(size)[i] + np.eye(size)[j]])
    values = function(point + np.vstack([np.zeros(size), moves, -moves]))
    values = np.where(np.isfinite(values), values, values[0])  # at the edge of the space, treat as level
    up, down = np.split(values[1:] - values[0], 2)
    bend = (up + down) / step**2
    hessian = np.diag(bend[:size])
    hessian[i, j] = hessian[j, i] = (bend[size:] - bend[i] - bend[j]) / 2
    return float(values[0]), (up - down)[:size] / (2 * step), hessian


def maximise(
    function: Density, starts: Array, step: float = 1e-2, tolerance: float = 1e-2, least_curvature: float = 0.05
) -> tuple[Array, Array]:
    """A maximum reached from the best of `starts`, and the inverse of the curvature there."""
    values = function(starts)
    if not np.isfinite(values).any():
        raise InputError("The likelihood cannot be computed: the observations' covariance is singular.")
    point = starts[np.argmax(values)]
    lengths = np.append(1.5, 0.6 ** np.arange(15))[:, None]
    for _ in range(200):
        value, gradient, hessian = derivatives(function, point, step)
        curvatures, axes = np.linalg.eigh(-hessian)
        inverse = (axes / np.maximum(np.abs(curvatures), least_curvature)) @ axes.T
        move = inverse @ gradient
        if gradient @ move < tolerance:
            return point + move * (np.abs(move).max() < 10 * step), inverse
        trials = point + lengths * move / max(1.0, np.abs(move).max() / 2)
        values = function(trials)
        if values.max() <= value:
            break
        point = trials[np.argmax(values)]
    return point, inverse
