"""A term's effects in the graph: from standard normal values to the domains, the observations and the outputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from ..common.arrays import Sparse, identity
from ..factory.system import Group, System
from ..structures.factors import Identity, Values
from ..structures.terms import Term
from .operators import Times
from .variances import Root


@dataclass
class GraphTerm:
    """A term's effects are Z L w, where w is `white`, a vector for each component, coloured by the factors.

    Heavy tails multiply them by a `scale` for each domain.
    """

    group: Group
    term: Term
    root: Root
    white: list[Any]
    scale: Any = None

    def effects(self, values: Values) -> list[Any]:
        """L w, over the term's levels."""
        return mixed(self.root, coloured(self.white, factor_roots(self.term, values)))

    def blocks(self, parts: Sequence[Sparse], effects: list[Any], times: Times) -> list[tuple[Sparse, Any]]:
        """For `summed`, given each component's columns of A or C."""
        if self.scale is None:
            return _lifted(parts, self.term, effects, times)
        domains = [identity(self.term.loading.shape[0])]
        over_domains = (summed(_lifted(domains, self.term, [own], times), times) for own in effects)
        return [(part, self.scale * own) for part, own in zip(parts, over_domains, strict=True)]


def domain_scales(group: Group, scales: Any) -> Any:
    return scales[group.tails.levels] if group.tails else None


def root_matrix(root: Root) -> Any:
    if not isinstance(root, list):
        return pt.as_tensor(root)
    return pt.stack([pt.stack([*row, *[0.0] * (len(root) - len(row))]) for row in root])


def mixed(root: Root, latent: list[Any]) -> list[Any]:
    if isinstance(root, list):
        return [sum(entry * own for entry, own in zip(row, latent, strict=False)) for row in root]
    return unstacked(pt.dot(root, pt.stack(latent)), len(latent))


def unstacked(matrix: Any, count: int) -> list[Any]:
    return [matrix[m] for m in range(count)]


def factor_roots(term: Term, values: Values) -> list[tuple[int, Any]]:
    """Each factor's size and root; None for an identity."""
    return [(f.size, None if isinstance(f, Identity) else pt.as_tensor(f.root(values, pt))) for f in term.factors]


def coloured(vectors: list[Any], roots: list[tuple[int, Any]]) -> list[Any]:
    """Multiply each vector by the Kronecker product of the roots."""
    after = total = math.prod(size for size, _ in roots)
    for size, root in roots:
        after //= size
        if root is not None and size == 1:
            vectors = [vector * root[0, 0] for vector in vectors]
        elif root is not None:
            flat = pt.stack(vectors).reshape((-1, size, after)).transpose(0, 2, 1).reshape((-1, size))
            rows = (flat @ root.T).reshape((-1, after, size)).transpose(0, 2, 1).reshape((len(vectors), total))
            vectors = unstacked(rows, len(vectors))
    return vectors


def summed(blocks: Sequence[tuple[Sparse, Any]], times: Times) -> Any:
    """The sum of each matrix times its vector, as one product."""
    if not blocks:
        return 0.0
    matrices, vectors = zip(*blocks, strict=True)
    return times(sparse.hstack(matrices), pt.concatenate(vectors) if len(vectors) > 1 else vectors[0])


def _lifted(parts: Sequence[Sparse], term: Term, effects: list[Any], times: Times) -> list[tuple[Sparse, Any]]:
    blocks = [(part @ term.loading, own) for part, own in zip(parts, effects, strict=True)]
    if term.centred:
        blocks += [(-part @ term.spread, times(term.average, own)) for part, own in zip(parts, effects, strict=True)]
    return blocks


def condition_on_exact(
    system: System, pieces: list[GraphTerm], values: Values, residual: Any, times: Times
) -> list[GraphTerm]:
    """Exact observations r = G z have no density given the standard normal z.

    They enter by their marginal density, and z is replaced by z + G'(G G')^-1 (r - G z).
    """
    exact, covariance, miss, designs = system.noise.null, 0, 0, []
    for piece in pieces:
        seen, loading = [exact @ part for part in piece.group.observed], piece.term.full_loading()
        if piece.scale is None:
            parts = [(part @ loading).toarray() for part in seen]
        else:
            parts = [pt.dot(piece.scale * part.toarray(), loading.toarray()) for part in seen]
        if piece.term.unknowns:
            colouring = reduce(pt.linalg.kron, [pt.as_tensor(f.root(values, pt)) for f in piece.term.factors])
            parts = [part @ colouring for part in map(pt.as_tensor, parts)]
        elif not piece.term.white:
            parts = [part @ piece.term.factor_root({}) for part in parts]
        root = root_matrix(piece.root)
        tau = root @ root.T
        covariance += sum(tau[m, k] * (a @ b.T) for m, a in enumerate(parts) for k, b in enumerate(parts))
        miss -= sum(pt.dot(part, own) for part, own in zip(parts, mixed(piece.root, piece.white), strict=True))
        designs.append(parts)
    wanted, factor = times(exact, residual), pt.linalg.cholesky(covariance)
    standard = pt.linalg.solve_triangular(factor, wanted, lower=True)
    pm.Potential("exact_measurements", -0.5 * (standard**2).sum() - pt.log(pt.diag(factor)).sum())
    half = pt.linalg.solve_triangular(factor, wanted + miss, lower=True)
    pull = pt.linalg.solve_triangular(factor.T, half, lower=False)
    moved = []
    for piece, parts in zip(pieces, designs, strict=True):
        shift = root_matrix(piece.root).T @ pt.stack([pt.dot(pull, part) for part in parts])
        moved.append(replace(piece, white=[own + shift[m] for m, own in enumerate(piece.white)]))
    return moved
