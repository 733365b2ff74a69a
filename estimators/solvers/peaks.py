"""Find every peak of a function of the variance parameters, not just the nearest.

A posterior has several where precise and noisy domains suggest different variances, where two effects can explain
the same variation, or where a kernel fits with a short range and with a long one. The search climbs from each rise
along a ladder of overall scales, from each effect acting alone, from scattered points, and last from each rise along
an axis through the best peak. It uses no seed of the user's.
"""

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError
from .optimise import Density, climb
from .parameters import Space

_RUNG = 0.5  # in the coordinates; peaks that a sampler could not cross between are further apart
_HIGHEST = 3.0  # log sd over its rough scale: the ladder's top
_LOWEST = (-25.0, -6.0)  # the range of its foot, which lies below the smallest standard error
_QUIET = -4.0  # a log sd at which an effect explains next to nothing
_ANGLE, _LOGIT = 3.0, 6.0  # how far correlations and structure parameters are scanned
_MOST_RISES = 4  # climbed from, for each kind of scan
_MOST_SCATTERED = 8
_HOPELESS = 40.0  # a peak this far below the best, in log density, holds no mass
_VALLEY = 0.5  # a shallower dip between two points does not make them two peaks
_MOST_PEAKS = 6


def search(function: Density, space: Space) -> Array:
    """Points near the distinct peaks, the highest first."""
    sd_axis = np.arange(_foot(space), _HIGHEST, _RUNG)
    ladder = np.outer(sd_axis, space.is_sd)
    values = function(ladder)
    if not np.isfinite(values).any():
        raise InputError("The likelihood cannot be computed: the observations' covariance is singular.")
    rises = _rises(ladder, values)
    points, values = climb(function, np.vstack([rises, _alone(space), _scattered(space, sd_axis[0])]))
    if space.size > 1 and len(others := _along_axes(function, space, points[np.argmax(values)], sd_axis)):
        found, heights = climb(function, others)
        points, values = np.vstack([points, found]), np.append(values, heights)
    return separate(function, points, values)


def _foot(space: Space) -> float:
    system = space.system
    variances = system.covariance.diagonal()
    if not variances.any():
        return _LOWEST[1]
    spread = np.mean(system.residual**2) + np.median(variances)
    return float(np.clip(np.log(variances[variances > 0].min() / spread) / 2 - 2, *_LOWEST)) if spread else _LOWEST[1]


def _is_rise(values: Array) -> Array:
    """Along a line: where the values stop rising. A level stretch counts once."""
    padded = np.pad(values.round(6), 1, constant_values=-np.inf)
    return (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])


def _rises(points: Array, values: Array, chosen: Array | None = None) -> Array:
    chosen = _is_rise(values) if chosen is None else chosen
    return points[chosen][np.argsort(-values[chosen])[:_MOST_RISES]]


def _alone(space: Space) -> Array:
    """For each effect, a point at which it alone explains the data."""
    points = np.tile(_QUIET * space.is_sd, (len(space.slices), 1))
    for point, own in zip(points, space.slices.values(), strict=True):
        point[own] = 0
    return points if len(points) > 1 else points[:0]


def _scattered(space: Space, foot: float) -> Array:
    """A Latin hypercube. With one parameter the ladder has seen it all."""
    count, rng = min(2 * space.size, _MOST_SCATTERED) * (space.size > 1), np.random.default_rng(0)
    positions = (rng.permuted(np.tile(np.arange(count), (space.size, 1)), axis=1).T + 0.5) / max(count, 1)
    return np.where(space.is_sd, (foot + 1) * (1 - positions) + positions, (positions - 0.5) * _reach(space))


def _reach(space: Space) -> Array:
    reach = np.full(space.size, _ANGLE)
    reach[space.structure] = _LOGIT
    return reach


def _along_axes(function: Density, space: Space, peak: Array, sd_axis: Array) -> Array:
    """The other rises on the lines through a peak."""
    lines = []
    for axis, reach in enumerate(_reach(space)):
        places = sd_axis[::2] if space.is_sd[axis] else np.linspace(-reach, reach, 7)
        places = np.sort(np.append(places, peak[axis]))
        lines.append(np.where(np.arange(space.size) == axis, places[:, None], peak))
    points = np.vstack(lines)
    values = function(points)
    each = np.split(values, np.cumsum([len(line) for line in lines])[:-1])
    elsewhere = np.abs(points - peak).max(axis=1) > _RUNG
    return _rises(points, values, np.concatenate([_is_rise(own) for own in each]) & elsewhere)


def separate(function: Density, points: Array, values: Array) -> Array:
    """The highest point, and each lower one that a valley parts from all those before it."""
    order = [k for k in np.argsort(-values) if values[k] > values.max() - _HOPELESS]
    shares = np.arange(1, 8)[:, None, None] / 8
    kept: list[int] = []
    while order and len(kept) < _MOST_PEAKS:
        kept.append(order.pop(0))
        if order:
            between = points[kept[-1]] * shares + points[order] * (1 - shares)
            floors = function(between.reshape(-1, points.shape[1])).reshape(len(shares), -1).min(axis=0)
            order = [k for k, floor in zip(order, floors, strict=True) if floor < values[k] - _VALLEY]
    return points[kept]
