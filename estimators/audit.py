"""Allocate further audit cases so as to reduce a weighted sum of posterior variances the most.

A case adds a fixed amount of precision to one observation. At fixed variance parameters, adding
precision d to observation i lowers the objective by G[i, i] d / (1 + d S[i, i]), where S is the
posterior covariance of the audited quantities and G sums their products with the targets.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np

from ..models.common.arrays import Array, csr, diagonal, indicators
from ..models.factory.system import System
from .solvers import solver_for
from .solvers.parameters import Parameters

MOST_JOINT = 1000  # audits whose effects on one another are followed exactly
_MOST_JOINT_VALUES = 20_000_000


@dataclass
class AuditProblem:
    system: System
    parameters: Parameters
    importance: Array  # of each output's variance
    rows: Array  # of y, which can be audited further
    per_case: Array  # the precision that a case adds to each of them
    own: tuple[Array, Array]  # pairs of an output and an index into `rows` that share a domain

    def variances(self, cases: Array) -> Array:
        """Each output's posterior variance after the audit."""
        old, change = self.system.covariance.diagonal()[self.rows], np.zeros(len(self.system.y))
        change[self.rows] = 1 / np.sqrt(1 + old * cases * self.per_case) - 1
        scale = diagonal(1 + change)
        audited = replace(self.system, covariance=csr(scale @ self.system.covariance @ scale))
        return solver_for(audited).variances(self.parameters)

    def allocate(self, budget: int) -> Array:
        solver, sampling = solver_for(self.system), self.system.covariance.diagonal()[self.rows]
        values = len(self.rows) * (len(self.importance) + len(self.system.y))
        if len(self.rows) <= MOST_JOINT and values <= _MOST_JOINT_VALUES:
            weights, precision = solver.respond(self.parameters, indicators(self.rows, len(self.system.y)).T.toarray())
            cross = weights * sampling
            covariance = np.diag(sampling) - sampling[:, None] * precision[self.rows] * sampling
            return _joint((covariance + covariance.T) / 2, (cross.T * self.importance) @ cross, self.per_case, budget)
        outputs, audits = self.own
        cross = solver.weights(self.parameters, outputs, self.rows[audits]) * sampling[audits]
        gains = np.bincount(audits, self.importance[outputs] * cross**2, len(self.rows))
        variances = sampling - sampling**2 * solver.residuals(self.parameters)[1][self.rows, 0]
        return _separate(variances, gains, self.per_case, budget)


def apportion(shares: Array, budget: int) -> Array:
    """Whole numbers in proportion to `shares`, by largest remainders."""
    exact = budget * shares / shares.sum()
    cases = np.floor(exact).astype(int)
    cases[np.argsort(cases - exact, kind="stable")[: budget - cases.sum()]] += 1
    return cases


def _joint(covariance: Array, gains: Array, per_case: Array, budget: int) -> Array:
    """Add cases greedily, then trade them between audits, in ever smaller lots, while that helps."""
    cases = np.zeros(len(per_case), dtype=int)

    def factors(lot: int) -> Array:
        return lot * per_case / (1 + lot * per_case * np.diag(covariance))

    def add(i: int, lot: int) -> None:
        pull = covariance[:, i] * (lot * per_case[i] / (1 + lot * per_case[i] * covariance[i, i]))
        covariance[:] -= np.outer(pull, covariance[i])
        gains[:] -= np.outer(pull, gains[i])
        gains[:] -= np.outer(gains[:, i], pull)
        cases[i] += lot

    lot = max(1, budget // (2 * len(cases)))
    while left := budget - cases.sum():
        add(int(np.argmax(np.diag(gains) * factors(min(lot, left)))), min(lot, left))
    for _ in range(20 * len(cases) + 200):
        givers = np.flatnonzero(cases >= lot)
        change = -lot * per_case[givers, None]
        removal, s, own = (
            change / (1 + change * np.diag(covariance)[givers, None]),
            covariance[givers],
            np.diag(gains),
        )
        after = own - 2 * removal * s * gains[givers] + (removal * s) ** 2 * own[givers, None]
        gain = after * lot * per_case / (1 + lot * per_case * (np.diag(covariance) - removal * s**2))
        net = gain + removal * own[givers, None]
        net[np.arange(len(givers)), givers] = 0
        if net.size and net.max() > 1e-7 * gain.max():
            giver, taker = np.unravel_index(np.argmax(net), net.shape)
            add(int(givers[giver]), -lot)
            add(int(taker), lot)
        elif lot == 1:
            break
        else:
            lot //= 2
    return cases


def _separate(variances: Array, gains: Array, per_case: Array, budget: int) -> Array:
    """The greedy allocation when each audit informs only its own domain, where greed is optimal."""
    cases, lot = np.zeros(len(gains), dtype=int), max(1, budget // 500_000)

    def loss(i: int) -> tuple[float, int]:
        before, after = cases[i] * per_case[i], (cases[i] + lot) * per_case[i]
        return gains[i] * (before / (1 + before * variances[i]) - after / (1 + after * variances[i])), i

    heap = sorted(loss(i) for i in range(len(cases)))
    while budget:
        best = heap[0][1]
        cases[best] += min(lot, budget)
        budget -= min(lot, budget)
        heapq.heapreplace(heap, loss(best))
    return cases
