"""Moves on the variance parameters."""

import math

import numpy as np

from ....models.common.arrays import Array
from ...solvers.patterns import multiply_factors
from ...solvers.pieces import mix
from ..collapsed.proposal import Proposal, Proposals
from ..gibbs.tau_prior import TauPrior, tau_prior
from ..gibbs.tau_step import draw_tau
from .steps import Step
from .walkers import Walkers

_WALK_SHARE = 0.2  # of the offers; they lead through regions that the proposal covers badly
_MOST_OFFERS = 6  # in a sweep
_WANTED_MOVES = 0.8  # accepted offers in a sweep
_POINTS_PER_PARAMETER = 12  # with fewer, the walkers have shown too little to learn from
_LEARNT_SHARE = 0.8  # of the proposals; the rest keep the stand-in's peaks and ridges in view


def typical_points(walkers: Walkers) -> Array:
    """The points with each sd at its group's typical scale. The data speak of these whatever the scales are."""
    points = walkers.points.copy()
    for index, scales in walkers.scales.items():
        points[:, sd_axes(walkers, index)] += np.log(scales).mean(axis=0)[:, None]
    return points


def sd_axes(walkers: Walkers, index: int) -> slice:
    own = walkers.space.slices.get(index)
    return slice(0) if own is None else slice(own.start, own.start + walkers.system.groups[index].size)


class MarginalMoves:
    """Independence proposals and random walks, with the noise held. With no `proposal`, walks along `axes` alone."""

    def __init__(self, spread: Array, proposal: Proposals | None, axes: Array) -> None:
        self.spread, self.first, self.proposal, self.axes = spread, proposal, proposal, axes
        self.step, self.offers = Step(1.5 / math.sqrt(max(axes.sum(), 1))), 2
        self._accepted: list[float] = []

    @property
    def acceptance(self) -> float:
        return float(np.mean(self._accepted)) if self._accepted else 1.0

    def move(self, walkers: Walkers, adapting: bool) -> None:
        rng, count = walkers.rng, walkers.count
        for _ in range(self.offers if self.axes.any() else 0):
            now, walking = typical_points(walkers), np.ones(count, dtype=bool)
            shift = rng.standard_normal(now.shape) @ self.spread.T * self.step.jumps(rng, (count, 1)) * self.axes
            log_ratio = np.zeros(count)
            if self.proposal:
                walking, fresh = rng.random(count) < _WALK_SHARE, self.proposal.sample(count, rng)
                back, forth = self.proposal.log_density(np.vstack([now, fresh])).reshape(2, -1)
                shift[~walking], log_ratio[~walking] = (fresh - now)[~walking], (back - forth)[~walking]
            moved = walkers.offer(walkers.points + shift, log_ratio)
            self._accepted.append(moved.mean())
            if adapting:
                self.step.learn(moved[walking])

    def learn(self, points: Array, rng: np.random.Generator) -> None:
        """From `typical_points`, (draws, coordinates)."""
        if not self.axes.any():
            return
        self.offers = int(np.clip(round(_WANTED_MOVES / max(self.acceptance, 1e-3)), 1, _MOST_OFFERS))
        distinct, repeats = np.unique(points, axis=0, return_counts=True)
        self._accepted = []
        if len(distinct) < _POINTS_PER_PARAMETER * points.shape[1]:
            return
        self.spread = np.transpose(np.linalg.qr((points - points.mean(axis=0)) / math.sqrt(len(points)), mode="r"))
        if self.first:
            learnt = Proposal.fit(distinct, repeats.astype(float), rng)
            shares = np.append(_LEARNT_SHARE, (1 - _LEARNT_SHARE) * self.first.shares)
            self.proposal = Proposals([learnt, *self.first.parts], shares)


class CentredMoves:
    """The Gibbs step: each tau given its effects."""

    def __init__(self, walkers: Walkers) -> None:
        groups = walkers.system.groups
        self.priors: dict[int, TauPrior] = {k: tau_prior(groups[k].prior, groups[k].size) for k in walkers.space.slices}

    def move(self, walkers: Walkers) -> None:
        parameters, latent, pieces = walkers.parameters(), walkers.effects.latent, walkers.solver.plan.pieces
        walkers.points, walkers.stale = walkers.points.copy(), True
        for index, prior in self.priors.items():
            old, own = parameters.roots[index], [k for k, piece in enumerate(pieces) if piece.index == index]
            white = [multiply_factors(pieces[k].term.factors, "whiten", latent[k], parameters) for k in own]
            effects, rank = mix(old, np.concatenate(white, axis=1)), sum(pieces[k].term.size for k in own)
            scatters = np.ascontiguousarray(np.einsum("mnw,knw->wmk", effects, effects))
            new = [
                draw_tau(prior, scatter, rank, root, walkers.rng) for scatter, root in zip(scatters, old, strict=True)
            ]
            coordinates = walkers.space.group_coordinates(index, np.array(new))
            walkers.points[:, walkers.space.slices[index]] = coordinates
            to_standard = np.linalg.solve(walkers.space.root(index, coordinates), old)
            for k in own:
                latent[k] = mix(to_standard, latent[k])
