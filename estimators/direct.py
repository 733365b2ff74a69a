"""Estimates from a domain's own measurements alone, and the prior moments that they are shrunk toward."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..models.common.arrays import Array, Sparse, csr
from ..models.factory.model import Model
from ..models.factory.system import System
from ..models.factory.targets import Target
from .solvers.parameters import Parameters


@dataclass
class Linear:
    """The estimates `matrix @ y`, which exist where `available`."""

    matrix: Sparse
    available: Array

    def evaluate(self, system: System) -> tuple[Array, Array]:
        """Values and standard errors on the model's scale."""
        variances = (self.matrix @ system.covariance).multiply(self.matrix).sum(axis=1)
        value, se = np.where(self.available, [self.matrix @ system.y, np.sqrt(np.maximum(variances, 0))], np.nan)
        return value, se


def own_rows(model: Model) -> Array:
    """The row of y for each domain and source, or -1."""
    rows = np.full((len(model.domains), len(model.sources)), -1)
    domain, source = model.observations["domain"].to_numpy(), model.observations["source"].to_numpy()
    for column, name in enumerate(model.sources):
        own = np.flatnonzero((source == name) & (domain >= 0))
        rows[domain[own], column] = own
    return rows


def _coefficients(model: Model, measures: dict[str, float] | None) -> Array:
    return np.array([(measures or {}).get(component, 0.0) for component in model.components], dtype=float)


def _linear(model: Model, rows: Array, weights: Array) -> Linear:
    domain, source = np.nonzero(weights)
    matrix = sparse.csr_array(
        (weights[domain, source], (domain, rows[domain, source])), (len(rows), len(model.system.y))
    )
    return Linear(matrix, np.count_nonzero(weights, axis=1) > 0)


def direct(model: Model, target: Target) -> Linear:
    """The best unbiased combination of each domain's own measurements, such as report minus audit."""
    rows, wanted = own_rows(model), _coefficients(model, target.measures)
    weights = np.zeros(rows.shape)
    design = np.array([_coefficients(model, source.measures) for source in model.sources.values()])
    patterns, which = np.unique(rows >= 0, axis=0, return_inverse=True)
    for index, present in enumerate(patterns if wanted.any() else ()):
        domains, own = np.flatnonzero(which.ravel() == index), design[present]
        unbiased = wanted @ np.linalg.pinv(own)
        if not np.allclose(unbiased @ own, wanted):
            continue
        best = np.tile(np.where(np.abs(unbiased) < 1e-12, 0, unbiased), (len(domains), 1))
        spare = np.linalg.svd(own)[0][:, np.linalg.matrix_rank(own) :]  # combinations whose mean is zero
        if spare.size:
            at = rows[np.ix_(domains, present)]
            i, j = np.repeat(at, len(own), axis=1).ravel(), np.tile(at, len(own)).ravel()
            covariance = model.system.covariance[i, j].reshape(len(at), len(own), len(own))
            best -= (spare @ np.linalg.pinv(spare.T @ covariance @ spare) @ spare.T @ covariance) @ unbiased
        weights[np.ix_(domains, present)] = best
    return _linear(model, rows, weights)


def uncorrected(model: Model, target: Target) -> Linear:
    """The first source that measures the target, taken at face value, whatever else it measures."""
    rows, wanted = own_rows(model), _coefficients(model, target.measures)
    weights = np.zeros(rows.shape)
    loadings = [_coefficients(model, source.measures) for source in model.sources.values()]
    own = [
        k
        for k, (v, source) in enumerate(zip(loadings, model.sources.values(), strict=True))
        if v @ wanted and not source.aggregated
    ]
    if own:
        pure = [k for k in own if not loadings[k][wanted == 0].any()]
        first = (pure if pure and not wanted[0] else own)[0]  # a bias has its audit, not the biased report
        weights[:, first] = (rows[:, first] >= 0) * (wanted @ wanted) / (loadings[first] @ wanted)
    return _linear(model, rows, weights)


def prior_covariance(system: System, parameters: Parameters, outputs: slice) -> Array:
    """Gamma: the dense covariance of some outputs around their flat effects, at one parameter value."""
    total = np.zeros((len(system.output_offset[outputs]),) * 2)
    for group, root in zip(system.groups, parameters.roots, strict=True):
        for term in group.terms:
            structure = term.root(parameters.values_at(0))
            for column in root[0].T:
                half = (
                    csr(sum(weight * part[outputs] for weight, part in zip(column, group.outputs, strict=True)))
                    @ structure
                )
                total += half @ half.T
    return total
