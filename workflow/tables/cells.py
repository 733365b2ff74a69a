"""Turn columns of cells into numbers where they hold numbers, and never guess at an ambiguous one."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import Origin, as_text
from ..models.common.errors import listing
from .grids import Percent

MISSING = frozenset(
    ["", *"na n/a n.a. #n/a <na> nan null none . .. ... … - -- – — (x) (na) (d) (s) n ** *** *****".split()]  # noqa: SIM905
)
SENTINELS = [-999999999, -888888888, -666666666, -555555555, -333333333, -222222222]
FORMULA = re.compile(r"'*[=+\-@\t\r]")

_AFFIXES = re.compile(r"(?:±|\+/-|\+-)? ?([+-]?) ?[$€£]? ?([+-]?)([0-9.,'’ ]*[0-9.](?:[eE][+-]?[0-9]+)?) ?(%|[$€£])?")
_STYLES = {
    ".": re.compile(
        r"(?:[0-9]+|[1-9][0-9]{0,2}(?:[,'’ "
        r"][0-9]{3})+|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}|(?=\.[0-9]))(?:\.[0-9]*)?(?:[eE].+)?"
    ),
    ",": re.compile(r"(?:[0-9]+|[1-9][0-9]{0,2}(?:[.'’ ][0-9]{3})+|(?=,[0-9]))(?:,[0-9]+)?(?:[eE].+)?"),
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_YEAR = re.compile(r"(?i)(?:FY ?)?([12][0-9]{3})(?:[.,]0)?")


def readings(cell: Any) -> tuple[float, float]:
    """A cell's value with a decimal point and with a decimal comma; NaN where it has none."""
    if not isinstance(cell, str):
        return float(cell), float(cell)
    found = _AFFIXES.fullmatch(cell.translate(_SIGNS))
    if not found or (found[1] and found[2]):
        return np.nan, np.nan
    point, comma = (
        float(found[1] + found[2] + re.sub(f"[^0-9eE+\\-{mark}]", "", found[3]).replace(",", "."))
        if style.fullmatch(found[3])
        else np.nan
        for mark, style in _STYLES.items()
    )
    return point, comma


def looks_numeric(cell: Any) -> bool:
    return not np.isnan(readings(cell)).all()


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula on opening a CSV file."""
    risky = FORMULA.match(text) and not re.fullmatch(r"'*[+-][0-9.]*", text)
    return "'" + text if risky else text


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and escape_formula(text[1:]) == text else text


@dataclass
class Column:
    """A column's distinct cells, read both ways."""

    codes: np.ndarray
    texts: np.ndarray
    values: np.ndarray  # (distinct, 2)
    missing: np.ndarray
    percent: np.ndarray

    @classmethod
    def of(cls, cells: pd.Series) -> "Column":
        codes, distinct = pd.factorize(cells.astype(object).where(cells.notna(), ""))
        distinct = [c if isinstance(c, str | int | float) else str(c) for c in distinct]
        texts = np.array([as_text(cell).strip() for cell in distinct], dtype=object)
        cleaned = [text if isinstance(cell, str) else cell for cell, text in zip(distinct, texts, strict=True)]
        return cls(
            codes,
            texts,
            np.array([readings(cell) for cell in cleaned]).reshape(-1, 2),
            np.array([text.casefold() in MISSING for text in texts], dtype=bool),
            np.array([isinstance(c, Percent) or str(c).endswith("%") for c in cleaned], dtype=bool),
        )

    @property
    def unreadable(self) -> np.ndarray:
        return np.isnan(self.values).all(axis=1) & ~self.missing

    def marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        if self.unreadable.any():
            return set()
        absent = np.isnan(self.values)
        return {mark for k, mark in enumerate(".,") if (absent[:, 1 - k] & ~absent[:, k]).any()}


def parse_columns(
    table: pd.DataFrame, origin: Origin, decimal: str | None, delimiter: str, typed: bool
) -> pd.DataFrame:
    """`typed` says that the file has types of its own, so that whole numbers stored as text are labels."""
    textual = [name for name in table.columns if table[name].dtype.kind == "O" and table[name].dtype.name != "category"]
    columns = {name: Column.of(table[name]) for name in textual}
    marks = set().union(*(column.marks() for column in columns.values()))
    parser = _Parser(table.index, origin, decimal, marks, delimiter, typed)
    parsed = {name: parser.parse(name, columns[name]) if name in columns else table[name] for name in table.columns}
    for name, cells in parsed.items():
        if cells.dtype.kind in "if" and (found := cells.isin(SENTINELS)).any():
            origin.notes.append(
                f"{parser.place(name, found)}: a Census Bureau code ({cells[found].iloc[0]:.0f}) is read as missing."
            )
            parsed[name] = cells.astype(float).mask(found)
    for what, names in parser.changes.items():
        origin.notes.append(f"{origin}, column {listing(names)}: {what}.")
    return pd.DataFrame(parsed, index=table.index)


class _Parser:
    def __init__(
        self, index: pd.Index, origin: Origin, decimal: str | None, marks: set[str], delimiter: str, typed: bool
    ) -> None:
        self.index, self.origin, self.decimal = index, origin, decimal
        self.marks, self.delimiter, self.typed = marks, delimiter, typed
        self.changes: dict[str, list[str]] = {}

    def place(self, name: str, bad: Any) -> str:
        return f"{self.origin}, column '{name}', row {listing(self.index[np.asarray(bad)], quote=False)}"

    def _as_text(self, name: str, column: Column, bad: Any = None, reason: str = "") -> pd.Series:
        if reason:
            self.origin.problems[name] = (
                f"{self.place(name, bad[column.codes])}: {listing(column.texts[bad], 3)} {reason}"
            )
        texts = [(unescape_formula(text) if self.delimiter else text) or None for text in column.texts]
        return pd.Series(np.array(texts, dtype=object)[column.codes], self.index, dtype=object)

    def _mark(self, column: Column) -> str | None:
        """The option, or else the evidence of the column, of the file, or of its delimiter."""
        for marks in ({self.decimal} - {None}, column.marks(), self.marks):
            if marks:
                return next(iter(marks)) if len(marks) == 1 else None
        commas = any("," in text for text in column.texts)
        return "." if self.delimiter == "," or (self.delimiter != ";" and not commas) else None

    def parse(self, name: str, column: Column) -> pd.Series:
        present = column.texts[~column.missing]
        if (
            len(present)
            and not column.missing.any()
            and all(_YEAR.fullmatch(text) for text in present)
            and not all(map(_WHOLE.fullmatch, present))
        ):
            self.changes.setdefault("read as whole years", []).append(name)
            years = np.array([int(_YEAR.sub(r"\1", text)) for text in column.texts])
            return pd.Series(years[column.codes], self.index)
        if column.unreadable.any():
            mostly = column.unreadable[column.codes].sum() <= (~column.missing)[column.codes].sum() / 2
            return self._as_text(name, column, column.unreadable, "is not a finite number." if mostly else "")
        whole = all(_WHOLE.fullmatch(text) for text in present)
        codes = any(_CODE.fullmatch(text) for text in present) and all(text.isdigit() for text in present)
        if codes or (
            self.typed
            and whole
            and len(present)
            and not np.isin(column.values, SENTINELS).any()
            and not column.missing.any()
        ):
            return self._as_text(name, column)

        mark, differs = self._mark(column), (column.values[:, 0] != column.values[:, 1]) & ~column.missing
        if mark is None and differs.any():
            reason = "can be read with a decimal point or a decimal comma. Say which with --decimal . or --decimal ,"
            return self._as_text(name, column, differs, reason)
        values = column.values[:, int(mark == ",")]
        if (wrong := np.isnan(values) & ~column.missing).any():
            return self._as_text(name, column, wrong, f"is not a number with the decimal mark '{mark}'.")
        if column.percent.any() and (bare := ~column.percent & ~column.missing & (values != 0)).any():
            return self._as_text(name, column, bare, "has no % sign where others do, so its unit is unclear.")
        self._record(name, column, mark == "," and differs.any())
        cells = pd.Series(values[column.codes], self.index)
        if whole and not column.missing.any():
            return cells.astype("int64")
        self.origin.typed[name] = pd.DataFrame({"value": cells, "text": self._as_text(name, column).fillna("")})
        return cells

    def _record(self, name: str, column: Column, commas: bool) -> None:
        marks = sorted(set(column.texts[column.missing]) - {""})
        joined = "".join(column.texts[~column.missing])
        changes = {
            "read with decimal commas": commas,
            "% signs dropped, so values stay in percent": column.percent.any(),
            "separators or signs (such as ± and $) dropped": re.search(
                "[±/$€£'’ \xa0\u202f" + ("." if commas else ",") + "]", joined
            ),
            f"{listing(marks)} read as missing": marks and not column.missing.all(),
        }
        for what in (what for what, made in changes.items() if made):
            self.changes.setdefault(what, []).append(name)
        if column.percent.any():
            self.origin.percent.add(name)
