"""The tables that every fit has: estimates, variance components and coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..estimators.from_draws import summaries
from ..estimators.from_draws.stability import Moments
from ..estimators.samplers.diagnostics import diagnose
from ..models.common.arrays import Array
from ..models.common.errors import listing, note
from ..models.factory.model import COEFFICIENTS, Model
from .draws import summary_columns, unstable_column
from .own_data import direct_estimates
from .posterior import Posterior, domains_of

_PUBLISHED = ("mean", "lower", "upper", "constrained")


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
        draws = fit.draws(target.name)
        value, se = direct_estimates(fit.model, target)
        columns = summary_columns(draws, fit.reporting.level, fit.reporting.thresholds)
        marks = {"predicted": draws.predicted, "unstable": draws.moments.unstable}
        frame = draws.domains.frame({"direct": value, "direct_se": se, **columns, **marks})
        frames.append((target.name, frame))
        keys += list(frame.columns[: frame.columns.get_loc("direct")])
        if draws.moments.unstable.any():
            note(
                f"{target.name}: {draws.moments.unstable.sum():,} row(s) have an unstable mean or sd, which is left "
                "blank. The median stands in for it as the constrained estimate."
            )
    table = stack(frames, keys)
    return table if table["unstable"].any() else table.drop(columns="unstable")


def _describe(draws: Array, level: float) -> dict[str, Array]:
    flat, checks = draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2]), diagnose(draws)
    median, lower, upper = summaries.quantiles(flat, [0.5, *summaries.interval_levels(level)])
    moments = {"mean": flat.mean(axis=0, dtype=float), "sd": flat.std(axis=0, ddof=1, dtype=float)}
    columns = {**moments, "median": median, "lower": lower, "upper": upper, "ess": checks.bulk, "r_hat": checks.r_hat}
    return columns | unstable_column(Moments.of(flat).unstable if flat.size else np.zeros(0, dtype=bool))


def parameter_names(model: Model) -> dict[str, list[str]]:
    return {
        "effect": [p.effect for p in model.system.parameters],
        "parameter": [p.name for p in model.system.parameters],
    }


def components_table(fit: Posterior) -> pd.DataFrame:
    """After the variance parameters come those of the tails and the likelihoods, and an extension's single numbers."""
    names, added = parameter_names(fit.model), {name: own for name, own in fit.added.items() if own.ndim == 2}
    further = {own.variable: own for own in fit.model.system.further_parameters}
    names["effect"] += [further[name].effect if name in further else "extension" for name in added]
    names["parameter"] += [further[name].name if name in further else name for name in added]
    return pd.DataFrame(names | _describe(np.dstack([fit.parameters, *added.values()]), fit.reporting.level))


def scales_table(fit: Posterior) -> pd.DataFrame:
    model, frames = fit.model, []
    domains, levels = domains_of(model, model.target(None)), [0.5, *summaries.interval_levels(fit.reporting.level)]
    for index, tails in model.system.tailed.items():
        group = model.system.groups[index]
        found = summaries.quantiles(fit.further()[group.scale_variable], levels)[:, tails.levels]
        frames.append(
            domains.frame({"effect": group.name, **dict(zip(("scale", "lower", "upper"), found, strict=True))})
        )
    empty = domains.frame(dict.fromkeys(("effect", "scale", "lower", "upper"), np.nan), slice(0))
    return pd.concat(frames, ignore_index=True) if frames else empty


def coefficients_table(fit: Posterior) -> pd.DataFrame:
    draws = fit.values.get(COEFFICIENTS, fit.parameters[:, :, :0])
    return pd.DataFrame({"coefficient": fit.model.coefficients, **_describe(draws, fit.reporting.level)})


def note_changes(before: pd.DataFrame, after: pd.DataFrame, reweighted: bool) -> None:
    """Say which figures of a fit's estimates a new summary has changed."""
    for name, old in before.groupby("target", sort=False):
        new = after[after["target"] == name]
        moves = {c: np.abs(new[c].to_numpy() - old[c].to_numpy()) for c in _PUBLISHED if len(new) == len(old)}
        changed = [c for c, move in moves.items() if (move > summaries.ROUNDING * old[c].abs().max()).any()]
        if changed:
            advice = " To weight only an aggregate, give --aggregate-weights in place of --weights."
            note(
                f"This summary changes the published {listing(changed)} of {name}, by up to "
                f"{max(np.nanmax(moves[c]) for c in changed):.3g}.{advice * (reweighted and 'constrained' in changed)}"
            )
