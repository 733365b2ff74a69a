"""Find every column that a model lacks, by building it again with a stand-in for each one that it asks for."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.columns import ROLE_ADVICE, MissingColumn, header, origin
from ..models.common.errors import InputError, collect_notes, listing
from ..models.factory.hierarchical_normal import Caller
from ..tables.guesses import kinds, likely_roles
from ..tables.roles import assign_roles
from .model_files import BUILT_IN, ModelFile

_ROWS = 400  # of each table; what a model asks for does not depend on the rest
_MOST_ROLES = 12


@dataclass
class Lack:
    """`likely` has the roles that would mend it, each with a column."""

    table: str
    role: str
    of: str
    likely: dict[str, str]

    def __str__(self) -> str:
        what = f"the uncertainty of '{self.of}'" if self.of else f"'{self.role}'"
        return what + (f" (probably {listing(self.likely.values(), separator=' and ')})" if self.likely else "")


def lacking_column(error: BaseException | None) -> MissingColumn | None:
    while error is not None and not isinstance(error, MissingColumn):
        error = error.__cause__
    return error


def missing_roles(file: ModelFile, tables: Sequence[pd.DataFrame], options: Mapping[str, Any]) -> list[Lack]:
    """The tables have their roles."""
    found: list[Lack] = []
    tables = assign_roles([table.head(_ROWS) for table in tables], {})
    taken = {part for table in tables for role in origin(table).chosen for part in header(table, role).split(",")}
    while len(found) < _MOST_ROLES:
        try:
            with collect_notes(), Caller(checks_posterior=True).building():
                file.build(tables, options)
            break
        except Exception as error:  # a stand-in may upset the model in any way, which only ends the search
            lack = lacking_column(error)
        places = [
            k for k, table in enumerate(tables) if lack and origin(table) == lack.table and lack.role not in table
        ]
        if not (lack and places):
            break
        table = tables[places[0]]
        likely = likely_roles(table, lack.role, lack.of, taken | origin(table).used)
        found.append(Lack(lack.table, lack.role, lack.of, likely))
        taken |= {part for column in likely.values() for part in column.split(",")}
        # Counting numbers serve as labels, periods, counts and standard errors alike.
        tables[places[0]] = table.assign(**{lack.role: np.arange(1, len(table) + 1)})
        origin(table).headers[lack.role] = likely.get(lack.role, lack.role)
    return found


def flags(roles: Mapping[str, str]) -> str:
    return " ".join(f"--col {shlex.quote(f'{role}={column}')}" for role, column in roles.items())


def counts_model(table: pd.DataFrame) -> tuple[str, dict[str, str]] | None:
    """The model for a table of counts, and its roles."""
    first = {kind: name for name, kind in reversed(kinds(table).items())}
    size = next((role for role in ("trials", "exposure") if role in first), None)
    if size is None or "events" not in first:
        return None
    return "proportions" if size == "trials" else "event-rates", {"events": first["events"], size: first[size]}


def with_every_role(
    error: InputError, file: ModelFile, tables: Sequence[pd.DataFrame], options: Mapping[str, Any]
) -> InputError:
    """The refusal of one missing column, with all the others and the likely columns for each."""
    lacks = missing_roles(file, tables, options)
    every = f"\nIn all, {file.name} lacks {listing(lacks, _MOST_ROLES, quote=False, separator='; ')}."
    if (
        file.name not in BUILT_IN and file.function is None
    ):  # the mistake may as well be in the file, so no flag is advised
        return InputError(f"{error}{every}") if len(lacks) > 1 else error
    if not lacks:
        return error
    message = str(error).split(f" {ROLE_ADVICE}")[0]
    roles = {role: column for lack in lacks for role, column in (lack.likely or {lack.role: "COLUMN"}).items()}
    message += every if len(lacks) > 1 or lacks[0].likely else ""
    message += f" Name the column for each role: {flags(roles)}"
    unmeasured = any(lack.of and not lack.likely for lack in lacks)
    if unmeasured and (counted := counts_model(tables[0])):
        message += (
            f"\nThe table seems to hold counts, which need no standard error. Use the model {counted[0]}, with "
            f"{flags(counted[1])}"
        )
    elif any(not lack.likely for lack in lacks):
        message += "\nColumns from another table come by --join TABLE."
    return InputError(message)
