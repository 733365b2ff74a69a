"""Give a table's columns the names that a model asks for."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import pandas as pd

from ..models.common.columns import HIDDEN, origin, repeated_header
from ..models.common.errors import InputError, listing, nearest
from ..models.common.keys import row_labels

Roles = Mapping[str, str | Sequence[str]]
KEY_ROLES = ("area", "ward", "state", "year", "eps", "poststratum")  # of the built-in models
_FOOTNOTE = re.compile(r"(\s*[*†‡§⁰¹²³⁴-⁹]+|\s+\d{1,2}/?|\s*[\[(](\d{1,2}|[a-z])[\])])$")


def plain_name(header: str) -> str:
    """'Reported SE *' as 'reported_se'."""
    return re.sub(r"[\W_]+", "_", _FOOTNOTE.sub("", header.strip()).casefold()).strip("_")


def find_column(table: pd.DataFrame, wanted: str) -> str | None:
    """The column of this name, or the only one that differs in just case, spacing or a footnote mark.

    Failing those, it is the only one that a second header row gives this name.
    """
    if wanted in table.columns:
        return wanted
    own = [name for name in table.columns if name not in origin(table).headers]
    marked = _FOOTNOTE.search(wanted)  # 'x 2' may be no footnote, and must not match 'x 1'
    alike = [n for n in own if plain_name(n) == plain_name(wanted) and (not marked or n.endswith(marked[0].strip()))]
    alike = alike or [
        n for n in own if wanted and plain_name(origin(table).described.get(n, "")) == plain_name(wanted) != ""
    ]
    return alike[0] if len(alike) == 1 else None


def find_columns(table: pd.DataFrame, wanted: str | Sequence[str]) -> list[str]:
    """One column, or the several of a key such as 'state,county'. Empty unless the table has them all."""
    if isinstance(wanted, str) and (found := find_column(table, wanted)):
        return [found]
    parts = [find_column(table, part.strip()) for part in (wanted.split(",") if isinstance(wanted, str) else wanted)]
    return [part for part in parts if part] if all(parts) else []


def assign_roles(tables: Sequence[pd.DataFrame], roles: Roles) -> list[pd.DataFrame]:
    """Add each column again under its plain name and under any role that the user gave it."""
    for role, column in roles.items():
        if not any(find_columns(table, column) for table in tables):
            known = [name for table in tables for name in table.columns]
            repeated = "".join(repeated_header(table, str(column)) for table in tables)
            raise InputError(
                f"--col {role}={column}: {' and '.join(origin(table) for table in tables)} has no column "
                f"'{column}'.{repeated or nearest(column, known)} "
                f"The columns are {listing(known, 15)}."
            )
    return [_with_roles(table, roles) for table in tables]


def _with_roles(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    found = origin(table).copy()
    counts = Counter(plain_name(name) for name in table.columns)
    aliases = {
        plain_name(n): n
        for n in table.columns
        if counts[plain_name(n)] == 1 and plain_name(n) not in ("", *table.columns)
    }
    chosen = {role: columns for role, wanted in roles.items() if (columns := find_columns(table, wanted))}
    aliases |= {role + HIDDEN: role for role, columns in chosen.items() if [role] != columns and role in table.columns}
    aliases |= {role: columns[0] for role, columns in chosen.items() if len(columns) == 1}
    cells = {name: table[column] for name, column in ({n: n for n in table} | aliases).items()}
    for role, columns in chosen.items():
        if len(columns) > 1:
            cells[role] = pd.Series(row_labels(table, columns), table.index, dtype=object)
            aliases[role], found.parts[role] = ",".join(columns), columns
    found.chosen |= set(chosen)
    found.headers |= {role: column for role, column in aliases.items() if role != column}
    result = pd.DataFrame(cells)
    result.attrs = {"composae": found}
    return result
