"""A record model's posterior draws, in the parts that a unit's outcome is made of."""

from dataclasses import dataclass

import numpy as np

from ...models.common.arrays import Array
from ...models.factory.model import Model
from ...models.factory.records.assembly import CLUSTER, UNIT
from ...models.factory.records.prediction import Prediction


@dataclass
class UnitDraws:
    """Each has a row for each draw. An sd is zero where the model has no such part."""

    levels: Array  # of the areas
    clusters: Array  # the effects of those that were sampled
    coefficients: Array  # of the records' design
    unit_sd: Array
    cluster_sd: Array

    @classmethod
    def of(cls, model: Model, prediction: Prediction, parameters: Array, outputs: Array) -> "UnitDraws":
        """From arrays of (draws, parameters) and (draws, outputs)."""
        coefficients = np.where(prediction.coefficients >= 0, outputs[:, prediction.coefficients], 0).astype(float)
        sds = (standard_deviations(model, parameters, effect) for effect in (UNIT, CLUSTER))
        return cls(outputs[:, prediction.component], outputs[:, prediction.clusters], coefficients, *sds)

    @property
    def error_sd(self) -> Array:
        """Of a unit whose cluster is not known."""
        return np.hypot(self.unit_sd, self.cluster_sd)


def standard_deviations(model: Model, parameters: Array, effect: str) -> Array:
    for k, parameter in enumerate(model.system.parameters):
        if parameter.effect == effect:
            return parameters[:, k]
    fixed = [group.prior.root(1)[0, 0] for group in model.system.groups if group.name == effect]  # type: ignore[union-attr]
    return np.full(len(parameters), abs(fixed[0]) if fixed else 0.0)
