"""Each observation's prediction from all the others."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ...models.common.arrays import Array
from ...models.factory.system import System
from ..from_draws.summaries import slabs, spaced
from ..pareto import smooth
from ..solvers.marginal import Marginal
from ..threads import Mapper

_MOST_VALUES = 8_000_000  # observations times draws
_MOST_WORK = 3e9  # multiplications; a few seconds
_DRAWS = (64, 2000)  # the fewest whose weights have a tail to fit, and the most that add anything
_EVEN = 0.1  # log weights with a smaller sd need no smoothing
_UNPREDICTABLE = 1e-10  # a precision this far below the data's is zero but for rounding


@dataclass
class LeaveOneOut:
    """On the model's scale, for each observation. NaN where the others cannot predict it."""

    mean: Array
    residual: Array  # in standard deviations, or else the normal score of the PIT
    pit: Array
    tail: Array  # the two-sided tail probability
    log_density: Array
    pareto_k: Array  # NaN where the weights were too even to need smoothing


def conditional_predictions(marginal: Marginal, points: Array, mapper: Mapper = map) -> tuple[Array, Array]:
    """Given each point, the error and the precision of each observation's prediction, (observations, points)."""
    parts = np.array_split(points, -(-len(points) // marginal.step))
    found = list(mapper(lambda part: marginal.solver.residuals(marginal.space.unpack(part)), parts))
    pulls, precisions = (np.hstack(part) for part in zip(*found, strict=True))
    precisions[~predictable(marginal.system, precisions)] = np.nan
    return pulls / precisions, precisions


def predictable(system: System, precisions: Array) -> Array:
    spread = system.covariance.diagonal() + np.mean(system.residual**2)
    return (np.median(precisions, axis=1) * spread > _UNPREDICTABLE) & (precisions > 0).all(axis=1)


def normal_log_density(errors: Array, precisions: Array) -> Array:
    return (np.log(precisions / (2 * np.pi)) - precisions * errors**2) / 2


def leave_one_out(marginal: Marginal, points: Array, mapper: Mapper = map) -> LeaveOneOut:
    """Given the variance parameters it is normal, and exact. They are reweighted by Pareto-smoothed
    importance sampling.
    """
    rows = len(marginal.system.y)
    affordable = int(np.clip(min(_MOST_VALUES // rows, _MOST_WORK // marginal.solver.cost), *_DRAWS))
    points = points[spaced(len(points), affordable if points.size else 1)]
    errors, precisions = conditional_predictions(marginal, points, mapper)
    usable, result = np.flatnonzero(~np.isnan(precisions[:, 0])), np.full((6, rows), np.nan)
    parts = [usable[part] for part in slabs(len(usable), len(points))]
    for own, found in zip(parts, mapper(lambda own: _mixture(errors[own], precisions[own]), parts), strict=True):
        result[:, own] = found
    result[:2] = marginal.system.y - result[0], result[0] / result[1]
    return LeaveOneOut(*result)


def leaving_out(log_density: Array) -> tuple[Array, Array]:
    """Log weights on the draws that take each row's observation out of them, the largest zero, and Pareto k."""
    log_weights, pareto_k = -log_density, np.full(len(log_density), np.nan)
    uneven = log_density.std(axis=1) > _EVEN
    log_weights[uneven], pareto_k[uneven] = smooth(log_weights[uneven])
    return log_weights - log_weights.max(axis=1, keepdims=True), pareto_k


def _mixture(errors: Array, precisions: Array) -> Array:
    log_density = normal_log_density(errors, precisions)
    log_weights, pareto_k = leaving_out(log_density)
    weights = np.exp(log_weights)
    totals = weights.sum(axis=1, keepdims=True)
    weights /= totals

    error = (weights * errors).sum(axis=1)
    sd = np.sqrt((weights * (1 / precisions + (errors - error[:, None]) ** 2)).sum(axis=1))
    side = np.where(error > 0, -1, 1)[:, None]  # the smaller tail is summed, so that it keeps its digits
    beyond = (weights * ndtr(side * errors * np.sqrt(precisions))).sum(axis=1)
    pit = np.where(error > 0, 1 - beyond, beyond)
    joint = log_weights + log_density
    top = joint.max(axis=1, keepdims=True)
    density = top + np.log(np.exp(joint - top).sum(axis=1, keepdims=True) / totals)
    return np.array([error, sd, pit, 2 * np.minimum(beyond, 1 - beyond), density[:, 0], pareto_k])
