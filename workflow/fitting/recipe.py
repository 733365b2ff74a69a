"""From a model's name or file, its tables and its options, to the model."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from ..estimators.samplers.base import Settings, affordable_draws
from ..keywords import grouped
from ..models.common.columns import origin
from ..models.common.errors import InputError, listing, names, nearest
from ..models.factory.hierarchical_normal import Caller
from ..models.factory.model import Model
from ..models.factory.priors import Prior, as_prior, parse_coefficient_prior
from ..results.choices import each_table
from ..tables.files import least_rows
from ..tables.reader import load_table
from ..tables.roles import Roles
from ..tables.rows import conditions, with_own_origin
from ..tables.streams import load_population
from .missing_roles import lacking_column, with_every_role
from .model_files import BUILT_IN, ModelFile, adopted
from .shaping import Shaping

_QUICK_TO_BUILD = 50_000  # values; a smaller model is built first, so that a refusal can give its exact size


@dataclass
class Inputs:
    """The keywords of `fit` that shape the model."""

    options: Mapping[str, Any] | None = None
    columns: Roles | None = None
    prior: Prior | str | None = None
    moe_level: float | None = None
    drop_rows: str | Sequence[str] = ()
    coefficient_prior: str | None = None
    missing: Any = ()
    where: str | Sequence[str] | Mapping[str, Any] = ()
    join: Any = None


@dataclass
class Recipe:
    """A model file with its tables and options, all read, so that it can be built on any machine."""

    file: ModelFile
    tables: list[pd.DataFrame]
    options: dict[str, Any] = field(default_factory=dict)
    prior: Prior | None = None
    record: dict[str, Any] = field(default_factory=dict)
    coefficient_prior: tuple[float, float] | None = None
    joined: bool = False  # whether the tables hold the joined columns already

    @classmethod
    def read(cls, model: Any, tables: Sequence[Any], inputs: Inputs) -> "Recipe":
        file = ModelFile.find(model)
        options = file.convert(inputs.options or {})
        where = conditions(inputs.where)
        shaping = Shaping(file, options, inputs.columns or {}, where, names(inputs.drop_rows), inputs.missing)
        place = file.population_place()
        loaded = [(load_population if k == place else load_table)(own) for k, own in enumerate(tables)]
        frames, joined = shaping(loaded, [load_table(own) for own in each_table(inputs.join)])
        for frame in frames:
            origin(frame).moe_level = inputs.moe_level
        prior = as_prior(inputs.prior)
        flags = {
            "set": inputs.options,
            "col": inputs.columns,
            "prior": inputs.prior if isinstance(inputs.prior, str) else prior,
            "coefficient_prior": inputs.coefficient_prior,
            "moe_level": inputs.moe_level,
            "drop_row": names(inputs.drop_rows),
            "missing": inputs.missing,
            "where": [str(own) for own in where],
        }
        record = {flag: _recorded(value) for flag, value in flags.items() if value}
        coefficients = parse_coefficient_prior(inputs.coefficient_prior) if inputs.coefficient_prior else None
        return cls(file, frames, options, prior, record, coefficients, joined)

    def build(self, settings: Settings | None = None) -> Model:
        """Given a sampler's settings, a model too large for them is refused before its matrices are made."""
        tables = [with_own_origin(table) for table in self.tables]
        new_priors = self.prior is not None or self.coefficient_prior is not None
        try:
            with Caller(checks_posterior=new_priors, check_size=partial(_check_size, settings)).building():
                model = self.file.build(tables, self.options)
        except InputError as error:
            if (
                lacking_column(error)
                and (fuller := with_every_role(error, self.file, tables, self.options)) is not error
            ):
                raise fuller from None
            raise
        if self.prior is not None:
            model = model.with_prior(self.prior)
        if self.coefficient_prior is not None:
            model = model.with_coefficient_prior(*self.coefficient_prior)
        model = model.checked() if new_priors else model
        used = set().union(*(origin(table).used for table in tables))
        # A user's own file may read a column with plain pandas, which leaves no record.
        mentioned = set() if self.file.name in BUILT_IN else set(re.findall(r"\w+", self.file.text))
        for role in self.record.get("col", ()):
            if role not in used | mentioned:
                roles = sorted(used - {"moe_level"})
                raise InputError(
                    f"--col {role}=...: the model has no use for a column '{role}'.{nearest(role, roles)} It "
                    f"read {listing(roles, 15)}."
                )
        if "moe_level" in self.record and "moe_level" not in used:
            raise InputError("--moe-level was given, but no source takes its uncertainty from a margin or from limits.")
        if self.prior is not None and all(group.own_prior for group in model.system.groups):
            raise InputError("--prior has no effect here: every effect of this model names its own prior.")
        return model

    def describe(self) -> dict[str, Any]:
        """The fields of a `Run` that say where the model came from."""
        text = "" if self.file.name in BUILT_IN else self.file.text
        return {
            "model": self.file.name,
            "model_text": text,
            "tables": [str(origin(t)) for t in self.tables],
            "options": self.record,
        }


def _recorded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _recorded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_recorded(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return str(origin(value))
    return value if isinstance(value, str | int | float | None) else str(value)


def _check_size(settings: Settings | None, values: int) -> None:
    if settings is not None and values > _QUICK_TO_BUILD:
        affordable_draws(values, settings)


def check_table_size(model: Any, tables: Sequence[Any], inputs: Inputs, settings: Settings | None) -> None:
    """Refuse before reading. Most built-in models have a domain for each row of their first table."""
    if (
        isinstance(model, str)
        and model in BUILT_IN
        and model != "unit-level"
        and tables
        and not (inputs.drop_rows or inputs.where)
    ):
        _check_size(settings, least_rows(tables[0]))


def prepare(
    model: Any, tables: Sequence[Any], inputs: Inputs, settings: Settings | None = None
) -> tuple[Model, dict[str, Any], bool]:
    """The model, the fields of a `Run` that describe it, and whether it has the joined columns already."""
    if isinstance(model := adopted(model), Model):
        if given := [name for name, value in {"tables": tables, **vars(inputs)}.items() if name != "join" and value]:
            raise InputError(f"The model is already built, so it takes no {', '.join(given)}.")
        return model, {"model": "model"}, False
    check_table_size(model, tables, inputs, settings)
    recipe = Recipe.read(model, tables, inputs)
    return recipe.build(settings), recipe.describe(), recipe.joined


@grouped
def build(model: Any, *tables: Any, inputs: Inputs) -> Model:
    """Build a model without fitting it. It takes `options`, `columns`, `prior`, `coefficient_prior`,
    `moe_level`, `drop_rows`, `missing`, `where` and `join` as `fit` does.
    """
    return prepare(model, tables, inputs)[0]
