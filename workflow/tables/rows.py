"""Choose a table's rows, and only then judge their cells."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import as_text, as_typed, origin
from ..models.common.errors import InputError, listing, names, nearest
from .cells import readings
from .parsing import Parsing, parse_columns
from .roles import KEY_ROLES, find_column


@dataclass(frozen=True)
class Condition:
    """The rows whose `column` has one of the `values`, or unless `keep` none of them."""

    column: str
    values: tuple[str, ...]
    keep: bool

    def __str__(self) -> str:
        return f"{self.column}{'=' if self.keep else '!='}{' or '.join(self.values)}"


def conditions(where: str | Iterable[str] | Mapping[str, Any] | None) -> list[Condition]:
    """Several values for one column are alternatives."""
    found: dict[tuple[str, bool], list[Any]] = {}
    if isinstance(where, Mapping):
        found = {(column, True): several(values) for column, values in where.items()}
    for text in [] if isinstance(where, Mapping) else names(where):
        column, equals, value = text.partition("=")
        if not (equals and column.strip(" !")):
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, not '{text}'.")
        found.setdefault((column.removesuffix("!").strip(), not column.endswith("!")), []).append(value)
    return [
        Condition(column, tuple(as_text(own).strip() for own in values), keep)
        for (column, keep), values in found.items()
    ]


def several(given: Any) -> list[Any]:
    return (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [] if given is None else [given]
    )


def with_own_origin(table: pd.DataFrame) -> pd.DataFrame:
    """A copy whose `Origin` can change without touching the caller's."""
    own, table = origin(table).copy(), table.copy()
    table.attrs = {"composae": own}
    return table


def texts(table: pd.DataFrame, column: str) -> pd.Series:
    """A column as its user typed it, with blanks as empty text. Looking at it does not count as a model's use."""
    used = set(origin(table).used)
    cells = as_typed(table, column)
    origin(table).used = used
    return cells.astype(object).where(cells.notna(), "").astype(str)


def select_rows(
    tables: Sequence[pd.DataFrame],
    where: Sequence[Condition] = (),
    drop: Sequence[str] = (),
    missing: Any = (),
    keys: Iterable[str] = KEY_ROLES,
) -> list[pd.DataFrame]:
    """Each condition and label must apply to some table. A label in a column of `keys` is matched there alone."""
    kept = [np.ones(len(table), dtype=bool) for table in tables]
    for condition in where:
        if not any(find_column(table, condition.column) for table in tables):
            known = [name for table in tables for name in table.columns]
            raise InputError(
                f"--where {condition}: there is no column '{condition.column}'.{nearest(condition.column, known)}"
            )
        kept = [rows & own for rows, own in zip(kept, _meeting(tables, condition), strict=True)]
    for label in drop:
        kept = [rows & ~own for rows, own in zip(kept, _labelled(tables, str(label), list(keys)), strict=True)]
    marks = tuple(as_text(mark).strip().casefold() for mark in several(missing))
    if not any(rows.any() for rows in kept) and tables:
        raise InputError(f"No row of {listing(map(origin, tables))} is left. Check --where and --drop-row.")
    return [
        table if rows.all() and not marks else _read_again(table[rows], marks)
        for table, rows in zip(tables, kept, strict=True)
    ]


def _read_again(table: pd.DataFrame, marks: tuple[str, ...]) -> pd.DataFrame:
    found = origin(table)
    settings = found.parsing or Parsing()
    found.parsing = replace(settings, missing=(*settings.missing, *marks))
    result = parse_columns(table, found, again=True)
    result.attrs = table.attrs
    return result


def _meeting(tables: Sequence[pd.DataFrame], condition: Condition) -> list[np.ndarray]:
    found, known, met = [], [], set[str]()
    for table in tables:
        rows = np.full(len(table), not condition.keep)
        if column := find_column(table, condition.column):
            cells, rows = texts(table, column), np.zeros(len(table), dtype=bool)
            known += cells.unique().tolist()
            for value in condition.values:
                same = (cells.str.casefold() == value.casefold()).to_numpy()
                if not same.any() and table[column].dtype.kind in "if":
                    same = (table[column] == readings(value)[0]).to_numpy(bool, na_value=False)
                rows, met = rows | same, met | ({value} if same.any() else set())
            count = (rows == condition.keep).sum()
            origin(table).notes.append(
                f"{origin(table)}: {count:,} of {len(table):,} rows have {condition}, and the rest are left out."
            )
        found.append(rows == condition.keep if column else np.ones(len(table), dtype=bool))
    if unmet := [value for value in condition.values if value not in met and value]:
        raise InputError(
            f"--where {condition}: no row has '{unmet[0]}'.{nearest(unmet[0], known[:5000])} The values are "
            f"{listing(dict.fromkeys(known), 12)}."
        )
    return found


def _labelled(tables: Sequence[pd.DataFrame], label: str, keys: list[str]) -> list[np.ndarray]:
    found, known = [], []
    for table in tables:
        own_keys = {column for key in keys if (column := find_column(table, key))}
        columns = [
            name for name in table if table[name].dtype.kind not in "if" or name in (table.columns[0], *own_keys)
        ]
        cells = {name: texts(table, name) for name in columns}
        known += [text for own in cells.values() for text in own.unique()[:1000]]
        matches = {
            name: rows
            for name, own in cells.items()
            if (rows := (own.str.casefold() == label.casefold()).to_numpy()).any()
        }
        # With no key among them, a label that some column gives to one row alone is that row's.
        chosen = (
            own_keys & set(matches)
            or {name for name, rows in matches.items() if rows.sum() == 1 and cells[name].is_unique}
            or matches
        )
        found.append(np.any([np.zeros(len(table), dtype=bool), *(matches[name] for name in chosen)], axis=0))
        if found[-1].any():
            origin(table).notes.append(
                f"{origin(table)}: left out row {listing(table.index[found[-1]], quote=False)} ('{label}')."
            )
    if not any(
        rows.any() or label.casefold() in origin(table).skipped for table, rows in zip(tables, found, strict=True)
    ):
        raise InputError(f"No row has the label '{label}' to leave out.{nearest(label, known)}")
    return found
