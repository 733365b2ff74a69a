"""The data of a fit: its model, its draws, how they were made, and how they are to be reported."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..estimators.from_draws.summaries import slabs
from ..estimators.solvers.marginal import VarianceDraws
from ..estimators.threads import usual_cores
from ..models.common.arrays import Array
from ..models.common.errors import InputError
from ..models.factory.model import COEFFICIENTS, Model
from ..models.factory.targets import Target
from .domains import Domains
from .draws import Draws, Labelled
from .own_data import possible_range, predicted


@dataclass
class Run:
    """What is needed to repeat a fit, and how its sampling went."""

    model: str
    sampler: str
    seed: int
    seconds: float
    r_hat: float
    bulk_ess: float
    tail_ess: float
    divergences: int = 0
    tables: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    arguments: list[str] = field(default_factory=list)
    model_text: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    missed_by_chance: bool = False  # only estimates miss the limits, and by no more than independent draws would


@dataclass
class Reporting:
    level: float = 0.9
    thresholds: list[float] = field(default_factory=list)
    weights: str | None = None
    within: list[str] = field(default_factory=list)


@dataclass(eq=False, repr=False)
class Posterior:
    model: Model
    parameters: Array  # (chains, draws, parameters)
    values: dict[str, Array]  # for each target (chains, draws, rows), on the original scale
    stats: dict[str, Array]
    run: Run
    reporting: Reporting
    cores: int = field(default_factory=usual_cores)  # for the checks; not saved
    added: dict[str, Array] = field(default_factory=dict)  # an extension's own variables, (chains, draws, ...)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Posterior.__dataclass_fields__}

    def draws(self, target: str | None = None) -> Draws:
        """A target's joint draws, with the fit's weights and groups. By default the first target's."""
        chosen = self.model.target(target)
        if chosen.name not in self._draws:
            self._draws[chosen.name] = self._make_draws(chosen)
        return self._draws[chosen.name]

    @cached_property
    def _draws(self) -> dict[str, Draws]:
        return {}

    def _make_draws(self, target: Target) -> Draws:
        from_unstable = target.parent is not None and bool(self.draws(target.parent).moments.unstable.any())
        wary = from_unstable or self.model.finite_moments is not None
        values = self.values[target.name].reshape(-1, target.size)
        return Draws(
            Labelled(
                values,
                domains_of(self.model, target),
                possible_range(self.model, target),
                wary,
                _lacking(self.model, target),
            ),
            weights=self.reporting.weights if self.reporting.weights in target.table else None,
            within=[name for name in self.reporting.within if name in target.table],
            predicted=predicted(self.model, target),
        )

    @cached_property
    def variance_draws(self) -> VarianceDraws:
        """For composae's own checks and estimators."""
        return VarianceDraws(self.model.system, self.parameters)


def _lacking(model: Model, target: Target) -> Array | None:
    """Two rows, for the means and the variances that are known not to exist. Bounded values have both."""
    if model.finite_moments is None or target.parent is not None or np.isfinite(model.transform.range).all():
        return None
    finite = model.finite_moments[target.outputs]
    return np.array([finite < (2 if model.transform else 1), finite < 2])


def domains_of(model: Model, target: Target) -> Domains:
    return Domains(target.table, target.keys, model.headers)


def target_values(model: Model, outputs: Array, seed: int) -> dict[str, Array]:
    """Each target's draws on the original scale. `outputs` is overwritten, to spare memory."""
    values, transform = {}, model.transform
    rng = np.random.default_rng([seed, 1])
    for target in (target for target in model.targets.values() if target.parent is None):
        own = values[target.name] = outputs[:, :, target.outputs]
        for part in slabs(target.size, own.shape[0] * own.shape[1]) if transform or target.noise is not None else ():
            slab = own[:, :, part]
            if target.noise is not None:
                sd = target.noise[part] * transform.slope(transform.back(np.median(slab, axis=(0, 1))))
                slab += sd * rng.standard_normal(slab.shape)
            with np.errstate(over="ignore"):
                slab[:] = np.minimum(transform.back(slab), 1e30 if transform else np.inf)
    if model.coefficients:
        values[COEFFICIENTS] = outputs[:, :, model.coefficient_outputs]
    return with_derived(model, values)


def with_derived(model: Model, values: dict[str, Array]) -> dict[str, Array]:
    """Add the aggregates and changes, from draws that are already on the original scale."""
    values = dict(values)
    for target in model.targets.values():
        if target.parent is not None:
            parent = values[target.parent]
            chains = [np.vstack([(target.weights @ c[part].T).T for part in slabs(*c.shape)]) for c in parent]
            values[target.name] = np.array(chains)
    return values


def observation_means(fit: Posterior, draws: Array) -> Array:
    """What each observation measures at these draws, (observations, draws), on the model's scale."""
    model = fit.model
    if model.measuring is None:
        raise InputError(
            "This fit does not hold the values that its sources measure. Fit it again, with C the identity."
        )
    blocks = [fit.values[name] for name in model.components or [model.target(None).name]]
    cells = np.hstack([block.reshape(-1, block.shape[2])[draws] for block in blocks])
    with np.errstate(divide="ignore"):
        return model.measuring[:, : cells.shape[1]] @ model.transform.forward(cells).T
