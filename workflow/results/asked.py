"""The further tables that a user has asked of a fit, for the report and the terminal."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import pandas as pd

from ..tables.cells import unescape_formula
from .layout import joined_cells, time_key, unit_columns
from .results import Results

# One request makes all the tables of a family, so a new one outdates the rest.
FAMILIES = (
    ("penalty_totals", "penalties"),
    ("ranks",),
    ("pairs",),
    ("benchmarked",),
    ("spread", "estimators"),
    ("empirical_bayes", "empirical_bayes_components", "empirical_bayes_coefficients"),
    ("audit_gain", "audit_plan"),
)


class Asked:
    """`tables` by name. `earlier` names those that were read back from the files of an earlier summary."""

    def __init__(self, fit: Results, tables: Mapping[str, pd.DataFrame], target: str | None = None) -> None:
        # Only a target that every domain has can lead the report.
        chosen = fit.model.target(target)
        self.lead = (chosen if chosen.parent is None and chosen.noise is None else fit.model.target(None)).name
        self.model, self.tables, self.earlier = fit.model, dict(tables), set[str]()
        touched = [family for family in FAMILIES if set(family) & set(tables)]
        self.outdated = [name for family in touched for name in family]
        key = time_key(fit.model)
        self.period_column = key and fit.model.headers.get(key, key)
        self.unit_columns = list(unit_columns(fit.model, fit.model.target(None)))

    def add_earlier(self, path: Path) -> None:
        known = any(path.stem in family for family in FAMILIES)
        if path.suffix != ".csv" or not known or path.stem in self.outdated:
            return
        keys = {name for target in self.model.targets.values() for name in unit_columns(self.model, target)}
        with suppress(ValueError):  # a file that its user has since edited out of shape
            table = pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns=unescape_formula)
            for name in table:
                numbers = pd.to_numeric(table[name].where(table[name] != ""), errors="coerce")
                is_text = name in (*keys, self.period_column, "against") or (numbers.isna() & (table[name] != "")).any()
                table[name] = table[name].map(unescape_formula) if is_text else numbers
            self.tables[path.stem] = table
            self.earlier.add(path.stem)

    def rows(self, name: str, target: str, period: str | None) -> pd.DataFrame:
        """One target's rows of a table in one period, with their `unit`. Empty if there are none."""
        table = self.tables.get(name, pd.DataFrame())
        if "target" in table:
            table = table[table["target"] == target]
        elif target != self.model.target(None).name:
            table = table[:0]
        if period is not None and self.period_column in table:
            table = table[joined_cells(table[[self.period_column]]) == period]
        return table.assign(unit=joined_cells(table[[own for own in self.unit_columns if own in table]]))

    def penalised(self, period: str | None) -> str | None:
        """The target whose penalties lead in a period: what will be measured, if that is forecast for every unit."""
        sizes = {name: len(self.rows("penalties", name, period)) for name in self.model.targets}
        fullest = [name for name, size in sizes.items() if size == max(sizes.values()) > 0]
        return next((name for name in fullest if self.model.targets[name].noise is not None), next(iter(fullest), None))
