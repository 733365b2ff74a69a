"""Find a model's structure from its description: which terms stay in blocks, and the order of elimination."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...models.common.arrays import Array, Sparse, csr, identity, indicators
from ...models.factory.system import Group, System
from ...models.structures.factors import Markov, Stationary
from ...models.structures.terms import Term
from .dense import MOST_ROWS
from .elimination import MOST_ENTRIES, Elimination, Entries, Unstructured
from .patterns import minimum_degree
from .pieces import Latent, Local

ONE_BLOCK = 80  # up to this many observations, a border costs more than it saves
_SMALL_BLOCK = 24
_MOST_DISTANCES = 300
_LEAST_PIVOT = 1e-11  # of a typical one; a smaller pivot is zero but for rounding
_LAPACK_BLOCK = 300  # a dense block this large, if it is most of the model, is faster in LAPACK


@dataclass
class Plan:
    """The nodes are the observations, then each latent piece's from its `starts`, then the flat effects.

    The coefficients are 1, each piece's, and the variance of each row that has a likelihood.
    """

    pieces: list[Local | Latent]
    starts: dict[int, int]
    elimination: Elimination
    name: str
    with_whole_blocks: Callable[[], Elimination]  # slower to factorise, and made only for variances


def _ties(group: Group, term: Term) -> Sparse:
    """Which observations share which independent parts of the term."""
    parts = csr(np.ones((1, 1)))
    for factor in term.factors:
        parts = sparse.kron(parts, csr(np.ones((factor.size, 1))) if factor.unknown else identity(factor.size))
    return csr(sum(abs(part) for part in group.observed) @ abs(term.loading) @ parts)


def _blocks(ties: list[Sparse], rows: Array) -> Array:
    """Number the groups of `rows` that the ties connect."""
    joined = csr(sparse.hstack(ties))[rows]
    joined.eliminate_zeros()
    found = connected_components(sparse.block_array([[None, joined], [joined.T, None]]), directed=False)[1]
    return np.unique(found[: len(rows)], return_inverse=True)[1]


def _can_be_local(term: Term) -> bool:
    distances = np.prod([len(np.unique(f.distances)) for f in term.factors if isinstance(f, Stationary)])
    return not (term.centred or any(isinstance(f, Markov) for f in term.factors) or distances > _MOST_DISTANCES)


def _choose_local(system: System, terms: list[tuple[Group, Term]], narrow: Array) -> tuple[set[int], Array]:
    """Take terms into the blocks, largest first, unless one would join far more rows than it has effects."""
    ties = [abs(system.covariance) + identity(len(system.y))]
    local: set[int] = set()
    blocks = _blocks(ties, narrow)
    for k in sorted(range(len(terms)), key=lambda k: -terms[k][1].size):
        group, term = terms[k]
        if _can_be_local(term):
            wider = _blocks([*ties, _ties(group, term)], narrow)
            small = np.bincount(wider).max() <= max(_SMALL_BLOCK, np.bincount(blocks).max())
            if small or len(system.y) <= ONE_BLOCK or len(narrow) <= 3 * group.size * term.size:
                ties.append(_ties(group, term))
                local, blocks = local | {k}, wider
    return local, blocks


def _refuse_dense(system: System, terms: list[tuple[Group, Term]], blocks: Array) -> None:
    sizes = np.bincount(blocks).astype(float)
    kernels = [f.size for _, t in terms for f in t.factors if isinstance(f, Stationary) and f.kind != "ar1"]
    largest = int(max([sizes.max(), *kernels]))
    fits_dense = len(system.y) <= MOST_ROWS and system.normal
    if (sizes**2).sum() / 2 > MOST_ENTRIES or (fits_dense and largest > max(_LAPACK_BLOCK, len(system.y) / 3)):
        raise Unstructured(f"a structure or the sampling covariance ties {largest:,} values together")
    if fits_dense and kernels and max(kernels) > len(system.y) / 3:
        raise Unstructured("a kernel with an unknown range ties the domains together")


def _border_order(entries: Entries, narrow: Array, blocks: Array, border: Array, size: int) -> Array:
    """Order the border by the graph that is left on it once the blocks are eliminated."""
    if len(border) <= _SMALL_BLOCK:
        return border
    graph = sparse.csr_array((np.ones(len(entries.rows)), (entries.rows, entries.columns)), shape=(size, size))
    graph = (graph + graph.T)[:, border]
    touched = indicators(blocks, blocks.max() + 1).T @ graph[narrow]
    if (np.diff(csr(touched).indptr).astype(float) ** 2).max() / 2 > MOST_ENTRIES:
        raise Unstructured("one block of observations involves too many effects")
    return border[minimum_degree(graph[border] + touched.T @ touched)]


def has_own_variance(pivots: Array, rows: int) -> bool:
    """Without pivoting, an exact observation needs variance from a local term."""
    return bool((pivots > 0).all() and pivots[:rows].min() > _LEAST_PIVOT * np.median(pivots[:rows]))


def likelihood_rows(system: System) -> Array:
    every = np.arange(len(system.y))
    return np.concatenate([every[:0], *(every[own.rows] for own in system.likelihoods)])


def make_plan(system: System) -> Plan:
    rows = len(system.y)
    indexed = [(index, group, term) for index, group in enumerate(system.groups) for term in group.terms]
    terms = [(group, term) for _, group, term in indexed]
    wide = np.zeros(rows, dtype=bool)  # rows on aggregates go to the border
    for part in (part for group in system.groups if group.estimated for part in group.observed):
        wide |= np.diff(part.indptr) > 1
    wide &= wide.mean() <= 0.5
    narrow = np.flatnonzero(~wide)
    local, blocks = _choose_local(system, terms, narrow)
    _refuse_dense(system, terms, blocks)
    pieces = [(Local if k in local else Latent)(*item) for k, item in enumerate(indexed)]

    known, varying = Entries.of(system.covariance).lower(), likelihood_rows(system)
    found, starts, count, size = [known.where(~np.isin(known.rows, varying))], {}, 1, rows
    latent, exact, flat = ([np.empty(0, dtype=int)] for _ in range(3))
    for k, piece in enumerate(pieces):
        if isinstance(piece, Latent):
            starts[k], size = size, size + piece.nodes
            nodes = np.split(np.arange(starts[k], size), [piece.width, piece.width + piece.constraints])
            for kind, own in zip((latent, exact, flat), nodes, strict=True):
                kind.append(own)
        found.append((piece.entries(starts[k]) if isinstance(piece, Latent) else piece.entries()).moved(which=count))
        count += piece.count
    found.append(Entries(varying, varying, count + np.arange(len(varying)), np.ones(len(varying))))
    found.append(Entries.of(system.flat.observed @ system.flat_basis).moved(column=size))
    flat.append(np.arange(size, size + len(system.flat.names)))
    size += len(system.flat.names)
    entries = Entries.join(found)

    border = _border_order(entries, narrow, blocks, np.concatenate([np.flatnonzero(wide), *latent]), size)
    order = np.concatenate([narrow[np.argsort(blocks, kind="stable")], border, *exact, *flat])
    signs = np.ones(size)
    signs[np.concatenate(latent + flat)] = -1
    eliminate = partial(Elimination, entries, signs, order, np.append(0, np.cumsum(np.bincount(blocks))), rows)
    markov = any(isinstance(factor, Markov) for _, term in terms for factor in term.factors)
    name = "sparse precision" if markov else "blocks with a border"
    return Plan(pieces, starts, eliminate(), name, cache(partial(eliminate, whole=True)))
