"""The posterior of the variance parameters with X integrated out, evaluated in batches over threads."""

from functools import cached_property

import numpy as np

from ...models.common.arrays import Array
from ...models.factory.system import System
from ..threads import Mapper
from . import solver_for
from .lanes import WIDTH
from .optimise import maximise
from .parameters import Parameters, Space
from .plan import ONE_BLOCK


class Marginal:
    def __init__(self, system: System, mapper: Mapper = map) -> None:
        self.system = system.merged() if len(system.y) <= ONE_BLOCK else system
        self.space, self.solver, self.map = Space(self.system), solver_for(self.system), mapper
        self.step = WIDTH * int(np.clip(4e6 // self.solver.cost, 1, 128))
        self.evaluations = 0

    def log_likelihood(self, points: Array, restricted: bool = True) -> Array:
        def evaluate(start: int) -> Array:
            with np.errstate(all="ignore"):
                return self.solver.log_likelihood(self.space.unpack(points[start : start + self.step]), restricted)

        self.evaluations += len(points)
        if len(points) <= self.step:
            return evaluate(0)
        return np.concatenate(list(self.map(evaluate, range(0, len(points), self.step))))

    def log_posterior(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            total = self.log_likelihood(points) + self.space.log_prior(points)
        return np.where(np.isnan(total), -np.inf, total)

    def starts(self) -> Array:
        """Points over a wide range of overall scales, for an optimiser to choose from."""
        return np.outer(np.linspace(-6, 1.5, WIDTH), self.space.is_sd)

    def mode(self) -> tuple[Array, Array]:
        """The posterior mode, and the covariance of the normal approximation there."""
        if not self.space.size:
            return np.empty(0), np.empty((0, 0))
        return maximise(self.log_posterior, self.starts())


class VarianceDraws:
    """A fit's draws of the variance parameters, (chains, draws, parameters), in the form that the solver takes."""

    def __init__(self, system: System, parameters: Array) -> None:
        self.marginal = Marginal(system)
        self.space, self.solver = self.marginal.space, self.marginal.solver
        chains, draws, size = parameters.shape
        self.points = self.space.coordinates(parameters.reshape(chains * draws, size))

    @cached_property
    def centre(self) -> Array:
        """The posterior median of each coordinate, as a batch of one."""
        return np.median(self.points, axis=0, keepdims=True) if self.points.size else self.points[:1]

    def central(self) -> Parameters:
        return self.space.unpack(self.centre)

    def central_flat(self) -> Array:
        """The flat coefficients' conditional mean at the central parameters."""
        system = self.marginal.system
        return system.flat_basis @ (self.solver.draw(self.central(), None).flat[:, 0] + system.flat_start)
