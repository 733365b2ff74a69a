"""Data replicated from the posterior."""

import numpy as np

from ...models.common.arrays import Array
from ...models.factory.likelihoods.base import Further
from ...models.factory.system import System
from ..solvers.marginal import Marginal


def replicate(system: System, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Posterior draws of the observations' means and of replicated observations, (observations, draws)."""
    marginal = Marginal(system.fitted())
    parts = np.array_split(points, -(-len(points) // 16))
    means = np.hstack([marginal.solver.draw(marginal.space.unpack(part), rng).outputs for part in parts])
    return means, measure(system, means, rng)


def measure(system: System, means: Array, rng: np.random.Generator, further: Further | None = None) -> Array:
    """What the sources might find, for each column of predictors."""
    values = means + system.noise.root @ rng.standard_normal((system.noise.root.shape[1], means.shape[1]))
    for own in system.likelihoods:
        values[own.rows] = own.measure(means[own.rows], further or {}, rng)
    return values
