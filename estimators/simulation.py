"""Simulate true values and measurements from a model."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from ..models.common.arrays import Array
from ..models.common.errors import InputError
from ..models.factory.likelihoods.base import Further
from ..models.factory.likelihoods.estimates import DF_RATE, DF_SHAPE, EstimateLikelihood
from ..models.factory.model import Model
from ..models.factory.priors import HalfT, InverseWishart
from ..models.factory.pymc_prior import PyMCPrior
from ..models.factory.system import System
from ..models.factory.tails import LEAST_ESTIMATED_DF
from .solvers.parameters import Parameters, Space


def simulate(
    system: System,
    parameters: Parameters,
    flat: Array | None,
    rng: np.random.Generator,
    count: int = 1,
    tails: float = np.inf,
    error_scale: float = 1.0,
) -> tuple[Array, Array]:
    """The outputs and y, a column for each of `count` draws, at one parameter value and these flat coefficients.

    Finite `tails` draws the effects' innovations from a t with that many degrees of freedom and the
    same variance. `error_scale` multiplies the sampling errors, and not the standard errors. A row that has a
    likelihood gets its predictor, with no error.
    """
    flat = np.zeros(len(system.flat.names)) if flat is None else flat
    outputs = np.tile((system.output_offset + system.flat.outputs @ flat)[:, None], count)
    y = np.tile((system.offset + system.flat.observed @ flat)[:, None], count)
    for index, (group, root) in enumerate(zip(system.groups, parameters.roots, strict=True)):
        for term in group.terms:
            shape = (*term.noise_shape(), group.size * count)
            noise = (
                rng.standard_normal(shape) if np.isinf(tails) else rng.standard_t(tails, shape) * np.sqrt(1 - 2 / tails)
            )
            effects = root[0] @ term.sample(noise, parameters.values_at(0)).reshape(-1, group.size, count)
            if group.tails:
                effects *= parameters.scales[index][group.tails.levels, None]
            for m in range(group.size):
                outputs += group.outputs[m] @ effects[:, m]
                y += group.observed[m] @ effects[:, m]
    errors = system.noise.root @ rng.standard_normal((system.noise.root.shape[1], count))
    for likelihood in system.likelihoods:
        errors[likelihood.rows] = 0
    return outputs, y + error_scale * errors


def simulate_model(
    model: Model,
    parameters: Parameters,
    further: Further,
    flat: Array | None,
    rng: np.random.Generator,
    tails: float = np.inf,
    error_scale: float = 1.0,
) -> tuple[Array, dict[str, Array], Model]:
    """True outputs, the true scales of any tails by their variables' names, and the model with data from them."""
    system, groups = model.system, model.system.groups
    scales = {k: own.draw(own.df or further[groups[k].tails_variable], 1, rng) for k, own in system.tailed.items()}
    outputs, y = simulate(system, replace(parameters, scales=scales), flat, rng, 1, tails, error_scale)
    likelihoods = [own.simulated(y[own.rows], further, rng, error_scale) for own in system.likelihoods]
    named = {groups[index].scale_variable: own[:, 0] for index, own in scales.items()}
    return outputs[:, 0], named, model.with_data(y[:, 0], likelihoods)


def prior_further(system: System, rng: np.random.Generator) -> dict[str, Array]:
    """One draw of the further parameters from their prior, which must be proper."""
    found = {}
    for name in (system.groups[index].tails_variable for index, own in system.tailed.items() if own.df is None):
        while (df := rng.gamma(DF_SHAPE, 1 / DF_RATE, 1)) <= LEAST_ESTIMATED_DF:
            continue
        found[name] = df
    for own in system.likelihoods:
        if isinstance(own, EstimateLikelihood) and own.unit_prior:
            draws = rng.gamma(DF_SHAPE, 1 / DF_RATE, 1), rng.lognormal(*own.unit_prior, 1)
            found |= dict(zip(own.variables, draws, strict=True))
    return found


def prior_point(space: Space, rng: np.random.Generator) -> Array:
    """One draw of the coordinates from their prior."""
    point = logit(rng.random((1, space.size)))
    for index, own in space.slices.items():
        group = space.system.groups[index]
        if not isinstance(group.prior, HalfT | InverseWishart | PyMCPrior):
            raise InputError(
                f"Effect '{group.name}' has an improper prior, which cannot be drawn from. Give a proper one, "
                "such as --prior 'half-normal(SCALE)'."
            )
        point[:, own] = space.group_coordinates(index, np.linalg.cholesky(group.prior.sample(group.size, rng))[None])
    return point
