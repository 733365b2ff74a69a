"""`composae inspect`: what was read, and a command that would probably fit it. It decides nothing."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..fitting.missing_roles import counts_model, flags, missing_roles
from ..fitting.model_files import ModelFile
from ..models.common.codes import suspect_codes
from ..models.common.columns import as_text, origin, said_of
from ..models.common.errors import names
from ..models.common.headers import WORDS
from ..models.factory.uncertainty import FORMS
from ..tables.guesses import kinds, likely_roles, step_of
from ..tables.reshaping import are_alike, has_years_across, stacked, with_years_down
from ..tables.roles import KEY_ROLES, assign_roles, find_column, find_columns, plain_name
from ..tables.rows import conditions, select_rows, texts
from ..tables.totals import parent_rows
from .options import ReadingFlags
from .terminal import say, show_table

_MOST_COLUMNS = 60
_MOST_VALUES = 12  # of a column that --where might choose among
_HOLDS = WORDS | {
    "label": "labels",
    "number": "numbers",
    "estimate": "estimates",
    "bias": "audited bias",
    "events": "counts",
    "trials": "trials",
    "exposure": "an exposure or population",
    "n": "sample sizes",
}


def inspect_tables(paths: Sequence[Path], model: str | None, reading: ReadingFlags) -> None:
    tables = select_rows(
        reading.tables(list(paths)), conditions(reading.where), names(reading.drop_row), reading.missing
    )
    if len(tables) > 1 and are_alike(tables) and (not model or ModelFile.find(model).takes_one_table()):
        tables = [stacked(tables, "year")]
    if has_years_across(tables[0]) and "period" not in kinds(tables[0]).values() and model != "fay-herriot":
        tables[0] = with_years_down(tables[0])
    totals = [label for table in tables for label in parent_rows(table)]
    notes = [list(origin(table).notes) for table in tables]
    tables = select_rows(tables, (), totals)
    model = model or _likely_model(tables[0])
    file = ModelFile.find(model)
    roles, mentioned = _likely_roles(file, tables), set(re.findall(r"\w+", file.text))
    for table, own in zip(tables, notes, strict=True):
        _show(table, own, roles, mentioned - set(roles))
    words = [word for label in totals for word in ("--drop-row", label)] + _other_advice(tables, roles)
    for label in totals:
        say(f"'{label}' looks like a total, so the command leaves it out.", "yellow")
    if unknown := [role for role, column in roles.items() if column == "COLUMN"]:
        say(
            f"No column seems to play the role {', '.join(unknown)}. Name one in place of COLUMN, or add it by "
            "--join TABLE.",
            "yellow",
        )
    say("\nCheck these guesses, then run:\n", "bold")
    parts = [
        shlex.join(["composae", "fit", model, *map(str, paths), *reading.words()]),
        flags(roles),
        shlex.join(words),
        "--out out",
    ]
    say(" ".join(part for part in parts if part))


def _likely_model(table: pd.DataFrame) -> str:
    found = kinds(table)
    periods = [name for name, kind in found.items() if kind == "period" and table[name].nunique() > 1]
    if not {*FORMS, "lower"} & set(found.values()) and (counted := counts_model(table)):
        return counted[0]
    if find_column(table, "undercount"):
        return "census-poststrata" if find_column(table, "poststratum") else "census-eps"
    return "welfare" if periods else "ward-severity" if "bias" in found.values() else "fay-herriot"


def _likely_roles(file: ModelFile, tables: list[pd.DataFrame]) -> dict[str, str]:
    lacks = missing_roles(file, assign_roles(tables, {}), {})
    roles = {role: column for lack in lacks for role, column in (lack.likely or {lack.role: "COLUMN"}).items()}
    if file.name in ("proportions", "event-rates") and not find_column(tables[0], "year"):  # it is optional there
        year = likely_roles(tables[0], "year", "", ())
        roles |= year if year and tables[0][year["year"]].nunique() > 1 else {}
    return roles


def _other_advice(tables: list[pd.DataFrame], roles: dict[str, str]) -> list[str]:
    """Flags for codes that mean a missing value, and for a long file's other dimensions."""
    table, words = tables[0], []
    numbers = (
        own[name].to_numpy(float, na_value=float("nan")) for own in tables for name in own.select_dtypes("number")
    )
    for code in sorted({code for own in numbers for code in suspect_codes(own)}):
        say(f"{as_text(code)} looks like a code for a missing value, so the command says that it is.", "yellow")
        words.append(f"--missing={as_text(code)}")
    keys = [column for role in KEY_ROLES for column in find_columns(table, roles.get(role, role))]
    for name in (name for name, kind in kinds(table).items() if kind == "label" and name not in keys and keys):
        cells, repeats = texts(table, name), table.duplicated(keys, keep=False)
        if repeats.any() and cells[repeats].groupby([table[key][repeats] for key in keys]).nunique().max() > 1:
            values = cells.value_counts(sort=False).sort_values(ascending=False, kind="stable").index
            say(
                f"Rows repeat for each '{name}': {', '.join(values[:_MOST_VALUES])}. The command keeps the first.",
                "yellow",
            )
            table, words = table[cells == values[0]], [*words, "--where", f"{name}={values[0]}"]
    return words


def _show(table: pd.DataFrame, notes: list[str], roles: dict[str, str], used: set[str]) -> None:
    say(f"\n{origin(table)}: {len(table):,} rows and {table.shape[1]:,} columns", "bold")
    for message in notes:
        say(f"Note: {message}", "yellow")
    rows, by_column = [], {column: role for role, own in roles.items() for column in find_columns(table, own)}
    for name, kind in kinds(table).items():
        holds, cells = f"periods: {step_of(table, name)}" if kind == "period" else _HOLDS[kind], texts(table, name)
        holds += f" at {100 * level:g}%" if kind in WORDS and (level := said_of(table, name).level) else ""
        own_role = plain_name(name) if plain_name(name) in used else ""
        sample = ", ".join(text[:24] for text in cells[cells != ""].head(3))
        rows.append((name, holds, by_column.get(name, own_role), int(table[name].isna().sum()), sample))
    show_table(
        pd.DataFrame(rows, columns=["column", "holds", "likely role", "blank", "first values"]),
        "Columns",
        _MOST_COLUMNS,
    )
    for name, problem in origin(table).problems.items():
        if name in table and kinds(table).get(name) != "period":
            say(f"If it is needed as numbers: {problem}", "yellow")
