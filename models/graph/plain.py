"""The form that a reader expects: coefficients, and each effect as its sd times standard normal values, `..._z`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import csr, identity
from ..factory.model import COEFFICIENTS, Model
from ..factory.system import Group
from ..structures.factors import Values
from ..structures.terms import Term
from .operators import times
from .pieces import GraphTerm, condition_on_exact, domain_scales, summed, unstacked
from .variables import axes, improper
from .variances import Variances


@dataclass
class PlainEffects:
    """`names` has the variable of each term, in the system's order, and `flat` that of the flat coefficients."""

    mean: Any  # of the observations
    outputs: Any
    names: list[str]
    flat: str


def _level_labels(model: Model, term: Term) -> tuple[str, list[Any]] | None:
    """The dimension that a term's levels run along, if a column tells them apart.

    Under a triangular root a domain's own level is the last that it loads on.
    """
    loading = csr(term.loading)
    if loading.shape[0] != len(model.domains) or not np.diff(loading.indptr).all():
        return None
    level = np.maximum.reduceat(loading.indices, loading.indptr[:-1])
    found, first = np.unique(level, return_index=True)
    whole = model.target(None)
    texts = [name for name in model.domains if model.domains[name].dtype.kind == "O"]
    columns = {whole.dimension: whole.labels, **{name: model.domains[name] for name in (*model.keys, *texts)}}
    taken = pm.modelcontext(None).coords
    for name, labels in columns.items() if len(found) == term.size else ():
        labels = np.asarray(labels)
        own = labels[first].tolist()
        free = name not in model.targets and "/" not in name and list(taken.get(name, own)) == own
        if free and len(set(own)) == term.size and (labels[first][level] == labels).all():
            return name, own
    return None


def _standard_values(model: Model, group: Group, index: int) -> Any:
    term, name = group.terms[index], f"{group.name}_z" + (f"_{index + 1}" if len(group.terms) > 1 else "")
    dimension, labels = _level_labels(model, term) or (f"{name}_level", list(range(term.size)))
    return pm.Normal(name, **axes(**_by_component(group), **{dimension: labels}))


def _by_component(group: Group) -> dict[str, Sequence[str]]:
    return {f"{group.name}_component": group.components} if group.size > 1 else {}


def plain_effects(model: Model, variances: Variances, y: Any, why_improper: str) -> PlainEffects:
    system, name = model.system, ""
    mean, outputs = pt.as_tensor(system.offset), pt.as_tensor(system.output_offset)
    if system.flat.names:
        only = list(system.flat.names) == model.coefficients
        name, dimension = (COEFFICIENTS, "coefficient") if only else ("flat_coefficients", "flat_coefficient")
        flat = improper(name, why_improper, **axes(**{dimension: system.flat.names}))
        mean += times(system.flat.observed, flat)
        outputs += times(system.flat.outputs, flat)

    pieces, variables = [], []
    for position, (group, root) in enumerate(zip(system.groups, variances.roots, strict=True)):
        scale = domain_scales(group, variances.scales.get(position))
        for index, term in enumerate(group.terms):
            variables.append(z := _standard_values(model, group, index))
            pieces.append(GraphTerm(group, term, root, unstacked(z, group.size) if group.size > 1 else [z], scale))
    if system.noise.null.shape[0]:
        pieces = condition_on_exact(system, pieces, variances.values, y - mean, times)

    for group in system.groups:
        effect = _named_effect(model, group, [piece for piece in pieces if piece.group is group], variances.values)
        mean += summed(list(zip(group.observed, effect, strict=True)), times)
        outputs += summed(list(zip(group.outputs, effect, strict=True)), times)
    return PlainEffects(mean, outputs, [variable.name for variable in variables], name)


def _named_effect(model: Model, group: Group, pieces: list[GraphTerm], values: Values) -> list[Any]:
    """The group's effect on each of its components, over the domains."""
    count, effects = group.observed[0].shape[1], [(piece, piece.effects(values)) for piece in pieces]
    parts = [
        summed([block for piece, own in effects for block in piece.blocks([identity(count)], [own[m]], times)], times)
        for m in range(group.size)
    ]
    if not model.components or group.components == ("all",):
        return parts
    dims = (*_by_component(group), model.target(None).dimension)
    named = pm.Deterministic(f"{group.name}_effect", pt.stack(parts) if group.size > 1 else parts[0], dims=dims)
    return unstacked(named, group.size) if group.size > 1 else [named]
