"""A graph's values at many draws at once, through NumPy. Compiling it would take as long as compiling the gradient."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph

from ..common.arrays import Array

_BATCH_VALUES = 200_000  # of the free variables: enough to hide Python's overhead, and few enough for the cache


class Evaluation:
    def __init__(self, built: pm.Model, wanted: Sequence[Any]) -> None:
        self.free = built.value_vars
        batches = [pt.tensor(dtype=own.dtype, shape=(None, *own.type.shape)) for own in self.free]
        values = built.replace_rvs_by_values([pt.as_tensor(own) for own in wanted])
        self.ranks = [own.ndim for own in values]
        batched = vectorize_graph(values, dict(zip(self.free, batches, strict=True)))
        self.function = pytensor.function(batches, batched, mode=Mode("py", "None"), on_unused_input="ignore")

    def set_data(self, data: Mapping[str, Array]) -> None:
        for variable in self.function.get_shared():
            if variable.name in data:
                variable.set_value(data[variable.name])

    def __call__(self, draws: Mapping[str, Array]) -> list[Array]:
        """From the unconstrained variables by name. Every array starts with (chains, draws)."""
        sample = draws[self.free[0].name].shape[:2]
        inputs = [draws[own.name].reshape(-1, *draws[own.name].shape[2:]) for own in self.free]
        step, results = max(_BATCH_VALUES // sum(own[0].size for own in inputs), 1), list[Array]()
        for start in range(0, len(inputs[0]), step):
            found = self.function(*(own[start : start + step] for own in inputs))
            shapes = [own.shape[own.ndim - rank :] for own, rank in zip(found, self.ranks, strict=True)]
            results = results or [np.empty((len(inputs[0]), *shape)) for shape in shapes]
            for result, own in zip(results, found, strict=True):
                result[start : start + step] = own
        return [result.reshape(*sample, *result.shape[1:]) for result in results]
