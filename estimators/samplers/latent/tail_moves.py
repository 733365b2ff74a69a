"""Moves on the scales s of one effect with heavy tails, and on their degrees of freedom nu.

Precise data pin the effects, so the scales must move with the effects held. Weak data do not, and the scales then move
further with the standard values held. Each kind is cheap, so both are made.
"""

import numpy as np
from scipy.special import digamma, gammaln, zeta

from ....models.common.arrays import Array, csr, indicators
from ....models.factory.tails import LEAST_ESTIMATED_DF, Tails
from ....models.structures.terms import Term
from ...solvers.patterns import multiply_factors
from .carrier import Carrier, find_carrier
from .steps import Step
from .unit_variances import df_log_prior
from .variance_moves import sd_axes
from .walkers import Walkers

_MOST_CLASSES = 8  # updated in a sweep; a dense structure has one for each level
_DF_ROUNDS = 2
_SUBSET_OFFERS = 3  # in a sweep, where no term can carry a change of scale
_FIRST_SUBSET = 4  # levels
_WALK = 0.4  # in log s, about its spread at nu = 4


def _log_prior(logs: Array, nu: Array) -> Array:
    """Of log s, but for a constant."""
    return nu / 2 * np.log(nu / 2) - gammaln(nu / 2) - nu * (logs + np.exp(-2 * logs) / 2)


def _df_prior(nu: Array) -> Array:
    return np.where(nu > LEAST_ESTIMATED_DF, df_log_prior(np.log(nu)), -np.inf)


class _Conditional:
    """Of p = 1 / s in each level, given the effects: the prior of log p times p^ranks exp(tilt p - bend p^2 / 2)."""

    def __init__(self, ranks: Array, bend: Array, tilt: Array) -> None:
        self.ranks, self.bend, self.tilt = ranks, bend, tilt

    def log_density(self, p: Array, nu: Array) -> Array:
        return (self.ranks + nu) * np.log(p) + (self.tilt - (self.bend + nu) * p / 2) * p

    def gamma(self, nu: Array) -> tuple[Array, Array]:
        """The shape and mean of a gamma for p^2 that has the same peak. With no tilt it is exact."""
        power, bend = self.ranks + nu, self.bend + nu
        root = np.sqrt(self.tilt**2 + 4 * power * bend)
        peak = np.where(self.tilt > 0, (self.tilt + root) / (2 * bend), 2 * power / (root - self.tilt))
        return np.minimum(power, (power + bend * peak**2) / 2) / 2, peak**2


class TailMoves:
    def __init__(self, walkers: Walkers, index: int, tails: Tails) -> None:
        system, pieces = walkers.system, walkers.solver.plan.pieces
        self.index, self.tails, self.group = index, tails, system.groups[index]
        self.own = [k for k, piece in enumerate(pieces) if piece.index == index]
        self.carrier = find_carrier(self.group, tails.levels, system.central_values())
        count, split = len(tails.labels), pieces[self.own[0]].observed.split
        self.members = csr(indicators(tails.levels, count).T)
        self.df_steps = [Step(3 / np.sqrt(count)) for _ in range(2)]
        self.subset = Step(_FIRST_SUBSET / count, 1.0)
        assert split is not None
        self.rows, self.levels = split.rows, split.levels
        self.by_level = csr(indicators(split.levels, count).T)
        # A level's likelihood is its own if its rows are in no other level, and have independent, noisy errors.
        solver = walkers.solver
        tied = (np.bincount(split.rows, minlength=solver.rows) > 1) | (abs(solver.between).sum(axis=1) > 0)
        self.apart = (self.by_level @ (tied | (solver.own_variances == 0))[split.rows] == 0)[:, None]

    def _df(self, walkers: Walkers) -> Array:
        return walkers.further[self.group.tails_variable] if self.tails.df is None else np.full(1, self.tails.df)

    def given_effects(self, walkers: Walkers, adapting: bool, interweave: bool = True) -> None:
        walkers.stale = True
        if interweave or not self.carrier:
            self._with_standard_values(walkers)
        if self.carrier:
            classes = self.carrier.classes
            for k in walkers.rng.permutation(len(classes))[:_MOST_CLASSES]:
                self._with_effects(walkers, self.carrier, classes[k], adapting)
        if interweave and self.group.estimated:
            self._trade_with_sds(walkers)

    def _with_standard_values(self, walkers: Walkers) -> None:
        """Each level proposes a scale from its prior, or a step from its present one."""
        rng, effects, scales, nu = walkers.rng, walkers.effects, walkers.scales[self.index], self._df(walkers)
        parameters, pieces = walkers.parameters(), walkers.solver.plan.pieces
        part = np.sum([pieces[k].lifted(pieces[k].observed, effects.latent[k], parameters) for k in self.own], axis=0)
        if rng.random() < 0.5:
            trial, gain = self.tails.draw(nu, walkers.count, rng), np.zeros(scales.shape)
        else:
            trial = scales * np.exp(_WALK * rng.standard_normal(scales.shape))
            gain = _log_prior(np.log(trial), nu) - _log_prior(np.log(scales), nu)
        change = np.zeros(part.shape)
        change[self.rows] = (trial / scales - 1)[self.levels] * part[self.rows]
        rise = walkers.row_log_likelihoods(effects.means + change) - walkers.row_log_likelihoods(effects.means)
        moved = walkers.accepts(gain + self.by_level @ rise[self.rows]) & self.apart
        change[self.rows] *= moved[self.levels]
        effects.means = effects.means + change
        walkers.scales = walkers.scales | {self.index: np.where(moved, trial, scales)}

    def _with_effects(self, walkers: Walkers, carrier: Carrier, chosen: Array, adapting: bool) -> None:
        latent, position, scales = walkers.effects.latent, self.own[carrier.position], walkers.scales[self.index]
        parameters, factors = walkers.parameters(), self.group.terms[carrier.position].factors
        terms = list(zip(self.group.terms, (latent[k] for k in self.own), strict=True))
        u = np.array([sum(_over_domains(term, w[m]) for term, w in terms) for m in range(self.group.size)])
        u *= chosen[self.tails.levels]

        def against(w: Array) -> Array:
            """For each level, u' G' F^-1 w."""
            pulled = multiply_factors(
                factors, "precision", multiply_factors(factors, "whiten", w, parameters), parameters
            )
            return self.members @ sum(own * (carrier.inverse.T @ pull) for own, pull in zip(u, pulled, strict=True))

        bend = against(np.array([carrier.inverse @ own for own in u]))
        conditional = _Conditional(carrier.ranks, bend * scales**2, (bend - against(latent[position])) * scales)
        p = self._draw(walkers, conditional, 1 / scales, chosen)
        for _ in range(_DF_ROUNDS if self.tails.df is None else 0):
            p = self._df_with_effects(walkers, conditional, p, chosen, adapting)
        growth = (p * scales - 1)[self.tails.levels]
        latent[position] = latent[position] + np.array([carrier.inverse @ (growth * own) for own in u])
        walkers.scales = walkers.scales | {self.index: 1 / p}

    def _draw(self, walkers: Walkers, conditional: _Conditional, p: Array, chosen: Array) -> Array:
        nu = self._df(walkers)
        shape, mean = conditional.gamma(nu)
        trial = np.sqrt(walkers.rng.standard_gamma(shape) * mean / shape)
        before, after = (conditional.log_density(q, nu) - shape * (2 * np.log(q) - q**2 / mean) for q in (p, trial))
        return np.where(walkers.accepts(after - before) & chosen, trial, p)

    def _df_with_effects(
        self, walkers: Walkers, conditional: _Conditional, p: Array, chosen: Array, adapting: bool
    ) -> Array:
        """The chosen scales keep their places within their conditionals, so that nu moves as if they were not there."""
        nu, step = self._df(walkers), self.df_steps[0]
        trial_nu = nu * np.exp(step.jumps(walkers.rng, walkers.count))
        (shape, mean), (trial_shape, trial_mean) = conditional.gamma(nu), conditional.gamma(trial_nu)
        stretch = np.where(chosen, np.sqrt(shape / trial_shape), 1)
        trial = np.where(chosen, np.sqrt(trial_mean) * (p / np.sqrt(mean)) ** stretch, p)
        rise = conditional.log_density(trial, trial_nu) - conditional.log_density(p, nu) + np.log(stretch)
        constant = _log_prior(np.zeros(1), trial_nu) - _log_prior(np.zeros(1), nu) + (trial_nu - nu) / 2
        moved = walkers.accepts(rise.sum(axis=0) + len(p) * constant + _df_prior(trial_nu) - _df_prior(nu))
        walkers.further[self.group.tails_variable] = np.where(moved, trial_nu, nu)
        if adapting:
            step.learn(moved)
        return np.where(moved, trial, p)

    def _trade_with_sds(self, walkers: Walkers) -> None:
        """Multiply the sds and divide all the scales by one number, which only the priors can see."""
        scales, nu = walkers.scales[self.index], self._df(walkers)
        shape = np.broadcast_to(len(scales) * nu / 2, walkers.count)
        factor = np.sqrt(walkers.rng.standard_gamma(shape) / (nu * (scales**-2).sum(axis=0) / 2))
        points = walkers.points.copy()
        points[:, sd_axes(walkers, self.index)] += np.log(factor)[:, None]
        moved = walkers.accepts(walkers.space.log_prior(points) - walkers.space.log_prior(walkers.points))
        walkers.points = np.where(moved[:, None], points, walkers.points)
        walkers.scales = walkers.scales | {self.index: scales / np.where(moved, factor, 1)}

    def with_noise_held(self, walkers: Walkers, adapting: bool) -> None:
        if self.tails.df is None:
            self._df_with_quantiles(walkers, adapting)
        for _ in range(0 if self.carrier and (self.carrier.whole or self.apart.all()) else _SUBSET_OFFERS):
            self._some_scales(walkers, adapting)

    def _df_with_quantiles(self, walkers: Walkers, adapting: bool) -> None:
        """The scales keep their places within their prior, and the sds change to keep the effect's overall size."""
        nu, logs, step = self._df(walkers), np.log(walkers.scales[self.index]), self.df_steps[1]
        both = np.array([nu, nu * np.exp(step.jumps(walkers.rng, walkers.count))])
        means, sds = (np.log(both / 2) - digamma(both / 2)) / 2, np.sqrt(zeta(2, both / 2)) / 2
        trial = means[1] + (logs - means[0]) * sds[1] / sds[0]
        rise = (_log_prior(trial, both[1]) - _log_prior(logs, nu) + np.log(sds[1] / sds[0])).sum(axis=0)
        points, sizes = walkers.points.copy(), np.log(np.exp([2 * logs, 2 * trial]).mean(axis=1)) / 2
        points[:, sd_axes(walkers, self.index)] += np.nan_to_num(sizes[0] - sizes[1])[:, None]
        moved = walkers.offer(points, rise + _df_prior(both[1]) - _df_prior(nu), {self.index: np.exp(trial)})
        walkers.further[self.group.tails_variable] = np.where(moved, both[1], nu)
        if adapting:
            step.learn(moved)

    def _some_scales(self, walkers: Walkers, adapting: bool) -> None:
        rng, logs, nu = walkers.rng, np.log(walkers.scales[self.index]), self._df(walkers)
        trial = logs + _WALK * rng.standard_normal(logs.shape) * (rng.random(logs.shape) < self.subset.size)
        rise = (_log_prior(trial, nu) - _log_prior(logs, nu)).sum(axis=0)
        moved = walkers.offer(walkers.points, rise, {self.index: np.exp(trial)})
        if adapting:
            self.subset.learn(moved)


def _over_domains(term: Term, w: Array) -> Array:
    return term.loading @ w - term.spread @ (term.average @ w) if term.centred else term.loading @ w
