"""Maximise a function that is cheapest to evaluate at many points at once."""

from collections.abc import Callable

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError

Density = Callable[[Array], Array]

_NUDGE = 1e-5  # for a gradient: small beside any peak's width, and large beside rounding
_LENGTHS = np.array([2.5, 1.0, 0.3, 0.05])  # of the quasi-Newton step, tried together
_LONGEST_STEP = 1.5  # in any coordinate, so that a climb stays on its own hill
_LEAST_GAIN = 0.1  # in log density; a climb only has to reach the top's neighbourhood
_SAME_PLACE = 0.4  # a climber this near a higher one, in every coordinate, has joined it
_MOST_STEPS = 100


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


def climb(function: Density, starts: Array) -> tuple[Array, Array]:
    """Where BFGS leads from each start, and the values there. All the climbs share each call of the function."""
    points, values = starts.copy(), function(starts)
    size, active = points.shape[1], np.flatnonzero(np.isfinite(values))
    inverses = np.tile(np.eye(size), (len(points), 1, 1))  # of the curvature
    gradients, moves = np.zeros((2, *points.shape))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        nudged = function((points[active, None] + _NUDGE * np.eye(size)).reshape(-1, size)).reshape(-1, size)
        gradient = np.where(np.isfinite(nudged), nudged - values[active, None], 0) / _NUDGE
        inverses[active] = _bfgs(inverses[active], moves[active], gradients[active] - gradient)
        gradients[active] = gradient

        step = np.einsum("sij,sj->si", inverses[active], gradient)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        trials = points[active, None] + _LENGTHS[:, None] * step[:, None]
        heights = function(trials.reshape(-1, size)).reshape(len(active), -1)
        best, gain = trials[np.arange(len(active)), heights.argmax(axis=1)], heights.max(axis=1) - values[active]
        moves[active] = (best - points[active]) * (gain > 0)[:, None]
        points[active] += moves[active]
        values[active] += np.maximum(gain, 0)
        inverses[active[gain <= 0]] *= _LENGTHS[-1] / 2  # every trial overshot

        promised = (step * gradient).sum(axis=1)
        near = np.abs(points[active, None] - points).max(axis=2) < _SAME_PLACE
        joined = (near & (values > values[active, None])).any(axis=1)
        active = active[(np.maximum(gain, promised) > _LEAST_GAIN) & ~joined]
    return points, values


def _bfgs(inverses: Array, moves: Array, falls: Array) -> Array:
    """Update each inverse curvature from a move and the fall in the gradient, where they show a curve downward."""
    bend = (moves * falls).sum(axis=1)
    weight = np.divide(1, bend, out=np.zeros(len(bend)), where=bend > 1e-12)[:, None, None]
    turn = np.eye(moves.shape[1]) - weight * moves[:, :, None] * falls[:, None]
    return turn @ inverses @ turn.transpose(0, 2, 1) + weight * moves[:, :, None] * moves[:, None]
