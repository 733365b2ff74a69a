"""Files that say themselves where their table is: Parquet, JSON, GAL, and those of Stata, SPSS and SAS."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import as_text
from ..models.common.errors import InputError, listing
from .grids import check_rows, decode
from .marks import NO_VALUE_LABEL

_STATA_PERIODS = {"%tq": (4, "{}Q{}"), "%tm": (12, "{}-{:02d}"), "%th": (2, "{}H{}")}  # in a year; counted from 1960


def read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    check_rows(pyarrow.parquet.read_metadata(path).num_rows, path.name)
    return pd.read_parquet(path)


def _as_typed(cells: pd.Series) -> pd.Series:
    """Single precision as 0.1, and not 0.10000000149."""
    return cells.astype(np.float32).astype(str).astype(float)


def read_sas(path: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    table = pd.read_sas(path, encoding=None)
    for name in table.columns:
        cells = table[name]
        if cells.dtype.kind == "f":  # pandas reads a transport file's 0 as 16^-65
            table[name] = cells.mask(cells.abs() == 16.0**-65, 0.0)
        elif cells.dtype.kind == "O":
            raw = b"\n".join(cell if isinstance(cell, bytes) else b"" for cell in cells)
            if len(texts := decode(raw, path.name, encoding, notes).split("\n")) != len(table):
                raise InputError(f"{path.name}, column '{name}': a label holds a line break. Save the table as CSV.")
            table[name] = pd.Series(texts, table.index, dtype=object)
    return table


def read_labelled(path: Path, kind: str, notes: list[str]) -> pd.DataFrame:
    """Stata and SPSS attach labels to numbers. A column is taken as its labels only if each value has its own."""
    import pyreadstat

    read: Any = pyreadstat.read_dta if kind == "Stata" else pyreadstat.read_sav
    check_rows(read(str(path), metadataonly=True)[1].number_rows or 0, path.name)
    table, about = read(str(path))
    for name in table.columns:
        stored, style = about.readstat_variable_types[name], about.original_variable_types.get(name) or ""
        if stored == "string" or pd.api.types.infer_dtype(table[name]).startswith(("date", "time")):
            continue
        cells = _as_typed(table[name]) if stored == "float" else pd.to_numeric(table[name])
        if style[:3] in _STATA_PERIODS:
            count, form = _STATA_PERIODS[style[:3]]
            periods = {
                own: form.format(1960 + int(own // count), int(own % count) + 1) for own in cells.dropna().unique()
            }
            cells = cells.map(periods)
        elif labels := about.variable_value_labels.get(name):
            cells = _with_labels(cells, labels, f"{path.name}, column '{name}'", notes)
        table[name] = cells
    return table


def _with_labels(cells: pd.Series, labels: dict[Any, str], place: str, notes: list[str]) -> pd.Series:
    present = cells.dropna().unique()
    used = {value: labels[value] for value in present if value in labels}
    if len(set(used.values())) == len(present):
        return pd.Series(pd.Categorical(cells.map(used), [used[value] for value in sorted(used)]), cells.index)
    lacking = [value for value, label in used.items() if NO_VALUE_LABEL.search(label)]
    if lacking:
        notes.append(
            f"{place}: {listing(f'{as_text(value)} = {used[value]}' for value in lacking)} is read as missing."
        )
    if len(used) > len(lacking):
        notes.append(f"{place}: only some values have a label of their own, so the numbers are used.")
    return cells.mask(cells.isin(lacking)) if lacking else cells


def json_table(text: str, name: str) -> pd.DataFrame:
    """Rows under a header, as the Census API gives them; records; columns; or one of those in a wrapper."""
    try:
        try:
            found = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            found = [json.loads(line) for line in text.split("\n") if line.strip()]
        table = _json_frame(found)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} cannot be read as JSON; it may be damaged ({str(error)[:100]}).") from None
    if table is None:
        raise InputError(f"{name} holds no one table: a list of records, or of rows under a header. Save it as CSV.")
    return table.astype(object).map(lambda cell: str(cell) if isinstance(cell, bool | list | dict) else cell)


def _json_frame(found: Any) -> pd.DataFrame | None:
    if isinstance(found, list) and found and all(isinstance(row, dict) for row in found):
        return pd.json_normalize(found)
    if isinstance(found, list) and found and all(isinstance(row, list) and len(row) == len(found[0]) for row in found):
        return pd.DataFrame(found[1:], columns=[as_text(name) for name in found[0]], dtype=object)
    if not (isinstance(found, dict) and found):
        return None
    if isinstance(found.get("columns"), list) and isinstance(found.get("data"), list):
        return _json_frame([found["columns"], *found["data"]])
    inner = [own for own in found.values() if isinstance(own, list) and own and isinstance(own[0], dict | list)]
    if inner:
        return _json_frame(inner[0]) if len(inner) == 1 else None
    columns = all(isinstance(own, list) for own in found.values()) or all(
        isinstance(own, dict) for own in found.values()
    )
    return pd.DataFrame(found, dtype=object) if columns else None


def gal_pairs(text: str, name: str) -> pd.DataFrame:
    """The neighbour pairs of a GAL file: a header line, then each area, its count and its neighbours."""
    head, _, rest = text.strip().partition("\n")
    tokens, pairs, position = rest.split(), [], 0
    try:
        areas = int(head.split()[0 if len(head.split()) == 1 else 1])
        for _ in range(areas):
            area, count = tokens[position], int(tokens[position + 1])
            pairs += [(area, tokens[position + 2 + k]) for k in range(count)] or [(area, area)]
            position += 2 + count
    except (ValueError, IndexError):
        position = -1
    if position != len(tokens):
        raise InputError(f"{name} is not a whole GAL file: its counts of areas and neighbours do not match its lists.")
    return pd.DataFrame(pairs, columns=["area", "neighbour"], dtype=object)
