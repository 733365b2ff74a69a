"""Give a table's columns the names that a model asks for."""

import re
from collections import Counter
from collections.abc import Mapping

import pandas as pd

from ..models.common.columns import HIDDEN, origin
from ..models.common.errors import InputError, listing, nearest

_FOOTNOTE = re.compile(r"(\s*[*†‡§⁰¹²³⁴-⁹]+|\s+\d{1,2}/?|\s*[\[(](\d{1,2}|[a-z])[\])])$")


def plain_name(header: str) -> str:
    """'Reported SE *' as 'reported_se'."""
    return re.sub(r"[\W_]+", "_", _FOOTNOTE.sub("", header.strip()).casefold()).strip("_")


def find_column(table: pd.DataFrame, wanted: str) -> str | None:
    """The column of this name, or the only one that differs in just case, spacing or a footnote mark."""
    if wanted in table.columns:
        return wanted
    own = [name for name in table.columns if name not in origin(table).headers]
    marked = _FOOTNOTE.search(wanted)  # 'x 2' may be no footnote, and must not match 'x 1'
    alike = [n for n in own if plain_name(n) == plain_name(wanted) and (not marked or n.endswith(marked[0].strip()))]
    return alike[0] if len(alike) == 1 else None


def assign_roles(tables: list[pd.DataFrame], roles: Mapping[str, str]) -> list[pd.DataFrame]:
    """Add each column again under its plain name and under any role that the user gave it."""
    for role, column in roles.items():
        if not any(find_column(table, column) for table in tables):
            known = [name for table in tables for name in table.columns]
            raise InputError(
                f"--col {role}={column}: {' and '.join(origin(table) for table in tables)} has no column "
                f"'{column}'.{nearest(column, known)} The columns are {listing(known, 15)}."
            )
    results = []
    for table in tables:
        counts = Counter(plain_name(name) for name in table.columns)
        aliases = {
            plain_name(n): n
            for n in table.columns
            if counts[plain_name(n)] == 1 and plain_name(n) not in ("", *table.columns)
        }
        chosen = {role: found for role, column in roles.items() if (found := find_column(table, column))}
        aliases |= {role + HIDDEN: role for role, column in chosen.items() if role != column and role in table.columns}
        origin(table).chosen |= set(chosen)
        origin(table).headers |= {role: column for role, column in (aliases | chosen).items() if role != column}
        result = pd.DataFrame(
            {name: table[column] for name, column in ({n: n for n in table} | aliases | chosen).items()}
        )
        result.attrs = table.attrs
        results.append(result)
    return results
