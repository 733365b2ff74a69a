"""The pairs of neighbours in a table: its two columns, a 0/1 matrix, or two columns of many."""

from itertools import combinations

import numpy as np
import pandas as pd

from ..common.columns import FILE_ROW, as_text, as_typed, origin, with_named_index
from ..common.errors import InputError, listing, note
from ..common.keys import matrix_by_label, row_labels

Pair = tuple[str, str]
NEIGHBOUR = "neighbouring "  # before a column's name, for the same column of the neighbour
_MOST_COLUMNS = 30  # of a wide table, every two of which are tried
_SHARED = 0.25  # of one column's labels that the other must hold; a list with each pair once shares fewer than all


def table_pairs(table: pd.DataFrame) -> dict[str, list[Pair]]:
    """Each reading of the table, under the names of its columns if there was a choice."""
    if paired := [name for name in table.columns if f"{NEIGHBOUR}{name}" in table]:
        return {f"'{name}' and '{NEIGHBOUR}{name}'": _column_pairs(table, name, NEIGHBOUR + name) for name in paired}
    if (areas := _matrix_labels(table)) is not None:
        return {"": _matrix_pairs(table, areas)}
    table = table if table.shape[1] > 1 else with_named_index(table)
    if table.shape[1] == 2:
        return {"": _column_pairs(table, *table.columns)}
    columns = list(table.columns[:_MOST_COLUMNS])
    held = {name: set(as_typed(table, name).dropna().map(as_text)) for name in columns}
    flags = [name for name in columns if held[name] == {"0", "1"}]
    if flags:
        note(f"{origin(table)}: a row with 0 in the column '{flags[0]}' is not a pair of neighbours.")
        table = table[as_typed(table, flags[0]).map(as_text) == "1"]
    found = [(a, b) for a, b in combinations(columns, 2) if len(held[a] & held[b]) > max(_SHARED * len(held[a]), 1)]
    found = [(a, b) for a, b in found if not table[a].equals(table[b]) and not {a, b} & set(flags)]
    if not found:
        raise InputError(
            f"{origin(table)} needs two columns with the same labels, area and neighbour, or else a 0/1 matrix with "
            f"the labels in its header and first column. Its columns are {listing(table.columns)}."
        )
    return {listing(pair, separator=" and "): _column_pairs(table, *pair) for pair in found}


def _column_pairs(table: pd.DataFrame, first: str, second: str) -> list[Pair]:
    """A blank first cell repeats the one above it, as in the Census Bureau's county adjacency file."""
    areas = row_labels(table.assign(**{"area ": as_typed(table, first).ffill()}), ["area "])
    others = as_typed(table, second).astype(object)
    pairs = [(area, area if pd.isna(other) else as_text(other)) for area, other in zip(areas, others, strict=True)]
    if {label for pair in pairs for label in pair} & {first, second} and second != f"{NEIGHBOUR}{first}":
        note(f"{origin(table)} has no header, so its first row is read as a pair of neighbours.")
        pairs.append((as_text(first), as_text(second)))
    return pairs


def _matrix_labels(table: pd.DataFrame) -> pd.Index | None:
    head = pd.Index([as_text(name) for name in table.columns], dtype=object)
    if len(head) == len(table) + 1 > 2 and set(as_typed(table, table.columns[0]).map(as_text)) == set(head[1:]):
        return head[1:]
    labelled = table.index.name != FILE_ROW and len(head) > 2 and set(map(as_text, table.index)) == set(head)
    return head if labelled and len(head) == len(table) else None


def _matrix_pairs(table: pd.DataFrame, areas: pd.Index) -> list[Pair]:
    weights = matrix_by_label(table.fillna(0), areas, areas, "The matrix of neighbours", "its header")
    sums = weights.sum(axis=1)
    if not (np.isin(weights, (0, 1)).all() or ((weights >= 0).all() and np.allclose(sums[sums > 0], 1, atol=0.02))):
        raise InputError(
            f"{origin(table)}: a matrix of neighbours holds 0 and 1, or rows that sum to 1. For a matrix of "
            "resemblance, use --set matrix=FILE."
        )
    rows, columns = np.nonzero(weights + np.eye(len(areas)))
    return list(zip(areas[rows], areas[columns], strict=True))
