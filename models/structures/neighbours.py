"""Which areas touch which, from any of the forms that users have it in."""

from typing import Any

import pandas as pd
from scipy import sparse

from ..common.arrays import Sparse, csr, indicators
from ..common.columns import as_text, header, origin
from ..common.errors import InputError, listing, note
from ..common.keys import mismatch, natural, row_labels
from .adjacency import Pair, table_pairs


class Neighbours:
    """An undirected graph of labels, from a table of pairs, a 0/1 matrix, a dict or a libpysal graph.

    In a table, a row with a blank second cell declares an area that may have no neighbour. A wider table may hold the
    pairs more than once, as names and as codes. Those that match the domains are used.
    """

    def __init__(self, graph: Any) -> None:
        self.name = "the neighbour graph"
        self.versions: dict[str, list[Pair]]
        if isinstance(graph, pd.DataFrame):
            self.name, self.versions = f"the neighbour graph in {origin(graph)}", table_pairs(graph)
        elif isinstance(graph, Neighbours):
            self.name, self.versions = graph.name, dict(graph.versions)
        elif hasattr(mapping := getattr(graph, "neighbors", graph), "items"):
            pairs = [(area, other) for area, others in mapping.items() for other in (area, *others)]
            self.versions = {"": [(as_text(a), as_text(b)) for a, b in pairs]}
        else:
            raise InputError("Neighbours are a table of pairs, a 0/1 matrix, a dict of lists or a libpysal graph.")
        self._use(next(iter(self.versions)))

    def _use(self, version: str) -> None:
        self.pairs: list[Pair] = self.versions[version]
        self.labels: list[str] = sorted({label for pair in self.pairs for label in pair}, key=natural)

    def unmeasured(self, table: pd.DataFrame, column: str) -> list[str]:
        """The graph's areas that have no row in the table. Unmatched labels on both sides are refused."""
        ours = row_labels(table, [column]).unique()
        name = f"'{header(table, column)}'".casefold()

        def suits(version: str) -> tuple[int, bool]:
            return ours.isin([area for area, _ in self.versions[version]]).sum(), version.casefold().startswith(name)

        if best := max(self.versions, key=suits):
            note(f"For {self.name}, the pairs are in the columns {best}.")
            self._use(best)
        theirs = pd.Index(self.labels, dtype=object)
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
