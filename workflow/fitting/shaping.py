"""From the user's files to a model's tables: rows chosen, files stacked, years turned and columns joined."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..models.common.columns import origin
from ..models.common.errors import InputError, listing
from ..tables.joining import with_columns_of
from ..tables.reader import announce
from ..tables.reshaping import are_alike, has_years_across, stacked, with_years_down
from ..tables.roles import KEY_ROLES, Roles, assign_roles, find_column, find_columns
from ..tables.rows import Condition, select_rows, texts
from ..tables.streams import narrowed
from .missing_roles import missing_roles
from .model_files import ModelFile


@dataclass
class Shaping:
    """A table is turned or joined only where the model would otherwise lack a column."""

    file: ModelFile
    options: Mapping[str, Any]
    roles: Roles
    where: Sequence[Condition]
    drop: Sequence[str]
    missing: Any

    def __call__(self, tables: list[pd.DataFrame], joins: list[pd.DataFrame]) -> tuple[list[pd.DataFrame], bool]:
        """The tables with their roles, and whether the joins are in them."""
        if tables and origin(tables[-1]).stream is not None:
            return self._with_stream(tables[:-1], tables[-1])
        early = [own for own in self.where if any(find_column(table, own.column) for table in tables)]
        keys = [
            *KEY_ROLES,
            *(part for role in KEY_ROLES for table in tables for part in find_columns(table, self.roles.get(role, ""))),
        ]
        tables = select_rows(tables, early, self.drop, self.missing, keys)
        if len(tables) > 1 and self.file.takes_one_table() and are_alike(tables):
            tables = [stacked(tables, str(self.roles.get("year", "year")))]
        timed = (
            tables
            and re.search(r"\byear\b", self.file.text)
            and not find_columns(tables[0], self.roles.get("year", "year"))
        )
        if timed and has_years_across(tables[0]) and self._lack(tables):
            tables[0] = with_years_down(tables[0])
        late = [own for own in self.where if own not in early]
        ready = [own for own in late if any(find_column(table, own.column) for table in tables)]
        tables, late = select_rows(tables, ready), [own for own in late if own not in ready]
        for table in tables:
            announce(table, totals=self.file.population_place() is None)  # a record is never a total
        joined = bool(joins) and (bool(late) or self._lack(tables))
        for other in joins if joined else ():
            shared = [own for own in self.where if own not in late and find_column(other, own.column)]
            tables = self._joined(tables, select_rows([other], shared, (), self.missing)[0])
        tables = select_rows(tables, late)
        for table in tables:
            announce(table, totals=False)
        return assign_roles(tables, self.roles), joined

    def _with_stream(self, tables: list[pd.DataFrame], large: pd.DataFrame) -> tuple[list[pd.DataFrame], bool]:
        """A population that is read in chunks has its rows chosen then. Joins are left to the domains."""
        theirs = [own for own in self.where if any(find_column(table, own.column) for table in tables)]
        unknown = [own for own in self.where if not find_column(large, own.column) and own not in theirs]
        known = {
            text.casefold() for table in tables if self.drop for name in table for text in texts(table, name).unique()
        }
        drop = [label for label in self.drop if str(label).casefold() in known]
        tables = select_rows(tables, [*theirs, *unknown], drop, self.missing)
        for table in (*tables, large):
            announce(table, totals=False)
        return assign_roles([*tables, narrowed(large, self.where, self.drop, self.missing)], self.roles), False

    def _with_known_roles(self, tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
        known = {role: own for role, own in self.roles.items() if any(find_columns(table, own) for table in tables)}
        return assign_roles(tables, known)

    def _lack(self, tables: Sequence[pd.DataFrame]) -> bool:
        named = all(any(find_columns(table, own) for table in tables) for own in self.roles.values())
        return not named or bool(missing_roles(self.file, self._with_known_roles(tables), self.options))

    def _joined(self, tables: list[pd.DataFrame], other: pd.DataFrame) -> list[pd.DataFrame]:
        """Into the first table that shares its labels."""
        for k, with_roles in enumerate(self._with_known_roles(tables)):
            if (wider := with_columns_of(tables[k], with_roles, other)) is not None:
                return [*tables[:k], wider, *tables[k + 1 :]]
        raise InputError(
            f"{origin(other)} cannot be joined: it shares no column of labels with {origin(tables[0])}. Its columns "
            f"are {listing(other.columns)}. Give its key the header that the other's has, or the name of the role."
        )
