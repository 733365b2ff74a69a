"""Set a record model against its records: residuals, and whether the sample stands for the population."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from ...models.common.arrays import Array
from ...models.factory.records.prediction import Prediction
from .parameters import UnitDraws

_GRID = np.linspace(-6, 6, 241)  # of an area's effect, in standard deviations
_RISK_GROUPS = 10


class RecordResiduals:
    """At the posterior means. `units` are in standard deviations, around what each record's cell would predict."""

    def __init__(self, prediction: Prediction, draws: UnitDraws, fixed: Array) -> None:
        """`fixed` is the part of each area's level that its own covariates give."""
        self.prediction, self.sample, self.binary = prediction, prediction.sample, prediction.scale.binary
        self.values = prediction.scale.forward(self.sample.outcomes)
        regression = self.sample.design.values @ draws.coefficients.mean(axis=0)
        self.regression, self.unit_sd = regression + fixed[prediction.places], np.median(draws.unit_sd)
        self.cluster_sd = np.median(draws.cluster_sd)
        self.area_variance = np.median(((draws.levels - fixed)[:, prediction.sampled > 0] ** 2).mean(axis=1))
        self.fitted = regression + draws.levels.mean(axis=0)[prediction.places]
        if self.sample.clusters is not None:
            self.fitted += draws.clusters.mean(axis=0)[self.sample.cells]
        self.fitted = expit(self.fitted) if self.binary else self.fitted
        sds = np.sqrt(self.fitted * (1 - self.fitted)) if self.binary else self.unit_sd
        self.units = (self.values - self.fitted) / np.maximum(sds, np.finfo(float).tiny)

    def areas(self) -> Array:
        """The normal score of each area's total, had it a new effect. NaN for one with no records."""
        found, cells = np.full(len(self.prediction.labels), np.nan), self.sample.cells
        for area, records in enumerate(self.prediction.records_of):
            if not len(records):
                continue
            shares = np.unique(cells[records], return_counts=True)[1] / len(records)
            sd = np.sqrt(self.area_variance + self.cluster_sd**2 * (shares**2).sum())
            total, regression = self.values[records].sum(), self.regression[records]
            if self.binary:
                chances, masses = expit(regression + sd * _GRID[:, None]), np.exp(-(_GRID**2) / 2)
                scores = (total - chances.sum(axis=1)) / np.sqrt((chances * (1 - chances)).sum(axis=1) + 1 / 12)
                found[area] = ndtri(np.clip(masses @ ndtr(scores) / masses.sum(), 1e-12, 1 - 1e-12))
            else:
                found[area] = (
                    (total - regression.sum()) / len(records) / np.hypot(sd, self.unit_sd / len(records) ** 0.5)
                )
        return found

    def by_prediction(self) -> pd.DataFrame:
        """The units' mean residual in groups of their regression's prediction, with how far that is from zero."""
        groups = pd.qcut(self.regression, _RISK_GROUPS, labels=False, duplicates="drop")
        frame = pd.DataFrame({"predicted": self.fitted, "residual": self.units}).groupby(np.nan_to_num(groups))
        table = frame.mean().assign(sd=frame["residual"].std(), records=frame.size()).reset_index(drop=True)
        return table.assign(z=table["residual"] * np.sqrt(table["records"]))[table["records"] > 2]


def _standardised(terms: Array, groups: Array) -> float:
    """A sum that should be zero, over its standard error, with the terms of a group allowed to be alike."""
    totals = np.bincount(groups, terms)
    return float(totals.sum() / max(np.sqrt((totals**2).sum()), np.finfo(float).tiny))


def covariate_gaps(prediction: Prediction) -> pd.DataFrame:
    """How far each covariate's weighted mean in the sample lies from its mean in the same areas of the population."""
    sample, population, rows = prediction.sample, prediction.population, []
    if population is not None and prediction.drawn:
        expected = (population.totals / population.sizes[:, None])[prediction.in_population][prediction.places]
        shares, design = sample.weighting / sample.weighting.sum(), sample.design.values
        groups = np.arange(len(shares)) if sample.clusters is None else sample.cells
        for k in population.standardise.varying:
            gaps, spread = design[:, k] - expected[:, k], population.standardise.spread[k]
            means = shares @ design[:, k], shares @ expected[:, k]
            rows.append((sample.design.names[k], *means, shares @ gaps / spread, _standardised(shares * gaps, groups)))
    return pd.DataFrame(rows, columns=["covariate", "sample", "population", "gap_in_sds", "z"])


def weight_effects(residuals: RecordResiduals, areas: Array) -> pd.DataFrame:
    """The correlation of the residuals with the weights, among an area's units and among the areas."""
    sample, places, rows = residuals.sample, residuals.prediction.places, []
    if sample.weights is not None:
        sampled = residuals.prediction.sampled
        means = np.bincount(places, sample.weights, len(sampled)) / np.maximum(sampled, 1)
        relative = sample.weights / np.where(means > 0, means, 1)[places] - (means > 0)[places]
        logs = np.log(means[means > 0])
        groups = np.arange(len(places)) if sample.clusters is None else sample.cells
        for among, x, y, own in (
            ("units", relative, residuals.units, groups),
            ("areas", logs - logs.mean(), areas[means > 0], np.arange(len(logs))),
        ):
            if x.std() > 1e-6:
                rows.append((among, np.corrcoef(x, y)[0, 1], _standardised(x * (y - y.mean()), own)))
    return pd.DataFrame(rows, columns=["among", "correlation", "z"])
