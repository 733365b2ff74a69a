"""The data of a fit: its model, its draws, how they were made, and how they are to be reported."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..estimators.checks.cavities import HeldOut
from ..estimators.from_draws.summaries import slabs
from ..estimators.solvers.marginal import VarianceDraws
from ..estimators.threads import usual_cores
from ..models.common.arrays import Array, Sparse
from ..models.common.errors import InputError
from ..models.factory.likelihoods.base import FARTHEST
from ..models.factory.model import COEFFICIENTS, Model
from ..models.factory.targets import Target
from .domains import Domains
from .draws import Draws, Labelled
from .own_data import possible_range, predicted

_LARGEST = 1e30  # of a back-transformed value, so that sums stay finite in single precision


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
    title: str = ""
    units: str = ""
    outlines: dict[str, list[list[int]]] = field(default_factory=dict, repr=False)  # of the map


@dataclass(eq=False, repr=False)
class Posterior:
    model: Model
    parameters: Array  # (chains, draws, parameters)
    values: dict[str, Array]  # for each target (chains, draws, rows), on the original scale
    stats: dict[str, Array]
    run: Run
    reporting: Reporting
    cores: int = field(default_factory=usual_cores)  # for the checks; not saved
    added: dict[str, Array] = field(default_factory=dict)  # further parameters, scales and an extension's variables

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

    def further(self, draws: Array | slice = slice(None)) -> dict[str, Array]:
        """Some draws of what is `added`, with the chains end to end."""
        return {name: own.reshape(-1, *own.shape[2:])[draws] for name, own in self.added.items()}

    @cached_property
    def held_out(self) -> HeldOut:
        """For composae's own checks of a model that is not normal."""
        return HeldOut(self.model.system, self.variance_draws.points, self.further())


def _lacking(model: Model, target: Target) -> Array | None:
    """Two rows, for the means and the variances that are known not to exist. Bounded values have both."""
    scale = model.scale(target)
    if target.parent is not None or target.over_units is not None or np.isfinite(scale.range).all():
        return None
    finite = np.full(target.size, 2) if model.finite_moments is None else model.finite_moments[target.outputs]
    for index, tails in model.system.tailed.items():
        group = model.system.groups[index]
        reach: Sparse = sum(abs(part[target.outputs]) for part in group.outputs)
        if scale:  # the exponential of a t has no mean, unless a measurement holds it in
            finite = np.where((reach.sum(axis=1) > 0) & predicted(model, target), 0, finite)
        elif tails.df is not None:
            seen = np.bincount(tails.levels, sum(abs(part).sum(axis=0) for part in group.observed)) > 0
            finite = np.where(reach @ ~seen[tails.levels] > 0, np.minimum(finite, np.ceil(tails.df) - 1), finite)
    return np.array([finite < (2 if scale else 1), finite < 2]) if (finite < 2).any() else None


def domains_of(model: Model, target: Target) -> Domains:
    return Domains(target.table, target.keys, model.headers, model.key_parts)


def target_values(model: Model, outputs: Array, seed: int, added: Mapping[str, Array]) -> dict[str, Array]:
    """Each target's draws on the original scale. `outputs` is overwritten, to spare memory."""
    values, rng = {}, np.random.default_rng([seed, 1])
    for target in (target for target in model.targets.values() if target.parent is None):
        own, scale = outputs[:, :, target.outputs], model.scale(target)
        for part in slabs(target.size, own.shape[0] * own.shape[1]) if scale or target.noise is not None else ():
            slab = own[:, :, part]
            errors = (
                0.0 if target.noise is None else _future_errors(model, target, target.noise[part], slab, added, rng)
            )
            with np.errstate(over="ignore"):
                measured = scale.back(slab) + errors if target.link else scale.back(slab + errors)
            slab[:] = np.minimum(measured, _LARGEST if scale else np.inf)
        values[target.name] = own
    if model.coefficients:
        values[COEFFICIENTS] = outputs[:, :, model.coefficient_outputs]
    return with_derived(model, values)


def _future_errors(
    model: Model, target: Target, noise: Array, true: Array, added: Mapping[str, Array], rng: np.random.Generator
) -> Array:
    """On the scale where the errors are normal."""
    if target.unit_sd_of is not None:
        nu, unit_sd = (added[f"{target.unit_sd_of}_{name}"][:, :, None] for name in ("variance_df", "unit_sd"))
        return noise * unit_sd * rng.standard_t(nu, true.shape)
    slope = model.transform.slope(model.transform.back(np.median(true, axis=(0, 1))))
    return noise * slope * rng.standard_normal(true.shape)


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
    blocks = []
    for target in list(map(model.target, model.components)) or [model.target(None)]:
        with np.errstate(divide="ignore"):
            own = model.scale(target).forward(fit.values[target.name].reshape(-1, target.size)[draws].astype(float))
        blocks.append(np.clip(own, -FARTHEST, FARTHEST) if target.link else own)
    cells = np.hstack(blocks)
    return model.measuring[:, : cells.shape[1]] @ cells.T
