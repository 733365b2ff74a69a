"""Run the walkers until they converge.

The solver's lanes make 16 chains about as cheap as four. So each chain of the result is several walkers' draws end to
end. A walker that has not mixed shows there as a long autocorrelation.
"""

import math
import time

import numpy as np

from ....models.common.arrays import Array
from ....models.common.errors import InputError
from ....models.factory.model import Model
from ...solvers.conditional import ConditionalSolver
from ...solvers.lanes import WIDTH
from ...threads import threads
from ..base import Progress, Samples, Settings, storage
from ..diagnostics import diagnose
from .sweep import Sweep
from .variance_moves import typical_points

DEFAULT_TUNE = 100
MOST_DOUBLINGS = 4
_SHARES = (0.2, 0.4, 0.4)  # of warm-up: to settle the scales, to learn a proposal, and to measure its mixing
_CHEAP, _FEW_ROWS = 1e5, 500  # below such a factor Python's overhead is most of a sweep, so more walkers are free
_LEAST_EACH = 100  # draws of a walker, where their number is doubled
_THINNING = (2, 24)  # its range at first
_KEPT_PER_TIME = 2  # draws for each autocorrelation time


def _warm_up(sweep: Sweep, settings: Settings) -> int:
    """Returns the thinning."""
    settling, learning, measuring = (math.ceil(share * (settings.tune or DEFAULT_TUNE)) for share in _SHARES)
    settings.progress("Warming up", 0, 3)
    if sweep.tails or sweep.units:
        sweep.adapt(settling)
        sweep.follow_walkers()
    sweep.add_proposal(settings)
    settings.progress("Warming up", 1, 3)
    sweep.variances.learn(sweep.adapt(learning)[1], sweep.rng)
    settings.progress("Warming up", 2, 3)
    path, points = sweep.adapt(measuring)
    sweep.variances.learn(points, sweep.rng)
    sweeps = path.shape[0] * path.shape[1] / diagnose(path).worst()[1]
    return int(np.clip(math.ceil(sweeps / _KEPT_PER_TIME), *_THINNING))


class _Record:
    """The kept draws, in arrays of shape (walkers, draws of each, ...)."""

    def __init__(self, sweep: Sweep, chains: int, draws: int, dtype: type) -> None:
        self.sweep, self.chains, self.draws, walkers = sweep, chains, draws, sweep.walkers
        self.used = walkers.count // chains * chains
        self.each = math.ceil(chains * draws / self.used)
        self.points, self.typical = np.empty((2, self.used, self.each, walkers.space.size))
        self.outputs: Array = np.empty((self.used, self.each, len(walkers.system.output_offset)), dtype)
        self.moves = np.empty((self.used, self.each))
        self.added = {
            name: np.empty((self.used, self.each, *own.shape[1:]), np.float32 if own.ndim > 1 else float)
            for name, own in self._added().items()
        }

    def _added(self) -> dict[str, Array]:
        walkers = self.sweep.walkers
        return walkers.further | {walkers.system.groups[k].scale_variable: own.T for k, own in walkers.scales.items()}

    def fill(self, first: int, thin: int, progress: Progress) -> None:
        walkers, used = self.sweep.walkers, slice(self.used)
        for draw in range(first, self.each):
            progress("Sampling", draw, self.each)
            self.moves[:, draw] = np.mean([self.sweep() for _ in range(thin)], axis=0)[used]
            self.points[:, draw], self.typical[:, draw] = walkers.points[used], typical_points(walkers)[used]
            self.outputs[:, draw] = walkers.solver.outputs(walkers.factor.parameters, walkers.effects).T[used]
            for name, own in self._added().items():
                self.added[name][:, draw] = own[used]

    def halve(self) -> int:
        """Keep every other draw, and return their number."""
        for array in (self.points, self.typical, self.outputs, self.moves, *self.added.values()):
            for own in array:
                own[: self.each // 2] = own[1::2]
        return self.each // 2

    def _by_chain(self, array: Array) -> Array:
        joined = array.reshape(self.chains, self.used // self.chains * self.each, *array.shape[2:])
        return np.ascontiguousarray(joined[:, : self.draws])

    def samples(self) -> Samples:
        points, space = self._by_chain(self.points), self.sweep.walkers.space
        natural = space.natural(points.reshape(self.chains * self.draws, space.size)).reshape(points.shape)
        added = {name: self._by_chain(own) for name, own in self.added.items()}
        return Samples(
            natural, self._by_chain(self.outputs), 0.0, {"acceptance_rate": self._by_chain(self.moves)}, {}, added
        )


def _walkers(solver: ConditionalSolver, chains: int, draws: int) -> int:
    doubled = solver.cost < _CHEAP and solver.rows < _FEW_ROWS and chains * draws >= 2 * WIDTH * _LEAST_EACH
    return WIDTH * max(math.ceil(chains / WIDTH), 1 + doubled)


def sample_latent(model: Model, settings: Settings, method: str) -> Samples:
    """Until it converges, the run doubles in length, and keeps the same number of evenly spaced draws."""
    system, (draws, dtype) = model.system, storage(model.system, settings)
    if system.linked and method != "collapsed":
        raise InputError(
            f"With {' and '.join(model.departures)} the effects' conditional is not normal, so {method} cannot sample "
            "this model. Use the default sampler, or --sampler nuts."
        )
    began, rng = time.perf_counter(), np.random.Generator(np.random.SFC64(settings.seed))
    with threads(1):
        solver = ConditionalSolver(system)
        sweep = Sweep(solver, method, _walkers(solver, settings.chains, draws), rng)
        thin, record, first = _warm_up(sweep, settings), _Record(sweep, settings.chains, draws, dtype), 0
        for doubling in range(MOST_DOUBLINGS + 1):
            record.fill(first, thin, settings.progress)
            samples = record.samples()
            samples.seconds = time.perf_counter() - began
            samples.details = {"solver": solver.name, "thinning": thin, "walkers": record.used}
            if settings.draws or doubling == MOST_DOUBLINGS or samples.converged(settings.cores):
                break
            sweep.variances.learn(np.concatenate(record.typical), rng)
            thin, first = 2 * thin, record.halve()
    return samples
