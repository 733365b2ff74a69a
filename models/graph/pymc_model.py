"""A model's description as a `pm.Model`."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import Array
from ..common.errors import InputError
from ..factory.extensions import Extension
from ..factory.model import COEFFICIENTS, Model
from ..factory.propriety.priors import why_improper
from ..factory.system import System
from ..structures.factors import Identity
from .batches import Batch, make_batches
from .likelihoods import add_further, add_likelihoods, published
from .operators import Times, fast_times, times
from .plain import plain_effects
from .standardised import Pilot, data_values, standardised_effects
from .variables import Packed, axes, improper
from .variances import Variances, add_variances, rough_scales

MOST_DENSE = 4000  # the largest dense matrix in the graph: a spatial factor, or the exact observations
MEASUREMENTS = "measurements"


@dataclass
class Built:
    """What a `pm.Model` was built from, kept on it as `composae`. Only the plain form has `effects`."""

    model: Model
    variances: Variances
    outputs: Any = None
    variables: set[str] = field(default_factory=set)
    effects: list[str] | None = None
    flat: str = ""
    batches: list[Batch] = field(default_factory=list)
    vectors: list[list[int]] = field(default_factory=list)  # the groups that share their variables
    data: Packed | None = None

    def data_for(self, system: System, pilot: Pilot) -> dict[str, Array]:
        """The value of each `pm.Data`, for other measurements on the same design."""
        values = _data(system, self.batches, self.vectors, pilot)
        own = self.model.system
        return {MEASUREMENTS: published(own) if own.likelihoods else system.y} | (
            {self.data.name: self.data.pack(values)} if self.data else {}
        )

    def with_additions(self, built: pm.Model) -> Model:
        """The model whose extension is whatever the analyst has added to `built`."""
        if not np.array_equal(built[MEASUREMENTS].get_value(), published(self.model.system)):
            raise InputError("pm.set_data has changed the measurements. Change the table, and build the model anew.")
        added = [name for name in built.named_vars if name not in self.variables]
        if not added:
            return self.model
        extension = Extension(", ".join(added))
        extension.built = built
        return self.model.evolve(extension=extension)

    def finish(self, built: pm.Model) -> None:
        self.variables, built.composae = set(built.named_vars), self
        if self.model.extension:
            self.model.extension.apply(built)


def _data(
    system: System, batches: list[Batch], vectors: list[list[int]], pilot: Pilot | None = None
) -> dict[str, Array]:
    return {MEASUREMENTS: system.y} | data_values(system, batches, pilot) | rough_scales(system, vectors)


def build_pymc(model: Model, centred: bool = False) -> pm.Model:
    """The model for its user, with every target and parameter under its own name."""
    system, why_not = model.system, why_improper(model.system)
    with _empty_model(model, system) as built:
        y = pm.Data(MEASUREMENTS, published(system), dims="observation")
        record = Built(model, add_variances(system, partial(improper, why_not=why_not, positive=True)))
        add_further(system, record.variances, partial(improper, why_not=why_not))
        if centred:
            guide = pt.as_tensor(system.y) if system.likelihoods else y
            record.batches = make_batches(system, together=False)
            record.data = Packed(data_values(system, record.batches))
            mean, record.outputs = standardised_effects(
                system, record.batches, record.variances, guide, record.data, times
            )
        else:
            plain = plain_effects(model, record.variances, y, why_not)
            mean, record.outputs, record.effects, record.flat = plain.mean, plain.outputs, plain.names, plain.flat
        normal, rows = _normal_part(system)
        if normal is not None:
            _likelihood(normal, model.observation_labels[rows], _at(mean, rows), _at(y, rows), normal is system)
        add_likelihoods(model, mean, y, record.variances.further)
        _name_everything(model, record.variances, record.outputs)
        record.finish(built)
    return built


def build_for_nuts(model: Model) -> pm.Model:
    """The same posterior in as few nodes as it takes. Only an extension needs anything in it by name."""
    system, extension = model.system, model.extension
    if extension and extension.built is not None:
        if extension.built.composae.model.system is not system:
            raise InputError(
                "A model that is already in PyMC keeps its priors. Give them in the model, or use extend=."
            )
        return extension.built
    with _empty_model(model, system, check_bounds=model.needs_pymc) as built:
        batches = make_batches(system, together=not extension)
        vectors = [batch.members for batch in batches if batch.basis is not None and not extension]
        data = Packed(_data(system, batches, vectors))
        y, variances = data[MEASUREMENTS], add_variances(system, pm.HalfFlat, vectors, data)
        record = Built(model, variances, batches=batches, vectors=vectors, data=data)
        add_further(system, variances, pm.Flat)
        mean, record.outputs = standardised_effects(system, batches, variances, y, data, fast_times)
        normal, rows = _normal_part(system)
        if normal is not None:
            _whitened_likelihood(normal, _at(y - mean, rows), fast_times)
        add_likelihoods(model, mean, pt.as_tensor(published(system)), variances.further)
        if extension:
            _name_everything(model, record.variances, record.outputs)
        record.finish(built)
    return built


def _empty_model(model: Model, system: System, check_bounds: bool = True) -> pm.Model:
    _check_size(system)
    coords = {target.dimension: list(target.labels) for target in model.targets.values()}
    return pm.Model(coords=coords | {"observation": list(model.observation_labels)}, check_bounds=check_bounds)


def _check_size(system: System) -> None:
    factors = [f for g in system.groups for t in g.terms for f in t.factors if not isinstance(f, Identity)]
    largest = max([system.noise.null.shape[0], *(factor.size for factor in factors)])
    if largest > MOST_DENSE:
        raise InputError(
            f"In PyMC this model needs a dense matrix of side {largest:,}, and the limit is {MOST_DENSE:,}. "
            "The default sampler needs none."
        )


def _normal_part(system: System) -> tuple[System | None, Array]:
    """The model of the rows that have no other likelihood, and those rows."""
    rows = np.ones(len(system.y), dtype=bool)
    for own in system.likelihoods:
        rows[own.rows] = False
    if rows.all() or not rows.any():
        return system if rows.any() else None, rows
    return system.stand_in().with_rows(np.flatnonzero(rows)), rows


def _at(vector: Any, rows: Array) -> Any:
    return vector if rows.all() else vector[np.flatnonzero(rows)]


def _likelihood(system: System, labels: Array, mean: Any, y: Any, whole: bool) -> None:
    """An observed variable where PyMC has a distribution for it. Exact observations are conditioned on elsewhere."""
    covariance = system.covariance
    noisy = np.flatnonzero(covariance.diagonal())
    everything = len(noisy) == len(system.y)
    if not len(noisy):
        return
    shape = axes(**{"observation" if everything and whole else "noisy_observation": labels[noisy]})
    own_mean, own_y = (mean, y) if everything else (mean[noisy], y[noisy])
    if covariance.count_nonzero() == len(noisy):
        pm.Normal("y", own_mean, np.sqrt(covariance.diagonal()[noisy]), observed=own_y, **shape)
    elif system.noise.whiten.shape[0] == len(noisy) <= MOST_DENSE:
        pm.MvNormal(
            "y", own_mean, chol=np.linalg.cholesky(covariance[noisy][:, noisy].toarray()), observed=own_y, **shape
        )
    else:
        _whitened_likelihood(system, y - mean, times)


def _whitened_likelihood(system: System, residual: Any, times: Times) -> None:
    variances = system.covariance.diagonal()
    if variances.all() and system.covariance.count_nonzero() == len(variances):
        pm.Potential("y", (residual**2 * (-0.5 / variances)).sum())
    elif system.noise.whiten.shape[0]:
        pm.Potential("y", -0.5 * (times(system.noise.whiten, residual) ** 2).sum())


def _name_everything(model: Model, variances: Variances, outputs: Any) -> None:
    """A variable for each parameter and target. Future measurements add noise after sampling, so they are left out."""
    built = pm.modelcontext(None)
    for parameter, value in zip(model.system.parameters, variances.reported, strict=True):
        if parameter.variable not in built.named_vars:
            pm.Deterministic(parameter.variable, value)
    dims = {group.scale_variable: f"{group.name}_level" for group in model.system.groups}
    for name in (name for name in variances.further if name not in built.named_vars):
        pm.Deterministic(name, variances.further[name], dims=dims.get(name))
    for target in model.targets.values():
        if target.linear:
            pm.Deterministic(target.name, model.scale(target).back(outputs[target.outputs], pt), dims=target.dimension)
        elif target.parent in built.named_vars:
            pm.Deterministic(target.name, times(target.weights, built[target.parent]), dims=target.dimension)
    if model.coefficients and COEFFICIENTS not in built.named_vars:
        built.add_coord("coefficient", model.coefficients)
        pm.Deterministic(COEFFICIENTS, outputs[model.coefficient_outputs], dims="coefficient")
