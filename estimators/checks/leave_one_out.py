"""Each observation's prediction from all the others."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr

from ...models.common.arrays import Array
from ..from_draws.summaries import slabs, spaced
from ..solvers.marginal import Marginal

_MOST_LOO_VALUES = 8_000_000
_MOST_LOO_WORK = 1e10


@dataclass
class LeaveOneOut:
    """For each observation, its prediction from all the others. NaN where they cannot predict it."""

    mean: Array
    sd: Array
    pit: Array
    tail: Array  # the two-sided tail probability
    log_density: Array
    pareto_k: Array  # NaN where the weights were too even to need smoothing


def leave_one_out(marginal: Marginal, points: Array) -> LeaveOneOut:
    """Given the variance parameters it is normal, and exact. They are reweighted by Pareto-smoothed
    importance sampling.
    """
    rows = len(marginal.system.y)
    affordable = min(_MOST_LOO_VALUES // rows, _MOST_LOO_WORK // marginal.solver.cost)
    points = points[spaced(len(points), int(np.clip(affordable, 64, 2000)) if points.size else 1)]
    parts = np.array_split(points, -(-len(points) // marginal.step))
    found = list(marginal.map(lambda part: marginal.solver.residuals(marginal.space.unpack(part)), parts))
    pulls, precisions = (np.hstack(part) for part in zip(*found, strict=True))
    typical = np.median(precisions, axis=1)
    spread = marginal.system.covariance.diagonal() + np.mean(marginal.system.residual**2)
    usable = np.flatnonzero((typical * spread > 1e-10) & (precisions > 0).all(axis=1))
    result = np.full((6, rows), np.nan)
    for part in slabs(len(usable), len(points)):
        own = usable[part]
        result[:, own] = _mixture(pulls[own] / precisions[own], precisions[own])
    result[0] = marginal.system.y - result[0]
    return LeaveOneOut(*result)


def _mixture(errors: Array, precisions: Array) -> Array:
    z = errors * np.sqrt(precisions)
    log_density = (np.log(precisions / (2 * np.pi)) - z**2) / 2
    log_weights, pareto_k = -log_density, np.full(len(z), np.nan)
    uneven = np.flatnonzero(log_density.std(axis=1) > 0.1)
    if len(uneven):
        from arviz_stats.base import array_stats  # slow to import

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for row in uneven:
                try:
                    log_weights[row], pareto_k[row] = array_stats.psislw(log_density[row])
                except ValueError:  # too few distinct draws to fit a tail, so the raw weights stand
                    pareto_k[row] = np.inf
    log_weights -= logsumexp(log_weights, axis=1, keepdims=True)
    weights = np.exp(log_weights)
    error = (weights * errors).sum(axis=1)
    sd = np.sqrt((weights * (1 / precisions + (errors - error[:, None]) ** 2)).sum(axis=1))
    below, above = (weights * ndtr(z)).sum(axis=1), (weights * ndtr(-z)).sum(axis=1)
    return np.array(
        [error, sd, below, 2 * np.minimum(below, above), logsumexp(log_weights + log_density, axis=1), pareto_k]
    )
