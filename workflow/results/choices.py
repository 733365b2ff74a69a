"""Check and apply the choices about reporting, which need no sampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.from_draws.summaries import interval_levels
from ..models.common.columns import origin, plain_table, positive_weights
from ..models.common.errors import InputError, choose, listing, names
from ..models.common.keys import levels, row_labels
from ..models.factory.model import Model
from ..models.factory.targets import Aggregate, Change
from ..tables.boundaries import read_boundaries
from ..tables.joining import matching_rows
from ..tables.reader import announce, load_table
from ..tables.roles import find_column, find_columns
from .outlines import outlines
from .posterior import Reporting


@dataclass
class Choices:
    """The keywords of `fit` that say how to report. None leaves a choice as it was."""

    level: float | None = 0.9
    thresholds: Sequence[float] | None = ()
    weights: str | None = None
    within: str | Sequence[str] | None = None
    join: Any = None
    targets: Sequence[Aggregate | Change] = ()
    title: str | None = None
    units: str | None = None
    map: Any = None


def each_table(given: Any) -> list[Any]:
    """None, one table or several."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def domain_column(model: Model, name: str) -> str:
    """The model's name for a column that the user names."""
    as_keys = {header: role for role, header in model.headers.items() if role in model.keys}
    found = as_keys.get(name) or (name if name in model.domains else None)
    found = (
        found or find_column(model.domains.drop(columns=[c for c in model.headers if c in model.domains]), name) or name
    )
    choose(found, model.domains.columns, "column")
    return found


def joined(model: Model, source: Any) -> Model:
    """The model with another table's columns added to its domains."""
    table = load_table(source)
    announce(table, totals=False)
    spellings = {key: [model.headers.get(key, key), key, model.key_parts.get(key, "")] for key in model.keys}
    keys = {
        key: found[0]
        for key, own in spellings.items()
        if (found := [c for name in own if (c := find_columns(table, name))])
    }
    keys = keys or {name: [name] for name in model.domains if name in table and model.domains[name].dtype.kind == "O"}
    if not keys:
        raise InputError(
            f"{origin(table)} cannot be joined: it has none of the key columns "
            f"{listing(model.headers.get(k, k) for k in model.keys)}."
        )
    rows, theirs = matching_rows(model.domains, table, keys, "the fit"), [name for own in keys.values() for name in own]
    added = (
        plain_table(table)
        .drop(columns=[*theirs, *model.keys], errors="ignore")
        .iloc[rows]
        .set_axis(model.domains.index)
    )
    domains = pd.concat([model.domains.drop(columns=added.columns, errors="ignore"), added], axis=1)
    targets = {
        name: t if t.parent else replace(t, table=domains.loc[t.table.index]) for name, t in model.targets.items()
    }
    return model.evolve(domains=domains, targets=targets)


def _in_model_terms(model: Model, request: Aggregate | Change) -> Aggregate | Change:
    if isinstance(request, Change):
        return replace(request, column=domain_column(model, request.column))
    weights = request.weights and domain_column(model, request.weights)
    return replace(request, by=[domain_column(model, name) for name in names(request.by)], weights=weights)


def revise(model: Model, choices: Choices, reporting: Reporting | None = None) -> tuple[Model, Reporting]:
    """The model and its `reporting`, by default that of a new fit, with the choices applied."""
    reporting = reporting or Reporting(within=model.within)
    for source in each_table(choices.join):
        model = joined(model, source)
    if choices.level is not None:
        interval_levels(choices.level)
        reporting = replace(reporting, level=float(choices.level))
    if choices.thresholds is not None:
        if not np.isfinite(choices.thresholds).all():
            raise InputError(f"Thresholds must be finite numbers, not {choices.thresholds}.")
        distinct = dict.fromkeys(float(threshold) for threshold in np.atleast_1d(choices.thresholds))
        reporting = replace(reporting, thresholds=list(distinct))
    if choices.weights is not None:
        weights = None if choices.weights == "none" else domain_column(model, choices.weights)
        reporting = replace(reporting, weights=weights)
    if choices.within is not None:
        within = [domain_column(model, name) for name in names(choices.within) if name != "none"]
        reporting = replace(reporting, within=within)
    if choices.title is not None:
        reporting = replace(reporting, title=str(choices.title).strip())
    if choices.units is not None:
        reporting = replace(reporting, units=str(choices.units).strip())
    if choices.map is not None:
        removed = isinstance(choices.map, str) and choices.map == "none"
        reporting = replace(reporting, outlines={} if removed else outlines(model, read_boundaries(choices.map)))
    if reporting.weights:
        positive_weights(model.domains.set_axis(row_labels(model.domains, model.keys)), reporting.weights)
    levels(model.domains, reporting.within)
    return model.with_targets(_in_model_terms(model, request) for request in choices.targets), reporting
