"""The tables that set a fit against its data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..estimators.checks import held_out
from ..estimators.checks.data_scale import log_density_ratio
from ..estimators.checks.leave_one_out import leave_one_out
from ..estimators.checks.predictive import measure, replicate
from ..estimators.checks.sensitivity import prior_sensitivity
from ..estimators.checks.spatial import morans_i
from ..estimators.from_draws import summaries
from ..estimators.threads import threads
from ..models.common.arrays import Array, csr, indicators
from .posterior import Posterior, observation_means

OUTLIER_RATE = 0.05  # the chance that a right model has any observation named


def to_data_scale(fit: Posterior) -> Array:
    if fit.model.system.normal:
        return log_density_ratio(fit.variance_draws.marginal, fit.variance_draws.points, fit.model.transform)
    return held_out.log_density_ratio(fit.held_out, fit.model.transform)


@dataclass
class Replicates:
    """On the model's scale, except that a row with a link is a rate on the data's. Each column is a draw."""

    observed: Array
    means: Array
    sds: Array
    values: Array


class CheckTables:
    """Each table is computed when first asked for."""

    def __init__(self, fit: Posterior) -> None:
        self._fit, self._model, self._variances = fit, fit.model, fit.variance_draws

    @property
    def left_out(self) -> list[str]:
        """What does not hold for this model, by name."""
        if self._model.extension is None and self._model.system.normal:
            return []
        loo = [] if self.holds_out else ["leave-one-out residuals and their outlier and shape checks", "rank-models"]
        spatial = [] if self._model.graph is None else ["Moran's I"]
        return [*loo, *spatial, "the explanation", "audit plans", "empirical Bayes", "Cressie's estimator"]

    @property
    def holds_out(self) -> bool:
        """Whether a measurement can be predicted from the others."""
        return self._model.extension is None

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """`residuals` with the density left on the model's scale, which is all that the findings need."""
        self._model.require_plain("Leave-one-out prediction")
        with threads(self._fit.cores) as mapper:
            if self._model.system.normal:
                found = leave_one_out(self._variances.marginal, self._variances.points, mapper)
            else:
                found = held_out.leave_one_out(
                    self._fit.held_out, np.random.default_rng([self._fit.run.seed, 6]), mapper
                )
        return self._model.observations[["source", "label", "value"]].assign(
            expected=self._model.transform.back(found.mean),
            residual=found.residual,
            pit=found.pit,
            outlier=found.tail < OUTLIER_RATE / max(np.isfinite(found.tail).sum(), 1),
            log_density=found.log_density,
            pareto_k=found.pareto_k,
        )

    @cached_property
    def to_data_scale(self) -> Array:
        """What to add to each observation's log density on the model's scale."""
        return to_data_scale(self._fit)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """Each observation against its prediction from all the others, with X integrated out.

        `log_density` is a density on the data's own scale, so it compares across transforms.
        """
        return self.predictions.assign(log_density=self.predictions["log_density"] + self.to_data_scale)

    @cached_property
    def replicated(self) -> Replicates:
        system = self._model.system
        count = int(np.clip(min(4e6 // len(system.y), 1e10 // self._variances.solver.cost), 48, 500))
        kept, rng = summaries.spaced(len(self._variances.points), count), np.random.default_rng([self._fit.run.seed, 2])
        observed, sds = system.y[:, None].copy(), np.sqrt(system.covariance.diagonal())[:, None]
        if not self.left_out:
            means, values = replicate(system, self._variances.points[kept], rng)
            return Replicates(observed, means, sds, values)
        means, further, sds = observation_means(self._fit, kept), self._fit.further(kept), np.tile(sds, len(kept))
        values = measure(system, means, rng, further)
        for own in system.likelihoods:
            rows = own.rows
            observed[rows], values[rows] = own.as_rates(own.values[:, None]), own.as_rates(values[rows])
            sds[rows], means[rows] = own.noise(means[rows], further), own.rate(means[rows])
        return Replicates(observed, means, sds, values)

    @property
    def replicates(self) -> tuple[Array, Array]:
        """Posterior draws of the observations' means, and of the observations."""
        return self.replicated.means, self.replicated.values

    @cached_property
    def predictive(self) -> pd.DataFrame:
        """For each source, the share of replicated data whose statistic is above the observed one. A tie is half."""
        (means, replicates), sd, rows = self.replicates, self.replicated.sds, []
        for source in self._model.sources:
            own = (self._model.observations["source"] == source).to_numpy()
            if own.sum() < 2 or not sd[own].all():
                continue
            observed, replicated = (
                {
                    "spread": y.std(axis=0),
                    "smallest": y.min(axis=0),
                    "largest": y.max(axis=0),
                    "misfit": (((y - means[own]) / sd[own]) ** 2).mean(axis=0),
                }
                for y in (self.replicated.observed[own], replicates[own])
            )
            for name, value in replicated.items():  # counts can tie, as a smallest of zero does
                p = (value > observed[name]).mean() + (value == observed[name]).mean() / 2
                rows.append((source, name, observed[name].mean(), value.mean(), p))
        return pd.DataFrame(rows, columns=["source", "statistic", "observed", "replicated", "p"])

    @cached_property
    def moran(self) -> pd.DataFrame:
        """Moran's I of each source's leave-one-out residuals. Empty unless the model has neighbours."""
        rows, seen = [], self._model.observations
        domain = np.maximum(seen["domain"].to_numpy(), 0)
        for source, info in self._model.sources.items():
            if self._model.graph is not None and not (info.aggregated or self.left_out):
                to_nodes, adjacency = self._model.graph
                to_domains = indicators(domain, len(self._model.domains), (seen["source"] == source).to_numpy())
                summing = csr((to_domains @ to_nodes).T)
                rng = np.random.default_rng([self._fit.run.seed, 3])
                found = morans_i(self._variances.marginal, self._variances.centre, summing, adjacency, rng)
                rows.append((source, *found))
        return pd.DataFrame(rows, columns=["source", "morans_i", "expected", "p"])

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """How the first target moves when the prior leans toward smaller or larger standard deviations."""
        sds, rows = self._fit.parameters[:, :, self._variances.space.is_sd], []
        draws = self._fit.draws()
        tilted = prior_sensitivity(sds.reshape(-1, sds.shape[2]), draws.values, draws.moments) if sds.size else {}
        for name, (shift, ratio) in tilted.items():
            if np.isfinite(shift).any():
                worst = int(np.nanargmax(np.abs(shift)))
                rows.append((name, abs(shift[worst]), draws.domains.labels[worst], np.nanmedian(ratio)))
        return pd.DataFrame(rows, columns=["prior_favours", "largest_shift_in_sds", "in_domain", "typical_sd_ratio"])
