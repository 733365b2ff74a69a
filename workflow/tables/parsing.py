"""Turn columns of cells into numbers where they hold numbers, and never guess at an ambiguous one."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import CONTROLLED, Origin, as_text, way_on
from ..models.common.errors import listing
from .cells import Column, is_bracketed, readings, unescape_formula
from .marks import CENSUS_CODES, CONTROLLED_CODE, CONTROLLED_MARK, FLAG, SPREADSHEET_ERROR

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_YEAR = re.compile(r"(?i)(?:FY ?)?([12][0-9]{3})(?:[.,]0)?")
_ANNOTATED_YEAR = re.compile(r"([12][0-9]{3})(?: ?(?:\([^()]+\)|\[[a-z]+\]|[*†‡]+))?")
_SPREADSHEET_ADVICE = "is a formula that failed or was never calculated. Mend or save it in a spreadsheet program. "


@dataclass(frozen=True)
class Parsing:
    """`typed` says that the file has types of its own, so that whole numbers stored as text are labels."""

    decimal: str | None = None
    delimiter: str = ""
    typed: bool = True
    missing: tuple[str, ...] = ()  # the user's further marks, in lower case
    marks: frozenset[str] = frozenset()  # the decimal marks that the file was seen to use

    @property
    def trusts_numbers(self) -> bool:
        """Whether a number that looks like a code is to be taken as it stands."""
        return "none" in self.missing


def parse_columns(table: pd.DataFrame, origin: Origin, again: bool = False) -> pd.DataFrame:
    """By `origin.parsing`. Parsing `again` reads the columns that were left as text, and applies the user's marks."""
    textual = [name for name in table.columns if table[name].dtype.kind == "O" and table[name].dtype.name != "category"]
    # In a file with types, a column of whole numbers that was text with no fault is one of labels.
    textual = [name for name in textual if not (again and origin.parsing.typed) or name in origin.problems]
    columns = {name: Column.of(table[name], origin.parsing.missing) for name in textual}
    marks = origin.parsing.marks.union(*(column.marks() for column in columns.values()))
    origin.parsing = replace(origin.parsing, marks=marks)
    origin.problems = {name: own for name, own in origin.problems.items() if name not in columns}
    parser, parsed = _Parser(table.index, origin, again), {}
    for name in table.columns:
        cells = parser.parse(name, columns[name]) if name in columns else table[name]
        controlled = np.zeros(len(table), dtype=bool)
        if cells.dtype.kind in "if":
            if name in columns:
                controlled = (columns[name].texts == CONTROLLED_MARK)[columns[name].codes]
            cells, controlled = parser.without_codes(name, cells, controlled)
        parsed[name] = cells
        if controlled.any():
            parsed[name + CONTROLLED] = pd.Series(controlled, table.index)
    for what, names in parser.changes.items():
        origin.notes.append(f"{origin}, column {listing(names)}: {what}.")
    return pd.DataFrame(parsed, index=table.index)


class _Parser:
    def __init__(self, index: pd.Index, origin: Origin, again: bool) -> None:
        self.index, self.origin, self.again = index, origin, again
        self.settings: Parsing = origin.parsing
        self.changes: dict[str, list[str]] = {}

    def place(self, name: str, bad: Any) -> str:
        return f"{self.origin}, column '{name}', row {listing(self.index[np.asarray(bad)], quote=False)}"

    def without_codes(self, name: str, cells: pd.Series, controlled: np.ndarray) -> tuple[pd.Series, np.ndarray]:
        """The numbers without the Census Bureau's codes and the user's, and which are controlled."""
        values = cells.to_numpy(float, na_value=np.nan)
        census = _is_among(values, CENSUS_CODES)
        controlled = controlled | _is_among(values, [CONTROLLED_CODE])
        if (others := census & ~controlled).any():
            self.origin.notes.append(
                f"{self.place(name, others)}: a Census Bureau code ({values[others][0]:.0f}) is read as missing."
            )
        if controlled.any():
            self.origin.notes.append(
                f"{self.place(name, controlled)}: the Census Bureau's mark of a controlled estimate, which is exact."
            )
        own = _is_among(values, [float(mark) if mark == "inf" else readings(mark)[0] for mark in self.settings.missing])
        if own.any():
            self.origin.notes.append(f"{self.place(name, own)}: {as_text(values[own][0])} is read as missing.")
            if name not in self.origin.typed:
                self.origin.typed[name] = pd.DataFrame(
                    {"value": cells, "text": cells.map(as_text, na_action="ignore").fillna("")}
                )
            typed = self.origin.typed[name]
            self.origin.typed[name] = typed.assign(value=typed["value"].mask(typed.index.isin(self.index[own])))
        return cells.astype(float).mask(census | own) if (census | own).any() else cells, controlled

    def _as_text(self, name: str, column: Column, bad: Any = None, reason: str = "") -> pd.Series:
        if reason:
            self.origin.problems[name] = (
                f"{self.place(name, bad[column.codes])}: {listing(column.texts[bad], 3)} {reason}"
            )
        escaped = self.settings.delimiter and not self.again
        texts = [(unescape_formula(text) if escaped else text) or None for text in column.texts]
        # A workbook's percentages keep their sign, in case the column is read again.
        texts = [
            f"{text}%" if own and "%" not in str(text) else text
            for text, own in zip(texts, column.percent, strict=True)
        ]
        return pd.Series(np.array(texts, dtype=object)[column.codes], self.index, dtype=object)

    def _mark(self, column: Column) -> str | None:
        """The option, or else the evidence of the column, of the file, or of its delimiter."""
        for marks in ({self.settings.decimal} - {None}, column.marks(), self.settings.marks):
            if marks:
                return next(iter(marks)) if len(marks) == 1 else None
        commas, delimiter = any("," in text for text in column.texts), self.settings.delimiter
        return "." if delimiter == "," or (delimiter != ";" and not commas) else None

    def _years(self, name: str, column: Column) -> pd.Series | None:
        """Where years are spelled in another way than 2024, or one year in two ways."""
        if column.missing.any() or all(map(_WHOLE.fullmatch, column.texts)):
            return None
        for rule in (_YEAR, _ANNOTATED_YEAR):
            if all(map(rule.fullmatch, column.texts)):
                years = np.array([int(rule.sub(r"\1", text)) for text in column.texts])
                if rule is _YEAR or len(set(years)) < len(years):
                    self.changes.setdefault("read as whole years", []).append(name)
                    return pd.Series(years[column.codes], self.index)
        return None

    def _with_words(self, name: str, column: Column) -> pd.Series:
        """A column of numbers with some words stays text, and is refused wherever a number is needed."""
        words, numeric = column.unreadable, ~column.unreadable & ~column.missing
        if errors := [text for text in column.texts[words] if SPREADSHEET_ERROR.fullmatch(text)]:
            return self._as_text(name, column, np.isin(column.texts, errors), _SPREADSHEET_ADVICE + way_on(errors))
        mostly = words[column.codes].sum() <= numeric[column.codes].sum()
        measured = numeric.sum() > max(words.sum(), 2) or (
            numeric.sum() > 1 and (np.nanmin(column.values[numeric], axis=1) % 1).any()
        )
        reason = f"is not a finite number. {way_on(column.texts[words])} For categories, write C(COLUMN) in a formula."
        return self._as_text(name, column, words, reason if mostly or measured else "")

    def _are_labels(self, column: Column, whole: bool) -> bool:
        present = column.texts[~column.missing]
        if any(_CODE.fullmatch(text) for text in present) and all(text.isdigit() for text in present):
            return True
        stored_as_text = self.settings.typed and whole and len(present) > 0 and not column.missing.any()
        return stored_as_text and not (self.again or np.isin(column.values, CENSUS_CODES).any())

    def parse(self, name: str, column: Column) -> pd.Series:
        if len(column.texts) and (years := self._years(name, column)) is not None:
            return years
        if column.unreadable.any():
            return self._with_words(name, column)
        whole = all(_WHOLE.fullmatch(text) for text in column.texts[~column.missing])
        if self._are_labels(column, whole):
            return self._as_text(name, column)
        mark, differs = self._mark(column), (column.values[:, 0] != column.values[:, 1]) & ~column.missing
        if mark is None and differs.any():
            reason = "can be read with a decimal point or a decimal comma. Say which with --decimal . or --decimal ,"
            return self._as_text(name, column, differs, reason)
        values = column.values[:, int(mark == ",")]
        if (wrong := np.isnan(values) & ~column.missing).any():
            reason = (
                f"is not a number with the decimal mark '{mark}'. Retype it, or give the right mark with --decimal."
            )
            return self._as_text(name, column, wrong, reason)
        coded = _is_among(values, CENSUS_CODES)
        if column.percent.any() and (bare := ~column.percent & ~column.missing & ~coded & (values != 0)).any():
            return self._as_text(
                name,
                column,
                bare,
                f"has no % sign where others do, so its unit is unclear. {way_on(column.texts[bare])}",
            )
        self._record(name, column, mark == "," and differs.any())
        cells = pd.Series(values[column.codes], self.index)
        if whole and not column.missing.any():
            return cells.astype("int64")
        self.origin.typed[name] = pd.DataFrame({"value": cells, "text": self._as_text(name, column).fillna("")})
        return cells

    def _record(self, name: str, column: Column, commas: bool) -> None:
        marks = sorted(set(column.texts[column.missing]) - {"", CONTROLLED_MARK})
        present = column.texts[~column.missing]
        joined, bracketed = "".join(present), [is_bracketed(text) for text in present]
        changes = {
            "read with decimal commas": commas,
            "% signs dropped, so values stay in percent": column.percent.any(),
            "separators or signs (such as ± and $) dropped": re.search(
                "[±/$€£'’ \xa0\u202f" + ("." if commas else ",") + "]",
                "".join(column.texts[~column.missing & ~column.flagged]),
            ),
            "numbers in brackets are negative, unless all are and they give an uncertainty": any(bracketed),
            f"{listing(marks)} read as missing": marks and not column.missing.all(),
        }
        for what in (what for what, made in changes.items() if made):
            self.changes.setdefault(what, []).append(name)
        if column.flagged.any():
            flags = sorted({found[0].strip() for found in map(FLAG.search, column.texts[column.flagged]) if found})
            self.origin.notes.append(
                f"{self.place(name, column.flagged[column.codes])}: the flag {listing(flags)} is dropped, and the "
                "number is used."
            )
        for kept, found in (
            (self.origin.percent, column.percent.any()),
            (self.origin.plus_minus, re.search(r"±|\+/?-", joined)),
            (self.origin.bracketed, bracketed and all(bracketed)),
        ):
            kept.update([name] if found else [])


def _is_among(values: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    """A large code may have been rounded to single precision."""
    found = np.zeros(len(values), dtype=bool)
    for code in codes:
        found |= values == code
        if 1e8 < abs(code) < np.inf:
            found |= (values == np.float32(code).item()) | (values == float(str(np.float32(code))))
    return found
