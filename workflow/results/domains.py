"""The rows of a result: find what the user names, and label what is handed back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.arrays import Array
from ..models.common.columns import numbers
from ..models.common.errors import InputError, choose, listing, names
from ..models.common.keys import join_labels, levels, match, row_labels, split_labels
from ..tables.roles import find_column


@dataclass
class Domains:
    """`table` has a row for each value, identified by `keys`. `headers` has the user's name for each role."""

    table: pd.DataFrame
    keys: list[str]
    headers: Mapping[str, str] = field(default_factory=dict)
    parts: Mapping[str, list[str]] = field(default_factory=dict)  # of a key that is made of several columns

    @cached_property
    def labels(self) -> pd.Index:
        return row_labels(self.table, self.keys)

    def column(self, name: str) -> str:
        by_header = {header: role for role, header in self.headers.items() if role in self.keys}
        found = by_header.get(name) or find_column(self.table, name) or name
        choose(found, self.table.columns, "column")
        return found

    def each(self, given: Any) -> Array:
        """A value for each row, from a column's name, a mapping by label or an array."""
        if isinstance(given, str):
            return self.table[self.column(given)].to_numpy()
        if isinstance(given, Mapping | pd.Series):
            labelled = by_own_labels(given)
            return labelled.to_numpy()[match(self.labels, labelled.index, "the draws", "the values given")]
        if np.shape(given) != (len(self.table),):
            raise InputError(f"Give one value for each of the {len(self.table)} domains, not {np.size(given)}.")
        return np.asarray(given)

    def numbers(self, given: Any) -> Array:
        name = given if isinstance(given, str) else "values"
        return numbers(pd.DataFrame({name: self.each(given)}, index=self.labels), name)

    def groups(self, within: Any) -> Array | None:
        """Each row's group, from the names of columns or from a value for each row."""
        named = isinstance(within, str | list | tuple) and all(name in self.table for name in names(within))
        if within is None or named:
            return levels(self.table, names(within))[0] if within else None
        return pd.factorize(self.each(within), use_na_sentinel=False)[0]

    def frame(self, columns: Mapping[str, Any], rows: Any = slice(None)) -> pd.DataFrame:
        """The key columns under the user's names, then `columns`."""
        table, taken, own = self.table.iloc[rows], {"target", *columns}, dict[str, Any]()
        for key in self.keys:
            shown = {self.headers.get(key, key): table[key].to_numpy()}
            shown = split_labels(table[key], self.parts[key]) if key in self.parts else shown
            own |= {f"{name}_label" if name in taken else name: cells for name, cells in shown.items()}
        return pd.DataFrame({**own, **columns}, index=range(len(table)))


def by_own_labels(given: Any) -> pd.Series:
    series = pd.Series(given)
    index = pd.Index(
        [join_labels(label if isinstance(label, tuple) else [label]) for label in series.index], dtype=object
    )
    if index.has_duplicates:
        raise InputError(f"The values given repeat the label {listing(index[index.duplicated()].unique())}.")
    return series.set_axis(index)
