"""Choose each row's normal site by expectation propagation (Minka, 2001).

The other rows give a predictor a normal distribution, its cavity. The site is the normal measurement that would then
give it the mean and variance that the row's own likelihood does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...models.common.arrays import Array
from ...models.factory.likelihoods.base import Further, Likelihood
from ..from_draws.summaries import slabs
from .conditional import ConditionalSolver
from .parameters import Parameters

NODES = 31  # their spacing is then under 0.5, which integrates a normal peak to five digits
_REACH = 7.0  # sds of the cavity that the nodes cover
_WIDEST = 1500.0  # the same, in sds of the peak
_VAGUEST = 1e8  # a cavity's variance over its site's, where the other rows say nothing
_LEAST_PRECISION = 1e-4  # of a site, over its cavity's; a likelihood that is not log-concave may ask for less than none
_DAMPING = 0.8  # all the sites move at once, so each goes only this part of the way
_SETTLED = 0.02  # posterior sds that a predictor still moves by


@dataclass
class Cavities:
    """Of shape (rows, batch). With the sites, they tell where the likelihood times the cavity has its peak."""

    mean: Array
    variance: Array
    site: Array
    site_variance: Array

    @classmethod
    def of(cls, solver: ConditionalSolver, parameters: Parameters, y: Array, variances: Array) -> "Cavities":
        errors, precisions = solver.held_out(replace(parameters, variances=variances), y)
        told = precisions * variances > 1 / _VAGUEST
        total = np.divide(1, precisions, out=variances * _VAGUEST + 0 * precisions, where=told)
        return cls(y - np.where(told, errors, 0), np.maximum(total - variances, total / _VAGUEST), y, variances)

    def __getitem__(self, rows: Array | slice) -> "Cavities":
        return Cavities(*(own[rows] for own in vars(self).values()))

    def peak(self) -> tuple[Array, Array]:
        """Its place and its sd."""
        weight = self.variance / (self.variance + self.site_variance)
        return self.mean + weight * (self.site - self.mean), np.sqrt(weight * self.site_variance)

    def nodes(self, widest: Array | None = None) -> tuple[Array, Array]:
        """Predictors and log weights, (NODES, rows, batch): the trapezoid rule in t, for peak + sd sinh(t).

        They are close at the peak, and still reach the far side of the cavity, where a heavy tail may have its mass.
        `widest` is a variance for that reach, if the cavity's own is too small.
        """
        centre, sd = self.peak()
        reach = (np.abs(centre - self.mean) + _REACH * np.sqrt(self.variance if widest is None else widest)) / sd
        step = np.arcsinh(np.minimum(reach, _WIDEST)) / (NODES // 2)
        t = np.arange(-(NODES // 2), NODES // 2 + 1)[:, None, None] * step
        return centre + sd * np.sinh(t), np.log(sd * step * np.cosh(t))


def _matched(likelihood: Likelihood, cavities: Cavities, further: Further) -> tuple[Array, Array, Array]:
    """Each row's wanted precision, that times its wanted site, and how far its peak moves."""
    eta, log_weights = cavities.nodes()
    log_weights += likelihood.log_likelihood(eta, further) - (eta - cavities.mean) ** 2 / (2 * cavities.variance)
    weights = np.exp(log_weights - log_weights.max(axis=0))
    weights /= weights.sum(axis=0)
    mean, (centre, sd) = (weights * eta).sum(axis=0), cavities.peak()
    # A peak that falls between two nodes seems to have no width, until the next sweep puts the nodes around it.
    variance = np.maximum((weights * (eta - mean) ** 2).sum(axis=0), (sd / NODES) ** 2)
    precision = np.maximum(1 / variance - 1 / cavities.variance, _LEAST_PRECISION / cavities.variance)
    pull = precision * mean + (mean - cavities.mean) / cavities.variance
    return precision, pull, (mean - centre) / sd


def improved_sites(
    cavities: Cavities, likelihoods: Sequence[Likelihood], further: Further
) -> tuple[Array, Array, float]:
    """The sites, their variances, and the furthest that a predictor moves. One column of sites serves a whole batch."""
    y, variances, moved = cavities.site.copy(), cavities.site_variance.copy(), 0.0
    for likelihood in likelihoods:
        every = np.arange(len(y))[likelihood.rows]
        for part in slabs(len(every), NODES * cavities.mean.shape[1]):
            rows, found = every[part], np.array(_matched(likelihood.take(part), cavities[every[part]], further))
            precision, pull, moves = found.mean(axis=2, keepdims=True) if y.shape[1] == 1 else found
            precision = _DAMPING * precision + (1 - _DAMPING) / variances[rows]
            pull = _DAMPING * pull + (1 - _DAMPING) * y[rows] / variances[rows]
            sound = np.isfinite(pull + precision)
            y[rows], variances[rows] = np.where(sound, [pull / precision, 1 / precision], [y[rows], variances[rows]])
            moved = max(moved, np.abs(moves[sound]).max(initial=0))
    return y, variances, moved


def settle_sites(
    solver: ConditionalSolver, likelihoods: Sequence[Likelihood], parameters: Parameters, further: Further, sweeps: int
) -> bool:
    """Fit the solver's sites to a few values of the parameters together. Returns whether they were settled already."""
    for sweep in range(sweeps if likelihoods else 0):
        with np.errstate(all="ignore"):
            y, variances, moved = improved_sites(
                Cavities.of(solver, parameters, solver.y, solver.variances), likelihoods, further
            )
        solver.set_sites(y[:, 0], variances[:, 0])
        if moved < _SETTLED:
            return not sweep
    return not likelihoods
