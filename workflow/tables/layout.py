"""Find the table in a grid: its header, its rows, and the titles and notes around them."""

import re
from collections import Counter

import pandas as pd

from ..models.common.columns import FILE_ROW, Origin, as_text
from ..models.common.errors import InputError, listing
from .cells import looks_numeric, means_missing
from .grids import Grid
from .header_rows import Row, column_names, further_header_rows

_NOTE = re.compile(r"(?i)(sources?|notes?|footnotes?)\b|[#*†‡¹²³]|\(?\d\)?[/.]? +\S+ \S|.*: |.*\w\w\w\.$|(\S+ ){5}")
_FOOTER = re.compile(
    r"(?i)(sources?|notes?) ?:|[-=_]{3,}$|©|copyright\b|(generated|printed|exported|downloaded|last updated|run date)\b"
    r"|page \d+ of|\(?\d+ (rows?|records?)\b|end of (report|file|data|table|worksheet)"
)
_SAMPLED = 200  # rows
_LONGEST_NOTE = 300  # characters that are searched
_INVISIBLE = " \t\r\n\xa0\u2007\u202f\u3000\u200b\ufeff"


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row[1])


def _has_number(row: Row) -> bool:
    return any(looks_numeric(cell) for cell in row[1])


def _header_position(rows: list[Row], typical: int) -> int:
    """The first row as full as the data's, unless a fuller row of words follows it."""

    def could_be(row: Row) -> bool:
        corner = row[1][0] == "" and typical > 2  # the corner of a matrix, or an unnamed index
        return _filled(row) + corner >= typical and not str(row[1][0]).startswith("# ")

    position = next((k for k, row in enumerate(rows[:100]) if could_be(row)), 0)
    if (
        position
        and _has_number(rows[position])
        and 2 * _filled(rows[position - 1]) > typical
        and not _has_number(rows[position - 1])
    ):
        return position - 1  # a header that leaves some columns unnamed
    numeric = any(_has_number(row) for row in rows[position + 1 : position + 50])
    while (
        numeric
        and position + 2 < len(rows)
        and _filled(rows[position + 1]) > _filled(rows[position])
        and not _has_number(rows[position + 1])
    ):
        if any(means_missing(cell) for cell in rows[position + 1][1] if cell != ""):
            break
        position += 1
    return position


def _first_note(body: list[Row], typical: int, width: int) -> int:
    """Where the notes below the data begin. A last row with a label and no values is a domain, not a note."""
    numeric = any(_has_number(row) for row in body[:50])
    spaced = sum(b[0] - a[0] > 1 for a, b in zip(body, body[1:], strict=False)) > len(body) / 2  # noqa: RUF007
    first = len(body)
    for position in range(len(body) - 1, 0, -1):
        row = body[position]
        cells = [str(cell) for cell in row[1] if cell != ""]
        worded = bool(_NOTE.match(cells[0][:_LONGEST_NOTE]))
        footnote = _filled(row) < typical and len(cells) == 2 and len(cells[1].split()) > 3
        labelled = bool(_FOOTER.match(cells[0]))
        labelled &= _filled(row) < typical or not all(map(looks_numeric, cells[1:]))
        if not (footnote or labelled) and (_has_number(row) or (not numeric and _filled(row) >= typical)):
            break
        if cells[1:] and all(map(means_missing, cells[1:])):
            break
        apart = row[0] - body[position - 1][0] > 1 and not spaced and (numeric or " " in cells[0])
        if worded or labelled or footnote or apart or (numeric and len(row[1]) != width and " " in cells[0]):
            first = position
    return first


def find_table(grid: Grid, header_row: int | None, origin: Origin) -> pd.DataFrame:
    """The cells, still unparsed, indexed by their row in the file."""
    name, notes = str(origin), origin.notes
    rows = [(n, [c.strip(_INVISIBLE) if isinstance(c, str) else c for c in cells]) for n, cells in grid.rows]
    rows = [row for row in rows if any(cell != "" for cell in row[1])]
    if len(rows) < 2:
        raise InputError(f"{name} has no rows of data.")
    counts = Counter(_filled(row) for row in rows[:500])
    typical = max(counts, key=lambda filled: (filled > 1, counts[filled] * filled, filled))
    if header_row is None:
        position = _header_position(rows, typical)
    elif (position := next((k for k, row in enumerate(rows) if row[0] == header_row), -1)) < 0:
        raise InputError(f"{name} has nothing in row {header_row} to use as the header.")
    head, body = rows[position][1], rows[position + 1 :]
    count = further_header_rows([row for row in body[:_SAMPLED] if row[1] != head])
    further, body = body[:count], body[count:]
    above = rows[position - 1][1] if position and rows[position - 1][0] == rows[position][0] - 1 else []
    titles, described = column_names(head, above, [cells for _, cells in further])
    origin.caption = " ".join(as_text(cell) for _, cells in rows[:position] for cell in cells if cell != "")
    end = _first_note(body, typical, len(head))
    repeats = [row for row in body[:end] if row[1] == head]
    for skipped, what in (
        (rows[:position], "above the header"),
        (further, "as more of the header"),
        (body[end:], "below the data"),
        (repeats, "repeating the header"),
    ):
        origin.skipped |= {as_text(cell).casefold() for _, cells in skipped for cell in cells}
        if skipped:
            text = next(str(cell) for cell in skipped[0][1] if cell != "")
            notes.append(f"{name}: skipped row {listing((n for n, _ in skipped), quote=False)} {what} ('{text[:50]}').")
    body = [row for row in body[:end] if row[1] != head]
    if not body:
        raise InputError(f"{name} has no rows of data.")
    if long := [n for n, cells in body if any(cell != "" for cell in cells[len(head) :])]:
        raise InputError(
            f"{name}, row {listing(long, quote=False)}: more cells than the header in row {rows[position][0]} has. Put "
            "quotes around values that hold the separator, or name the header's row with --header-row."
        )
    if short := [n for n, cells in body if len(cells) < len(head) and any(cell != "" for cell in head[len(cells) :])]:
        notes.append(
            f"{name}, row {listing(short, quote=False)}: fewer cells than the header; the last are taken as blank."
        )
    index = pd.Index([n for n, _ in body], name=FILE_ROW)
    table = pd.DataFrame([(cells + [""] * len(head))[: len(head)] for _, cells in body], index, dtype=object)
    kept = [k for k, title in enumerate(head) if title != "" or (table[k] != "").any()]
    origin.described = {titles[k]: described[k] for k in kept if described[k] not in ("", titles[k])}
    return table[kept].set_axis([titles[k] or f"column {k + 1}" for k in kept], axis=1)
