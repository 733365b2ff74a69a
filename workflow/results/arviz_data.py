"""ArviZ's groups as xarray objects."""

import json
import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ..models.common.errors import InputError
from ..models.factory.model import Model
from ..models.factory.targets import Target
from .arviz_groups import MOST_IN_MEMORY, Group, all_groups, pointwise_size
from .posterior import Posterior


def attributes(fit: Posterior) -> dict[str, Any]:
    run = fit.run
    return {
        "seed": str(run.seed),
        "sampler": run.sampler,
        "options": json.dumps(run.options),
        "versions": json.dumps(run.versions),
    }


def datatree(groups: Mapping[str, Group], attrs: dict[str, Any]) -> Any:
    import xarray

    tree = xarray.DataTree.from_dict({name: xarray.Dataset(own.variables, own.coords) for name, own in groups.items()})
    tree.attrs = attrs
    return tree


def to_arviz(fit: Posterior, held_out: bool) -> Any:
    if pointwise_size(fit) > MOST_IN_MEMORY:
        raise InputError(
            f"The log likelihood of this fit has {pointwise_size(fit):,} values, and the limit is {MOST_IN_MEMORY:,}. "
            "Fit with fewer draws, or use fit.trace for the posterior and fit.checks.residuals for leave-one-out."
        )
    groups = all_groups(fit, held_out)
    for name in {"posterior", "prior"} & set(groups):
        _by_keys(groups[name], fit.model)
    tree = datatree(groups, attributes(fit))
    if int(version("arviz").partition(".")[0]) >= 1:
        return tree
    import arviz

    return arviz.InferenceData(attrs=tree.attrs, **{name: own.to_dataset() for name, own in tree.children.items()})


def _grid(target: Target) -> tuple[list[np.ndarray], np.ndarray] | None:
    """Each key's labels, and the row at each of their combinations; None unless every combination has one."""
    codes, labels = zip(*(pd.factorize(target.table[key]) for key in target.keys), strict=True)
    shape = tuple(map(len, labels))
    if math.prod(shape) != target.size:
        return None
    rows = np.empty(shape, dtype=int)
    rows[codes] = np.arange(target.size)
    return [own.to_numpy() for own in labels], rows


def _by_keys(group: Group, model: Model) -> None:
    """Give each key column a dimension. A target on other labels than the domains' gets dimensions of its own."""
    first = model.target(None)
    if len(first.keys) < 2 or _grid(first) is None or any(key in group.variables for key in first.keys):
        return
    for key in first.keys:
        group.coords.pop(key, None)
    for target in model.targets.values():
        if not target.keys or (grid := _grid(target)) is None:
            continue
        dims = []
        for key, labels in zip(target.keys, grid[0], strict=True):
            free = key not in group.variables and np.array_equal(group.coords.get(key, (0, labels))[1], labels)
            dims.append(key if free else f"{target.name}_{key}")
            group.coords[dims[-1]] = ((dims[-1],), labels)
        group.coords.pop(target.dimension, None)
        group.variables[target.name] = (("chain", "draw", *dims), group.variables[target.name][1][:, :, grid[1]])
