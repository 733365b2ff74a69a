"""What the checks mean, in plain words, and what to do about it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import kolmogorov

from ..models.common.errors import listing
from ..models.factory.model import Model
from ..models.factory.propriety import LARGEST_RHO
from .model_checks import CheckTables
from .posterior import Posterior

ALARM_RATE = 0.01  # the chance that a right model trips each test
_SENSITIVE = 0.25  # posterior sds
_LEAST_REPLICATES = 200  # to resolve a tail probability of ALARM_RATE


@dataclass
class Finding:
    title: str
    text: str
    advice: str


class Checks(CheckTables):
    """The checks' tables and their findings. Each is computed when first asked for."""

    @cached_property
    def findings(self) -> list[Finding]:
        """The warnings, each with what to do about it."""
        rules = (_outliers, _shape, _predictive, _spatial, _sensitivity, _at_the_bound)
        return [finding for rule in rules for finding in rule(self._fit, self)]


def _remedy(model: Model, checks: CheckTables) -> str:
    direct = all(not s.aggregated and list(s.measures.values()) == [1] for s in model.sources.values())
    could_log = direct and not model.transform and (model.observations["value"] > 0).all()
    if could_log and (checks.residuals["residual"] ** 3).mean() > 0:
        return (
            "The values are positive and the surprises lean upward, so try the log scale (--set "
            "transform=log), and compare the two fits with composae rank-models."
        )
    return "Consider a covariate or another effect, and compare the fits with composae rank-models."


def _outliers(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    outliers = checks.residuals[checks.residuals["outlier"]].sort_values("residual", key=abs, ascending=False)
    if len(outliers):
        each = [
            f"{r.label} ({r.source} {r.value:.4g}, expected {r.expected:.4g}, residual {r.residual:+.1f})"
            for r in outliers.itertuples()
        ]
        named = listing(each, 6, quote=False, separator="; ")
        text = f"{len(outliers)} measurement(s) are far from what all the others predict: {named}."
        advice = f"Check these values and their standard errors first. {_remedy(fit.model, checks)}"
        yield Finding("Outliers", text, advice)


def _shape(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    advised = checks.residuals["outlier"].any()
    for source, pit in checks.residuals.dropna(subset="residual").groupby("source", sort=False)["pit"]:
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


def _predictive(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    table = checks.predictive
    each_tail = ALARM_RATE / 2 / max(len(table), 1)
    extreme = table[(table["p"] - 0.5).abs() > 0.5 - each_tail]
    if len(extreme) and checks.replicates[0].shape[1] >= _LEAST_REPLICATES:
        named = listing((f"{r.source} ({r.statistic})" for r in extreme.itertuples()), quote=False)
        text = f"Data simulated from the fit differ from the real data in: {named}."
        advice = f"Check that the standard errors are right. {_remedy(fit.model, checks)}"
        yield Finding("Predictive check", text, advice)


def _spatial(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    for row in checks.moran[checks.moran["p"] <= ALARM_RATE].itertuples():
        text = (
            f"Residuals of '{row.source}' have Moran's I of {row.morans_i:.2f} between neighbours, "
            f"where the model expects {row.expected:.2f}."
        )
        yield Finding("Spatial pattern", text, "Try the other spatial structure, or a covariate that varies by region.")


def _sensitivity(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    if (shift := checks.sensitivity["largest_shift_in_sds"].max()) > _SENSITIVE:
        text = (
            f"Another reasonable prior on the variances would move an estimate by {shift:.2f} of its "
            "standard deviation."
        )
        advice = "State what you know of the spread with --prior, and report the choice."
        yield Finding("The prior matters", text, advice)


def _at_the_bound(fit: Posterior, checks: CheckTables) -> Iterator[Finding]:
    draws = fit.parameters[:, :, fit.variance_draws.space.structure]
    for k, (unknown, _) in enumerate(fit.model.system.unknowns.values()):
        if unknown.high == LARGEST_RHO and (draws[:, :, k] > 0.99).mean() > 0.1:
            text = (
                f"The data allow {unknown.name} to reach the end of its prior at {LARGEST_RHO}, so the variance "
                "components depend on where that end is."
            )
            advice = "Fix it (--set rho=...), use a random walk, or give a proper prior with --prior."
            yield Finding("The prior matters", text, advice)
