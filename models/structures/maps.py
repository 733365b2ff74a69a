"""Structures on a neighbourhood graph: ICAR, BYM2 and SAR."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..common.arrays import Array, Sparse, csr, diagonal, identity, indicators
from ..common.errors import InputError, choose
from .base import Structure, check_bounds, in_words
from .categories import Independent, Matrix
from .factors import Markov, Stationary, Unknown
from .neighbours import Neighbours
from .terms import Term

_MOST_SOLVES = 4000  # a larger connected part is scaled on this many evenly spaced areas


@dataclass
class OnGraph(Structure):
    column: str
    neighbours: Any

    def bind(self, domains: pd.DataFrame) -> tuple[Sparse, Sparse]:
        return Neighbours(self.neighbours).bind(domains, self.column)


class ICAR(OnGraph):
    """The intrinsic autoregression, scaled to a typical variance of 1.

    Each connected part sums to zero and is scaled by itself. An island is standard normal.
    """

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        to_nodes, adjacency = self.bind(domains)
        size = adjacency.shape[0]
        parts, part = connected_components(adjacency, directed=False)
        counts = np.bincount(part)
        edges = sparse.triu(adjacency).tocoo()
        # Tying one node of each part to zero makes the precision invertible. Subtracting the part's
        # average then gives exactly the pseudo-inverse of the graph Laplacian.
        anchors = indicators(np.unique(part, return_index=True)[1], size)
        differences = csr(sparse.vstack([indicators(edges.row, size) - indicators(edges.col, size), anchors]))
        member = indicators(part, parts)[:, counts > 1]
        average = csr(diagonal(1 / counts[counts > 1]) @ member.T)
        scale = diagonal(_typical_variances(differences, part)[part] ** -0.5)
        term = Term.of(to_nodes @ scale, Markov(differences))
        return [replace(term, spread=csr(to_nodes @ scale @ member), average=average)]

    def __str__(self) -> str:
        return f"scaled ICAR over neighbouring {self.column}"


def _typical_variances(differences: Sparse, part: Array) -> Array:
    """The geometric mean of the marginal variances in each connected part, after centring."""
    precision = csr(differences.T @ differences)
    typical = np.ones(part.max() + 1)
    for index in np.flatnonzero(np.bincount(part) > 1):
        nodes = np.flatnonzero(part == index)
        factor = splu(precision[nodes][:, nodes].tocsc(), permc_spec="MMD_AT_PLUS_A")
        with_mean = factor.solve(np.full(len(nodes), 1 / len(nodes)))
        probes = np.linspace(0, len(nodes) - 1, min(len(nodes), _MOST_SOLVES)).round().astype(int)
        own = [
            factor.solve(indicators(chunk, len(nodes)).T.toarray())[chunk, np.arange(len(chunk))]
            for chunk in np.array_split(probes, 1 + len(probes) // 64)
        ]
        variances = np.concatenate(own) - 2 * with_mean[probes] + with_mean.mean()
        typical[index] = np.exp(np.log(variances).mean())
    return typical


@dataclass
class BYM2(OnGraph):
    """(1 - mixing) I + mixing ICAR. Unless given, the spatial share `mixing` is uniform on (0, 1)."""

    mixing: float | Unknown | None = None

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        mixing = Unknown("mixing", 0, 1, column=self.column) if self.mixing is None else self.mixing
        check_bounds(mixing, 0, 1, "BYM2's mixing", closed=True)
        (plain,), (smooth,) = (s.terms(domains) for s in (Independent(self.column), ICAR(self.column, self.neighbours)))
        if isinstance(mixing, Unknown):
            return [
                replace(term, factors=(*term.factors, Stationary(kind, np.zeros((1, 1)), mixing)))
                for term, kind in ((plain, "rest"), (smooth, "share"))
            ]
        shares = ((plain, 1 - mixing), (smooth, mixing))
        return [term.scaled(np.full(len(domains), share**0.5)) for term, share in shares if share > 0]

    def __str__(self) -> str:
        return f"BYM2 over neighbouring {self.column}, {in_words('mixing', self.mixing)}"


@dataclass
class SAR(OnGraph):
    """[(I - rho W)'(I - rho W)]^-1 with W row-standardised. Unless given, rho is uniform on (-1, 1)."""

    rho: float | Unknown | None = None

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        rho = Unknown("spatial_rho", -1, 1, column=self.column) if self.rho is None else self.rho
        check_bounds(rho, -1, 1, "SAR's rho")
        to_nodes, adjacency = self.bind(domains)
        weights = diagonal(1 / np.maximum(adjacency.sum(axis=1), 1)) @ adjacency
        one = identity(adjacency.shape[0])
        factor = Markov(one, csr(-weights), rho) if isinstance(rho, Unknown) else Markov(csr(one - rho * weights))
        return [Term.of(to_nodes, factor)]

    def __str__(self) -> str:
        return f"SAR over neighbouring {self.column}, {in_words('rho', self.rho)}"


def area_structure(
    column: str, neighbours: Any = None, spatial: str | None = None, matrix: pd.DataFrame | None = None
) -> Structure:
    """The structure that a model's options ask for: independent, a supplied matrix, or spatial."""
    if neighbours is None:
        if spatial is not None:
            raise InputError(f"spatial={spatial} needs a graph: add --set neighbours=FILE.")
        return Independent(column) if matrix is None else Matrix(column, matrix)
    if matrix is not None:
        raise InputError("Give either neighbours or a matrix, not both.")
    kinds = {"bym2": BYM2, "sar": SAR, "icar": ICAR}
    choose(spatial or "bym2", kinds, "spatial structure")
    return kinds[spatial or "bym2"](column, neighbours)
