"""The one reader of tables, for every command and for Python."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import FILE_ROW, Origin, as_typed, origin
from ..models.common.errors import InputError, choose, listing, names, nearest, note
from .cells import parse_columns
from .grids import MOST_BYTES, check_rows, decode, sheet_grid, text_grid
from .layout import find_table

_TOTAL = re.compile(
    r"(?i)((grand|sub|national|state|us|u\.s\.)[ -]?)?totals?\b.*|all( "
    r"\w+s)?|sum|overall|average|nation(al|wide)?( average)?"
    r"|united states|u\.s\.a?\.?|usa?"
)
_DATA_LINE = re.compile(rb"[,;|\t].*[0-9]")
_MOST_OTHER_LINES = 1000  # of titles, notes and repeated headers


@dataclass(frozen=True)
class ReadOptions:
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header_row: int | None = None


def read_table(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    drop_rows: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SAS or GAL file, or tidy a pandas or Polars frame.

    Columns of numbers become numbers and all else stays text. A file's row numbers are the index.
    Whatever is skipped or converted is reported as a `DataNote` warning, and again by a fit.

    Args:
        sheet: The worksheet, where a workbook has several.
        encoding: The text encoding, where it is neither Unicode nor Windows-1252.
        decimal: "." or ",", where the numbers do not show which.
        header_row: The header's row number, counted from 1, where it is not found.
        drop_rows: Labels of rows to leave out, such as a total.
    """
    (table,) = without_rows([load_table(source, ReadOptions(sheet, encoding, decimal, header_row))], names(drop_rows))
    announce(table)
    return table


def load_table(source: Any, options: ReadOptions = ReadOptions()) -> pd.DataFrame:
    """A table with an `Origin` of its own, whose notes have not been given yet."""
    if options.decimal is not None:
        choose(options.decimal, [".", ","], "decimal mark")
    if isinstance(source, pd.DataFrame) and isinstance(source.attrs.get("composae"), Origin):
        return with_own_origin(source)
    delimiter, typed = "", True
    if isinstance(source, str | os.PathLike):
        found = Origin(Path(source).name)
        table, delimiter, typed = _read_file(Path(source), options, found.notes)
    else:
        found, table = Origin("the table"), _from_frame(source)
    check_rows(len(table), found)
    table = table.set_axis([str(name).strip() for name in table.columns], axis=1)
    if table.columns.has_duplicates:
        raise InputError(
            f"{found} has two columns named {listing(table.columns[table.columns.duplicated()].unique())}."
        )
    if table.empty:
        raise InputError(f"{found} has no rows of data.")
    index = table.index if table.index.is_unique else pd.RangeIndex(len(table))
    table = parse_columns(table.set_axis(index), found, options.decimal, delimiter, typed)
    table.attrs = {"composae": found}
    return table


def least_rows(source: Any) -> int:
    """A lower bound on a table's rows, found without parsing it. Zero where there is no quick way to one."""
    if not isinstance(source, str | os.PathLike):
        return len(source) if hasattr(source, "__len__") else 0
    path = Path(source)
    if not path.is_file() or path.stat().st_size > MOST_BYTES:
        return 0
    with path.open("rb") as stream:
        kind = _kind(path, stream.read(32))
        if kind == "text":
            lines = sum(1 for line in stream if _DATA_LINE.search(line) and line.count(b'"') % 2 == 0)
            return max(lines - _MOST_OTHER_LINES, 0)
    if kind == "Parquet":
        import pyarrow.parquet

        with suppress(OSError, ValueError):  # reading the file will name the damage
            return int(pyarrow.parquet.read_metadata(path).num_rows)
    return 0


def with_own_origin(table: pd.DataFrame) -> pd.DataFrame:
    """A copy whose `Origin` can change without touching the caller's."""
    own, table = origin(table).copy(), table.copy()
    table.attrs = {"composae": own}
    return table


def _from_frame(frame: Any) -> pd.DataFrame:
    if type(frame).__module__.startswith("polars"):
        frame = (frame.collect() if hasattr(frame, "collect") else frame).to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A table is a file's path, or a pandas or Polars DataFrame, not a {type(frame).__name__}.")
    named = [name for name in frame.index.names if name is not None and name != FILE_ROW and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _read_file(path: Path, options: ReadOptions, notes: list[str]) -> tuple[pd.DataFrame, str, bool]:
    """The cells, the delimiter of a text file, and whether the format has types of its own."""
    if not path.is_file():
        others = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file '{path}'.{nearest(path.name, set(others) - {path.name})}")
    if path.stat().st_size > MOST_BYTES:
        raise InputError(
            f"{path.name} is larger than {MOST_BYTES // 10**6} MB, which is the limit. Keep only the columns needed."
        )
    with path.open("rb") as stream:
        kind = _kind(path, stream.read(32))
    applies = {
        "text": ["encoding", "header_row"],
        "gal": ["encoding"],
        "xlsx": ["sheet", "header_row"],
        "SAS": ["encoding"],
    }
    for option in ("sheet", "encoding", "header_row"):
        if getattr(options, option) is not None and option not in applies.get(kind, []):
            raise InputError(f"--{option.replace('_', '-')} does not apply to {path.name}, which is a {kind} file.")
    if kind in ("text", "gal"):
        text = decode(path.read_bytes(), path.name, options.encoding, notes)
        if kind == "gal":
            return _gal(text, path.name), "", True
        grid = text_grid(text, path.name)
        return find_table(grid, path.name, options.header_row, notes), grid.delimiter, False
    try:
        if kind == "xlsx":
            return (find_table(sheet_grid(path, options.sheet), path.name, options.header_row, notes), "", False)
        table = _from_frame(_read_typed(path, kind, options.encoding, notes))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"{path.name} cannot be read as a {kind} file; it may be damaged ({error}).") from None
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=FILE_ROW)), "", True


def _kind(path: Path, head: bytes) -> str:
    if head.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".xlsb"):
        raise InputError(f"{path.name} is an old, protected or other kind of workbook. Save it as xlsx or CSV.")
    if head.startswith((b"PK\x03\x04", b"PAR1")):
        return "xlsx" if head.startswith(b"PK") else "Parquet"
    kinds = {".parquet": "Parquet", ".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS", ".gal": "gal"}
    return kinds.get(path.suffix.lower(), "text")


def _read_typed(path: Path, kind: str, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    if kind == "Parquet":
        import pyarrow.parquet

        check_rows(pyarrow.parquet.read_metadata(path).num_rows, path.name)
        return pd.read_parquet(path)
    table = pd.read_stata(path) if kind == "Stata" else pd.read_sas(path, encoding=None)
    for name in table.columns:
        cells = table[name]
        if cells.dtype == np.float32:  # 0.1 as typed, not 0.10000000149
            table[name] = cells.astype(str).astype(float)
        elif kind == "SAS" and cells.dtype.kind == "f":  # pandas reads a transport file's 0 as 16^-65
            table[name] = cells.mask(cells.abs() == 16.0**-65, 0.0)
        elif kind == "SAS" and cells.dtype.kind == "O":
            raw = b"\n".join(cell if isinstance(cell, bytes) else b"" for cell in cells)
            if len(texts := decode(raw, path.name, encoding, notes).split("\n")) != len(table):
                raise InputError(f"{path.name}, column '{name}': a label holds a line break.")
            table[name] = pd.Series(texts, table.index, dtype=object)
    return table


def _gal(text: str, name: str) -> pd.DataFrame:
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


def _label_cells(table: pd.DataFrame) -> pd.DataFrame:
    columns = [name for name in table.columns if table[name].dtype.kind != "f" or name == table.columns[0]]
    used = set(origin(table).used)
    cells = pd.DataFrame({name: as_typed(table, name).astype(str).to_numpy() for name in columns}, index=table.index)
    origin(table).used = used
    return cells


def without_rows(tables: list[pd.DataFrame], labels: list[str]) -> list[pd.DataFrame]:
    """Leave out the rows with these labels in a text column or the first. Each must be found in some table."""
    for label in labels:
        cells = [
            _label_cells(t).loc[:, lambda c, t=t: [t[n].dtype.kind != "i" or n == t.columns[0] for n in c]]
            for t in tables
        ]
        found = [
            own.apply(lambda c, label=label: c.str.casefold() == str(label).casefold()).any(axis=1) for own in cells
        ]
        if not any(rows.any() for rows in found):
            known = pd.unique(np.concatenate([own.to_numpy().ravel()[:5000] for own in cells]))
            raise InputError(f"No row has the label '{label}' to leave out.{nearest(label, known)}")
        for table, rows in zip(tables, found, strict=True):
            if rows.any():
                origin(table).notes.append(
                    f"{origin(table)}: left out row {listing(table.index[rows], quote=False)} ('{label}')."
                )
        tables = [table[~rows] for table, rows in zip(tables, found, strict=True)]
    return tables


def announce(table: pd.DataFrame, totals: bool = True) -> None:
    """Give the reader's notes, and warn of rows that look like totals."""
    for message in origin(table).notes:
        note(message)
    if not totals:
        return
    cells, suspects = _label_cells(table), {}
    for name in (name for name in cells.columns if table[name].dtype.kind == "O"):
        distinct = cells[name].unique()
        for label in distinct if len(distinct) > 3 else ():
            if isinstance(label, str) and _TOTAL.fullmatch(label):
                suspects[label] = table.index[cells[name] == label]
    amounts = table.select_dtypes("number")
    for row in (0, -1) if len(table) > 4 and not suspects else ():
        sums = np.isclose(2 * amounts.iloc[row].astype(float), amounts.sum().astype(float), rtol=1e-6, atol=0)
        if (sums & ((amounts > 0).sum() > 4) & ~(amounts < 0).any()).any():
            suspects[cells.iloc[row, 0]] = table.index[[row]]
    for label, rows in suspects.items():
        note(
            f"{origin(table)}, row {listing(rows, quote=False)}: '{label}' looks like a total, and is being "
            f"treated as one more domain. To leave it out, add --drop-row '{label}'."
        )
