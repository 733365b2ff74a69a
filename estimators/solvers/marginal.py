"""The posterior of the variance parameters with X integrated out, evaluated in batches over threads."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ...models.common.arrays import Array
from ...models.factory.system import System
from ..threads import Mapper
from . import solver_for
from .interface import Solver
from .lanes import WIDTH
from .optimise import maximise
from .parameters import Parameters, Space
from .peaks import search, separate
from .plan import ONE_BLOCK

_LEAST_MASS = 1e-6  # on a long ridge the normal approximation can fall short by a factor of a hundred
SERIOUS_MASS = 0.01  # a mode with this share could move an interval, so a chain starts there


@dataclass
class Mode:
    """A peak, with the covariance of the normal approximation there, and by that its share of the posterior."""

    point: Array
    covariance: Array
    mass: float

    def distance(self, points: Array) -> Array:
        """Squared, in the approximation's standard deviations."""
        gaps = points - self.point
        return (np.linalg.solve(self.covariance, gaps.T).T * gaps).sum(axis=1)


class Marginal:
    def __init__(self, system: System, mapper: Mapper = map, merge: bool = True, solver: Any = None) -> None:
        """Unless `merge` is off, a small system's terms are merged, which changes only its latent effects.

        A model that is not normal has no marginal of its own. This is its stand-in's, or else `solver`'s.
        """
        system = system.stand_in()
        self.system = system.merged() if merge and solver is None and len(system.y) <= ONE_BLOCK else system
        self.space, self.map = Space(self.system), mapper
        self.solver: Solver = solver or solver_for(self.system)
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

    @cached_property
    def modes(self) -> list[Mode]:
        """The posterior's peaks that may hold any mass, the heaviest first."""
        if not self.space.size:
            return [Mode(np.empty(0), np.empty((0, 0)), 1.0)]
        tops = [maximise(self.log_posterior, peak[None]) for peak in search(self.log_posterior, self.space)]
        points = np.array([point for point, _ in tops])
        heights = self.log_posterior(points)
        kept = [int((points == peak).all(axis=1).argmax()) for peak in separate(self.log_posterior, points, heights)]
        log_masses = np.array([heights[k] + np.linalg.slogdet(tops[k][1])[1] / 2 for k in kept])
        masses = np.exp(log_masses - logsumexp(log_masses))
        modes = [Mode(*tops[k], float(mass)) for k, mass in zip(kept, masses, strict=True) if mass > _LEAST_MASS]
        return sorted(modes, key=lambda mode: -mode.mass)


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
