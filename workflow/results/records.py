"""The results of a model of records. Whatever needs the records is worked out once, when it is fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..estimators.populations.checks import RecordResiduals, covariate_gaps, weight_effects
from ..estimators.populations.direct import direct_indicator
from ..estimators.populations.indicators import ADDITIVE
from ..estimators.populations.parameters import UnitDraws
from ..estimators.populations.posterior import indicator_draws
from ..estimators.samplers.base import Samples, Settings
from ..models.common.arrays import Array
from ..models.common.errors import note
from ..models.factory.model import COEFFICIENTS, Model
from ..models.factory.records.outcome_scale import OutcomeScale
from ..models.factory.records.prediction import Prediction
from ..models.factory.records.source import ADJUSTED
from ..models.factory.records.summary import RecordSummary
from .posterior import with_derived

_LEAST_POOLED = 5  # records beyond the outermost quantile that is kept, so that it is no record's own


def over_population(model: Model, samples: Samples, settings: Settings) -> tuple[Model, dict[str, Array]]:
    """The model with its direct estimates and its checks' tables, and each target's draws."""
    assert model.records is not None
    prediction: Prediction = model.records.units
    chains, count, _ = samples.outputs.shape
    parameters, outputs = (own.reshape(chains * count, own.shape[2]) for own in (samples.parameters, samples.outputs))
    draws = UnitDraws.of(model, prediction, parameters, outputs)
    drawn = indicator_draws(model.records, draws, outputs, settings)
    values = {name: np.ascontiguousarray(own).reshape(chains, count, -1) for name, own in drawn.items()}
    values[COEFFICIENTS] = np.ascontiguousarray(samples.outputs[:, :, model.coefficient_outputs])

    settings.progress("Checking the records", 0, 0)
    direct = {own.name: direct_indicator(prediction, own) for own in prediction.indicators}
    residuals = RecordResiduals(prediction, draws, _fixed_levels(model, prediction, outputs))
    records = replace(model.records, checks=_check_tables(model.records, residuals, direct, drawn))
    records.units = prediction
    hidden = (prediction.sampled == 1) & (not records.keep)
    if hidden.any():
        note(f"{hidden.sum():,} area(s) have one record, so their direct estimates are left blank to keep it private.")
    revealing = (prediction.sampled == 2) & (not records.keep)  # a mean and its error would give both records
    targets = dict(model.targets)
    for name, (value, se) in direct.items():
        if (known := targets[name].over_units) is not None:
            shown = replace(known, direct=np.where(hidden, np.nan, value), direct_se=np.where(revealing, np.nan, se))
            targets[name] = replace(targets[name], over_units=shown)
    model = model.evolve(records=records, targets=targets)
    return model, with_derived(model, values)


def _fixed_levels(model: Model, prediction: Prediction, outputs: Array) -> Array:
    """The part of each area's level that is its `Fixed` effects, at their posterior means."""
    system, own = model.system, model.coefficient_outputs
    blocks = [system.flat.outputs, *(g.outputs[0] for g in system.groups if g.components == ("all",))]
    departures = outputs[:, own].mean(axis=0) - system.output_offset[own]
    return system.output_offset[prediction.component] + sum(
        block[prediction.component] @ (block[own].T @ departures) for block in blocks
    )


def _check_tables(
    summary: RecordSummary, residuals: RecordResiduals, direct: dict[str, tuple[Array, Array]], drawn: dict[str, Array]
) -> dict[str, pd.DataFrame]:
    prediction, areas = residuals.prediction, residuals.areas()
    shown = prediction.sampled > (0 if summary.keep else 1)
    tables = {
        "areas": pd.DataFrame({"label": prediction.labels, "records": prediction.sampled, "residual": areas})[shown],
        "by_prediction": residuals.by_prediction(),
        "quantiles": _quantiles(residuals),
        "agreement": _agreement(prediction, direct, drawn),
        "covariates": covariate_gaps(prediction),
        "weights": weight_effects(residuals, areas),
        "scales": _scales(prediction),
    }
    if summary.keep:
        sample = prediction.sample
        columns = {"row": sample.table.index, "area": prediction.labels[prediction.places], "outcome": sample.outcomes}
        tables["records"] = pd.DataFrame(columns | {"fitted": residuals.fitted, "residual": residuals.units})
    return {name: table.reset_index(drop=True) for name, table in tables.items()}


def _quantiles(residuals: RecordResiduals) -> pd.DataFrame:
    """Of the units' residuals, against a normal's."""
    normal = np.linspace(-3.5, 3.5, 29)
    normal = normal[np.abs(normal) < -ndtri(min(_LEAST_POOLED / len(residuals.units), 0.5))][
        : 29 * (not residuals.binary)
    ]
    return pd.DataFrame({"normal": normal, "residual": np.quantile(residuals.units, ndtr(normal))})


def _agreement(prediction: Prediction, direct: dict[str, tuple[Array, Array]], drawn: dict[str, Array]) -> pd.DataFrame:
    """Each indicator's average over the sampled areas, by the model and directly, with areas weighted by their records.

    Only an additive indicator's direct estimate is free of bias, so only it has a test.
    """
    rows = []
    for indicator in (own for own in prediction.indicators if own.kind != ADJUSTED):
        values, se = direct[indicator.name]
        shares = np.where(np.isnan(values), 0, prediction.sampled)
        shares = shares / shares.sum()
        theirs, ours = shares @ np.nan_to_num(values), shares @ drawn[indicator.name].mean(axis=0, dtype=float)
        error = np.sqrt(np.nansum((shares * se) ** 2))
        z = (ours - theirs) / error if indicator.kind in ADDITIVE and error > 0 else np.nan
        rows.append((indicator.name, theirs, ours, ours / theirs - 1 if theirs else np.nan, z))
    return pd.DataFrame(rows, columns=["indicator", "direct", "model", "relative_gap", "z"])


def _scales(prediction: Prediction) -> pd.DataFrame:
    """The restricted log likelihood of other scales, less that of the model's. The plain mean needs no normality."""
    sample, own, found = prediction.sample, prediction.scale, {}
    if not own.binary and (prediction.needs_simulation or not prediction.linear):
        others = {"no transform": OutcomeScale(), "transform=log with shift=estimated": sample.choice.best_shift()}
        if sample.outcomes.min() > 0:
            others["transform=box-cox"] = sample.choice.best_power(0.0)
        found = {
            name: sample.choice.log_likelihood(other) - sample.choice.log_likelihood(own)
            for name, other in others.items()
        }
    return pd.DataFrame({"scale": pd.Series(list(found), dtype=object), "gain": np.array(list(found.values()))})
