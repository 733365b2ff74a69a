"""Estimated variances: nu and the unit sd with the omegas integrated out, and then each omega, given the effects."""

import numpy as np
from scipy.special import gammaln

from ....models.common.arrays import Array
from ....models.factory.likelihoods.estimates import DF_RATE, DF_SHAPE, EstimateLikelihood
from .steps import Step
from .walkers import Walkers

_ROUNDS = 2  # of steps on each of the two parameters; they are cheap beside a solve
_LOG_DF_LIMIT = 12.0  # the prior has no mass beyond it, and the arithmetic would fail


def df_log_prior(log_df: Array) -> Array:
    return np.where(np.abs(log_df) < _LOG_DF_LIMIT, DF_SHAPE * log_df - DF_RATE * np.exp(log_df), -np.inf)


class UnitVariances:
    def __init__(self, likelihood: EstimateLikelihood) -> None:
        self.likelihood, width = likelihood, 3 / np.sqrt(len(likelihood.values))
        self.steps = [Step(2 * width), Step(width)]
        self.freedom = likelihood.evidence[1] + 1  # the estimate's own error adds one
        self.distinct, self.repeats = np.unique(self.freedom, return_counts=True)

    def _log_density(self, logs: Array, squares: Array) -> Array:
        """Of log nu and log unit_sd, given each row's sum of squares."""
        nu, spread = np.exp(logs[0]), np.exp(logs[0] + 2 * logs[1])
        gammas = self.repeats @ (gammaln((nu + self.distinct[:, None]) / 2) - gammaln(nu / 2))
        ratios = np.log1p(squares / spread)
        total = (
            gammas - (nu * ratios.sum(axis=0) + self.freedom[:, 0] @ ratios + self.freedom.sum() * np.log(spread)) / 2
        )
        if prior := self.likelihood.unit_prior:
            total -= ((logs[1] - prior[0]) / prior[1]) ** 2 / 2
        return total + df_log_prior(logs[0])

    def move(self, walkers: Walkers, adapting: bool) -> None:
        own, rng = self.likelihood, walkers.rng
        sizes, _, reported = own.evidence
        squares = reported + sizes * own.errors(walkers.effects.means[own.rows]) ** 2
        logs = np.log([walkers.further[name] for name in own.variables])
        density = self._log_density(logs, squares)
        for axis, step in list(enumerate(self.steps)) * _ROUNDS:
            trial = logs.copy()
            trial[axis] += step.jumps(rng, walkers.count)
            found = self._log_density(trial, squares)
            moved = walkers.accepts(found - density)
            logs, density = np.where(moved, trial, logs), np.where(moved, found, density)
            if adapting:
                step.learn(moved)
        nu, unit_sd = np.exp(logs)
        walkers.further |= dict(zip(own.variables, (nu, unit_sd), strict=True))
        if not own.link:  # given the omegas these rows are normal, and need no correction
            walkers.variances, walkers.stale = walkers.variances * np.ones(walkers.count), True
            walkers.variances[own.rows] = (nu * unit_sd**2 + squares) / (sizes * rng.chisquare(nu + self.freedom))
