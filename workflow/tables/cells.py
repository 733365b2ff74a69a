"""What a cell holds: a number in some convention, a mark for none, or text."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import as_text
from .grids import Percent
from .marks import FLAG, MISSING, SUPPRESSION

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
_BRACKETED = re.compile(r"\(([^()]+)\)(%?)")
_FOOTNOTE = re.compile(r"\([0-9]\)")  # as likely a footnote's number as a negative one
_LONGEST_NUMBER = 400  # characters; the largest float has 309 digits


def readings(cell: Any) -> tuple[float, float]:
    """A cell's value with a decimal point and with a decimal comma; NaN where it has none."""
    if not isinstance(cell, str):
        return float(cell), float(cell)
    if len(cell) > _LONGEST_NUMBER:
        return np.nan, np.nan
    text = cell.translate(_SIGNS)
    if is_bracketed(text):
        text = "-" + _BRACKETED.sub(r"\1\2", text)
    found = _AFFIXES.fullmatch(text) or _AFFIXES.fullmatch(FLAG.sub("", text))
    if not found or (found[1] and found[2]):
        return np.nan, np.nan
    point, comma = (
        float(found[1] + found[2] + re.sub(f"[^0-9eE+\\-{mark}]", "", found[3]).replace(",", "."))
        if style.fullmatch(found[3])
        else np.nan
        for mark, style in _STYLES.items()
    )
    return point, comma


def is_bracketed(text: str) -> bool:
    return bool(_BRACKETED.fullmatch(text)) and not _FOOTNOTE.fullmatch(text)


def means_missing(cell: Any) -> bool:
    return str(cell).casefold() in MISSING or bool(SUPPRESSION.fullmatch(str(cell)[:_LONGEST_NUMBER]))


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
    flagged: np.ndarray

    @classmethod
    def of(cls, cells: pd.Series, marks: Collection[str] = ()) -> "Column":
        """`marks` are the user's further ones for a missing number, in lower case."""
        codes, distinct = pd.factorize(cells.astype(object).where(cells.notna(), ""))
        distinct = [c if isinstance(c, str | int | float) else str(c) for c in distinct]
        texts = np.array([as_text(cell).strip() for cell in distinct], dtype=object)
        cleaned = [text if isinstance(cell, str) else cell for cell, text in zip(distinct, texts, strict=True)]
        values = np.array([readings(cell) for cell in cleaned]).reshape(-1, 2)
        missing = np.array([text.casefold() in MISSING or text.casefold() in marks for text in texts], dtype=bool)
        numeric = ~np.isnan(values).all(axis=1) & ~missing
        flags = [
            FLAG.search(text) if own and not text[-1].isdigit() else None
            for text, own in zip(texts, numeric, strict=True)
        ]
        flagged = np.array([flag is not None for flag in flags], dtype=bool)
        if all(flag and flag["letter"] for flag, own in zip(flags, numeric, strict=True) if own):
            numeric[:] = flagged[:] = False  # such as 1p and 2p, which are labels
        if numeric.any():
            missing[~numeric] |= np.array([means_missing(text) for text in texts[~numeric]], dtype=bool)
        values[~numeric] = np.nan
        percent = [isinstance(c, Percent) or (isinstance(c, str) and "%" in c) for c in cleaned]
        return cls(codes, texts, values, missing, np.array(percent, dtype=bool) & numeric, flagged)

    @property
    def unreadable(self) -> np.ndarray:
        return np.isnan(self.values).all(axis=1) & ~self.missing

    def marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        if self.unreadable.any():
            return set()
        absent = np.isnan(self.values)
        return {mark for k, mark in enumerate(".,") if (absent[:, 1 - k] & ~absent[:, k]).any()}
