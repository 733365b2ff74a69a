"""From a text file to a grid of cells, each row with its number in the file."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from ..models.common.errors import InputError, listing

MOST_BYTES = 250_000_000
MOST_ROWS = 2_000_000

FORMATS = "CSV, TSV, JSON, xlsx, xls, Parquet, Stata, SAS and SPSS, each also zipped or gzipped"
Cell = str | float  # a spreadsheet's numbers need no parsing
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What text in another code page turns into when read as Windows-1252.
_GARBLED = re.compile(
    r"[^\x00-\x7f]{3}|[a-z][À-ÞŽŠŒŸ]|[A-Za-z][¡-¬¯±¶¸»-¿‚ƒ„…‰ˆ˜‹›³¹‡†•¢][A-Za-z]|[£¥¯¼¾ˆ˜ƒ‚][A-Za-zÀ-ÿ]|[ÃÂ][\x80-\xbf]"
)


@dataclass
class Grid:
    rows: list[tuple[int, list[Cell]]]
    delimiter: str = ""


def check_rows(count: int, name: str) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{name} has more than {MOST_ROWS:,} rows, which is the limit. Split it.")


def decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    head = raw[:4000]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Examples are utf-8, cp1252 and cp1250.") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise InputError(f"{name} is not valid {encoding or marked} at byte {error.start:,}.") from None
        text = _code_page(raw, name, notes)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{name} is not a text table. The formats are {FORMATS}.")
    return text


def _code_page(raw: bytes, name: str, notes: list[str]) -> str:
    """A file does not say which code page it uses. Take the Western one only where it reads sensibly."""
    text = raw.decode("cp1252", errors="replace")
    if "\x00" in text:
        return text
    odd = re.search("\ufffd", text) or _GARBLED.search(text)
    at = (odd or re.search(r"[^\x00-\x7f]", text)).start()  # type: ignore[union-attr]
    sample = (
        re.split(r"[,;\t\r\n\"]", text[max(at - 20, 0) : at])[-1] + re.split(r"[,;\t\r\n\"]", text[at : at + 20])[0]
    )
    if odd is None:
        notes.append(
            f"{name} is not UTF-8, and was read as Windows-1252 ('{sample}'). If that is wrong, give --encoding."
        )
        return text
    import charset_normalizer

    guesses = [match.encoding for match in charset_normalizer.from_bytes(raw[:200_000])][:3] or ["cp1250", "cp1251"]
    raise InputError(
        f"{name} is not UTF-8, and as Windows-1252 line {len(text[: at + 1].splitlines())} reads '{sample}'. "
        f"Name its encoding with --encoding (perhaps {listing(guesses, quote=False)}), or save it as UTF-8."
    )


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows this delimiter cuts into the same number of cells, if more than one."""
    try:
        rows = islice(
            csv.reader(io.StringIO(text[:200_000], newline=""), delimiter=delimiter, skipinitialspace=True), 300
        )
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0
    return max(widths.values(), default=0)


def _holds_rows(cell: str, delimiter: str, earlier: list[tuple[int, list[Cell]]]) -> bool:
    """Whether a cell's later lines look like rows of the table."""
    cuts = len(earlier[-1][1]) - 1 if earlier else 0
    return cuts > 0 and any(line.count(delimiter) >= max(cuts, 2) for line in cell.splitlines()[1:])


def text_grid(text: str, name: str) -> Grid:
    check_rows(max(text.count("\n"), text.count("\r")) - 1, name)
    declared = re.match(r"\"?sep=(.)\"?(?=[\r\n])", text)
    if declared:
        delimiter, text = declared[1], text[declared.end() :]
    else:
        scores = {delimiter: _regularity(text, delimiter) for delimiter in "\t;|,"}
        # Decimal commas cut a semicolon file evenly too, so commas must win clearly.
        delimiter = max(scores, key=lambda d: scores[d] * (0.8 if d == "," else 1) + 0.1 * (d == ","))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[Cell]]] = []
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(_holds_rows(cell, delimiter, rows) for cell in row):
                raise csv.Error("a quotation mark is not closed, so the next rows would vanish into one cell")
            rows.append((line, list[Cell](row)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {error}.") from None
    return Grid(rows, delimiter)


class Percent(float):
    """A number that its spreadsheet shows with a percent sign."""
