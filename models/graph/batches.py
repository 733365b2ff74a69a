"""Lay the effects out for a small graph: alike groups side by side, and their plain terms as one.

The graph then has as many nodes for three effects as for one, and compiles as quickly.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Sparse, csr, diagonal, eigenvectors, identity, indicators
from ..factory.priors import InverseWishart, PowerPrior
from ..factory.system import Group, System
from ..structures.factors import Markov
from ..structures.terms import Term
from .turning import measured_basis, turned_group
from .variances import MOST_SPELLED_OUT

_MOST_LEVELS = 64  # of a factor whose eigenvectors are trusted to stay the same as its parameter moves

_MOST_ROTATED = 2_000_000  # entries of a loading, once it is turned to the eigenvectors of its Gram matrix


@dataclass
class Part:
    """Terms that the graph takes together. `sources` has each one's position in the system, and its levels' axes."""

    name: str
    term: Term
    sources: list[tuple[int, Sparse]]
    owners: Array  # for each level, which of the batch's groups it belongs to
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
            if simple and separable:
                found.append((group.size * term.size, term))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def own_precisions(system: System, group: Group) -> Array:
    """Each observation's precision, leaving out those on aggregates."""
    narrow = np.all([np.diff(part.indptr) <= 1 for part in group.observed], axis=0)
    return narrow / system.covariance.diagonal()


def _can_turn(term: Term) -> bool:
    return term.white and np.diff(term.loading.indptr).max() * term.size <= _MOST_ROTATED


def _principal_axes(system: System, group: Group, term: Term) -> Sparse:
    """A rotation of the term's levels, after which the data see them nearly independently."""
    if not _can_turn(term):
        return identity(term.size)
    weights = diagonal(own_precisions(system, group))
    gram = sum((part @ term.loading).T @ weights @ (part @ term.loading) for part in group.observed)
    return eigenvectors(csr(gram))[0]


def _alike(first: Group, second: Group) -> bool:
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
    parts = []
    for owner, (index, group) in enumerate(zip(members, groups, strict=True)):
        place = indicators(np.arange(ends[owner] - group.observed[0].shape[1], ends[owner]), ends[-1]).T
        for k, term in enumerate(group.terms):
            name = f"{group.name}_standardised" + (f"_{k + 1}" if len(group.terms) > 1 else "")
            axes = identity(term.size) if basis is None else _principal_axes(system, group, term)
            placed = Term(
                csr(place @ term.loading @ axes), term.factors, csr(place @ term.spread), csr(term.average @ axes)
            )
            parts.append(Part(name, placed, [(before[index] + k, axes)], np.full(term.size, owner), term is finest))
    plain = [part for part in parts if part.term.white and not part.finest]
    others = [part for part in parts if part.finest or not part.term.white]
    turned = whole if basis is None else turned_group(whole, basis)
    return Batch(members, turned, basis, [_as_one(plain), *others] if plain else others)


def _as_one(parts: list[Part]) -> Part:
    terms = [part.term for part in parts]
    joined = Term.of(sparse.hstack([term.loading for term in terms]))
    joined.spread = csr(sparse.hstack([term.spread for term in terms]))
    joined.average = csr(sparse.block_diag([term.average for term in terms]))
    sources, owners = [own for part in parts for own in part.sources], np.concatenate([part.owners for part in parts])
    return Part(parts[0].name, joined, sources, owners, finest=False)
