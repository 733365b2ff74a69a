"""Simulate true values and measurements from a model."""

import numpy as np
from scipy.special import logit

from ..models.common.arrays import Array
from ..models.common.errors import InputError
from ..models.factory.priors import HalfT, InverseWishart
from ..models.factory.pymc_prior import PyMCPrior
from ..models.factory.system import System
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
    same variance. `error_scale` multiplies the sampling errors, and not the standard errors.
    """
    flat = np.zeros(len(system.flat.names)) if flat is None else flat
    outputs = np.tile((system.output_offset + system.flat.outputs @ flat)[:, None], count)
    y = np.tile((system.offset + system.flat.observed @ flat)[:, None], count)
    for group, root in zip(system.groups, parameters.roots, strict=True):
        for term in group.terms:
            shape = (*term.noise_shape(), group.size * count)
            noise = (
                rng.standard_normal(shape) if np.isinf(tails) else rng.standard_t(tails, shape) * np.sqrt(1 - 2 / tails)
            )
            effects = root[0] @ term.sample(noise, parameters.values_at(0)).reshape(-1, group.size, count)
            for m in range(group.size):
                outputs += group.outputs[m] @ effects[:, m]
                y += group.observed[m] @ effects[:, m]
    errors = system.noise.root @ rng.standard_normal((system.noise.root.shape[1], count))
    return outputs, y + error_scale * errors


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
