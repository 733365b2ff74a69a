"""From a worksheet to a grid of cells, as its user sees them."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..models.common.errors import InputError, choose, listing
from .cells import looks_numeric
from .grids import MOST_BYTES, Cell, Grid, Percent, check_rows
from .marks import UNCALCULATED

_NOTES_SHEET = re.compile(r"(?i)\b(notes?|read ?me|contents|cover|metadata|about|definitions|guidance|introduction)\b")
_SAMPLED_ROWS = 60  # of each sheet, to tell a table from notes
_HIDDEN_OR_MERGED = re.compile(rb'<(?:\w+:)?(?:row [^>]*hidden="(?:1|true)"|mergeCell )')
Range = tuple[int, int, int, int]  # the first and last row, counted from 1, and the first and last column, from 0


@dataclass
class _Sheet:
    rows: list[list[Cell]]
    hidden: list[int] = field(default_factory=list)
    merged: list[Range] = field(default_factory=list)

    def grid(self, name: str, notes: list[str]) -> Grid:
        check_rows(len(self.rows), name)
        width = max(map(len, self.rows), default=0)
        rows = [row + [""] * (width - len(row)) for row in self.rows]
        if hidden := [
            number for number in self.hidden if any(cell != "" for row in rows[number - 1 : number] for cell in row)
        ]:
            notes.append(
                f"{name}: the hidden row {listing(hidden, quote=False)} is read like the rest. --drop-row leaves a "
                "row out."
            )
        ranges = [
            own for own in self.merged if own[0] <= len(rows) and own[2] < width and rows[own[0] - 1][own[2]] != ""
        ]
        for top, bottom, left, _ in ranges:
            for row in rows[top:bottom]:
                row[left] = rows[top - 1][left]
        if tall := [f"{top} to {bottom}" for top, bottom, _, _ in ranges if bottom > top]:
            notes.append(
                f"{name}: cells are merged over rows {listing(tall, quote=False)}. Each row gets the value shown."
            )
        if wide := [top for top, _, left, right in ranges if right > left and isinstance(rows[top - 1][left], float)]:
            notes.append(
                f"{name}, row {listing(wide, quote=False)}: a number is merged over several columns, and is read in "
                "the first."
            )
        return Grid(list(enumerate(rows, 1)))


def _shown(value: Any, number_format: str | None) -> Cell:
    """13.8% and 01001 are stored as 0.138 and 1001."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        if isinstance(value, datetime.datetime) and value.time() == datetime.time():
            return str(value.date())
        return "" if value is None else str(value)
    style = re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format or "")  # text, padding and colours
    if "%" in style:
        return Percent(float(f"{value * 100:.15g}"))
    return f"{int(value):0{len(style)}d}" if re.fullmatch("00+", style) and value == int(value) else float(value)


def _choose_sheet(name: str, titles: list[str], rows_of: Callable[[str], Iterable[Any]], notes: list[str]) -> str:
    """The only sheet that holds anything, or else the only one that holds a table."""
    samples = {}
    for title in titles:
        filled = (own for row in rows_of(title) if (own := [cell for cell in row if cell not in (None, "")]))
        if sample := [row for row, _ in zip(filled, range(_SAMPLED_ROWS), strict=False)]:
            samples[title] = sample
    if len(samples) < 2:
        return next(iter(samples), titles[0])
    counts = {
        title: sum(len(row) > 1 and any(looks_numeric(str(c)) for c in row) for row in rows)
        for title, rows in samples.items()
    }
    tables = [title for title, count in counts.items() if count > 1 and not _NOTES_SHEET.search(title)]
    if len(tables) != 1:
        raise InputError(f"{name} has the sheets {listing(samples, 20)}. Choose one with --sheet.")
    others = listing(title for title in samples if title not in tables)
    notes.append(f"{name}: read the sheet '{tables[0]}', and skipped {others} as notes. --sheet chooses another.")
    return tables[0]


def xlsx_grid(path: Path, sheet: str | None, notes: list[str]) -> Grid:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * MOST_BYTES:
            raise InputError(f"{path.name} unpacks to more than {4 * MOST_BYTES // 10**6:,} MB, which is the limit.")
        parts = (archive.read(own) for own in archive.namelist() if "worksheets/" in own)
        found = [(bool(_HIDDEN_OR_MERGED.search(xml)), bool(re.search(rb"<(?:\w+:)?f[ >]", xml))) for xml in parts]
        workbook = b"".join(archive.read(own) for own in archive.namelist() if own.endswith("workbook.xml"))
    laid_out, has_formulas = (any(own[k] for own in found) for k in (0, 1))
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(stream, read_only=not laid_out, data_only=True)
        for page in () if laid_out else book.worksheets:
            page.reset_dimensions()
        titles = [page.title for page in book.worksheets]
        sheet = sheet or _choose_sheet(path.name, titles, lambda title: book[title].iter_rows(values_only=True), notes)
        choose(sheet, titles, "sheet")
        stored = list(book[sheet].iter_rows())
        result = _Sheet([[_shown(cell.value, cell.number_format) for cell in row] for row in stored])
        if laid_out:
            result.hidden = [number for number, row in book[sheet].row_dimensions.items() if row.hidden]
            result.merged = [
                (r.min_row, r.max_row, r.min_col - 1, r.max_col - 1) for r in book[sheet].merged_cells.ranges
            ]
        if has_formulas:
            formulas = openpyxl.load_workbook(stream, read_only=True)[sheet]
            formulas.reset_dimensions()
            _mark_uncalculated(
                result, stored, formulas, bool(re.search(rb'fullCalcOnLoad="(1|true)"', workbook)), path.name
            )
    return result.grid(path.name, notes)


def _mark_uncalculated(sheet: _Sheet, stored: list[Any], formulas: Any, recalculates: bool, name: str) -> None:
    """A program that does not calculate its formulas stores nothing, or stores zeros and asks for a new pass."""
    cells = [
        (i, k, cell)
        for i, row in enumerate(formulas.iter_rows())
        for k, cell in enumerate(row)
        if cell.data_type == "f"
    ]
    for i, k, cell in cells:
        if sheet.rows[i][k] == "" and stored[i][k].data_type == "n":
            raise InputError(
                f"{name}, cell {cell.coordinate}: the formula has no stored result. Open the file in a spreadsheet "
                "program and save it."
            )
    for column in {k for _, k, _ in cells} if recalculates else ():
        rows = [i for i, k, _ in cells if k == column]
        for i in rows if all(stored[i][column].value == 0 for i in rows) else ():
            sheet.rows[i][column] = UNCALCULATED


def xls_grid(path: Path, sheet: str | None, notes: list[str]) -> Grid:
    import xlrd

    book = xlrd.open_workbook(str(path), formatting_info=True, logfile=io.StringIO())

    def shown(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _shown(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        if cell.ctype in (xlrd.XL_CELL_ERROR, xlrd.XL_CELL_BOOLEAN):
            return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else str(bool(cell.value))
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _shown(cell.value, style and style.format_str)

    def values(title: str) -> Iterable[Any]:
        return ([cell.value for cell in row] for row in book.sheet_by_name(title).get_rows())

    sheet = sheet or _choose_sheet(path.name, book.sheet_names(), values, notes)
    choose(sheet, book.sheet_names(), "sheet")
    page = book.sheet_by_name(sheet)
    hidden = [k + 1 for k, row in page.rowinfo_map.items() if row.hidden]
    merged = [(top + 1, bottom, left, right - 1) for top, bottom, left, right in page.merged_cells]
    return _Sheet([[shown(cell) for cell in row] for row in page.get_rows()], hidden, merged).grid(path.name, notes)
