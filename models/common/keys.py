"""Identify, order and join rows by their labels, never by position."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Array
from .columns import ADDED_ROW, FILE_ROW, as_text, header, labels, origin, refuse_rows, where, with_named_index
from .errors import InputError, choose, listing, names, note

SEPARATOR = ", "
_PART = re.compile(r'(?:"([^"]*, [^"]*)"|(.*?)), ', re.DOTALL)


def join_labels(parts: Iterable[Any]) -> str:
    """One text for a key of several columns. Parts that hold the separator are quoted."""
    texts = [as_text(part) for part in parts]
    if len(texts) == 1:
        return texts[0]
    return SEPARATOR.join(f'"{text}"' if SEPARATOR in text else text for text in texts)


def split_labels(joined: Iterable[str], parts: Sequence[str]) -> dict[str, Array]:
    """The inverse of `join_labels`, as a column for each part. A label with too few parts leaves the rest blank."""
    rows = [[quoted or plain for quoted, plain in _PART.findall(label + SEPARATOR)] for label in joined]
    rows = [row if len(row) <= len(parts) else [SEPARATOR.join(row)] for row in rows]
    return {name: np.array([[*row, *[""] * k][k] for row in rows], dtype=object) for k, name in enumerate(parts)}


def row_labels(table: pd.DataFrame, keys: Sequence[str]) -> pd.Index:
    if not keys:
        return pd.Index(["all"] * len(table), dtype=object)
    parts = [labels(table, key).tolist() for key in keys]
    return pd.Index([join_labels(row) for row in zip(*parts, strict=True)], dtype=object)


def unique_labels(table: pd.DataFrame, keys: Sequence[str]) -> pd.Index:
    index = row_labels(table, keys)
    repeated = index.duplicated(keep=False)
    if repeated.any():
        reason = f"duplicate key {listing(index[repeated].unique(), 4)}. Each may have one row only."
        refuse_rows(table, keys, repeated, reason + _what_differs(table[index == index[repeated][0]], keys))
    return index


def _what_differs(rows: pd.DataFrame, keys: Sequence[str]) -> str:
    """Advice for rows that share a key, from a column of labels that tells them apart."""
    own = rows.loc[:, ~rows.columns.duplicated()]
    telling = [name for name in own if own[name].dtype.kind in "Oi" and own[name].astype(str).nunique() > 1]
    if not (telling and keys):
        return " Remove the repeats."
    column = min(telling, key=lambda name: own[name].dtype.kind != "O")
    name, key = header(rows, column), f"{keys[0]}={header(rows, keys[0])},{header(rows, column)}"
    return (
        f" These rows differ in '{name}'. Keep one kind with --where {shlex.quote(f'{name}={own[column].iloc[0]}')}, "
        f"or make it part of the key with --col {shlex.quote(key)}."
    )


def check_spelling(table: pd.DataFrame, column: str) -> None:
    """Refuse labels that look the same and are not. Point out those that differ only in case."""
    cells = labels(table, column)
    looks: dict[str, str] = {}
    cases: dict[str, str] = {}
    for label in cells.unique() if cells.dtype.kind == "O" else ():
        look = " ".join(unicodedata.normalize("NFC", label).replace("\u200b", "").split())
        if (other := looks.setdefault(look, label)) != label:
            reason = f"{label!a} and {other!a} look alike, but differ in their spaces or accents' codes. Retype one."
            refuse_rows(table, column, cells == label, reason)
        if (other := cases.setdefault(look.casefold(), label)) != label:
            note(f"{where(table, column)}: '{other}' and '{label}' differ only in case, and are kept apart.")


def natural(label: str) -> tuple[list[Any], str]:
    """A sort key under which 'ward 2' comes before 'ward 10'."""
    return [int(p) if i % 2 else p.casefold() for i, p in enumerate(re.split(r"([0-9]{1,30})", label))], label


def natural_order(index: Sequence[str]) -> Array:
    sort_keys = [natural(label) for label in index]
    return np.array(sorted(range(len(sort_keys)), key=sort_keys.__getitem__), dtype=int)


def levels(table: pd.DataFrame, keys: Sequence[str]) -> tuple[Array, pd.Index]:
    """Each row's level, and the sorted levels."""
    index = row_labels(table, keys)
    found = index.unique()
    found = found[natural_order(found.tolist())]
    return found.get_indexer(index), found


def _skeleton(label: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", label.casefold()) if c.isalnum() or c == ",")
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", plain)


def near_matches(ours: Iterable[str], theirs: Iterable[str]) -> str:
    """A sentence on labels that differ only in case, accents, punctuation or leading zeros."""
    by_skeleton = {_skeleton(label): label for label in theirs}
    pairs = [f"'{a}' and '{by_skeleton[_skeleton(a)]}'" for a in ours if _skeleton(a) in by_skeleton]
    return f" Near matches: {listing(pairs, 5, quote=False)}." if pairs else ""


def mismatch(ours: pd.Index, theirs: pd.Index, our_name: str, their_name: str) -> InputError:
    only_ours, only_theirs = ours.difference(theirs), theirs.difference(ours)
    message = f"Labels do not match. In {our_name} but not in {their_name}: {listing(only_ours)}."
    if len(only_theirs):
        message += f" In {their_name} but not in {our_name}: {listing(only_theirs)}."
    return InputError(message + near_matches(only_ours, theirs))


def match(ours: pd.Index, theirs: pd.Index, our_name: str, their_name: str) -> Array:
    """The position in `theirs` of each of `ours`."""
    positions = theirs.get_indexer(ours)
    if (positions < 0).any():
        raise mismatch(ours, theirs, our_name, their_name)
    return positions


def matrix_by_label(frame: Any, rows: pd.Index, columns: pd.Index, what: str, our_name: str) -> Array:
    """A block of a matrix whose labels are in its header, and in its index or first column."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{what} must be a DataFrame with labelled rows and columns, to match by label.")
    if origin(frame) != "the table":
        what = f"{what} in {origin(frame)}"
    head = _axis_labels(frame.columns)
    if frame.index.name == FILE_ROW or (frame.shape[1] == len(frame) + 1 and head[0] not in columns):
        side, frame, head = row_labels(frame, [frame.columns[0]]), frame.iloc[:, 1:], head[1:]
    else:
        side = _axis_labels(frame.index)
    if side.has_duplicates or head.has_duplicates:
        raise InputError(f"{what} repeats a label.")
    block = frame.iloc[match(rows, side, our_name, what), match(columns, head, our_name, what)]
    values = block.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(values).all():
        bad = rows[~np.isfinite(values).all(axis=1)]
        raise InputError(f"{what} has missing or non-numeric entries in the rows of {listing(bad)}.")
    return values


def _axis_labels(axis: pd.Index) -> pd.Index:
    return pd.Index([join_labels(x if isinstance(x, tuple) else [x]) for x in axis], dtype=object)


def add_domains(
    table: pd.DataFrame, keys: str | Sequence[str], *, blank: Sequence[str] | None = None, **new: Iterable[Any]
) -> pd.DataFrame:
    """Add rows to predict for new labels of key columns, crossed with the labels of the other keys.

    `add_domains(rates, ["state", "year"], year=[2025])` gives every state a row for 2025, whose other
    cells are blank. If `blank` names the measurements, any other column that never varies within a
    state, such as its region, is carried over.
    """
    keys, source, table = names(keys), table.attrs, with_named_index(table)
    table = table.assign(**{key: labels(table, key) for key in keys})
    for key, wanted in new.items():
        choose(key, keys, "key column")
        others = [other for other in keys if other != key]
        if table[key].dtype.kind == "i":  # the reader takes FY2024 as 2024
            wanted = [re.sub(r"(?i)^FY ?(?=[0-9]{4}$)", "", own) if isinstance(own, str) else own for own in wanted]
        added = pd.DataFrame({key: list(dict.fromkeys(wanted))}, dtype=object)
        if added.empty:
            continue
        if others:
            steady = [] if blank is None else (table.groupby(others).nunique(dropna=False) == 1).all()
            carried = [name for name, same in dict(steady).items() if same and name not in (key, *(blank or ()))]
            added = added.merge(table[others + carried].drop_duplicates(others), how="cross")
        added = added[~row_labels(added, keys).isin(row_labels(table, keys))]
        added.index = [ADDED_ROW] * len(added)
        whole = table[key].dtype.kind == "i" and all(_is_whole(label) for label in added[key])
        table = pd.concat([table, added])
        table[key] = table[key].astype("int64") if whole else table[key].map(as_text).astype(object)
    table.attrs = source
    return table


def _is_whole(label: Any) -> bool:
    return re.fullmatch(r"0|-?[1-9][0-9]{0,17}", as_text(label)) is not None
