"""The tables that every fit has: estimates, variance components and coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..estimators import direct
from ..estimators.from_draws import summaries
from ..estimators.samplers.diagnostics import diagnose
from ..models.common.arrays import Array, csr, diagonal
from ..models.common.errors import note
from ..models.factory.model import COEFFICIENTS, Model
from ..models.factory.targets import Target
from .draws import summary_columns
from .posterior import Posterior, domains_of


def direct_estimates(model: Model, target: Target, corrected: bool = True) -> tuple[Array, Array]:
    """Estimates from each domain's own measurements, and their standard errors, on the original scale."""
    linear, values = _linearised(model, target, corrected)
    return values, linear.evaluate(model.system)[1]


def _linearised(model: Model, target: Target, corrected: bool) -> tuple[direct.Linear, Array]:
    if target.parent is not None and target.weights is not None:
        parent, values = _linearised(model, model.targets[target.parent], corrected)
        available = abs(target.weights) @ ~parent.available == 0
        return direct.Linear(csr(target.weights @ parent.matrix), available), np.where(
            available, target.weights @ np.nan_to_num(values), np.nan
        )
    if not (target.linear and target.measures):
        return direct.Linear(csr((target.size, len(model.system.y))), np.zeros(target.size, bool)), np.full(
            target.size, np.nan
        )
    linear = (direct.direct if corrected else direct.uncorrected)(model, target)
    values = model.transform.back(linear.evaluate(model.system)[0])
    slope = diagonal(np.nan_to_num(1 / model.transform.slope(values)))
    return direct.Linear(csr(slope @ linear.matrix), linear.available), values


def predicted(model: Model, target: Target) -> Array:
    """Whether a value rests on no measurement of its own domain; for an aggregate, whether any part does."""
    if target.parent is not None and target.weights is not None:
        return abs(target.weights) @ predicted(model, model.targets[target.parent]) > 0
    if not target.linear or not target.measures:
        return np.full(target.size, not target.linear)
    return direct.own_rows(model).max(axis=1) < 0


def stack(frames: Sequence[tuple[str, pd.DataFrame]], leading: Sequence[str] = ()) -> pd.DataFrame:
    """Tables of several targets as one, whose key columns keep their type where a target lacks them."""
    order = list(dict.fromkeys([*leading, *(column for _, frame in frames for column in frame)]))
    parts = []
    for name, frame in frames:
        partial = {
            c: "Int64" for c in frame if frame[c].dtype.kind == "i" and any(c not in other for _, other in frames)
        }
        parts.append(frame.astype(partial).assign(target=name))
    return pd.concat(parts, ignore_index=True)[["target", *order]]


def estimates_table(fit: Posterior) -> pd.DataFrame:
    frames, keys = [], []
    for target in fit.model.targets.values():
        value, se = direct_estimates(fit.model, target)
        columns = summary_columns(fit.draws(target.name), fit.reporting.level, fit.reporting.thresholds)
        frame = domains_of(fit.model, target).frame(
            {"direct": value, "direct_se": se, **columns, "predicted": predicted(fit.model, target)}
        )
        frames.append((target.name, frame))
        keys += list(frame.columns[: len(target.keys)])
        if target.parent is None and fit.model.transform.outside(columns["constrained"])[0].any():
            note(
                f"Some constrained estimates of {target.name} leave the transform's range. "
                f"The triple-goal estimator stays inside it."
            )
        if fit.model.transform.kind == "log" and target.parent is None and frame["predicted"].any():
            note(
                "On the log scale a predicted value's mean and sd are swayed by its long upper tail. "
                "Prefer its median and interval."
            )
    return stack(frames, keys)


def _describe(draws: Array, level: float) -> dict[str, Array]:
    flat, checks = draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2]), diagnose(draws)
    median, lower, upper = summaries.quantiles(flat, [0.5, *summaries.interval_levels(level)])
    moments = {"mean": flat.mean(axis=0, dtype=float), "sd": flat.std(axis=0, ddof=1, dtype=float)}
    return {**moments, "median": median, "lower": lower, "upper": upper, "ess": checks.bulk, "r_hat": checks.r_hat}


def parameter_names(model: Model) -> dict[str, list[str]]:
    return {
        "effect": [p.effect for p in model.system.parameters],
        "parameter": [p.name for p in model.system.parameters],
    }


def components_table(fit: Posterior) -> pd.DataFrame:
    return pd.DataFrame(parameter_names(fit.model) | _describe(fit.parameters, fit.reporting.level))


def coefficients_table(fit: Posterior) -> pd.DataFrame:
    draws = fit.values.get(COEFFICIENTS, fit.parameters[:, :, :0])
    return pd.DataFrame({"coefficient": fit.model.coefficients, **_describe(draws, fit.reporting.level)})
