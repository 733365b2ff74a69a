"""Exact observations: those that repeat one another, and those that pile infinite mass at a variance of zero.

Let tau vanish as s^2 on d combinations of the M components, of which j are single components. The prior's mass
there is s^cost, where cost = d (2 alpha + M + 1) + 2 gamma (d - j). If the other effects fit the exact data perfectly,
the likelihood grows as s^-rank, where rank counts the directions that only the vanishing effects gave those data.
So the rank must be below the cost.
"""

import math
from itertools import product

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr

from ...common.arrays import Array, Sparse, csr
from ...common.errors import InputError, note
from ..priors import FixedTau, HalfT, PowerPrior
from ..pymc_prior import PyMCPrior
from ..system import Group, System
from ..tails import LEAST_ESTIMATED_DF
from .directions import along, describe, distinct, measured_combinations, random_effects, standard

_MOST_EXACT = 2000  # rows that are searched for repeats, by a dense eigendecomposition
_PERFECT = 1e-11  # a miss this small, relative to the data, is rounding
_REAL = 1e-6  # and one this large is not, even after an iterative solve
_MOST_ITERATIONS = 2000
_STEEPEST = 10  # a density that falls faster than this power toward zero is taken to exclude it
_MOST_VISITS = 200  # sets of vanishing directions

Vanishing = list[tuple[Group, Array]]  # combinations whose variance is zero


def independent_rows(system: System) -> tuple[Array, Array]:
    """The rows to keep, and y, once exact observations that follow from the others are set aside."""
    rows, y = np.arange(len(system.y)), system.y.copy()
    exact = np.flatnonzero(system.covariance.diagonal() == 0)
    if not 0 < len(exact) <= _MOST_EXACT:
        return rows, y
    rng = np.random.default_rng(0)
    count = len(exact) + 20
    blocks = [
        part[exact] @ random_effects(g, system.central_values(), count, rng)
        for g in system.groups
        for part in g.observed
    ]
    blocks = [block / np.linalg.norm(block) for block in blocks if block.any()]
    blocks.append((system.flat.observed @ system.flat_basis)[exact].toarray() / np.sqrt(len(y)))
    span = np.hstack(blocks)
    values, vectors = np.linalg.eigh(span @ span.T)
    null = vectors[:, values <= 1e-13 * values[-1]]
    if not null.size:
        return rows, y
    conflict = null @ (null.T @ (y - system.offset)[exact])
    if np.abs(conflict).max() > 1e-3 * np.abs(y[exact]).max():
        raise InputError(
            "The exact observations (standard errors of zero) contradict the model, which ties them to one "
            "another: by a constraint to sum to zero, an exact total, or the lack of an effect for each "
            f"domain. They miss by up to {np.abs(conflict).max():.3g}. Correct them, or give standard errors."
        )
    y[exact] -= conflict
    note(f"{null.shape[1]} exact observation(s) follow from the others, up to rounding, and were set aside.")
    redundant = linalg.qr(null.T, pivoting=True)[2][: null.shape[1]]
    return np.delete(rows, exact[redundant]), y


def check_zero_variances(system: System) -> None:
    if not system.noise.null.shape[0]:
        return
    exact = _ExactRows(system)
    candidates = [
        (group, combination)
        for group in system.groups
        if _exponents(group)
        for combination in exact.combinations(group)
    ]
    # A set can fit perfectly only if every smaller set does, so the search grows sets that do.
    waiting, visits = [[k] for k in range(len(candidates))], 0
    while waiting and (visits := visits + 1) <= _MOST_VISITS:
        chosen = waiting.pop(0)
        vanishing = [candidates[k] for k in chosen]
        others = exact.other_effects(vanishing)
        if not exact.fitted_by(others):
            continue
        if exact.loses(vanishing, others, math.ceil(_cost(vanishing))):
            raise InputError(
                "The posterior is improper: the exact measurements (standard errors of zero) leave no variation "
                f"to {describe(vanishing)}, so all the weight falls on a variance of zero. If they are not "
                "exact, give their standard errors. If they are, drop that component or effect from the model, or "
                "use a prior that excludes zero, such as --prior 'inverse-wishart(DF, SCALE)'."
            )
        waiting += [[*chosen, k] for k in range(chosen[-1] + 1, len(candidates))]


def check_ties(system: System) -> None:
    """Under heavy tails a few values may stand apart while the variance vanishes, each at a cost of only s^nu."""
    exact = system.covariance.diagonal() == 0
    for index, tails in system.tailed.items() if exact.any() else ():
        group = system.groups[index]
        loadings = np.column_stack([part[exact].sum(axis=1) for part in group.observed])
        for combination in np.unique(loadings[loadings.any(axis=1)], axis=0) if _exponents(group) else ():
            values = system.y[exact][(loadings == combination).all(axis=1)]
            tied = np.unique(values, return_counts=True)[1].max()
            if tied - 1 >= (tails.df or LEAST_ESTIMATED_DF) * (len(values) - tied) + 1:
                raise InputError(
                    f"The posterior is improper: {tied} of {len(values)} exact measurements are equal, so with heavy "
                    f"tails all the weight falls on a variance of zero for effect '{group.name}'. Give standard "
                    "errors, drop the tails, or use --prior 'inverse-wishart(DF, SCALE)'."
                )


def _free_directions(group: Group, vanishing: Vanishing) -> Array:
    """A basis, as rows, of the directions in which the group's effects can still vary."""
    own = [combination for owner, combination in vanishing if owner is group]
    if isinstance(group.prior, FixedTau):
        return group.prior.root(group.size).T
    return linalg.null_space(np.array(own)).T if own else np.eye(group.size)


def _exponents(group: Group) -> tuple[float, ...]:
    """The alpha and gamma of the power prior that is like the group's near zero; nothing if it has no mass there."""
    prior, size = group.prior, group.size
    if isinstance(prior, HalfT):
        return -size / 2, size / 2 + prior.eta - 1
    if isinstance(prior, PyMCPrior) and prior.power_at_zero < _STEEPEST:
        return (prior.power_at_zero - size) / 2, (size - prior.power_at_zero) / 2
    return prior.exponents(size) if isinstance(prior, PowerPrior) else ()


def _cost(vanishing: Vanishing) -> float:
    total = 0.0
    for group in {group.name: group for group, _ in vanishing}.values():
        size, free = group.size, _free_directions(group, vanishing)
        alpha, gamma = _exponents(group)
        dimensions, single = size - len(free), (np.abs(free) < _PERFECT).all(axis=0).sum()
        total += dimensions * (2 * alpha + size + 1) + 2 * gamma * (dimensions - single)
    return total


class _ExactRows:
    def __init__(self, system: System) -> None:
        self.system, null = system, system.noise.null
        self.data = null @ (system.y - system.offset)
        self.flat = csr(null @ system.flat.observed @ system.flat_basis)
        self.parts = {group.name: [csr(null @ part) for part in group.observed] for group in system.groups}

    def combinations(self, group: Group) -> Array:
        """Those that are measured exactly, and those that the data show to be constant."""
        measured = measured_combinations(self.parts[group.name])
        related = self._related(self.parts[group.name], measured) if len(measured) > 1 else measured[:0]
        return distinct(np.vstack([measured, related]))

    def _related(self, parts: list[Sparse], measured: Array) -> Array:
        """Where domains have several exact measurements, such as two parts and their total: any relation among them."""
        reach = csr(sum(abs(part) for part in parts))
        rows = np.flatnonzero(np.diff(reach.indptr) == 1)
        domains = reach.indices[reach.indptr[rows]]
        loadings = np.column_stack([part[rows].sum(axis=1) for part in parts])
        kinds = np.abs(standard(loadings)[:, None] - measured).sum(axis=2).argmin(axis=1)
        table = np.full((reach.shape[1], len(measured)), -1)
        table[domains, kinds] = np.arange(len(rows))
        table = table[(table >= 0).all(axis=1)]
        if len(table) < 2:
            return measured[:0]
        values = self.data[rows[table]] / np.linalg.norm(loadings[table], axis=2)
        design = np.hstack([self.flat[own].toarray() for own in rows[table].T])
        sizes = np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
        rest = (values - design @ np.linalg.lstsq(design, values)[0]) / sizes
        _, lengths, vectors = np.linalg.svd(np.vstack([rest, 0 * np.eye(len(measured))]), full_matrices=False)
        units = loadings[table[0]] / np.linalg.norm(loadings[table[0]], axis=1, keepdims=True)
        return (vectors[lengths < _PERFECT] * sizes.min() / sizes) @ units

    def other_effects(self, vanishing: Vanishing) -> LinearOperator:
        """Columns that span what the flat effects, and the effects that do not vanish, can give the exact rows."""
        main, spreads, averages = [self.flat], [csr((len(self.data), 0))], [csr((0, self.flat.shape[1]))]
        for group in self.system.groups:
            parts = self.parts[group.name]
            for direction, term in product(_free_directions(group, vanishing), group.terms):
                seen = along(parts, direction)
                seen.data[np.abs(seen.data) < _PERFECT * max(abs(part).max() for part in parts)] = 0
                size = abs(seen @ term.loading).max() or 1.0
                main.append(seen @ term.loading / size)
                spreads.append(seen @ term.spread / size)
                averages.append(term.average)
        centring = aslinearoperator(sparse.hstack(spreads)) @ aslinearoperator(sparse.block_diag(averages))
        return aslinearoperator(csr(sparse.hstack(main))) - centring

    @staticmethod
    def _miss(columns: LinearOperator, values: Array) -> Array | None:
        """The least-squares residual, or None if the solve did not settle."""
        if not columns.shape[1] or not values.any():
            return values
        found, _, iterations, *_ = lsmr(columns, values, atol=1e-14, btol=1e-14, conlim=0, maxiter=_MOST_ITERATIONS)
        return values - columns @ found if iterations < _MOST_ITERATIONS else None

    def fitted_by(self, columns: LinearOperator) -> bool:
        miss = self._miss(columns, self.data)
        return miss is not None and bool(np.linalg.norm(miss) <= _PERFECT * np.linalg.norm(self.data))

    def loses(self, vanishing: Vanishing, columns: LinearOperator, count: int) -> bool:
        """Whether the vanishing effects gave the exact rows `count` directions that the columns do not."""
        rng, values, misses = np.random.default_rng(0), self.system.central_values(), []
        for found in range(1, max(count, 1) + 1):
            parts = [(group, part) for group, _ in vanishing for part in self.parts[group.name]]
            effects = [part @ random_effects(group, values, 1, rng)[:, 0] for group, part in parts]
            drawn = np.sum([effect / (np.linalg.norm(effect) or 1.0) for effect in effects], axis=0)
            if (miss := self._miss(columns, drawn)) is None:
                return False
            misses.append(miss)
            if (linalg.svdvals(np.array(misses)) > _REAL).sum() < found:
                return False
        return True
