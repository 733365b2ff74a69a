"""Checks of a fitted model against its data."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr

from ..models.arrays import Array, Sparse, diagonal
from ..models.system import System
from .marginal import Marginal
from .simulation import simulate
from .summaries import moments, slabs, spaced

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


def replicate(system: System, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Posterior draws of the observations' means and of replicated observations, (observations, draws)."""
    marginal = Marginal(system.fitted())
    parts = np.array_split(points, -(-len(points) // 16))
    means = np.hstack([marginal.solver.draw(marginal.space.unpack(part), rng).outputs for part in parts])
    return means, means + system.noise.root @ rng.standard_normal((system.noise.root.shape[1], len(points)))


def morans_i(
    marginal: Marginal, point: Array, to_nodes: Sparse, adjacency: Sparse, rng: np.random.Generator
) -> tuple[float, float, float]:
    """Moran's I of the standardised leave-one-out residuals, its mean under the model, and a two-sided p.

    Even under the right model these residuals are correlated, so the reference is data simulated
    from the model and not a permutation. `to_nodes` sums observations onto the graph's nodes.
    """
    system, parameters = marginal.system, marginal.space.unpack(point)
    data = np.column_stack([system.y, simulate(system, parameters, None, rng, 399)[1]]) - system.offset[:, None]
    precision = marginal.solver.residuals(parameters)[1][:, 0]
    scale = np.divide(
        1, np.sqrt(np.abs(precision)), out=np.zeros(len(precision)), where=precision > 1e-12 * precision.max()
    )
    pulls = np.hstack(
        [marginal.solver.respond(parameters, data[:, part])[1] for part in slabs(data.shape[1], len(data) // 4)]
    )
    counts = to_nodes.sum(axis=1)
    z = (diagonal(1 / np.sqrt(np.maximum(counts, 1))) @ to_nodes @ (scale[:, None] * pulls))[counts > 0]
    links, z = adjacency[counts > 0][:, counts > 0], z - z.mean(axis=0)
    values = len(z) / max(links.sum(), 1) * (z * (links @ z)).sum(axis=0) / (z**2).sum(axis=0)
    tail = min((values >= values[0]).mean(), (values <= values[0]).mean())
    return float(values[0]), float(values[1:].mean()), float(min(1, 2 * tail))


def prior_sensitivity(sds: Array, draws: Array) -> dict[str, tuple[Array, Array]]:
    """Under two tilts of the prior: each mean's shift in posterior sds, and each sd's ratio to the present one.

    'smaller' multiplies the prior of each standard deviation s by 1 / (1 + s / median), and
    'larger' by s / (s + median). Both are bounded, so reweighting the draws is reliable.
    """
    relative = sds / np.median(sds, axis=0)
    mean, variance = moments(draws)
    sd = np.sqrt(np.where(variance > 1e-22 * np.abs(mean).max() ** 2, variance, np.nan))
    result = {}
    for name, tilt in (("smaller", 1 / (1 + relative)), ("larger", relative / (1 + relative))):
        weights = tilt.prod(axis=1) / tilt.prod(axis=1).sum()
        shift, square = np.empty((2, len(mean)))
        for part in slabs(len(mean), len(draws)):
            centred = draws[:, part] - mean[part]
            shift[part], square[part] = weights @ centred, weights @ centred**2
        result[name] = (shift / sd, np.sqrt(np.maximum(square - shift**2, 0)) / sd)
    return result
