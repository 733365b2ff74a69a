"""Each indicator's posterior draws."""

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError, listing
from ...models.common.records import combined_codes
from ...models.factory.records.prediction import Prediction
from ...models.factory.records.source import ADJUSTED
from ...models.factory.records.summary import RecordSummary
from ..from_draws.summaries import slabs
from ..samplers.base import Settings
from .parameters import UnitDraws
from .simulation import simulate_indicators

_MOST_KINDS = 200  # of unit in the standard mix; more are pooled by their predictions, which changes it by under 0.1%
_NODES = 12  # of Gauss-Hermite quadrature over a unit's error


def indicator_draws(summary: RecordSummary, draws: UnitDraws, outputs: Array, settings: Settings) -> dict[str, Array]:
    """By name, (draws, areas)."""
    prediction: Prediction = summary.units
    found = {}
    if prediction.needs_simulation:
        drawn = simulate_indicators(prediction, draws, settings)
        found = {own.name: values for own, values in zip(prediction.drawn, drawn, strict=True)}
    elif (mean := summary.linear_mean) is not None:
        noise = np.random.default_rng([settings.seed, 7]).standard_normal(draws.levels.shape)
        found["mean"] = mean.offset + outputs @ mean.weights.T + noise * np.outer(draws.error_sd, mean.error_share**0.5)
    for name, values in found.items():
        if (lacking := ~np.isfinite(values).all(axis=0)).any():
            raise InputError(f"The indicator '{name}' is not a finite number in {listing(prediction.labels[lacking])}.")
    return {
        own.name: _adjusted(prediction, draws) if own.kind == ADJUSTED else found[own.name]
        for own in prediction.indicators
    }


def _standard_mix(prediction: Prediction, draws: UnitDraws) -> tuple[Array, Array]:
    """The kinds of unit in the whole sample: their designs, and their shares."""
    design, weights = prediction.sample.design.values, prediction.sample.weighting
    kinds = combined_codes(list(design.T))
    if kinds.max() >= _MOST_KINDS:
        predicted = design @ draws.coefficients.mean(axis=0)
        kinds = combined_codes([np.digitize(predicted, np.linspace(predicted.min(), predicted.max(), _MOST_KINDS))])
    totals = np.bincount(kinds, weights)
    means = np.array([np.bincount(kinds, weights * column) for column in design.T])[:, totals > 0] / totals[totals > 0]
    return means, totals[totals > 0] / totals.sum()


def _adjusted(prediction: Prediction, draws: UnitDraws) -> Array:
    """The expected outcome of the standard mix, were it in each area."""
    design, shares = _standard_mix(prediction, draws)
    predictors = draws.coefficients @ design
    if prediction.linear:
        return draws.levels + (predictors @ shares)[:, None]
    nodes, masses = np.polynomial.hermite_e.hermegauss(_NODES if draws.error_sd.any() else 1)
    found: Array = np.zeros(draws.levels.shape)
    for part in slabs(len(found), found.shape[1] * len(shares)):
        for node, mass in zip(nodes, masses / masses.sum(), strict=True):
            units = predictors[part] + node * draws.error_sd[part, None]
            found[part] += mass * (prediction.scale.back(draws.levels[part, :, None] + units[:, None, :]) @ shares)
    return found
