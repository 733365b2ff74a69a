"""Which areas touch which, from any of the forms that users have it in."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Sparse, csr, indicators
from ..common.columns import as_text, as_typed, origin
from ..common.errors import InputError, listing, note
from ..common.keys import mismatch, natural, row_labels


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
