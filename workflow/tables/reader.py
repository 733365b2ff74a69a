"""The one reader of tables, for every command and for Python."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..models.common.columns import Origin, origin, with_named_index
from ..models.common.errors import InputError, choose, names, note
from .files import ReadOptions, read_cells
from .grids import check_rows
from .header_rows import distinct_names
from .parsing import Parsing, parse_columns
from .rows import conditions, select_rows, with_own_origin
from .totals import parent_rows, total_note


def read_table(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    drop_rows: str | Iterable[str] = (),
    missing: Any = (),
    where: str | Iterable[str] | Mapping[str, Any] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, JSON, Excel, Parquet, Stata, SAS, SPSS or GAL file, or tidy a pandas or Polars frame.

    Columns of numbers become numbers and all else stays text. A file's row numbers are the index.
    Whatever is skipped or converted is reported as a `DataNote` warning, and again by a fit.

    Args:
        sheet: The worksheet, or the file in a zip archive, where there are several.
        encoding: The text encoding, where it is neither Unicode nor Windows-1252.
        decimal: "." or ",", where the numbers do not show which.
        header_row: The header's row number, counted from 1, where it is not found.
        drop_rows: Labels of rows to leave out, such as a total.
        missing: Further marks for a missing number, such as -999.
        where: Keep only some rows: {"sex": "Female"}, or conditions such as "sex=Female" and "year!=2020".
    """
    table = load_table(source, ReadOptions(sheet, encoding, decimal, header_row))
    (table,) = select_rows([table], conditions(where), names(drop_rows), missing)
    announce(table)
    return table


def load_table(source: Any, options: ReadOptions | None = None) -> pd.DataFrame:
    """A table with an `Origin` of its own, whose notes have not been given yet."""
    options = options or ReadOptions()
    if options.decimal is not None:
        choose(options.decimal, [".", ","], "decimal mark")
    if isinstance(source, pd.DataFrame) and isinstance(source.attrs.get("composae"), Origin):
        table = with_own_origin(with_named_index(source))
        return table if table.index.is_unique else table.reset_index(drop=True)
    if isinstance(source, str | os.PathLike):
        found = Origin(Path(source).name)
        table = read_cells(Path(source), options, found)
    else:
        found, table = Origin("the table"), _from_frame(source)
        found.parsing = Parsing(options.decimal)
    check_rows(len(table), found)
    table = table.set_axis(distinct_names([str(name).strip() for name in table.columns], found), axis=1)
    if table.empty:
        raise InputError(f"{found} has no rows of data.")
    table = parse_columns(table if table.index.is_unique else table.reset_index(drop=True), found)
    table.attrs = {"composae": found}
    return table


def from_polars(source: Any) -> Any:
    """A Polars frame as a pandas one. Anything else passes through."""
    if type(source).__module__.startswith("polars"):
        return (source.collect() if hasattr(source, "collect") else source).to_pandas()
    return source


def _from_frame(frame: Any) -> pd.DataFrame:
    frame = from_polars(frame)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A table is a file's path, or a pandas or Polars DataFrame, not a {type(frame).__name__}.")
    return with_named_index(frame)


def announce(table: pd.DataFrame, totals: bool = True) -> None:
    """Give the reader's notes, and warn of rows that look like totals."""
    for message in origin(table).notes:
        note(message)
    for label, rows in parent_rows(table).items() if totals else ():
        note(total_note(table, label, rows))
