"""Check and apply the choices about reporting, which need no sampling."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .estimators.summaries import interval_levels
from .files.reader import announce, load_table
from .files.roles import find_column
from .models.columns import origin, plain_table
from .models.errors import InputError, choose, listing, names
from .models.keys import levels, match, row_labels, unique_labels
from .models.model import Model
from .models.structures import positive_weights
from .models.targets import Aggregate, Change
from .posterior import Reporting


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
    pairs = {key: find_column(table, model.headers.get(key, key)) or find_column(table, key) for key in model.keys}
    if not any(pairs.values()):
        pairs = {name: name for name in model.domains if name in table and model.domains[name].dtype.kind == "O"}
    ours, theirs = [k for k, found in pairs.items() if found], [found for found in pairs.values() if found]
    if not ours:
        raise InputError(
            f"{origin(table)} cannot be joined: it has none of the key columns "
            f"{listing(model.headers.get(k, k) for k in model.keys)}."
        )
    rows = match(row_labels(model.domains, ours), unique_labels(table, theirs), "the fit", str(origin(table)))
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


def revise(
    model: Model,
    reporting: Reporting,
    level: float | None,
    thresholds: Sequence[float] | None,
    weights: str | None,
    within: str | Sequence[str] | None,
    join: Any,
    targets: Sequence[Aggregate | Change],
) -> tuple[Model, Reporting]:
    for source in [] if join is None else join if isinstance(join, list | tuple) else [join]:
        model = joined(model, source)
    if level is not None:
        interval_levels(level)
        reporting = replace(reporting, level=float(level))
    if thresholds is not None:
        if not np.isfinite(thresholds).all():
            raise InputError(f"Thresholds must be finite numbers, not {thresholds}.")
        reporting = replace(reporting, thresholds=list(dict.fromkeys(float(t) for t in np.atleast_1d(thresholds))))
    if weights is not None:
        reporting = replace(reporting, weights=None if weights == "none" else domain_column(model, weights))
    if within is not None:
        reporting = replace(reporting, within=[domain_column(model, name) for name in names(within) if name != "none"])
    labelled = model.domains.set_axis(row_labels(model.domains, model.keys)) if reporting.weights else model.domains
    positive_weights(labelled, reporting.weights)
    levels(model.domains, reporting.within)
    return model.with_targets(_in_model_terms(model, request) for request in targets), reporting
