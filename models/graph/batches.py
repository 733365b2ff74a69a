"""Lay the effects out for a small graph: alike groups side by side, and their plain terms as one.

The graph then has as many nodes for three effects as for one, and compiles as quickly.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Sparse, csr, diagonal, eigenvectors, identity, indicators
from ..factory.priors import InverseWishart, PowerPrior
from ..factory.system import Group, System
from ..factory.tails import Tails
from ..structures.factors import Markov
from ..structures.terms import Term
from .turning import measured_basis, turned_group
from .variances import MOST_SPELLED_OUT

_MOST_LEVELS = 64  # of a factor whose eigenvectors are trusted to stay the same as its parameter moves
_ROUNDING = 1e-12
_MOST_ROTATED = 2_000_000  # entries of a loading, once it is turned to the eigenvectors of its Gram matrix


@dataclass
class Part:
    """Terms that the graph takes together. `sources` has each one's position in the system, and its levels' axes."""

    name: str
    term: Term
    sources: list[tuple[int, Sparse]]
    shares: Sparse  # (levels, the batch's groups): a level's covariance is the sum of these times each tau
    finest: bool


@dataclass
class Batch:
    """`group` has its members' domains end to end. If it has a `basis`, it is turned to it and standardised."""

    members: list[int]
    group: Group
    basis: Array | None
    parts: list[Part]


def can_standardise(system: System, group: Group) -> bool:
    """Exact observations are conditioned on instead. With many components the graph would be too large."""
    return group.estimated and group.size <= MOST_SPELLED_OUT and not system.noise.null.shape[0]


def _finest_term(system: System) -> Term | None:
    """The largest term whose effects the data can be made to see one at a time."""
    found = []
    for group in system.groups:
        for term in group.terms if can_standardise(system, group) else ():
            counts = np.diff(term.loading.indptr)
            simple = not any(isinstance(f, Markov) or (f.unknown and f.size > _MOST_LEVELS) for f in term.factors)
            separable = _can_turn(term) or counts.max() <= 1
            if simple and separable and (not group.tails or _within_levels(term, group.tails)):
                found.append((group.size * term.size, term))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def levels_of_values(term: Term, tails: Tails) -> Array:
    """For each of a term's values, the level of some domain that it loads on."""
    entries, levels = term.loading.tocoo(), np.zeros(term.size, dtype=int)
    levels[entries.col[entries.data != 0]] = tails.levels[entries.row[entries.data != 0]]
    return levels


def _within_levels(term: Term, tails: Tails) -> bool:
    rows, columns = term.loading.nonzero()
    return not term.centred and bool((levels_of_values(term, tails)[columns] == tails.levels[rows]).all())


def own_precisions(system: System) -> Array:
    """Each observation's precision, leaving out those on aggregates."""
    narrow = np.all(
        [np.diff(part.indptr) <= 1 for group in system.groups if group.estimated for part in group.observed], axis=0
    )
    return narrow / system.covariance.diagonal()


def _can_turn(term: Term) -> bool:
    return term.white and np.diff(term.loading.indptr).max() * term.size <= _MOST_ROTATED


def _principal_axes(system: System, group: Group, term: Term) -> Sparse:
    """A rotation of the term's levels, after which the data see them nearly independently."""
    if not _can_turn(term):
        return identity(term.size)
    weights = diagonal(own_precisions(system))
    gram = sum((part @ term.loading).T @ weights @ (part @ term.loading) for part in group.observed)
    return eigenvectors(csr(gram))[0]


def _alike(first: Group, second: Group) -> bool:
    if first.tails or second.tails:
        return False
    same_prior = first.prior is second.prior or (isinstance(first.prior, PowerPrior) and first.prior == second.prior)
    return same_prior and first.components == second.components and not isinstance(first.prior, InverseWishart)


def make_batches(system: System, together: bool) -> list[Batch]:
    """Unless `together`, each group is a batch by itself."""
    found: list[tuple[list[int], Array | None]] = []
    for index, group in enumerate(system.groups):
        basis = measured_basis(system, group) if can_standardise(system, group) else None
        for members, theirs in found if together and basis is not None else ():
            if _alike(system.groups[members[0]], group) and np.array_equal(basis, theirs):  # type: ignore[arg-type]
                members.append(index)
                break
        else:
            found.append(([index], basis))
    finest = _finest_term(system)
    return [_batch(system, members, basis, finest) for members, basis in found]


def _batch(system: System, members: list[int], basis: Array | None, finest: Term | None) -> Batch:
    groups = [system.groups[index] for index in members]
    observed = tuple(csr(sparse.hstack(parts)) for parts in zip(*(g.observed for g in groups), strict=True))
    outputs = tuple(csr(sparse.hstack(parts)) for parts in zip(*(g.outputs for g in groups), strict=True))
    whole = replace(groups[0], observed=observed, outputs=outputs)

    ends = np.cumsum([group.observed[0].shape[1] for group in groups])
    before = np.cumsum([0, *(len(group.terms) for group in system.groups)])
    parts, pooled = [], _pooled_with(finest, groups)
    for owner, (index, group) in enumerate(zip(members, groups, strict=True)):
        place = indicators(np.arange(ends[owner] - group.observed[0].shape[1], ends[owner]), ends[-1]).T
        for k, term in enumerate(group.terms):
            name = f"{group.name}_standardised" + (f"_{k + 1}" if len(group.terms) > 1 else "")
            shares = indicators(np.full(term.size, owner), len(groups))
            if any(term is other for _, other in pooled):
                if term is not finest:
                    continue
                axes = _to_unit_loading(term)
                shares = sum(indicators(np.full(term.size, g), len(groups), own.loading.data**2) for g, own in pooled)
            else:
                axes = identity(term.size) if basis is None else _principal_axes(system, group, term)
            placed = Term(
                csr(place @ term.loading @ axes), term.factors, csr(place @ term.spread), csr(term.average @ axes)
            )
            parts.append(Part(name, placed, [(before[index] + k, axes)], shares, term is finest))
    plain = [part for part in parts if part.term.white and not part.finest]
    others = [part for part in parts if part.finest or not part.term.white]
    turned = whole if basis is None else turned_group(whole, basis)
    return Batch(members, turned, basis, [_as_one(plain), *others] if plain else others)


def _to_unit_loading(term: Term) -> Sparse:
    """For a term with a level of its own for each domain, the inverse of its loading."""
    return csr(term.loading.T @ diagonal(term.loading.data**-2))


def _pooled_with(finest: Term | None, groups: list[Group]) -> list[tuple[int, Term]]:
    """Where several groups give each domain an effect of its own, those terms with their groups' positions.

    The data cannot split the sum of such effects, so the graph has only the sum.
    """

    def outline(group: Group, term: Term) -> list[Sparse] | None:
        count, loading = term.size, term.loading
        if not (term.white and loading.shape[0] == count == loading.nnz == len(set(loading.indices))):
            return None
        if not (loading.data.all() and np.diff(loading.indptr).all()):
            return None
        return [term.spread, term.average @ _to_unit_loading(term), *group.observed, *group.outputs]

    def same(a: Sparse, b: Sparse) -> bool:
        return a.shape == b.shape and abs(a - b).sum() <= _ROUNDING * abs(a).sum()

    outlines = [(g, term, outline(group, term)) for g, group in enumerate(groups) for term in group.terms]
    wanted = next((own for _, term, own in outlines if term is finest), None)
    found = [(g, term) for g, term, own in outlines if wanted and own and all(map(same, own, wanted))]
    return found if len({g for g, _ in found}) > 1 else []


def _as_one(parts: list[Part]) -> Part:
    terms = [part.term for part in parts]
    joined = Term.of(sparse.hstack([term.loading for term in terms]))
    joined.spread = csr(sparse.hstack([term.spread for term in terms]))
    joined.average = csr(sparse.block_diag([term.average for term in terms]))
    sources = [own for part in parts for own in part.sources]
    return Part(parts[0].name, joined, sources, csr(sparse.vstack([part.shares for part in parts])), finest=False)
