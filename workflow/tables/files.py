"""From a file of any format to its cells."""

import gzip
import re
import tempfile
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..models.common.columns import FILE_ROW, Origin, with_named_index
from ..models.common.errors import InputError, choose, listing, nearest
from . import boundaries, typed_files
from .grids import MOST_BYTES, decode, text_grid
from .layout import find_table
from .parsing import Parsing
from .workbooks import xls_grid, xlsx_grid

_SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"PAR1": "Parquet",
    b"\xd0\xcf\x11\xe0": "xls",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_SUFFIXES = {
    ".parquet": "Parquet",
    ".dta": "Stata",
    ".sav": "SPSS",
    ".sas7bdat": "SAS",
    ".xpt": "SAS",
    ".gal": "gal",
    **dict.fromkeys(boundaries.SUFFIXES, "boundary"),
    ".json": "JSON",
    ".jsonl": "JSON",
}
_OPTIONS = {
    "text": ["encoding", "header_row"],
    "gal": ["encoding"],
    "JSON": ["encoding"],
    "xlsx": ["sheet", "header_row"],
    "xls": ["sheet", "header_row"],
    "SAS": ["encoding"],
}
_JSON_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*[\[{]|\{\s*")')
_ASIDES = re.compile(r"(?i)metadata|notes|read_?me|dictionary|licen[cs]e|^__MACOSX|(^|/)\.|\.(pdf|docx?|html?|xml|md)$")
_DATA_LINE = re.compile(rb"[,;|\t].*[0-9]")
_MOST_OTHER_LINES = 1000  # of titles, notes and repeated headers


@dataclass(frozen=True)
class ReadOptions:
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header_row: int | None = None


def file_kind(path: Path) -> str:
    if path.suffix.lower() in (".ods", ".xlsb"):
        raise InputError(f"{path.name} is a kind of workbook that composae cannot read. Save it as xlsx or CSV.")
    with path.open("rb") as stream:
        head = stream.read(200)
    kind = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    if kind == "zip":
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if any(name.lower().endswith(".shp") for name in archive.namelist()):
                return "boundary"
            return "xlsx" if "[Content_Types].xml" in archive.namelist() else "zip"
        return "zip" if path.suffix.lower() == ".zip" else "xlsx"
    if _JSON_START.match(head) and b'"FeatureCollection"' in head:
        return "boundary"
    return kind or _SUFFIXES.get(path.suffix.lower()) or ("JSON" if _JSON_START.match(head) else "text")


def read_cells(path: Path, options: ReadOptions, origin: Origin, packed: bool = False) -> pd.DataFrame:
    """The cells, and in `origin` what is known of them. `packed` says that the file came out of an archive."""
    if not path.is_file():
        others = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file '{path}'.{nearest(path.name, set(others) - {path.name})}")
    if path.stat().st_size > MOST_BYTES:
        size = f"{'unpacks to more' if packed else 'is larger'} than {MOST_BYTES // 10**6} MB"
        raise InputError(f"{origin} {size}, which is the limit. Keep only the columns needed.")
    kind = file_kind(path)
    if kind in ("zip", "gzip"):
        if packed:
            raise InputError(f"{origin} holds another archive. Unpack it first.")
        with tempfile.TemporaryDirectory() as folder:
            inner, options = _unpacked(path, kind, options, Path(folder), origin.notes)
            return read_cells(inner, options, origin, packed=True)
    for option in ("sheet", "encoding", "header_row"):
        if getattr(options, option) is not None and option not in _OPTIONS.get(kind, []):
            raise InputError(f"--{option.replace('_', '-')} does not apply to {path.name}, which is a {kind} file.")
    try:
        return _read(path, kind, options, origin)
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        if kind == "text":
            raise
        cause = "damaged or protected" if kind == "xls" else "damaged"
        raise InputError(f"{path.name} cannot be read as a {kind} file; it may be {cause} ({error}).") from None


def _read(path: Path, kind: str, options: ReadOptions, origin: Origin) -> pd.DataFrame:
    name, notes = path.name, origin.notes
    text = decode(path.read_bytes(), name, options.encoding, notes) if kind in ("text", "gal", "JSON") else ""
    if kind in ("text", "xlsx", "xls"):
        grid = (
            text_grid(text, name)
            if kind == "text"
            else (xlsx_grid if kind == "xlsx" else xls_grid)(path, options.sheet, notes)
        )
        origin.parsing = Parsing(options.decimal, grid.delimiter, typed=False)
        return find_table(grid, options.header_row, origin)
    origin.parsing = Parsing(options.decimal, typed=kind != "JSON")
    readers: dict[str, Any] = {
        "gal": lambda: typed_files.gal_pairs(text, name),
        "boundary": lambda: boundaries.touching_pairs(boundaries.read_boundaries(path)),
        "JSON": lambda: typed_files.json_table(text, name),
        "Parquet": lambda: with_named_index(typed_files.read_parquet(path)),
        "SAS": lambda: typed_files.read_sas(path, options.encoding, notes),
    }
    table = readers[kind]() if kind in readers else typed_files.read_labelled(path, kind, notes)
    return table if kind == "gal" else table.set_axis(pd.RangeIndex(1, len(table) + 1, name=FILE_ROW))


def _unpacked(path: Path, kind: str, options: ReadOptions, folder: Path, notes: list[str]) -> tuple[Path, ReadOptions]:
    """The archive's table as a file in `folder`, cut off just past the size limit, and the options left for it."""
    try:
        if kind == "gzip":
            with gzip.open(path) as stream:
                name, content = path.stem, stream.read(MOST_BYTES + 1)
        else:
            with zipfile.ZipFile(path) as archive:
                members = [own.filename for own in archive.infolist() if not own.is_dir()]
                tables = [own for own in members if not _ASIDES.search(own)] or members
                if options.sheet in members or (options.sheet and len(tables) > 1):
                    choose(options.sheet, members, "file in the archive")
                    tables, options = [options.sheet], replace(options, sheet=None)
                if len(tables) != 1:
                    raise InputError(f"{path.name} holds {listing(tables, 20) or 'nothing'}. Choose one with --sheet.")
                if len(members) > 1:
                    notes.append(f"{path.name}: read '{tables[0]}'. --sheet chooses another of its files.")
                with archive.open(tables[0]) as member:
                    name, content = tables[0], member.read(MOST_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path.name} cannot be unpacked; it may be damaged or protected ({error}).") from None
    inner = folder / (re.sub(r"[^\w. -]", "_", re.split(r"[/\\]", name)[-1])[-100:].strip(". ") or "table")
    inner.write_bytes(content)
    return inner, options


def least_rows(source: Any) -> int:
    """A lower bound on a table's rows, found without parsing it. Zero where there is no quick way to one."""
    if not isinstance(source, str | Path):
        return len(source) if hasattr(source, "__len__") else 0
    path = Path(source)
    if not path.is_file() or path.stat().st_size > MOST_BYTES:
        return 0
    if (kind := file_kind(path)) == "text":
        with path.open("rb") as stream:
            lines = sum(1 for line in stream if _DATA_LINE.search(line) and line.count(b'"') % 2 == 0)
        return max(lines - _MOST_OTHER_LINES, 0)
    if kind == "Parquet":
        import pyarrow.parquet

        with suppress(OSError, ValueError):  # reading the file will name the damage
            return int(pyarrow.parquet.read_metadata(path).num_rows)
    return 0
