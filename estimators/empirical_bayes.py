"""Empirical Bayes: the posterior mean at the variance parameters that maximise the likelihood."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..models.common.arrays import Array
from ..models.common.errors import choose, note
from ..models.factory.system import System
from ..models.factory.transforms import Transform
from .checks.jitter import JITTER, JITTER_ADVICE, jitter_matters
from .solvers.marginal import Marginal
from .solvers.optimise import maximise
from .solvers.peaks import search

_ZERO = -60.0  # a log standard deviation that no arithmetic can tell from zero
_POLISHED = 3  # of the highest peaks, whose order a rough search may have wrong
_NODES = 60  # of Gauss-Hermite quadrature: exact to rounding under a log, up to a variance of 10


@dataclass
class EmpiricalBayes:
    """On the model's scale. `variances` are the outputs' given the parameters, and `mse` may allow for more."""

    parameters: Array
    at_zero: Array
    estimates: Array
    variances: Array
    mse: Array
    second_order: bool  # if not, the MSE treats the variance parameters as known

    def on_original_scale(self, transform: Transform, outputs: slice) -> tuple[Array, Array]:
        """Estimates and MSEs. An estimate is the mean of the back-transformed value: exp(m + v / 2) under a log."""
        centre, variances, mse = self.estimates[outputs], self.variances[outputs], self.mse[outputs]
        if not transform:
            return centre, mse
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        weights = weights / weights.sum()
        value = transform.back(centre[:, None] + np.outer(np.sqrt(variances), nodes)) @ weights
        errors = transform.back(centre[:, None] + np.outer(np.sqrt(np.maximum(mse, 0)), nodes)) - value[:, None]
        return value, errors**2 @ weights


def _log_likelihood(marginal: Marginal, points: Array, restricted: bool) -> Array:
    total = marginal.log_likelihood(points, restricted)
    for index, own in marginal.space.slices.items():
        if spare := marginal.system.groups[index].spare:
            sd = marginal.space.natural(points)[:, own.start]
            total = total - spare[0] * np.log(sd) - spare[1] / (2 * sd**2)
    return total


def empirical_bayes(system: System, method: str = "reml") -> EmpiricalBayes:
    choose(method, ["reml", "ml"], "method")
    marginal = Marginal(system)
    likelihood = partial(_log_likelihood, marginal, restricted=method == "reml")
    point, at_zero = np.empty(0), np.zeros(marginal.space.size, dtype=bool)
    if marginal.space.size:
        peaks = search(likelihood, marginal.space)[:_POLISHED]
        polished = [
            maximise(likelihood, peak[None], step=2e-4, tolerance=1e-9, least_curvature=1e-6)[0] for peak in peaks
        ]
        point = polished[int(np.argmax(likelihood(np.array(polished))))]
    for axis in np.flatnonzero(marginal.space.is_sd):
        trial = np.where(np.arange(len(point)) == axis, _ZERO, point)
        here, there = likelihood(np.array([point, trial]))
        if there > here - 1e-7:
            point, at_zero[axis], name = trial, True, system.parameters[axis]
            note(
                f"Empirical Bayes ({method.upper()}) estimates {name.name} of effect '{name.effect}' at zero. That "
                "effect then vanishes: its domains are shrunk completely onto the rest of the model, and their "
                "own measurements do not set them apart. The data also allow a positive variance, which the "
                "posterior mean takes into account."
            )
    parameters = marginal.space.unpack(point[None])
    natural = np.where(at_zero, 0.0, marginal.space.natural(point[None])[0])
    estimates, variances = marginal.solver.draw(parameters, None).outputs[:, 0], marginal.solver.variances(parameters)
    correction = _fay_herriot_correction(system, natural, method)
    for effect in jitter_matters(marginal.system, parameters):
        note(f"Empirical Bayes: {JITTER.format(effect)} {JITTER_ADVICE}")
    mse = variances if correction is None else variances + correction
    return EmpiricalBayes(natural, at_zero, estimates, variances, mse, correction is not None)


def _fay_herriot_correction(system: System, natural: Array, method: str) -> Array | None:
    """2 g3, less the bias term under ML (Prasad and Rao, 1990; Datta and Lahiri, 2000).

    It applies to one variance, with independent effects that each have at most one independent measurement.
    """
    if len(system.groups) != 1 or len(natural) != 1 or system.unknowns or len(system.groups[0].terms) != 1:
        return None
    group, sampling = system.groups[0], system.covariance.diagonal()
    term = group.terms[0]
    seen, wanted = group.observed[0] @ term.loading, group.outputs[0] @ term.loading
    single = all(((seen != 0).sum(axis=axis) <= 1).all() for axis in (0, 1)) and ((wanted != 0).sum(axis=1) <= 1).all()
    if not (term.white and single) or term.centred or system.covariance.count_nonzero() > np.count_nonzero(sampling):
        return None
    loading = seen.multiply(seen).sum(axis=1)
    total = sampling + natural[0] ** 2 * loading
    information = ((loading / total) ** 2).sum() / 2
    per_effect = seen.multiply(seen).T
    g3 = per_effect @ (sampling**2 / total**3) / information
    bias = 0.0
    if method == "ml":
        design = (system.flat.observed @ system.flat_basis).toarray()
        bias = -np.trace(np.linalg.solve((design.T / total) @ design, (design.T * loading / total**2) @ design)) / (
            2 * information
        )
    shrinkage = 1 - natural[0] ** 2 * (per_effect @ (1 / total))
    return wanted.multiply(wanted) @ (2 * g3 - bias * shrinkage**2)
