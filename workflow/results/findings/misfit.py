"""Conflicts between the model and the data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import kolmogorov, ndtr, ndtri

from ...estimators.direct import Linear
from ...models.common.arrays import csr, identity
from ...models.common.errors import listing
from ...models.factory.model import Model
from ...models.factory.targets import Target
from ..model_checks import CheckTables
from ..own_data import linearised
from ..posterior import Posterior
from .finding import Finding

ALARM_RATE = 0.01  # the chance that a right model trips each test
_LEAST_REPLICATES = 200  # to resolve a tail probability of ALARM_RATE


_TAILS = "If they are right, heavy tails let a domain stand apart: --set tails=4, or tails=4 on an Effect. "


def _remedy(model: Model, checks: CheckTables) -> str:
    if not checks.holds_out:
        return "Check too that what you added to the model agrees with the data."
    direct = all(not s.aggregated and list(s.measures.values()) == [1] for s in model.sources.values())
    could_log = direct and not (model.transform or model.system.linked) and (model.observations["value"] > 0).all()
    if could_log and (checks.predictions["residual"] ** 3).mean() > 0:
        return (
            "The values are positive and the surprises lean upward, so try the log scale (--set "
            "transform=log), and compare the two fits with composae rank-models."
        )
    return "Consider a covariate or another effect, and compare the fits with composae rank-models."


def _shown(value: float) -> str:
    return "suppressed" if np.isnan(value) else f"{value:.4g}"


def outliers(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    far = checks.predictions[checks.predictions["outlier"]].sort_values("residual", key=abs, ascending=False)
    if len(far):
        each = [
            f"{r.label} ({r.source} {_shown(r.value)}, expected {r.expected:.4g}, residual {r.residual:+.1f} sd)"
            for r in far.itertuples()
        ]
        named = listing(each, 6, quote=False, separator="; ")
        text = f"{len(far)} measurement(s) are far from what all the others predict: {named}."
        first = "these counts" if "counts" in fit.model.departures else "these values and their standard errors"
        advice = f"Check {first} first. {'' if fit.model.system.tailed else _TAILS}{_remedy(fit.model, checks)}"
        yield Finding("Outliers", text, advice)


def shape(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    advised = checks.predictions["outlier"].any()
    # Where the effects sum to zero, every prediction error has a share of the errors' sum, and they all shift together.
    shifted = (
        any(term.centred for group in fit.model.system.groups for term in group.terms)
        and not fit.model.system.flat.names
    )
    for source, own in checks.predictions.dropna(subset="residual").groupby("source", sort=False):
        pit = ndtr(own["residual"] - own["residual"].mean()) if shifted else own["pit"]
        uniform = (np.arange(len(pit)) + 0.5) / len(pit)
        gap = np.abs(np.sort(pit) - uniform).max() + 0.5 / len(pit)
        if kolmogorov(gap * np.sqrt(len(pit))) < ALARM_RATE / len(fit.model.sources):
            text = (
                f"The prediction errors of '{source}' do not have the shape that the model assumes, so "
                f"intervals may be too wide for some domains and too narrow for others."
            )
            advice = "See the advice above." if advised else _remedy(fit.model, checks)
            advised = True
            yield Finding("Shape of the errors", text, advice)


def predictive(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    table = checks.predictive
    each_tail = ALARM_RATE / 2 / max(len(table), 1)
    extreme = table[(table["p"] - 0.5).abs() > 0.5 - each_tail]
    if len(extreme) and checks.replicates[0].shape[1] >= _LEAST_REPLICATES:
        named = listing((f"{r.source} ({r.statistic})" for r in extreme.itertuples()), quote=False)
        text = f"Data simulated from the fit differ from the real data in: {named}."
        advice = f"Check that the standard errors are right. {_remedy(fit.model, checks)}"
        yield Finding("Predictive check", text, advice)


def spatial(checks: CheckTables) -> Iterator[Finding]:
    for row in checks.moran[checks.moran["p"] <= ALARM_RATE].itertuples():
        text = (
            f"Residuals of '{row.source}' have Moran's I of {row.morans_i:.2f} between neighbours, "
            f"where the model expects {row.expected:.2f}."
        )
        yield Finding("Spatial pattern", text, "Try the other spatial structure, or a covariate that varies by region.")


def totals(fit: Posterior) -> Iterator[Finding]:
    """A transform takes its weights from the measurements, which biases a sum that the direct estimates do not."""
    model = fit.model
    sums = [own for target in model.targets.values() for own in _sums(fit, target)] if model.transform else []
    if not sums:
        return
    worst = max(sums, key=lambda own: abs(own.fitted - own.direct) / own.se)
    if abs(worst.fitted - worst.direct) > -ndtri(ALARM_RATE / 2 / len(sums)) * worst.se:
        text = (
            f"The fitted {worst.name} is {worst.fitted:.4g}, where the direct estimates give {worst.direct:.4g} with a "
            f"standard error of {worst.se:.2g}. Under transform={model.transform.kind} a measurement's weight depends "
            "on its value, which biases totals and the estimates in them."
        )
        link = "log" if model.transform.kind == "log" else "logit"
        advice = f"Use --set link={link} in place of the transform. It has no such bias."
        yield Finding("Totals are biased", text, advice)


@dataclass
class _Sum:
    name: str
    fitted: float
    direct: float
    se: float


def _sums(fit: Posterior, target: Target) -> Iterator[_Sum]:
    """An aggregate's rows, or a target's average over its measured domains, plain and with the fit's weights."""
    draws = fit.draws(target.name)
    linear, values = linearised(fit.model, target)
    usable = linear.available & ~draws.moments.unstable
    if target.parent is not None:
        matrix = identity(target.size)[usable]
        labels = [target.name + (f" for {label}" if target.keys else "") for label in draws.domains.labels[usable]]
    else:
        weights = {"average": usable} | ({} if draws.weights is None else {"weighted average": usable * draws.weights})
        weights = {name: own / own.sum() for name, own in weights.items() if own.any()}
        matrix = csr(np.reshape(list(weights.values()), (-1, target.size)))
        labels = [f"{name} of {target.name} over the measured domains" for name in weights]
    se = Linear(csr(matrix @ linear.matrix), np.ones(len(labels), dtype=bool)).evaluate(fit.model.system)[1]
    rows = zip(labels, matrix @ draws.moments.centre, matrix @ np.nan_to_num(values), se, strict=True)
    yield from (_Sum(*row) for row in rows if row[-1] > 0)
