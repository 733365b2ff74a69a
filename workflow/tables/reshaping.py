"""One long table from a file for each year, or from a table with the years across its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..models.common.columns import CONTROLLED, Origin, origin
from ..models.common.errors import InputError, listing
from ..models.common.periods import is_period
from .roles import find_column, plain_name
from .rows import texts

_YEAR = (
    r"(?<![0-9])(?:19|20)[0-9]{2}(?:[-/–_](?:19|20)?[0-9]{2}(?:-[0-9]{2})?|[-_ ]?[QqMm][0-9]{1,2}|[0-9]{2})?(?![0-9])"
)
_MONTH = r"(?:(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[ -]|Q[1-4] )"
_PERIOD = re.compile(rf"(?:(?<![A-Za-z])(?i:FY|y|x) ?)?(?P<period>(?:(?<![A-Za-z]){_MONTH})?{_YEAR})")
_BARE = "value"  # the name of the columns that have only a period for a header
Piece = tuple[
    pd.DataFrame, dict[str, str], str
]  # a table, its column for each of the result's, and a mark for its rows


def _combined(name: str, pieces: Sequence[Piece], periods: Sequence[str] = ()) -> pd.DataFrame:
    """The pieces one under another, with what the reader knows of each."""
    found, first, columns = Origin(name), origin(pieces[0][0]), {}
    found.parsing, found.repeated = first.parsing, first.repeated
    found.notes = list(dict.fromkeys(message for table, _, _ in pieces for message in origin(table).notes))
    found.skipped = set().union(*(origin(table).skipped for table, _, _ in pieces))
    index = pd.Index([f"{row} {mark}" for table, _, mark in pieces for row in table.index], dtype=object)
    for column in dict.fromkeys(column for _, own, _ in pieces for column in own):
        having = [(table, own[column]) for table, own, _ in pieces if column in own]
        parts = [t[own[column]] if column in own else pd.Series(None, t.index, float) for t, own, _ in pieces]
        spelled = [texts(t, own[column]) if column in own else pd.Series("", t.index) for t, own, _ in pieces]
        typed = pd.concat(spelled).set_axis(index)
        if any(table[own].dtype.kind == "O" for table, own in having):
            columns[column] = typed.astype(object).where(typed != "")
        else:
            columns[column] = pd.concat(parts).set_axis(index)
            found.typed |= (
                {column: pd.DataFrame({"value": columns[column], "text": typed})}
                if columns[column].dtype.kind == "f"
                else {}
            )
        _inherit(found, column, having)
    if periods:
        labels = pd.Series(
            [period for period, (table, _, _) in zip(periods, pieces, strict=True) for _ in range(len(table))],
            index,
            dtype=object,
        )
        columns["year"] = labels.astype("int64") if all(map(str.isdigit, periods)) else labels
    result = pd.DataFrame(columns)
    result.attrs = {"composae": found}
    return result


def _inherit(found: Origin, column: str, having: list[tuple[pd.DataFrame, str]]) -> None:
    for table, own in reversed(having):
        found.inherit(column, origin(table), own)
    kinds = {table[own].dtype.kind == "O" for table, own in having if table[own].notna().any()}
    if len(kinds) > 1 and any(table[own].dtype.kind == "f" for table, own in having):
        found.problems.setdefault(
            column,
            f"{found}, column '{column}': it has numbers in one part and words in another. Correct the words, or "
            "name them with --missing.",
        )
    if column in found.percent and not all(
        own in origin(table).percent or table[own].isna().all() for table, own in having
    ):
        found.notes.append(
            f"{found}, column '{column}': only some parts have % signs. Check that the rest are in percent too."
        )


def _period_of(table: pd.DataFrame) -> str | None:
    """The one period that a file's title names, or its own name. They must not disagree."""
    found = origin(table)
    titled, named = (
        {own["period"] for own in _PERIOD.finditer(text) if is_period(own["period"])}
        for text in (found.caption, Path(found).stem)
    )
    if len(titled) == len(named) == 1 and not (
        next(iter(titled))[:4] in next(iter(named)) or next(iter(named))[-2:] == next(iter(titled))[-2:]
    ):
        raise InputError(
            f"{found} is of {listing(titled)} by its title, and of {listing(named)} by its name. Rename it, or give "
            "it a column 'year'."
        )
    return next((next(iter(own)) for own in (titled, named) if len(own) == 1), None)


def are_alike(tables: Sequence[pd.DataFrame]) -> bool:
    """Whether they have most of their columns in common."""
    each = [{plain_name(name) for name in table.columns} for table in tables]
    return 2 * len(set.intersection(*each)) > max(map(len, each))


def stacked(tables: Sequence[pd.DataFrame], year_column: str) -> pd.DataFrame:
    """Columns are matched by name. Files with no `year_column` get their years from their titles or names."""
    names, pieces = list[str](), []
    for k, table in enumerate(tables):
        counts, known = Counter(map(plain_name, table.columns)), {plain_name(name): name for name in names}
        own = {
            known.get(plain_name(n), n) if counts[plain_name(n)] == 1 and n not in names else n: n
            for n in table.columns
        }
        names += [name for name in own if name not in names]
        repeated = [str(origin(other)) for other in tables].count(origin(table)) > 1
        pieces.append((table, own, f"of {origin(table)}{f' {k + 1}' if repeated else ''}"))
    periods = (
        [] if any(find_column(table, year_column) for table in tables) else [_period_of(table) for table in tables]
    )
    periods = periods if all(periods) and len(set(periods)) > 1 else []
    result = _combined(" + ".join(map(origin, tables)), pieces, list(map(str, periods)))
    years = f", as the years {listing(periods, 30, quote=False)}" if periods else ""
    origin(result).notes.append(f"Stacked {listing(map(origin, tables), 30)}{years}.")
    for table, own, _ in pieces:
        for name in (name for name in names if name not in own and not name.endswith(CONTROLLED)):
            problem = f"{origin(table)} has no column '{name}', as the files stacked with it do. Add or rename one."
            origin(result).problems.setdefault(name, problem)
            result[name] = result[name].astype(object)  # so that it is refused wherever a number is needed
    return result


def _by_period(table: pd.DataFrame) -> dict[str, dict[str, str]]:
    """For each period in the headers, its columns by what is left of their names."""
    found: dict[str, dict[str, str]] = {}
    numbered = {name for own in origin(table).repeated.values() for name in own}  # 'x in column 2019' is no year
    for name in (name for name in table.columns if name not in numbered):
        own = list(_PERIOD.finditer(name))
        if len(own) == 1 and is_period(own[0]["period"]):
            rest = (name[: own[0].start()] + name[own[0].end() :]).removesuffix(CONTROLLED)
            stem = " ".join(re.sub(r"\(\)|\[\]", "", rest).strip(" _-.:,*†‡").split()) or _BARE
            found.setdefault(own[0]["period"], {})[stem + CONTROLLED * name.endswith(CONTROLLED)] = name
    stems = Counter(stem for own in found.values() for stem in own)
    kept = {
        period: {s: n for s, n in own.items() if stems[s] > 1 or s.endswith(CONTROLLED)}
        for period, own in found.items()
    }
    return {period: own for period, own in kept.items() if own}


def has_years_across(table: pd.DataFrame) -> bool:
    return len(_by_period(table)) > 1


def with_years_down(table: pd.DataFrame) -> pd.DataFrame:
    """'Rate 2023' and 'Rate 2024' become one column 'Rate', beside a column 'year'."""
    periods = _by_period(table)
    moved = {name for own in periods.values() for name in own.values()}
    steady = {name: name for name in table.columns if name not in moved}
    result = _combined(
        origin(table), [(table, steady | own, f"for {period}") for period, own in periods.items()], list(periods)
    )
    stems = dict.fromkeys(stem for own in periods.values() for stem in own)
    origin(result).notes.append(
        f"{origin(table)}: the years {listing(periods, quote=False)} run across the columns. They are read as rows, "
        f"with the columns {listing([*stems, 'year'])}."
    )
    return result
