"""Columns of a table with a row for each unit, such as a household or a patient."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .arrays import Array
from .columns import get, numbers, refuse_rows, where
from .errors import InputError, note

_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


def outcomes(table: pd.DataFrame, column: str) -> Array:
    """Numbers, with NaN for a blank. Yes and no are 1 and 0."""
    cells = get(table, column)
    if cells.dtype.kind == "O":
        answers = cells.astype(object).map(lambda cell: _ANSWERS.get(str(cell).casefold()), na_action="ignore")
        if answers.notna().any():
            reason = "among answers of yes and no, this is neither. Correct it, or name it with --missing."
            refuse_rows(table, column, answers.isna() & ~is_blank(table, column), reason)
            return answers.to_numpy(dtype=float, na_value=np.nan)
    return numbers(table, column, blanks=True)


def survey_weights(table: pd.DataFrame, column: str) -> Array:
    weights = numbers(table, column, blanks=True)
    reason = "a weight must be given, and cannot be negative. Correct it, give 0, or leave the row out with --where."
    refuse_rows(table, column, ~(weights >= 0), reason)
    if not weights.any():
        raise InputError(f"{where(table, column)}: the weights are all zero.")
    return weights


def is_blank(table: pd.DataFrame, column: str) -> Array:
    cells = get(table, column)
    return (cells.isna() | (cells == "") if cells.dtype.kind == "O" else cells.isna()).to_numpy(dtype=bool)


def note_blanks(table: pd.DataFrame, blanks: dict[str, Array], what: str) -> Array:
    """Say which rows each column is blank in, and return the rows that have no blank."""
    for column, rows in blanks.items():
        if rows.any():
            note(f"{where(table, column, rows)}: {rows.sum():,} of {len(table):,} {what} are blank, and are left out.")
    whole = ~np.any(list(blanks.values()), axis=0)
    if not whole.any():
        raise InputError(f"{where(table, list(blanks))}: every row has a blank in one of these.")
    return whole


def combined_codes(columns: Sequence[Array]) -> Array:
    """A number from 0 for each distinct combination, in order of appearance."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        own = pd.factorize(column, use_na_sentinel=False)[0]
        codes = pd.factorize(codes * (own.max() + 1) + own)[0]
    return codes
