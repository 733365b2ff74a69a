"""Named dimensions, and improper priors that say so when they are drawn from."""

import traceback
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import Array
from ..common.errors import InputError


def axes(**levels: Collection[Any]) -> dict[str, Any]:
    """The `dims` and `shape` of a variable. A fixed shape compiles to a much smaller graph than names alone."""
    pm.modelcontext(None).add_coords({name: list(own) for name, own in levels.items()})
    return {"dims": tuple(levels), "shape": tuple(len(own) for own in levels.values())} if levels else {}


def improper(name: str, why_not: str, positive: bool = False, **shape: Any) -> Any:
    """`pm.Flat` or `pm.HalfFlat`, except that a draw from it raises `why_not`."""
    return pm.CustomDist(
        name,
        logp=partial(_flat_density, positive),
        random=partial(_refuse, why_not),
        support_point=partial(_starting_value, positive),
        class_name="HalfFlat" if positive else "Flat",
        default_transform=pm.distributions.transforms.log if positive else None,
        **shape,
    )


def _flat_density(positive: bool, value: Any) -> Any:
    return pt.switch(value < 0, -np.inf, pt.zeros_like(value)) if positive else pt.zeros_like(value)


def _starting_value(positive: bool, variable: Any, size: Any) -> Any:
    return pt.full(variable.type.shape, float(positive))


def _refuse(why_not: str, rng: Any = None, size: Any = None) -> Array:
    """To draw its graph, PyMC finds each variable's shape from a draw, and so fails on its own `Flat`."""
    if not any(frame.f_globals.get("__name__") == "pymc.model_graph" for frame, _ in traceback.walk_stack(None)):
        raise InputError(why_not)
    return np.ones(() if size is None else size)


class Packed:
    """Named vectors in one `pm.Data`. nutpie takes a third of a second to compile each one that it is given."""

    name = "standardisation"

    def __init__(self, values: Mapping[str, Array]) -> None:
        ends = np.cumsum([len(own) for own in values.values()]).tolist()
        self.places = {key: slice(end - len(values[key]), end) for key, end in zip(values, ends, strict=True)}
        self.vector = pt.specify_shape(pm.Data(self.name, self.pack(values)), (ends[-1],))

    def __getitem__(self, key: str) -> Any:
        return self.vector[self.places[key]]

    def pack(self, values: Mapping[str, Array]) -> Array:
        return np.concatenate([values[key] for key in self.places])
