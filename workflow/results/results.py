"""Every table that a fit offers. Plots and the report are drawn from these."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from ..models.common.errors import collect_notes, listing, names
from ..models.factory.targets import Aggregate, Change
from . import audit_plan, convergence, estimates, explanation, other_estimators
from .choices import Choices, revise
from .draws import Benchmark
from .findings.records import RecordChecks
from .findings.rules import Checks
from .layout import time_key
from .posterior import Posterior, with_derived


class Results(Posterior):
    """The tables of a fit. Wherever a method takes `target`, the default is the model's first."""

    @cached_property
    def _estimates(self) -> tuple[pd.DataFrame, list[str]]:
        with collect_notes() as notes:
            return estimates.estimates_table(self), notes

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each target and domain, on the original scale."""
        return self._estimates[0].copy()

    @property
    def components(self) -> pd.DataFrame:
        """Standard deviations, correlations and structure parameters, on the model's scale."""
        return estimates.components_table(self)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed effects, on the model's scale."""
        return estimates.coefficients_table(self)

    @property
    def scales(self) -> pd.DataFrame:
        """For each effect with heavy tails and each domain, the posterior median of its scale, with an interval.

        The effect's standard deviation there is the one in `components` times the scale.
        """
        return estimates.scales_table(self)

    @property
    def notes(self) -> list[str]:
        """What was skipped, converted or assumed."""
        names = listing(self.checks.left_out, 10, quote=False, separator="; ")
        left_out = [f"Left out, because they would ignore what was added to the model: {names}."]
        return [*self.run.notes, *self._estimates[1], *(left_out if self.model.extension else [])]

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and any divergences are within their limits."""
        return convergence.converged(self)

    @property
    def verdict(self) -> str:
        """A sentence on convergence, and what to try if it failed."""
        return convergence.verdict(self)

    @cached_property
    def checks(self) -> Checks:
        """Leave-one-out residuals, predictive checks, Moran's I, prior sensitivity, and their findings."""
        return Checks(self) if self.model.records is None else RecordChecks(self)

    @property
    def findings(self) -> pd.DataFrame:
        """The warnings that the checks raise, each with what to do about it."""
        return pd.DataFrame(map(vars, self.checks.findings), columns=["title", "text", "advice"])

    def summarize(
        self,
        *,
        level: float | None = None,
        thresholds: Sequence[float] | None = None,
        weights: str | None = None,
        within: str | Sequence[str] | None = None,
        join: Any = None,
        targets: Sequence[Aggregate | Change] = (),
        title: str | None = None,
        units: str | None = None,
        map: Any = None,
    ) -> Self:
        """The same draws reported otherwise, with no sampling. What is not given stays as it was.

        The keywords are those of `fit`. A note says so where they change a figure that this fit has in `estimates`.
        """
        choices = Choices(level, thresholds, weights, within, join, targets, title, units, map)
        with collect_notes(echo=True) as notes:
            model, reporting = revise(self.model, choices, self.reporting)
            revised = replace(self, model=model, values=with_derived(model, self.values), reporting=reporting)
            if any(own is not None for own in (level, weights, within, join)) or targets:
                estimates.note_changes(self.estimates, revised.estimates, weights is not None)
        revised.run = replace(self.run, notes=list(dict.fromkeys([*self.run.notes, *notes])))
        return revised

    def estimators(
        self, chosen: str | Sequence[str] = (), *, target: str | None = None, sizes: str | None = None
    ) -> pd.DataFrame:
        """A column for each chosen estimator; by default for all that apply.

        The names are uncorrected, direct, empirical-bayes, mean, constrained, cressie, composite,
        sqrt-composite and triple-goal. `sizes` names a column of sample sizes, and gives the composites
        their form for proportions.
        """
        return self.draws(target).domains.frame(other_estimators.estimate_all(self, names(chosen), target, sizes))

    def spread(
        self, chosen: str | Sequence[str] = (), *, target: str | None = None, sizes: str | None = None
    ) -> pd.DataFrame:
        """Each estimator's spread against the expected true spread, and its posterior expected squared error."""
        return self.draws(target).spread(**other_estimators.estimate_all(self, names(chosen), target, sizes))

    def empirical_bayes(self, method: str = "reml", *, target: str | None = None) -> other_estimators.EmpiricalBayesFit:
        """Estimates with the variance parameters fixed at their 'reml' or 'ml' estimates."""
        return other_estimators.empirical_bayes_fit(self, method.lower(), target)

    def benchmark(self, *benchmarks: Benchmark, spread: bool = False, target: str | None = None) -> pd.DataFrame:
        """Estimates that meet known means or totals at the least expected loss, and with `spread` keep the spread."""
        return self.draws(target).benchmark(*benchmarks, spread=spread)

    def ranks(self, top: int = 1, *, target: str | None = None) -> pd.DataFrame:
        """Expected ranks (1 is the smallest), their intervals, and the chance of being in the top or bottom `top`."""
        return self.draws(target).ranks(top, self.reporting.level)

    def pairs(self, against: Any = None, *, target: str | None = None) -> pd.DataFrame:
        """Differences between all pairs in a group, or between each domain and the one labelled `against`."""
        return self.draws(target).pairs(against)

    def penalties(
        self,
        thresholds: Sequence[float],
        rates: Sequence[float] | None = None,
        exposure: Any = None,
        *,
        target: str | None = None,
    ) -> pd.DataFrame:
        """Each domain's chance of each tier, and with `rates`, lowest tier first, its expected share of `exposure`."""
        return self.draws(target).penalties(thresholds, rates, exposure)

    def penalty_totals(
        self, thresholds: Sequence[float], rates: Sequence[float], exposure: Any, *, target: str | None = None
    ) -> pd.DataFrame:
        """The sum of the penalties in each period, with its interval from the joint draws."""
        by = [key for key in self.model.target(target).keys if key == time_key(self.model)]
        return self.draws(target).penalty_totals(thresholds, rates, exposure, by, self.reporting.level)

    def explain(self, *, target: str | None = None) -> pd.DataFrame:
        """Each domain's weight on its own sources, and the parts (`from_...`) that add up to its mean.

        Under a transform, all of it is on the model's scale.
        """
        return explanation.explain(self, target)

    def plan_audit(
        self, budget: int, sizes: Any, *, source: str | None = None, exposure: Any = None, target: str | None = None
    ) -> audit_plan.AuditPlan:
        """Allocate `budget` further cases of `source` (by default the last) to cut the total posterior variance most.

        `sizes` are the present numbers of cases: 0 where there is no audit yet, blank where none is
        possible. `exposure` weights each domain's variance.
        """
        return audit_plan.plan_audit(self, budget, sizes, source, exposure, target)

    def __repr__(self) -> str:
        return (
            f"<Fit of {self.run.model}: {len(self.model.domains)} domains, targets "
            f"{list(self.model.targets)}. {self.verdict}>"
        )
