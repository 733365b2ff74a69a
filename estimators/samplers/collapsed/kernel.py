"""The Markov kernel: independence proposals in batches, with random-walk moves between them.

Nothing here adapts, so the chains' stationary distribution is the exact posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numba import njit

from ....models.common.arrays import Array
from ...solvers.marginal import Marginal
from ..base import Progress
from .proposal import Proposals

_LEAST_BATCH = 256  # proposals evaluated together; below this Python's overhead outweighs the solver
_SOLVER_CALLS = 8  # in a batch, so that every thread has work
_LEAST_STRETCHES = 6  # in a long run, so that the random walk has its turns
_SHORT_RUN = 8  # a run of so few draws may be one stretch
_MOST_REMEMBERED = 100_000  # proposals kept for the next adaptation
_WALK_SCALE = 2.0  # over the root of the dimension; near the optimal 2.38 for a normal target
_JUMP_DF = 2  # heavy tails, so that a jump in one coordinate can leave a long ridge


@dataclass
class Weighted:
    """Proposed points with their log posterior and log importance weights."""

    points: Array
    density: Array
    log_weights: Array

    def __getitem__(self, rows: Array) -> "Weighted":
        return Weighted(self.points[rows], self.density[rows], self.log_weights[rows])

    @classmethod
    def join(cls, parts: Sequence["Weighted"]) -> "Weighted":
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))


def propose(marginal: Marginal, proposal: Proposals, count: int, rng: np.random.Generator) -> Weighted:
    points = proposal.sample(count, rng)
    density = marginal.log_posterior(points)
    return Weighted(points, density, density - proposal.log_density(points))


@njit(cache=True, nogil=True)
def _accept(current: Array, weights: Array, thresholds: Array, held: Array) -> None:
    """Run each chain along its proposals. `held` gets the one in hand after each step, or -1 for none yet."""
    for chain in range(len(current)):
        weight, index = current[chain], -1
        for step in range(weights.shape[1]):
            if weights[chain, step] + thresholds[chain, step] > weight:
                weight, index = weights[chain, step], step
            held[chain, step] = index


@dataclass
class Chains:
    """Chains that move in step. `spread` is a root of the posterior's covariance, which shapes the random walk."""

    marginal: Marginal
    points: Array
    density: Array
    spread: Array
    rng: np.random.Generator

    def run(self, proposal: Proposals, draws: int, thin: int, walks: int, progress: Progress) -> tuple[Array, Weighted]:
        """Every `thin`th state, and some of the proposals. `walks` random-walk moves follow each stretch."""
        chains = len(self.points)
        batch = max(_SOLVER_CALLS * self.marginal.step, _LEAST_BATCH)
        longest = max(draws // _LEAST_STRETCHES, _SHORT_RUN)
        stretch = int(np.clip(batch // (chains * thin), 1, longest))
        kept: list[Array] = []
        seen: list[Weighted] = []
        for done in range(0, draws, stretch):
            progress("Sampling variances", done, draws)
            count = chains * min(stretch, draws - done) * thin
            proposed = propose(self.marginal, proposal, count, self.rng)
            if len(seen) * count < _MOST_REMEMBERED:
                seen.append(proposed)
            kept.append(self._follow(proposal, proposed, thin))
            for _ in range(walks):
                self._walk()
        return np.concatenate(kept, axis=1), Weighted.join(seen)

    def _follow(self, proposal: Proposals, proposed: Weighted, thin: int) -> Array:
        """Offer each chain its share of the proposals in turn, and return every `thin`th state."""
        chains = len(self.points)
        offered = proposed.log_weights.reshape(chains, -1)
        current = self.density - proposal.log_density(self.points)
        held = np.empty(offered.shape, np.int64)
        _accept(current, offered, self.rng.standard_exponential(held.shape), held)
        held = held[:, thin - 1 :: thin]

        # Positions in a list of the present states followed by the proposals.
        chain = np.arange(chains)[:, None]
        index = np.where(held < 0, chain, chains + chain * offered.shape[1] + held)
        states = np.vstack([self.points, proposed.points])[index]
        self.points = states[:, -1]
        self.density = np.append(self.density, proposed.density)[index[:, -1]]
        return states

    def _walk(self) -> None:
        """A symmetric move: along the posterior's shape, or a heavy-tailed jump in one coordinate."""
        chains, size = self.points.shape
        move = self.rng.standard_normal((chains, self.spread.shape[1])) @ self.spread.T * _WALK_SCALE / np.sqrt(size)
        if self.rng.random() < 0.5:
            axis = np.eye(size)[self.rng.integers(size, size=chains)] * np.linalg.norm(self.spread, axis=1)
            move = axis * _WALK_SCALE * self.rng.standard_t(_JUMP_DF, (chains, 1))
        density = self.marginal.log_posterior(self.points + move)
        accepted = density + self.rng.standard_exponential(chains) > self.density
        self.points = self.points + move * accepted[:, None]
        self.density = np.where(accepted, density, self.density)
