"""A finished model: its matrices, and the labels that give them meaning. It holds data only."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..common.arrays import Array, Sparse
from ..common.errors import InputError, choose
from .extensions import Extension
from .likelihoods.base import Likelihood
from .likelihoods.estimates import EstimateLikelihood
from .measuring import with_stand_ins
from .priors import Prior
from .propriety.escapes import bounding_rows, check_escapes
from .propriety.exact_data import check_ties, check_zero_variances, independent_rows
from .propriety.large_variances import check_structure_ends, check_variances
from .propriety.priors import check_flat, check_priors
from .pymc_prior import PyMCPrior
from .records.summary import RecordSummary
from .system import Flat, System, normal_coefficients
from .targets import Aggregate, Change, Target, derive
from .transforms import Transform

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
    finite_moments: Array | None = None  # of each output's posterior, up to 2, where some are known to have fewer
    measuring: Sparse | None = None  # from the outputs to the observations' means, where the outputs determine them
    extension: Extension | None = None
    key_parts: dict[str, list[str]] = field(default_factory=dict)  # the user's columns, for a key made of several
    periods: dict[str, dict[str, float]] = field(default_factory=dict)  # each label's time, where it is no plain number
    records: RecordSummary | None = None

    def __repr__(self) -> str:
        effects = [group.name for group in self.system.groups if group.estimated]
        return (
            f"<HierarchicalNormal: {len(self.domains)} domains, {len(self.observations)} observations, "
            f"targets {list(self.targets)}, effects {effects}>"
        )

    @property
    def observation_labels(self) -> Array:
        return (self.observations["source"] + ": " + self.observations["label"]).to_numpy(dtype=object)

    @property
    def needs_pymc(self) -> bool:
        """Whether part of the model is written in PyMC, so that only NUTS can sample it."""
        return self.extension is not None or any(isinstance(group.prior, PyMCPrior) for group in self.system.groups)

    def scale(self, target: Target) -> Transform:
        """What takes a target's values to the scale on which its effects add up."""
        return target.link or self.transform

    @property
    def departures(self) -> list[str]:
        """In words, how the model departs from normal effects and errors with known variances."""
        likelihoods = self.system.likelihoods
        estimates = [own for own in likelihoods if isinstance(own, EstimateLikelihood)]
        found = {
            "counts": len(estimates) < len(likelihoods),
            "a link": any(own.link for own in estimates),
            "estimated variances": any(own.parameters for own in estimates),
            "heavy tails": self.system.tailed,
        }
        return [words for words, present in found.items() if present]

    def of_effects(self) -> Self:
        """For a model of records, the one that is sampled, whose targets are its components. Any other is itself."""
        if self.records is None:
            return self
        if self.records.withheld:
            raise InputError(
                "This saved fit leaves out its data, since some were single records. Do this when you fit, or fit with "
                "keep_records=true."
            )
        return self.evolve(targets=self.records.effects, records=None)

    def shareable(self) -> Self:
        """The model without its rows of y, if any of them is a single record that the user has not asked to keep."""
        if self.records is None or self.records.keep or not self.records.has_single_records:
            return self
        system, none = replace(self.system, likelihoods=()), np.empty(0, dtype=int)
        records = replace(self.records, withheld=True, linear_mean=None)
        return self.evolve(system=system.with_rows(none), observations=self.observations[:0], records=records)

    def require_plain(self, what: str) -> None:
        """Refuse a calculation that needs all the data to be the domains' measurements."""
        if self.records is not None:
            raise InputError(f"{what} needs measurements of domains, and this model is of records, so it is left out.")
        if self.extension is not None:
            raise InputError(f"{what} would ignore what '{self.extension.name}' adds to the model, so it is left out.")

    def require_normal(self, what: str) -> None:
        """Refuse a calculation that takes the effects, given the variances, to be normal with known moments."""
        self.require_plain(what)
        if self.departures:
            raise InputError(
                f"{what} needs estimates that are linear in the data once the variances are known. With "
                f"{' and '.join(self.departures)} they are not, so it is left out."
            )

    def evolve(self, **changes: Any) -> Self:
        """A copy with some fields changed. `dataclasses.replace` would call a subclass's constructor."""
        other = copy.copy(self)
        for name, value in changes.items():
            setattr(other, name, value)
        return other

    def with_prior(self, prior: Prior) -> Self:
        """The model in which every effect that names no prior of its own has this one."""
        groups = tuple(group if group.own_prior else replace(group, prior=prior) for group in self.system.groups)
        return self.evolve(system=replace(self.system, groups=groups))

    def with_coefficient_prior(self, mean: Any, sd: Any) -> Self:
        """The model in which every flat coefficient is N(mean, sd^2)."""
        system, flat = self.system, self.system.flat
        if not flat.names:
            raise InputError("--coefficient-prior has no effect here: this model has no coefficient with a flat prior.")
        means, none = np.full(len(flat.names), mean), Flat((), flat.observed[:, :0], flat.outputs[:, :0])
        group = normal_coefficients("other_regression", np.full(len(means), sd), flat.observed, flat.outputs)
        if all(own.name != "regression" for own in system.groups):
            group.name = "regression"
        offsets = system.offset + flat.observed @ means, system.output_offset + flat.outputs @ means
        words = f"(normal prior, mean {mean:g}, sd {sd:g})" if np.ndim(mean) == 0 else "(normal prior)"
        return self.evolve(
            system=System(system.y, system.covariance, (*system.groups, group), none, *offsets, system.likelihoods),
            formulas=[text.replace("(flat prior)", words) for text in self.formulas],
        )

    def target(self, name: str | None) -> Target:
        """A target by name, or the first."""
        choose(name or next(iter(self.targets)), self.targets, "target")
        return self.targets[name or next(iter(self.targets))]

    def with_targets(self, requests: Iterable[Aggregate | Change]) -> Self:
        targets = dict(self.targets)
        for request in requests:
            with request.blamed():
                if request.name in targets and targets[request.name].parent is None:
                    raise InputError(f"There is already a target named '{request.name}'.")
                targets[request.name] = derive(request, targets)
        model = self.evolve(targets=targets)
        model.check_names()
        return model

    def with_data(self, y: Array, likelihoods: Sequence[Likelihood] = ()) -> Self:
        """The same design with other measurements, given on the model's scale, and with their own likelihoods."""
        system, values, se = self.system.with_data(y), y.copy(), np.sqrt(self.system.covariance.diagonal())
        if likelihoods:
            y, covariance = with_stand_ins(y, system.covariance, likelihoods)
            system = replace(system, y=y, covariance=covariance, likelihoods=tuple(likelihoods))
        for own in likelihoods:
            values[own.rows], se[own.rows] = own.values, getattr(own, "se", np.nan)
        values = self.transform.back(values)
        observations = self.observations.assign(value=values, se=se / self.transform.slope(values))
        return self.evolve(system=system, observations=observations)

    @property
    def coefficient_outputs(self) -> slice:
        return slice(len(self.system.output_offset) - len(self.coefficients), None)

    def check_names(self) -> None:
        """Targets, parameters and dimensions share one namespace in PyMC and in the saved posterior."""
        dimensions = {target.dimension for target in self.targets.values()}
        variables = [own.variable for own in self.system.parameters + self.system.further_parameters]
        variables += [group.scale_variable for group in self.system.groups if group.tails]
        used = [*self.targets, *variables, *dimensions, *RESERVED]
        for name in used:
            if used.count(name) > 1 or "/" in name or not name.strip():
                raise InputError(
                    f"The name '{name}' cannot be used: names of targets, key columns and effects must "
                    f"differ from one another and from {', '.join(RESERVED)}, and hold no '/'."
                )

    def checked(self) -> Self:
        """Refuse a model that has no posterior, and set aside exact observations that follow from others."""
        self.check_names()
        _ = self.system.noise  # refuses a sampling covariance that is not one
        check_priors(self.system)
        check_flat(self.system)
        check_escapes(self.system, self.observations)
        system, observations, measuring = self.system, self.observations, self.measuring
        rows, y = independent_rows(system)
        if len(rows) < len(y):
            system = replace(system, y=y).with_rows(rows)
            observations = observations.iloc[rows].reset_index(drop=True)
            measuring = None if measuring is None else measuring[rows]
        with bounding_rows(system) as bounding:
            finite_moments = check_variances(bounding, slice(self.coefficient_outputs.start))
            check_structure_ends(bounding)
        check_zero_variances(system)
        check_ties(system)
        return self.evolve(
            system=replace(system),  # which forgets the structure parameters' former bounds
            observations=observations,
            measuring=measuring,
            finite_moments=finite_moments,
        )
