"""Write a table of results so that labels stay text in every format."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd

from ..models.common.errors import InputError, choose
from .cells import escape_formula

FORMATS = ("csv", "xlsx", "parquet")
_MOST_SHEET_ROWS = 1_048_575


def check_format(name: str) -> None:
    choose(name, FORMATS, "format")


def table_files(tables: Mapping[str, pd.DataFrame], format: str) -> dict[str, Callable[[Path], object]]:
    """A writer for each table's file: as CSV, and in `format` as well."""
    check_format(format)
    return {f"{name}.{kind}": partial(write_table, table) for name, table in tables.items() for kind in ("csv", format)}


def _is_text(cells: pd.Series) -> bool:
    return cells.dtype.kind == "O"


def write_table(table: pd.DataFrame, path: Path) -> None:
    text = [name for name in table.columns if _is_text(table[name])]
    table = table.assign(**{name: table[name].astype(object).map(str, na_action="ignore") for name in text})
    table.attrs = {}
    if path.suffix == ".parquet":
        table.to_parquet(path, index=False)
    elif path.suffix == ".xlsx":
        _write_sheet(table, path)
    else:
        table = table.assign(**{name: table[name].map(escape_formula, na_action="ignore") for name in text})
        table.rename(columns=escape_formula).to_csv(path, index=False, lineterminator="\r\n")


def _write_sheet(table: pd.DataFrame, path: Path) -> None:
    import io

    import xlsxwriter

    if len(table) > _MOST_SHEET_ROWS:
        raise InputError(
            f"{path.name} would have {len(table):,} rows, more than a worksheet holds. Use --format parquet."
        )
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True, "nan_inf_to_errors": True}) as book:
        sheet, bold, text = (
            book.add_worksheet(path.stem[:31]),
            book.add_format({"bold": True}),
            book.add_format({"num_format": "@"}),
        )
        sheet.freeze_panes(1, 0)
        for column, name in enumerate(table.columns):
            sheet.set_column(column, column, max(12, len(name) + 2))
            sheet.write_string(0, column, name, bold)
            for row, (value, blank) in enumerate(zip(table[name].tolist(), table[name].isna(), strict=True), 1):
                if isinstance(value, str):
                    sheet.write_string(row, column, value, text)
                elif not blank:
                    sheet.write(row, column, value)
    path.write_bytes(buffer.getvalue())
