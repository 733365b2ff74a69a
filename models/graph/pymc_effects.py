"""Random effects as PyTensor graphs, and two exact changes of variable that make them easy to sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from scipy import sparse

from ..common.arrays import Array, Sparse, csr, diagonal, eigenvectors
from ..factory.system import Group, System
from ..structures.factors import Identity, Markov, Stationary, Values
from ..structures.terms import Term

_MOST_LEVELS = 64  # of a factor whose eigenvectors are trusted to stay the same as its parameter moves
_MOST_ROTATED = 2_000_000


@dataclass
class Piece:
    """A term's effects are Z L w, where w is `white`, (M, size), coloured by the term's factors."""

    group: Group
    term: Term
    root: Any
    white: Any


def times(matrix: Sparse, vector: Any) -> Any:
    """matrix @ vector, by whichever of a gather, a dense or a sparse product suits the matrix."""
    matrix = sparse.csr_matrix(matrix)
    counts = np.diff(matrix.indptr)
    if matrix.nnz > 0.1 * np.prod(matrix.shape):
        return pt.dot(matrix.toarray(), vector)
    if counts.max() <= 1:
        columns, weights = np.zeros(len(counts), dtype=int), np.zeros(len(counts))
        columns[counts > 0], weights[counts > 0] = matrix.indices, matrix.data
        return weights * vector[columns]
    return pytensor.sparse.structured_dot(pytensor.sparse.as_sparse_variable(matrix), vector[:, None])[:, 0]


def lifted(parts: Sequence[Sparse], term: Term, effect: Any) -> Any:
    result = times(sparse.hstack([part @ term.loading for part in parts]), effect)
    if term.centred:
        averages = times(sparse.block_diag([term.average] * len(parts)), effect)
        result -= times(sparse.hstack([part @ term.spread for part in parts]), averages)
    return result


def mixed(root: Any, latent: Any) -> Any:
    return (root[:, :, None] * latent[None]).sum(axis=1).ravel()


def factor_roots(term: Term, values: Values) -> list[tuple[int, Any]]:
    """Each factor's size and root; None for an identity."""
    return [(f.size, None if isinstance(f, Identity) else pt.as_tensor(f.root(values, pt))) for f in term.factors]


def coloured(rows: Any, roots: list[tuple[int, Any]]) -> Any:
    """Multiply each row by the Kronecker product of the roots."""
    after = total = int(np.prod([size for size, _ in roots]))
    for size, root in roots:
        after //= size
        if root is not None and size == 1:
            rows = rows * root[0, 0]
        elif root is not None:
            flat = rows.reshape((-1, size, after)).transpose(0, 2, 1).reshape((-1, size))
            rows = (flat @ root.T).reshape((-1, after, size)).transpose(0, 2, 1).reshape((-1, total))
    return rows


def condition_on_exact(system: System, pieces: list[Piece], values: Values, residual: Any) -> list[Piece]:
    """Exact observations r = G z have no density given the standard normal z.

    They enter by their marginal density, and z is replaced by z + G'(G G')^-1 (r - G z).
    """
    exact, covariance, miss, designs = system.noise.null, 0, 0, []
    for piece in pieces:
        parts = [(exact @ part @ piece.term.full_loading()).toarray() for part in piece.group.observed]
        if piece.term.unknowns:
            colouring = reduce(pt.linalg.kron, [pt.as_tensor(f.root(values, pt)) for f in piece.term.factors])
            parts = [part @ colouring for part in map(pt.as_tensor, parts)]
        elif not piece.term.white:
            parts = [part @ piece.term.factor_root({}) for part in parts]
        tau = piece.root @ piece.root.T
        covariance += sum(tau[m, k] * (a @ b.T) for m, a in enumerate(parts) for k, b in enumerate(parts))
        miss -= sum(pt.dot(part, (piece.root @ piece.white)[m]) for m, part in enumerate(parts))
        designs.append(parts)
    wanted, factor = times(exact, residual), pt.linalg.cholesky(covariance)
    standard = pt.linalg.solve_triangular(factor, wanted, lower=True)
    pm.Potential("exact_measurements", -0.5 * (standard**2).sum() - pt.log(pt.diag(factor)).sum())
    half = pt.linalg.solve_triangular(factor, wanted + miss, lower=True)
    pull = pt.linalg.solve_triangular(factor.T, half, lower=False)
    return [
        replace(piece, white=piece.white + piece.root.T @ pt.stack([pt.dot(pull, part) for part in parts]))
        for piece, parts in zip(pieces, designs, strict=True)
    ]


def _information(system: System, group: Group) -> Array:
    """Each observation's precision, leaving out those on aggregates."""
    narrow = np.all([np.diff(part.indptr) <= 1 for part in group.observed], axis=0)
    return narrow / system.covariance.diagonal()


def finest_term(system: System) -> Term | None:
    """The largest term whose effects the data can be made to see one at a time."""
    found = []
    for group in system.groups if not system.noise.null.shape[0] else ():
        for term in group.terms:
            counts = np.diff(term.loading.indptr)
            simple = not any(isinstance(f, Markov) or (f.unknown and f.size > _MOST_LEVELS) for f in term.factors)
            separable = counts.max() * term.size <= _MOST_ROTATED if term.white else counts.max() <= 1
            if simple and separable and not term.centred:
                found.append((group.size * term.size, term))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def standardise(system: System, piece: Piece, values: Values, residual: Any) -> tuple[Term, Any]:
    """Write w as its conditional mean plus its conditional root times the flat `piece.white`.

    The condition is on the data, tau and all the other effects, in a basis where the levels are
    nearly independent. So the term is centred where the data are strong and non-centred where they
    are weak, at every tau, and it takes up any change in the coarser effects.
    """
    group, term, size = piece.group, piece.term, piece.group.size
    weights = diagonal(_information(system, group))
    if term.white:
        gram = sum((part @ term.loading).T @ weights @ (part @ term.loading) for part in group.observed)
        term = Term.of(term.loading @ eigenvectors(csr(gram))[0])
    roots: list[tuple[int, Any]] = []
    for factor in term.factors:
        if isinstance(factor, Stationary):
            basis = np.linalg.eigh(factor.covariance(system.central_values()))[1][:, ::-1].copy()
            inner = pt.dot(basis.T, pt.dot(factor.covariance(values, pt), basis))
            roots.append((factor.size, pt.dot(basis, pt.linalg.cholesky(inner))))
        else:
            roots.append((factor.size, None))
    back = [(n, None if root is None else root.T) for n, root in roots]
    squared = [(n, None if root is None else root**2) for n, root in back]
    parts = [csr(part @ term.loading) for part in group.observed]
    seen = coloured(
        pt.as_tensor(np.array([(weights @ a).multiply(b).sum(axis=0) for a in parts for b in parts])), squared
    )
    score = coloured(pt.stack([times((weights @ part).T, residual) for part in parts]), back)

    # At each level, the Cholesky factor C of I + L' J L, then w = C'^-1 (C^-1 L' score + raw).
    L, components = piece.root, range(size)
    C: dict[tuple[int, int], Any] = {}
    half: list[Any] = []
    for i in components:
        for j in range(i + 1):
            entry = sum(L[m, i] * L[k, j] * seen[m * size + k] for m in components for k in components)
            entry = entry - sum(C[i, k] * C[j, k] for k in range(j))
            C[i, j] = pt.sqrt(1 + entry) if i == j else entry / C[j, j]
        half.append((sum(L[m, i] * score[m] for m in components) - sum(C[i, k] * half[k] for k in range(i))) / C[i, i])
    w: dict[int, Any] = {}
    for i in reversed(components):
        w[i] = (half[i] + piece.white[i] - sum(C[k, i] * w[k] for k in w)) / C[i, i]
    pm.Potential(f"{group.name}_effects", -sum((w[i] ** 2 / 2 + pt.log(C[i, i])).sum() for i in components))
    return term, coloured(pt.stack([w[i] for i in components]), roots)
