"""Warm-up: fit the independence proposal by adaptive importance sampling.

A round's efficiency is its effective number of points over its actual number.
"""

import math

import numpy as np

from ....models.common.arrays import Array
from ...solvers.lanes import WIDTH
from ...solvers.marginal import SERIOUS_MASS, Marginal, Mode
from ..base import DEFAULT_DRAWS, Settings
from .kernel import Chains, Weighted, propose
from .proposal import Proposal, Proposals

_MOST_ROUNDS = 12
_ROUND_BASE, _ROUND_PER_PARAMETER = 200, 100  # points in a round: enough to fit a covariance at 15% efficiency
_GOOD = 0.5  # an efficiency at which further rounds cost more than they save
_FAIR = 0.15  # one that is accepted once it stops rising; below it the rounds grow
_RISE = 1.1  # less than this factor between rounds is noise
_SETTLING_ROUNDS = 3  # before which a pause in the rise means nothing
_GROWTH = 3  # a poor round is followed by one larger by one part in this many
_DEAR = 1e5  # multiplications for each evaluation, above which repeating a run is worse than a longer warm-up
_SAFE_ACCEPTANCE = 0.7  # above it a proposal has no long ridge left to find
_LONG_ROUND, _LONG_ROUNDS = 2000, 2  # about as many points as a run has, so they reach what a run would
_POOLED_ROUNDS = 3  # older rounds came from worse proposals
_MOST_POOLED = 6000  # points that a proposal is fitted to
_LIGHT = 0.3  # of the mean weight: lighter points are thinned out before the fit
_MOST_LIFT, _LIFT_POWER = 10, 0.25  # heavy points count for more, since chains stick where weights are high
_LEAST_SHARE = 0.05  # of the proposals, for a mode that seems light: the estimate of its mass may be wrong
_COOLING = 0.7  # each step of tempering; fine enough not to overshoot the effective size by much


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _relative(log_weights: Array) -> Array:
    return np.exp(log_weights - log_weights.max())


def _tempered(log_weights: Array, least: float) -> Array:
    """Importance weights, flattened just enough to have `least` effective points."""
    power = 1.0
    while _effective(weights := np.exp(power * (log_weights - log_weights.max()))) < least and power > 1e-6:
        power *= _COOLING
    return weights / weights.sum()


def _enough_points(proposed: Weighted) -> int:
    """To estimate a covariance: four a dimension, and eight to spare."""
    return 4 * proposed.points.shape[1] + 8


def _for_covariance(proposed: Weighted) -> Array:
    return _tempered(proposed.log_weights, _enough_points(proposed))


def _acceptance(log_weights: Array) -> float:
    """An independence sampler accepts E min(w, w') / E w of its proposals."""
    falling = np.sort(_relative(log_weights))[::-1]
    times_smaller = 2 * np.arange(len(falling)) + 1
    return float(falling @ times_smaller / (len(falling) * falling.sum()))


class _Region:
    """One mode's proposal, and the weighted points that it is learnt from."""

    def __init__(self, mode: Mode) -> None:
        self.proposal = Proposal.around(mode.point, mode.covariance)
        self._pool: list[tuple[Array, Array]] = []

    def learn(self, proposed: Weighted, rng: np.random.Generator) -> None:
        if np.isfinite(proposed.log_weights).sum() < 2 * _enough_points(proposed):
            return
        weights = _for_covariance(proposed)
        lifted = weights * np.clip(weights * len(weights), 1, _MOST_LIFT) ** _LIFT_POWER
        self._pool.append((proposed.points, lifted / lifted.sum() * _effective(weights)))
        points, weights = (np.concatenate(part) for part in zip(*self._pool[-_POOLED_ROUNDS:], strict=True))
        # Dropping light points at random, and raising the survivors' weights, keeps the fit cheap and unbiased.
        floor = max(_LIGHT * weights.mean(), weights.sum() / _MOST_POOLED)
        kept = rng.random(len(weights)) * floor < weights
        self.proposal = Proposal.fit(points[kept], np.maximum(weights[kept], floor), rng)


class Adaptation:
    def __init__(self, marginal: Marginal, rng: np.random.Generator) -> None:
        self.marginal, self.rng = marginal, rng
        self._regions = [_Region(mode) for mode in marginal.modes]
        self._share_out(np.ones(len(self._regions)))
        self.acceptance = 0.0

    def _share_out(self, masses: Array) -> None:
        shares = np.maximum(masses / masses.sum(), _LEAST_SHARE)
        self.proposal = Proposals([region.proposal for region in self._regions], shares / shares.sum())

    def learn(self, proposed: Weighted) -> None:
        """Fit each mode's proposal again, with its own part of these points."""
        owners = self.proposal.owners(proposed.points)
        for k, region in enumerate(self._regions):
            region.learn(proposed[owners == k], self.rng)
        self._share_out(np.bincount(owners, _relative(proposed.log_weights), len(self._regions)))

    def _round(self, count: int) -> Weighted:
        proposed = propose(self.marginal, self.proposal, count, self.rng)
        self.learn(proposed)
        self.acceptance = _acceptance(proposed.log_weights)
        return proposed

    def warm_up(self, settings: Settings, draws: int) -> Chains:
        """Adapt until the proposal stops improving, then start each chain from its own point."""
        wanted = settings.tune or _ROUND_BASE + _ROUND_PER_PARAMETER * self.marginal.space.size
        count, best = WIDTH * math.ceil(wanted * len(self._regions) / WIDTH), 0.0
        for done in range(_MOST_ROUNDS):
            settings.progress("Warming up", done, _MOST_ROUNDS)
            last = self._round(count)
            efficiency = _effective(_relative(last.log_weights)) / count
            settled = done >= _SETTLING_ROUNDS and _FAIR < efficiency < _RISE * best
            if done and (efficiency > _GOOD or settled):
                break
            best = max(best, efficiency)
            if done and efficiency < _FAIR:
                count += WIDTH * (count // (_GROWTH * WIDTH))
        dear = draws >= DEFAULT_DRAWS and self.marginal.solver.cost > _DEAR
        for _ in range(_LONG_ROUNDS if dear and self.acceptance < _SAFE_ACCEPTANCE else 0):
            last = self._round(max(count, _LONG_ROUND))
        return self._start(last, settings.chains)

    def _start(self, last: Weighted, chains: int) -> Chains:
        """The chains start in different modes, so that R-hat shows it if they cannot pass between them.

        Within a mode, weights flattened to a quarter of the points give starts more dispersed than the posterior.
        """
        owners = self.proposal.owners(last.points)
        masses = np.bincount(owners, _relative(last.log_weights))
        serious = np.flatnonzero(masses > SERIOUS_MASS * masses.sum())
        regions, starts = [last[owners == k] for k in serious[np.argsort(-masses[serious])]], []
        for chain in range(chains):
            own = regions[chain % len(regions)]
            starts.append(own[self.rng.choice(len(own.points), 1, p=_tempered(own.log_weights, len(own.points) / 4))])
        start, heaviest = Weighted.join(starts), regions[0]
        weights = _for_covariance(heaviest)
        centred = heaviest.points - weights @ heaviest.points
        spread = np.transpose(np.linalg.qr(centred * np.sqrt(weights)[:, None], mode="r"))
        return Chains(self.marginal, start.points, start.density, spread, self.rng)
