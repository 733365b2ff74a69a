"""Numbers and labels from a user's table, with errors that name the file, column and rows."""

import copy
import shlex
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from .arrays import Array
from .codes import suspect_codes
from .errors import InputError, listing, nearest
from .headers import Said, read_header

FILE_ROW = "row in file"  # the name of an index that holds a file's row numbers
HIDDEN = " (as given)"  # added to the name of a user's column when a role takes that name
CONTROLLED = " (controlled)"  # added to a column's name, for one that marks its estimates with no sampling error
ROLE_ADVICE = "Name the one that plays this role with"  # ends a message, and is cut off where it does not apply
_BLANK_LABEL = "a label is needed, and the cell is blank. Fill it in, or leave such rows out with --where {}."
ADDED_ROW = -1  # the index of a row that no file holds


class Origin(str):
    """A table's name, with what the reader knows about it. It travels in `DataFrame.attrs`.

    It is a string so that pandas can still compare the attributes and write them to a file.
    """

    def __init__(self, name: str = "") -> None:
        self.headers: dict[str, str] = {}  # role -> the user's name for the column
        self.chosen: set[str] = set()  # roles that the user assigned
        self.used: set[str] = set()  # columns that the model has asked for
        self.typed: dict[str, pd.DataFrame] = {}  # value and text of numbers that may be labels
        self.problems: dict[str, str] = {}  # why a column that looks numeric was left as text
        self.percent: set[str] = set()
        self.plus_minus: set[str] = set()  # columns whose cells have a ±
        self.bracketed: set[str] = set()  # columns whose every number is in brackets
        self.described: dict[str, str] = {}  # what a second header row says of each column
        self.repeated: dict[str, list[str]] = {}  # a header that several columns have, and their new names
        self.parts: dict[str, list[str]] = {}  # role -> the user's columns, for a key made of several
        self.caption = ""  # the rows above the header
        self.skipped: set[str] = set()  # the labels of rows that are no part of the table
        self.parsing: Any = None  # the reader's settings, if the table came through it
        self.stream: Any = None  # of a table too large to hold, which is then only its first rows
        self.notes: list[str] = []
        self.moe_level: float | None = None

    def copy(self) -> "Origin":
        other = Origin(str(self))
        for name, value in vars(self).items():
            setattr(other, name, copy.copy(value))
        return other

    def inherit(self, name: str, other: "Origin", their_name: str) -> None:
        """Take over what is known of another table's column."""
        for ours, theirs in ((self.problems, other.problems), (self.described, other.described)):
            ours.update({name: theirs[their_name]} if their_name in theirs else {})
        for kind in ("percent", "plus_minus", "bracketed"):
            getattr(self, kind).update([name] if their_name in getattr(other, kind) else [])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class MissingColumn(InputError):
    """A model has asked for a column that the table lacks. `of` is the measurement whose uncertainty it would give."""

    def __init__(self, message: str, table: str = "", role: str = "", of: str = "") -> None:
        super().__init__(message)
        self.table, self.role, self.of = table, role, of


def origin(table: pd.DataFrame) -> Origin:
    found = table.attrs.get("composae")
    return found if isinstance(found, Origin) else Origin("the table")


def header(table: pd.DataFrame, column: str) -> str:
    """The user's name for a column."""
    return origin(table).headers.get(column, column)


def where(table: pd.DataFrame, column: str | Sequence[str], bad: Any = None) -> str:
    """The start of a message: the file, the columns and the rows marked `bad`."""
    columns = [column] if isinstance(column, str) else column
    place = f"{origin(table)}, column {listing(header(table, name) for name in columns)}"
    if bad is None:
        return place
    rows = ["(added)" if row == ADDED_ROW else row for row in table.index[np.asarray(bad)]]
    return f"{place}, row{'s' if len(rows) > 1 else ''} {listing(rows, quote=False)}"


def refuse_rows(table: pd.DataFrame, column: str | Sequence[str], bad: Any, reason: str) -> None:
    if np.any(bad):
        raise InputError(f"{where(table, column, bad)}: {reason}")


def role_advice(role: str) -> str:
    return f"{ROLE_ADVICE} --col {role}=COLUMN."


def repeated_header(table: pd.DataFrame, column: str) -> str:
    """A sentence, if the column is lacking because several have its name."""
    found = next((own for name, own in origin(table).repeated.items() if name.casefold() == column.casefold()), [])
    return f" It has two columns named '{column}' or more, which are told apart as {listing(found)}." if found else ""


def missing_column(table: pd.DataFrame, column: str) -> MissingColumn:
    own = list(dict.fromkeys(header(table, name) for name in table.columns))
    return MissingColumn(
        f"{origin(table)} has no column '{column}'.{repeated_header(table, column) or nearest(column, own)} Its "
        f"columns are {listing(own, 15)}. {role_advice(column)}",
        str(origin(table)),
        column,
    )


def with_named_index(table: pd.DataFrame) -> pd.DataFrame:
    """The table with any named levels of its index as columns."""
    named = [name for name in table.index.names if name is not None and name != FILE_ROW and name not in table.columns]
    return table.reset_index(named) if named else table


def said_of(table: pd.DataFrame, column: str) -> Said:
    """What a column's headers say that it is, or failing them its cells."""
    found, name = origin(table), header(table, column)
    said = read_header(f"{name} {found.described[name]}" if name in found.described else str(name))
    kind = said.kind or ("moe" if name in found.plus_minus else None)
    return Said(kind, said.level, said.percent or name in found.percent)


def way_on(cells: Any) -> str:
    """The end of a message on cells that are not numbers."""
    first = shlex.quote(f"--missing={next(iter(cells))}")
    return f"Correct it, or if it means that there is no value add {first}. --drop-row leaves a whole row out."


def get(table: pd.DataFrame, column: str) -> pd.Series:
    if column not in table.columns:
        raise missing_column(table, column)
    if isinstance(table[column], pd.DataFrame):
        raise InputError(f"{where(table, column)}: two columns have this name.")
    origin(table).used.add(column)
    return table[column]


def numbers(table: pd.DataFrame, column: str, *, blanks: bool = False) -> Array:
    """A column as finite floats, with NaN for missing values if `blanks` allows them."""
    cells = get(table, column)
    if not types.is_numeric_dtype(cells):
        if problem := origin(table).problems.get(header(table, column)):
            raise InputError(problem)
        parsed = pd.to_numeric(cells.astype(object), errors="coerce")
        bad = parsed.isna() & cells.notna()
        refuse_rows(
            table,
            column,
            bad,
            f"not a number ({listing(cells[bad].unique(), 3)}). {way_on(cells[bad]) if bad.any() else ''}",
        )
        cells = parsed
    values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    refuse_rows(table, column, np.isinf(values), "not a finite number. Correct it, or add --missing=inf.")
    if origin(table).parsing and not origin(table).parsing.trusts_numbers and len(codes := suspect_codes(values)):
        reason = (
            f"{listing(map(as_text, codes), quote=False)} looks like a code for a missing value. If it is, add "
            f"--missing={as_text(codes[0])}. If it is a real number, add --missing=none."
        )
        refuse_rows(table, column, np.isin(values, codes), reason)
    if not blanks:
        refuse_rows(
            table, column, np.isnan(values), "a number is needed, and the cell is blank. Fill it in, or use --drop-row."
        )
    return values


def as_text(value: Any) -> str:
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if whole else str(value)


def as_typed(table: pd.DataFrame, column: str) -> pd.Series:
    """A column as labels: whole numbers stay so, and all else is the text that the user typed."""
    cells = get(table, column)
    typed = origin(table).typed.get(header(table, column))
    if typed is not None and types.is_numeric_dtype(cells):
        read = typed.reindex(table.index)
        if np.array_equal(read["value"].to_numpy(float), cells.to_numpy(float), equal_nan=True):
            return read["text"].astype(object).where(read["text"] != "").rename(column)
    if types.is_any_real_numeric_dtype(cells) and cells.notna().all():
        values = cells.to_numpy()
        if types.is_integer_dtype(cells) or ((abs(values) < 2**53).all() and (values % 1 == 0).all()):
            return cells.astype("int64")
    return cells.astype(object).map(as_text, na_action="ignore").astype(object)


def labels(table: pd.DataFrame, column: str) -> pd.Series:
    cells = as_typed(table, column)
    refuse_rows(
        table, column, cells.isna() | (cells == ""), _BLANK_LABEL.format(shlex.quote(f"{header(table, column)}!="))
    )
    return cells


def coded_labels(table: pd.DataFrame, column: str) -> tuple[Array, pd.Index]:
    """Each row's place among the column's distinct labels, or -1 for a blank. It is quick on millions of rows."""
    typed = header(table, column) in origin(table).typed
    codes, found = pd.factorize(as_typed(table, column) if typed else get(table, column))
    places, texts = pd.factorize(np.array([as_text(own).strip() or None for own in found], dtype=object))
    return np.append(places, -1)[codes], pd.Index(texts, dtype=object)


def plain_table(domains: pd.DataFrame) -> pd.DataFrame:
    """The table as numbers and text alone, which a saved fit can hold."""
    used = set(origin(domains).used)
    columns = {}
    for name in domains.columns[~domains.columns.duplicated(keep=False)]:
        cells = domains[name]
        typed = origin(domains).typed.get(header(domains, name))
        # Codes such as 1.1 and 1.10 are one number but two labels. As text they can serve as either.
        codes = (
            typed is not None
            and typed["text"].nunique() > typed["value"].nunique(dropna=False)
            and pd.to_numeric(typed["text"], errors="coerce").notna().all()
        )
        if types.is_any_real_numeric_dtype(cells) and not codes:
            whole = types.is_integer_dtype(cells) and cells.notna().all()
            columns[str(name)] = cells.to_numpy("int64") if whole else cells.to_numpy(float, na_value=np.nan)
        else:
            columns[str(name)] = pd.Series(as_typed(domains, name).to_numpy(), dtype=object)
    origin(domains).used = used
    return pd.DataFrame(columns)


def positive_weights(domains: pd.DataFrame, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(domains))
    weights = numbers(domains, column)
    refuse_rows(domains, column, weights < 0, "a weight cannot be negative.")
    if not weights.any():
        raise InputError(f"{where(domains, column)}: the weights are all zero.")
    return weights
