"""Model checks of a fit, and what they mean in plain words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import kolmogorov

from .estimators import checks, summaries
from .models.arrays import Array, csr, indicators
from .models.errors import listing
from .models.propriety import LARGEST_RHO
from .posterior import Posterior

OUTLIER_RATE = 0.05  # the chance that a right model has any observation named
ALARM_RATE = 0.01  # of each other test
_SENSITIVE = 0.25


@dataclass
class Finding:
    title: str
    text: str
    advice: str


class Checks:
    """Each table is computed when first asked for."""

    def __init__(self, fit: Posterior) -> None:
        self._fit, self._model = fit, fit.model

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """Each observation against its prediction from all the others, with X integrated out.

        `log_density` is on the original scale, so it compares across transformations.
        """
        found, seen, transform = (
            checks.leave_one_out(self._fit._marginal, self._fit._points),
            self._model.observations,
            self._model.transform,
        )
        return seen[["source", "label", "value"]].assign(
            expected=transform.back(found.mean),
            residual=(self._model.system.y - found.mean) / found.sd,
            pit=found.pit,
            outlier=found.tail < OUTLIER_RATE / max(np.isfinite(found.tail).sum(), 1),
            log_density=found.log_density + np.log(transform.slope(seen["value"].to_numpy())),
            pareto_k=found.pareto_k,
        )

    @cached_property
    def _replicates(self) -> tuple[Array, Array]:
        count = int(np.clip(min(4e6 // len(self._model.system.y), 1e10 // self._fit._marginal.solver.cost), 48, 500))
        points = self._fit._points[summaries.spaced(len(self._fit._points), count)]
        return checks.replicate(self._model.system, points, np.random.default_rng([self._fit.run.seed, 2]))

    @cached_property
    def predictive(self) -> pd.DataFrame:
        """For each source, the share of replicated data whose statistic is at least the observed one."""
        (means, replicates), system = self._replicates, self._model.system
        sd, rows = np.sqrt(system.covariance.diagonal())[:, None], []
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
                for y in (system.y[own, None], replicates[own])
            )
            rows += [
                (source, name, observed[name].mean(), value.mean(), (value >= observed[name]).mean())
                for name, value in replicated.items()
            ]
        return pd.DataFrame(rows, columns=["source", "statistic", "observed", "replicated", "p"])

    @cached_property
    def moran(self) -> pd.DataFrame:
        """Moran's I of each source's leave-one-out residuals. Empty unless the model has neighbours."""
        rows, seen = [], self._model.observations
        for source, info in self._model.sources.items():
            if self._model.graph is not None and not info.aggregated:
                to_nodes, adjacency = self._model.graph
                own = indicators(
                    np.maximum(seen["domain"].to_numpy(), 0),
                    len(self._model.domains),
                    (seen["source"] == source).to_numpy(),
                )
                rng = np.random.default_rng([self._fit.run.seed, 3])
                rows.append(
                    (
                        source,
                        *checks.morans_i(
                            self._fit._marginal, self._fit._centre, csr((own @ to_nodes).T), adjacency, rng
                        ),
                    )
                )
        return pd.DataFrame(rows, columns=["source", "morans_i", "expected", "p"])

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """How the first target moves when the prior leans toward smaller or larger standard deviations."""
        sds, rows = self._fit.parameters[:, :, self._fit._marginal.space.is_sd], []
        tilted = checks.prior_sensitivity(sds.reshape(-1, sds.shape[2]), self._fit.draws().values) if sds.size else {}
        for name, (shift, ratio) in tilted.items():
            if np.isfinite(shift).any():
                worst = int(np.nanargmax(np.abs(shift)))
                rows.append((name, abs(shift[worst]), self._model.target(None).labels[worst], np.nanmedian(ratio)))
        return pd.DataFrame(rows, columns=["prior_favours", "largest_shift_in_sds", "in_domain", "typical_sd_ratio"])

    def _remedy(self) -> str:
        model = self._model
        direct = all(not s.aggregated and list(s.measures.values()) == [1] for s in model.sources.values())
        if (
            direct
            and not model.transform
            and (model.observations["value"] > 0).all()
            and (self.residuals["residual"] ** 3).mean() > 0
        ):
            return (
                "The values are positive and the surprises lean upward, so try the log scale (--set "
                "transform=log), and compare the two fits with composae rank-models."
            )
        return "Consider a covariate or another effect, and compare the fits with composae rank-models."

    @cached_property
    def findings(self) -> list[Finding]:
        """The warnings, each with what to do about it."""
        found, table = [], self.residuals.dropna(subset="residual")
        outliers = table[table["outlier"]].sort_values("residual", key=abs, ascending=False)
        if len(outliers):
            named = listing(
                (
                    f"{r.label} ({r.source} {r.value:.4g}, expected {r.expected:.4g}, residual {r.residual:+.1f})"
                    for r in outliers.itertuples()
                ),
                6,
                quote=False,
                separator="; ",
            )
            text = f"{len(outliers)} measurement(s) are far from what all the others predict: {named}."
            found.append(
                Finding("Outliers", text, f"Check these values and their standard errors first. {self._remedy()}")
            )
        for source, pit in table.groupby("source", sort=False)["pit"]:
            gap = np.abs(np.sort(pit) - (np.arange(len(pit)) + 0.5) / len(pit)).max() + 0.5 / len(pit)
            if kolmogorov(gap * np.sqrt(len(pit))) < ALARM_RATE / len(self._model.sources):
                text = (
                    f"The prediction errors of '{source}' do not have the shape that the model assumes, so "
                    f"intervals may be too wide for some domains and too narrow for others."
                )
                found.append(Finding("Shape of the errors", text, "See the advice above." if found else self._remedy()))
        extreme = self.predictive[
            (self.predictive["p"] - 0.5).abs() > 0.5 - ALARM_RATE / 2 / max(len(self.predictive), 1)
        ]
        if len(extreme) and self._replicates[0].shape[1] >= 200:
            text = (
                f"Data simulated from the fit differ from the real data in: "
                f"{listing((f'{r.source} ({r.statistic})' for r in extreme.itertuples()), quote=False)}."
            )
            found.append(
                Finding("Predictive check", text, "Check that the standard errors are right. " + self._remedy())
            )
        for row in self.moran[self.moran["p"] <= ALARM_RATE].itertuples():
            text = (
                f"Residuals of '{row.source}' have Moran's I of {row.morans_i:.2f} between neighbours, "
                f"where the model expects {row.expected:.2f}."
            )
            found.append(
                Finding(
                    "Spatial pattern", text, "Try the other spatial structure, or a covariate that varies by region."
                )
            )
        if (shift := self.sensitivity["largest_shift_in_sds"].max()) > _SENSITIVE:
            text = (
                f"Another reasonable prior on the variances would move an estimate by {shift:.2f} of its "
                f"standard deviation."
            )
            found.append(
                Finding(
                    "The prior matters", text, "State what you know of the spread with --prior, and report the choice."
                )
            )
        return found + self._at_the_bound()

    def _at_the_bound(self) -> list[Finding]:
        unknowns = [unknown for unknown, _ in self._model.system.unknowns.values()]
        draws = self._fit.parameters[:, :, self._fit._marginal.space.structure]
        return [
            Finding(
                "The prior matters",
                f"The data allow {unknown.name} to reach the end of its prior at {LARGEST_RHO}, so the variance "
                "components depend on where that end is.",
                "Fix it (--set rho=...), use a random walk, or give a proper prior with --prior.",
            )
            for k, unknown in enumerate(unknowns)
            if unknown.high == LARGEST_RHO and (draws[:, :, k] > 0.99).mean() > 0.1
        ]
