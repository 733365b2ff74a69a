"""Structures on a neighbourhood graph: ICAR, BYM2 and SAR."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .arrays import Array, Sparse, csr, diagonal, identity, indicators
from .columns import as_text, as_typed, origin
from .errors import InputError, choose, listing, note
from .factors import Markov, Stationary, Unknown
from .keys import mismatch, natural, row_labels
from .proximity import in_words, within
from .structures import Independent, Matrix, Structure
from .terms import Term

_MOST_SOLVES = 4000  # a larger connected part is scaled on this many evenly spaced areas


class Neighbours:
    """An undirected graph of labels, from a two-column table of pairs, a dict or a libpysal graph.

    In a table, a row with a blank second cell declares an area that may have no neighbour.
    """

    def __init__(self, graph: Any) -> None:
        self.name = "the neighbour graph"
        if isinstance(graph, pd.DataFrame):
            own = list(graph.columns)
            if len(own) != 2:
                raise InputError(f"{origin(graph)} needs two columns, area and neighbour; it has {len(own)}.")
            self.name = f"the neighbour graph in {origin(graph)}"
            second = as_typed(graph, own[1])
            first = row_labels(graph, own[:1])
            pairs = list(zip(first, second.astype(object).where(second.notna(), np.array(first)), strict=True))
            if {as_text(label) for pair in pairs for label in pair} & set(own):
                note(f"{origin(graph)} has no header, so its first row is read as a pair of neighbours.")
                pairs.append((own[0], own[1]))
        elif isinstance(graph, Neighbours):
            self.name, pairs = graph.name, list(graph.pairs)
        elif hasattr(mapping := getattr(graph, "neighbors", graph), "items"):
            pairs = [(area, other) for area, others in mapping.items() for other in (area, *others)]
        else:
            raise InputError("Neighbours are a table of pairs, a dict of lists or a libpysal graph.")
        self.pairs: list[tuple[str, str]] = [(as_text(a), as_text(b)) for a, b in pairs]
        self.labels: list[str] = sorted({label for pair in self.pairs for label in pair}, key=natural)

    def unmeasured(self, table: pd.DataFrame, column: str) -> list[str]:
        """The graph's areas that have no row in the table. Unmatched labels on both sides are refused."""
        ours, theirs = row_labels(table, [column]).unique(), pd.Index(self.labels, dtype=object)
        only_ours, only_theirs = ours.difference(theirs), theirs.difference(ours)
        if len(only_ours) and len(only_theirs):
            problem = mismatch(ours, theirs, str(origin(table)), self.name)
            raise InputError(f"{problem} To declare an island, list it with a blank neighbour.")
        if len(only_ours):
            note(f"Not in {self.name}, so taken as islands: {listing(only_ours)}.")
        if len(only_theirs):
            note(f"In {self.name} but not in {origin(table)}, and kept in the graph: {listing(only_theirs)}.")
        return list(only_theirs)

    def bind(self, domains: pd.DataFrame, column: str) -> tuple[Sparse, Sparse]:
        """The map from domains to nodes, and the adjacency matrix."""
        self.unmeasured(domains, column)
        ours = row_labels(domains, [column])
        nodes = pd.Index(sorted({*self.labels, *ours}, key=natural), dtype=object)
        i, j = (nodes.get_indexer([pair[side] for pair in self.pairs]) for side in (0, 1))
        edges = sparse.coo_array((i != j, (i, j)), shape=(len(nodes),) * 2, dtype=float).tocsr()
        return indicators(nodes.get_indexer(ours), len(nodes)), csr((edges + edges.T) > 0)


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
        within(mixing, 0, 1, "BYM2's mixing", closed=True)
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
        within(rho, -1, 1, "SAR's rho")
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
