"""Score the estimators on data simulated for the user's own domains and standard errors."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..estimators.empirical_bayes import empirical_bayes
from ..estimators.from_draws import summaries
from ..estimators.samplers.base import Settings
from ..estimators.simulation import simulate_model
from ..estimators.solvers.marginal import Marginal
from ..fitting.recipe import Inputs, prepare
from ..fitting.sampling import Sampling, sample, usable_sampler
from ..keywords import grouped
from ..models.common.arrays import Array
from ..models.common.errors import InputError, choose, note
from ..models.factory.model import COEFFICIENTS, Model
from ..results import other_estimators
from ..results.choices import Choices, revise
from ..results.own_data import direct_estimates, predicted
from ..results.posterior import Posterior, Reporting
from ..saving.codec import digest
from ..saving.folders import check_folder
from .replicates import failures_table, portable, replicate_stream, save_results
from .runner import fingerprint, run_replicates

STUDY_DRAWS = 250
_POOR_R_HAT = 1.05


@dataclass
class Study:
    """`scores` has each estimator's average score and its Monte Carlo error; `truth` the variance parameters used."""

    scores: pd.DataFrame
    truth: pd.DataFrame
    failures: pd.DataFrame
    replicates: int
    unconverged: int
    level: float
    _name: str

    def plot(self) -> Any:
        from ..plots.studies import study_scores

        return study_scores(self.scores, self.level, self.replicates)

    def save(self, folder: str | os.PathLike, *, format: str = "csv") -> list[Path]:
        tables = {"study": self.scores, "truth": self.truth, "failures": self.failures}
        return save_results(folder, self._name, tables, format, "study.png", self.plot)


@dataclass
class _Replicate:
    model: Model
    point: Array
    further: dict[str, Array]
    flat: Array
    tails: float
    error_scale: float
    sampler: str
    settings: Settings
    reporting: Reporting
    target: str

    def __call__(self, index: int) -> dict[str, Any]:
        rng, settings = replicate_stream(self.settings, index)
        parameters = Marginal(self.model.system).space.unpack(self.point)
        outputs, _, model = simulate_model(
            self.model, parameters, self.further, self.flat, rng, self.tails, self.error_scale
        )
        truth = model.scale(model.targets[self.target]).back(outputs[model.targets[self.target].outputs])
        model = model.checked() if model.system.linked else model  # counts may come out all zero
        fit = sample(model, self.sampler, settings, self.reporting, {"model": ""})
        every = summaries.members(fit.draws(self.target).groups, len(truth))
        measured = ~predicted(self.model, self.model.targets[self.target])
        groups = [own for c in every if len(own := np.arange(len(truth))[c][measured[c]])]
        estimates, skipped = _estimates(fit, self.target)
        scores = {name: _scores(truth, *found, groups, self.reporting.thresholds) for name, found in estimates.items()}
        return {"scores": scores, "skipped": skipped, "r_hat": fit.run.r_hat}


def _estimates(fit: Posterior, name: str) -> tuple[dict[str, tuple[Array, Array | None]], dict[str, str]]:
    """Each estimator's values, with its interval if it has one of its own, and why any others do not apply."""
    found, skipped = {}, {}
    for estimator in other_estimators.ESTIMATORS:
        try:
            found[estimator] = _with_interval(fit, estimator, name)
        except InputError as error:
            skipped[estimator] = str(error)
    return found, skipped


def _with_interval(fit: Posterior, estimator: str, name: str) -> tuple[Array, Array | None]:
    target, transform = fit.model.targets[name], fit.model.transform
    levels = summaries.interval_levels(fit.reporting.level)

    def normal_interval(centre: Array, se: Array) -> Array:
        return transform.back(centre + np.outer(ndtri(levels), se))

    if estimator == "mean":
        return fit.draws(name).moments.centre, fit.draws(name).quantiles(fit.reporting.level)[:2]
    if estimator == "empirical-bayes":
        found, own = empirical_bayes(fit.model.system), target.outputs
        return found.on_original_scale(transform, own)[0], normal_interval(found.estimates[own], found.mse[own] ** 0.5)
    values = other_estimators.estimate(fit, estimator, name)
    if estimator not in ("uncorrected", "direct"):
        return values, None
    se = direct_estimates(fit.model, target, estimator == "direct")[1]
    with np.errstate(all="ignore"):
        return values, normal_interval(transform.forward(values), se * transform.slope(values))


def _scores(
    truth: Array, values: Array, interval: Array | None, groups: list[Array], thresholds: Sequence[float]
) -> dict[str, float]:
    from scipy.stats import rankdata

    groups = [own for group in groups if len(own := group[np.isfinite(values[group])])]
    if not groups:
        return {}
    rows = np.concatenate(groups)
    scores = {"domains": len(rows), "squared_error": np.mean((values - truth)[rows] ** 2)}
    if interval is not None:
        slack = 1e-9 * np.abs(truth)  # an exact source has an interval of no width
        scores["coverage"] = np.mean(((interval[0] - slack <= truth) & (truth <= interval[1] + slack))[rows])
        scores["interval_width"] = np.mean((interval[1] - interval[0])[rows])
    if true_spread := sum(len(g) * truth[g].var() for g in groups):
        scores["spread_ratio"] = np.sqrt(sum(len(g) * values[g].var() for g in groups) / true_spread)
    scores["rank_error"] = sum(np.abs(rankdata(values[g]) - rankdata(truth[g])).sum() for g in groups) / len(rows)
    for threshold in thresholds:
        scores[f"wrong_side_of_{threshold:g}"] = np.mean(((values > threshold) != (truth > threshold))[rows])
    return {name: float(score) for name, score in scores.items()}


def _truth(fit: Posterior, given: Mapping[str, float]) -> tuple[Array, dict[str, Array], Array, pd.DataFrame]:
    """The variance parameters and any further ones (the fit's medians, unless given), and the flat coefficients."""
    space, system = fit.variance_draws.space, fit.model.system
    parameters = system.parameters + system.further_parameters
    labels = [f"{parameter.effect}.{parameter.name}" for parameter in parameters]
    medians = [np.median(fit.added[own.variable]) for own in system.further_parameters]
    values = np.append(space.natural(fit.variance_draws.centre), medians)
    for label, value in given.items():
        choose(label, labels, "variance parameter")
        values[labels.index(label)] = value
    natural, others = values[None, : space.size], values[space.size :]
    try:
        with np.errstate(all="ignore"):
            point = space.coordinates(np.where(space.is_sd & (natural == 0), 1e-30, natural))
    except np.linalg.LinAlgError:
        point = natural * np.nan
    if np.isnan(point).any() or (natural[:, space.is_sd] < 0).any() or not (others > 0).all():
        raise InputError(
            f"The true values {dict(given)} are impossible: check the signs and the ranges of correlations."
        )
    further = {own.variable: np.array([value]) for own, value in zip(system.further_parameters, others, strict=True)}
    names = {"effect": [own.effect for own in parameters], "parameter": [own.name for own in parameters]}
    return point, further, _flat_coefficients(fit), pd.DataFrame(names | {"value": values})


def _flat_coefficients(fit: Posterior) -> Array:
    model = fit.model
    if model.system.normal or not model.system.flat.names:
        return fit.variance_draws.central_flat()
    return np.median(fit.values[COEFFICIENTS], axis=(0, 1))[
        [model.coefficients.index(own) for own in model.system.flat.names]
    ]


@grouped
def study(
    model: Any,
    *tables: Any,
    replicates: int = 200,
    truth: Mapping[str, float] | None = None,
    tails: float | None = None,
    error_scale: float = 1.0,
    target: str | None = None,
    level: float = 0.9,
    thresholds: Sequence[float] = (),
    sampler: str = "collapsed",
    scheduler: str | None = None,
    out: str | os.PathLike | None = None,
    sampling: Sampling,
    inputs: Inputs,
) -> Study:
    """Simulate truths and data on this design, refit, and score every estimator. Inputs are as for `fit`.

    Args:
        truth: Variance parameters such as {"ward.sd_bias": 0.1}. The rest are the fit's medians.
        tails: Draw the true effects from a t distribution with these degrees of freedom.
        error_scale: Make the real sampling errors this many times the stated standard errors.
        scheduler: The address of a Dask scheduler. By default local processes do the work.
        out: A folder in which finished replicates are kept, so that a stopped study resumes.
    """
    settings = sampling.settings(sampler, usual_draws=STUDY_DRAWS)
    if not (tails is None or tails > 2) or not 0 < error_scale < np.inf:
        raise InputError("tails must be above 2, so that the variance exists, and error_scale must be positive.")
    if out is not None:
        check_folder(Path(out), ["study.csv", "truth.csv", "failures.csv", "study.png"])
    built = prepare(model, tables, inputs, settings)[0]
    built.require_plain("A study")
    if error_scale != 1 and "counts" in built.departures:
        raise InputError("error_scale does not apply to counts, which state no standard error.")
    built, reporting = revise(built, Choices(level, thresholds))
    first = sample(built, "collapsed", replace(settings, draws=None, tune=None), reporting, {"model": ""})
    name = other_estimators.linear_target(first, target, "A study", normal=False).name
    point, further, flat, used = _truth(first, truth or {})
    job = _Replicate(
        built,
        point,
        further,
        flat,
        tails or np.inf,
        error_scale,
        usable_sampler(built, sampler),
        portable(settings),
        reporting,
        name,
    )
    key = fingerprint("study", digest(built), truth, tails, error_scale, sampler, sampling.key(), vars(reporting), name)
    outcomes = run_replicates(
        job, replicates, key, None if out is None else Path(out), settings.cores, scheduler, settings.progress
    )

    good = [outcome.value for outcome in outcomes if outcome.error is None]
    for estimator, reason in {k: v for value in good for k, v in value["skipped"].items()}.items():
        note(f"Left out '{estimator}': {reason}")
    unconverged = sum(not value["r_hat"] <= _POOR_R_HAT for value in good)
    if unconverged:
        note(f"{unconverged} replicate(s) had an R-hat above {_POOR_R_HAT}. They are counted in the scores.")
    long = pd.DataFrame(
        [
            (estimator, *item)
            for value in good
            for estimator, scores in value["scores"].items()
            for item in scores.items()
        ],
        columns=["estimator", "score", "value"],
    )
    scores = (
        long.groupby(["estimator", "score"], sort=False)["value"]
        .agg(value="mean", mc_error="sem", replicates="count")
        .reset_index()
    )
    return Study(scores, used, failures_table(outcomes), replicates, unconverged, level, key)
