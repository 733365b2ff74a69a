"""A finished model: its matrices, and the labels that give them meaning. It holds data only."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .arrays import Array, Sparse
from .errors import InputError, choose
from .propriety import bound_autocorrelations, check_flat, check_priors, check_variances, independent_rows
from .system import System
from .targets import Aggregate, Change, Target, derive
from .transforms import Transform

if TYPE_CHECKING:
    import pymc

COEFFICIENTS = "coefficients"
RESERVED = ("chain", "draw", "coefficient", "observation", COEFFICIENTS)


@dataclass
class SourceInfo:
    measures: dict[str, float]
    aggregated: bool


@dataclass
class Model:
    """The outputs of `system` are each component over the domains, other targets, then the coefficients.

    `observations` has a row for each element of y: its source, label, domain (-1 for an aggregate),
    and its value and standard error on the original scale.
    """

    system: System
    domains: pd.DataFrame
    keys: list[str]
    headers: dict[str, str]
    components: list[str]
    sources: dict[str, SourceInfo]
    observations: pd.DataFrame
    targets: dict[str, Target]
    coefficients: list[str]
    transform: Transform
    within: list[str]
    formulas: list[str]
    graph: tuple[Sparse, Sparse] | None = None  # the map from domains to nodes, and their adjacency

    def __repr__(self) -> str:
        effects = [group.name for group in self.system.groups if group.estimated]
        return (
            f"<HierarchicalNormal: {len(self.domains)} domains, {len(self.observations)} observations, "
            f"targets {list(self.targets)}, effects {effects}>"
        )

    def to_pymc(self, centred: bool = False) -> "pymc.Model":
        """This model in PyMC, with named dimensions and each target as a variable.

        The plain form is non-centred: it can be drawn from, and `GibbsStep` works on it. `centred`
        standardises the finest effect on the data, which suits NUTS far better where they are precise.
        """
        from .pymc_model import build_pymc  # PyMC takes seconds to import

        return build_pymc(self, centred)

    def evolve(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(changes)
        return other

    def target(self, name: str | None) -> Target:
        """A target by name, or the first."""
        choose(name or next(iter(self.targets)), self.targets, "target")
        return self.targets[name or next(iter(self.targets))]

    def with_targets(self, requests: Iterable[Aggregate | Change]) -> Self:
        targets = dict(self.targets)
        for request in requests:
            if request.name in targets and targets[request.name].parent is None:
                raise InputError(f"There is already a target named '{request.name}'.")
            targets[request.name] = derive(request, targets)
        model = self.evolve(targets=targets)
        model.check_names()
        return model

    def with_data(self, y: Array) -> Self:
        """The same design with other measurements, given on the model's scale."""
        values = self.transform.back(y)
        se = np.sqrt(self.system.covariance.diagonal()) / self.transform.slope(values)
        return self.evolve(system=self.system.with_data(y), observations=self.observations.assign(value=values, se=se))

    @property
    def coefficient_outputs(self) -> slice:
        return slice(len(self.system.output_offset) - len(self.coefficients), None)

    def check_names(self) -> None:
        """Targets, parameters and dimensions share one namespace in PyMC and in the saved posterior."""
        dimensions = {target.dimension for target in self.targets.values()}
        used = [*self.targets, *(p.variable for p in self.system.parameters), *dimensions, *RESERVED]
        for name in used:
            if used.count(name) > 1 or "/" in name or not name.strip():
                raise InputError(
                    f"The name '{name}' cannot be used: names of targets, key columns and effects must "
                    f"differ from one another and from {', '.join(RESERVED)}, and hold no '/'."
                )

    def validate(self) -> None:
        """Refuse a model that has no posterior."""
        self.check_names()
        _ = self.system.noise
        check_priors(self.system)
        check_flat(self.system)
        self.system = bound_autocorrelations(self.system)
        rows, y = independent_rows(self.system)
        if len(rows) < len(y):
            self.system = replace(self.system, y=y).with_rows(rows)
            self.observations = self.observations.iloc[rows].reset_index(drop=True)
        check_variances(self.system, slice(self.coefficient_outputs.start))
