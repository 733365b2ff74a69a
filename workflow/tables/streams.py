"""A population too large to hold. Its first rows are read as any table is, and the whole a chunk at a time."""

import gzip
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import FILE_ROW, Origin, coded_labels, header, origin
from ..models.common.errors import InputError, listing
from ..models.common.keys import join_labels
from ..models.common.records import combined_codes
from .files import ReadOptions, file_kind
from .marks import MISSING
from .reader import from_polars, load_table
from .roles import find_column
from .rows import Condition, several, with_own_origin

_HEAD_ROWS = 2000
_LARGE_ROWS, _LARGE_BYTES = 100_000, 5_000_000  # beyond these, reading every cell with care takes seconds
_CHUNK_ROWS, _CHUNK_BYTES = 1_000_000, 1 << 24
_PLAIN = "A large population needs plain numbers under one header row, in UTF-8 unless --encoding is given."


@dataclass
class Stream:
    """`head` is the first rows as they were read, whose columns are the source's."""

    source: Any
    head: pd.DataFrame
    options: ReadOptions
    where: Sequence[Condition] = ()
    drop: Sequence[str] = ()
    missing: Sequence[str] = ()

    def __str__(self) -> str:
        """Changes when the data do."""
        if isinstance(self.source, Path):
            return f"{self.source.stat().st_size} {self.source.stat().st_mtime_ns}"
        return str(pd.util.hash_pandas_object(self.source).sum())

    def chunks(self, table: pd.DataFrame, labels: Sequence[str], amounts: Sequence[str]) -> Iterator[pd.DataFrame]:
        """These columns of the whole source, under their roles in `table`. The first of `labels` is the area."""
        found = origin(table).copy()
        found.typed, found.problems, found.stream = {}, {}, None
        sources = {name: found.parts.get(name) or [header(table, name)] for name in (*labels, *amounts)}
        for column in (column for own in sources.values() for column in own):
            same = column in self.head and column in table and table[column].equals(self.head[column])
            if not (same and len(table) == len(self.head)):
                raise InputError(
                    f"{found} is read in chunks, so a model file cannot change its rows or its column '{column}'. "
                    "Use the formula or --where, or change the file."
                )
        tests = [(own, str(find_column(self.head, own.column))) for own in self.where]
        numeric = {sources[name][0] for name in amounts}
        wanted = [*(column for own in sources.values() for column in own), *(column for _, column in tests)]
        start = int(self.head.index[0]) if self.head.index.name == FILE_ROW else 0
        for raw in self._raw(list(dict.fromkeys(wanted)), numeric):
            raw.index, start = pd.RangeIndex(start, start + len(raw), name=FILE_ROW), start + len(raw)
            chunk = pd.DataFrame({name: self._column(raw, own) for name, own in sources.items()}, copy=False)
            kept = [_is_among(raw, column, own.values) == own.keep for own, column in tests]
            kept += [~_is_among(chunk, labels[0], self.drop)] if self.drop else []
            chunk = chunk[np.all(kept, axis=0)] if kept else chunk
            chunk.attrs = {"composae": found}
            yield chunk

    def _column(self, raw: pd.DataFrame, parts: list[str]) -> pd.Series:
        if len(parts) == 1:
            return raw[parts[0]].mask(_is_among(raw, parts[0], self.missing)) if self.missing else raw[parts[0]]
        coded = [coded_labels(raw, part) for part in parts]
        codes = combined_codes([own for own, _ in coded])
        first = np.unique(codes, return_index=True)[1]
        joined = [
            join_labels(found[own[k]] for own, found in coded) if min(own[k] for own, _ in coded) >= 0 else None
            for k in first
        ]
        return pd.Series(pd.Categorical(joined)[codes], raw.index)

    def _raw(self, columns: list[str], numeric: set[str]) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet

        places = [self.head.columns.get_loc(name) for name in columns]
        if isinstance(self.source, pd.DataFrame):
            for start in range(0, len(self.source), _CHUNK_ROWS):
                yield self.source.iloc[start : start + _CHUNK_ROWS, places].set_axis(columns, axis=1)
            return
        try:
            if file_kind(self.source) == "Parquet":
                batches = pyarrow.parquet.ParquetFile(self.source).iter_batches(_CHUNK_ROWS, columns=columns)
            else:
                batches = self._text_batches(columns, numeric)
            yield from (batch.to_pandas(ignore_metadata=True, strings_to_categorical=True) for batch in batches)
        except (pyarrow.ArrowException, UnicodeError, OSError) as error:
            raise InputError(f"{self.source.name} cannot be read in chunks: {self._named(error)} {_PLAIN}") from None

    def _text_batches(self, columns: list[str], numeric: set[str]) -> Any:
        import pyarrow
        from pyarrow import csv

        parsing, text = origin(self.head).parsing, pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
        reading = csv.ReadOptions(
            block_size=_CHUNK_BYTES,
            use_threads=False,
            column_names=list(self.head.columns),
            skip_rows=int(self.head.index[0]) - 1,
            encoding=self.options.encoding or "utf8",
        )
        marks = {spelled for mark in (*MISSING, *self.missing) for spelled in (mark, mark.upper(), mark.title())}
        converting = csv.ConvertOptions(
            column_types={name: pyarrow.float64() if name in numeric else text for name in columns},
            include_columns=columns,
            null_values=sorted(marks),
            decimal_point=self.options.decimal or ("," if parsing.marks == {","} else "."),
        )
        stream = pyarrow.input_stream(self.source, "gzip" if file_kind(self.source) == "gzip" else None)
        return csv.open_csv(stream, reading, csv.ParseOptions(delimiter=parsing.delimiter or ","), converting)

    def _named(self, error: Exception) -> str:
        return re.sub(
            r"CSV column #(\d+)", lambda own: f"column {listing([self.head.columns[int(own[1])]])}", f"{error}."
        )


def _is_among(table: pd.DataFrame, column: str, values: Sequence[str]) -> np.ndarray:
    if table[column].dtype.kind == "f":
        return table[column].isin(pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")).to_numpy()
    codes, found = coded_labels(table, column)
    wanted = [str(value).casefold() for value in values]
    return np.append(found.str.casefold().isin(wanted), "" in wanted)[codes]


def load_population(source: Any, options: ReadOptions | None = None) -> pd.DataFrame:
    """As `load_table`. A large one is only its first rows, with a `Stream` in its origin."""
    options = options or ReadOptions()
    source = from_polars(source)
    if isinstance(source, pd.DataFrame) and len(source) > _LARGE_ROWS and not origin(source).parsing:
        source = source.reset_index(drop=not any(source.index.names))
        head = load_table(source.head(_HEAD_ROWS), options)
    elif isinstance(source, str | os.PathLike) and (found := _head_of_file(Path(source), options)) is not None:
        source, head = Path(source), found
    else:
        return load_table(source, options)
    origin(head).stream = Stream(source, with_own_origin(head), options)
    return head


def _head_of_file(path: Path, options: ReadOptions) -> pd.DataFrame | None:
    """None for a file that is small, or that cannot be read in chunks."""
    import pyarrow.parquet

    kind = file_kind(path) if path.is_file() else None
    try:
        with tempfile.TemporaryDirectory() as folder:
            head = Path(folder) / path.name.removesuffix(".gz")
            if kind == "Parquet" and (file := pyarrow.parquet.ParquetFile(path)).metadata.num_rows > _LARGE_ROWS:
                pyarrow.parquet.write_table(pyarrow.table(next(file.iter_batches(_HEAD_ROWS))), head)
            elif kind in ("text", "gzip") and path.stat().st_size * (1 + 3 * (kind == "gzip")) > _LARGE_BYTES:
                with gzip.open(path) if kind == "gzip" else path.open("rb") as stream:
                    head.write_bytes(content := b"".join(islice(stream, _HEAD_ROWS)))
                if b"\0" in content or file_kind(head) != "text":  # UTF-16, or something packed
                    return None
            else:
                return None
            return load_table(head, options)
    except (pyarrow.ArrowException, OSError, EOFError):  # reading it whole will name the damage
        return None


def narrowed(
    table: pd.DataFrame, where: Sequence[Condition], drop: Sequence[str] = (), missing: Any = ()
) -> pd.DataFrame:
    """The same first rows, whose stream leaves out more. Conditions on columns that it lacks are ignored."""
    table = with_own_origin(table)
    found: Origin = origin(table)
    stream, own = found.stream, [condition for condition in where if find_column(table, condition.column)]
    marks = [str(mark) for mark in several(missing)]
    found.stream = replace(
        stream, where=[*stream.where, *own], drop=[*stream.drop, *drop], missing=[*stream.missing, *marks]
    )
    if "none" in marks:
        found.parsing = replace(found.parsing, missing=("none",))
    return table
