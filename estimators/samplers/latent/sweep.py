"""One sweep of every move, and the warm-up that tunes them."""

from dataclasses import replace

import numpy as np

from ....models.common.arrays import Array
from ....models.common.errors import InputError
from ....models.factory.likelihoods.estimates import EstimateLikelihood
from ....models.factory.measuring import with_diagonal
from ....models.factory.system import System
from ...solvers.conditional import ConditionalSolver
from ...solvers.marginal import Marginal
from ...solvers.optimise import maximise
from ...solvers.sites import settle_sites
from ..base import Settings, starting_points
from ..collapsed.adaptation import Adaptation
from .hamiltonian import Hamiltonian
from .tail_moves import TailMoves
from .unit_variances import UnitVariances
from .variance_moves import CentredMoves, MarginalMoves, typical_points
from .walkers import Walkers

_FIRST_DF = 6.0  # of tails that are estimated
_MOST_ROUNDS, _SITE_SWEEPS = 12, 3  # of finding the mode and then the sites there
_FAR = 3.0  # beyond the data; a site with next to no precision may lie anywhere, and would spoil rough scales
_SITE_WALKERS = 4  # whose scales the sites are fitted to
_MOST_PARAMETERS = 15  # for independence proposals alone; with more, the Gibbs step joins them


def first_guess(system: System) -> dict[str, Array]:
    guess = {system.groups[k].tails_variable: np.full(1, _FIRST_DF) for k, own in system.tailed.items() if not own.df}
    for likelihood in system.likelihoods:
        guess |= likelihood.first_guess() if isinstance(likelihood, EstimateLikelihood) else {}
    return guess


def settled_marginal(solver: ConditionalSolver) -> Marginal:
    """The stand-in's marginal, once its sites suit its own mode."""
    system = solver.system
    marginal = Marginal(system, solver=solver)
    point = np.outer(np.arange(-3.0, 1.0), marginal.space.is_sd)
    for _ in range(_MOST_ROUNDS if system.linked else 0):
        point = maximise(marginal.log_posterior, point)[0][None] if point.size else point[:1]
        if settle_sites(solver, system.linked, marginal.space.unpack(point), first_guess(system), _SITE_SWEEPS):
            break
    return marginal


def with_settled_sites(system: System) -> System:
    """The same model with a better stand-in, where the solver can find one."""
    try:
        solver = ConditionalSolver(system)
    except InputError:
        return system
    settled_marginal(solver)
    y = np.clip(solver.y[:, 0], system.y.min() - _FAR, system.y.max() + _FAR)
    return replace(system, y=y, covariance=with_diagonal(system.covariance, solver.variances[:, 0]))


class Sweep:
    """`method` is "collapsed", "gibbs" or "gibbs-plain". The Gibbs samplers draw tau given the effects."""

    def __init__(self, solver: ConditionalSolver, method: str, count: int, rng: np.random.Generator) -> None:
        self.method, self.solver, self.rng, system = method, solver, rng, solver.system
        marginal = settled_marginal(self.solver)
        space, points = marginal.space, starting_points(marginal, count, rng)
        self.walkers = walkers = Walkers(self.solver, space, points, first_guess(system), rng)
        self.tails = [TailMoves(walkers, index, tails) for index, tails in system.tailed.items()]
        estimated = (own for own in system.likelihoods if isinstance(own, EstimateLikelihood) and own.parameters)
        self.units = [UnitVariances(own) for own in estimated]
        self.hamiltonian = Hamiltonian() if system.linked else None
        self.centred = CentredMoves(walkers) if method != "collapsed" or space.size > _MOST_PARAMETERS else None
        axes = np.ones(space.size, dtype=bool) if method == "collapsed" else space.is_sd & (method == "gibbs")
        axes[space.structure] = True
        self.variances = MarginalMoves(np.linalg.cholesky(marginal.modes[0].covariance), None, axes)
        self.marginal = marginal

    def __call__(self, adapting: bool = False) -> Array:
        """Returns whose effects moved."""
        walkers, interweave = self.walkers, self.method != "gibbs-plain"
        with np.errstate(all="ignore"):  # a wild proposal is rejected
            for unit in self.units:
                unit.move(walkers, adapting)
            for tails in self.tails:
                tails.given_effects(walkers, adapting, interweave)
            if self.centred:
                self.centred.move(walkers)
            walkers.hold()
            self.variances.move(walkers, adapting)
            for tails in self.tails:
                tails.with_noise_held(walkers, adapting)
            if self.hamiltonian:
                return self.hamiltonian.move(walkers, adapting)
            walkers.draw_effects()
        return np.ones(walkers.count, dtype=bool)

    def state(self) -> Array:
        """The coordinates that mix most slowly, (walkers, coordinates)."""
        walkers = self.walkers
        return np.column_stack([walkers.points, *map(np.log, walkers.further.values())])

    def adapt(self, sweeps: int) -> tuple[Array, Array]:
        """The path of `state`, and the typical points of its later part as one batch."""
        states, points = [], []
        for _ in range(sweeps):
            self(adapting=True)
            states.append(self.state())
            points.append(typical_points(self.walkers))
        return np.stack(states, axis=1), np.vstack(points[sweeps // 4 :])

    def follow_walkers(self) -> None:
        """Fit the stand-in to the scales and variances that the walkers have found."""
        solver, walkers, system = self.solver, self.walkers, self.walkers.system
        few, drawn = slice(_SITE_WALKERS), walkers.variances * np.ones(walkers.count)
        further = {name: own[few] for name, own in walkers.further.items()}
        solver.set_sites(solver.y[:, 0], np.median(walkers.variances, axis=1))
        settle_sites(solver, system.linked, walkers.parameters()[few], further, _SITE_SWEEPS)
        for index, scales in walkers.scales.items():
            logs = np.log(scales).mean(axis=1, keepdims=True)
            solver.scales[index] = np.exp(logs - logs.mean() * system.groups[index].estimated)
        for likelihood in system.linked:
            drawn[likelihood.rows] = solver.variances[likelihood.rows]
        walkers.variances, walkers.stale = drawn if self.units else solver.variances, True
        self.marginal = Marginal(system, solver=solver)

    def add_proposal(self, settings: Settings) -> None:
        """An independence proposal for the stand-in's marginal, from the collapsed sampler's warm-up."""
        if self.method == "collapsed" and 0 < self.marginal.space.size <= 2 * _MOST_PARAMETERS:
            adaptation = Adaptation(self.marginal, self.rng)
            spread = adaptation.warm_up(replace(settings, tune=None), 0).spread
            self.variances = MarginalMoves(spread, adaptation.proposal, self.variances.axes)
