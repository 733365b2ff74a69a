"""A fit, as its user meets it."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import alternatives, audit_plan, explanation, summary
from .checking import Checks
from .draws import Benchmark
from .files.folders import Writer, check_folder, publish
from .files.tables import check_format, write_table
from .models.errors import collect_notes, names, note
from .models.targets import Aggregate, Change
from .posterior import Posterior, with_derived
from .reporting import revise

if TYPE_CHECKING:
    import xarray

REPORT = "report.html"


class Fit(Posterior):
    """A fitted model. Wherever a method takes `target`, the default is the model's first."""

    @cached_property
    def _estimates(self) -> tuple[pd.DataFrame, list[str]]:
        with collect_notes() as notes:
            return summary.estimates_table(self), notes

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each target and domain, on the original scale."""
        return self._estimates[0].copy()

    @property
    def components(self) -> pd.DataFrame:
        """Standard deviations, correlations and structure parameters, on the model's scale."""
        return summary.components_table(self)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fixed effects, on the model's scale."""
        return summary.coefficients_table(self)

    @property
    def notes(self) -> list[str]:
        """What was skipped, converted or assumed."""
        return [*self.run.notes, *self._estimates[1]]

    @property
    def converged(self) -> bool:
        return summary.converged(self)

    @property
    def verdict(self) -> str:
        """A sentence on convergence, and what to try if it failed."""
        return summary.verdict(self)

    @cached_property
    def trace(self) -> "xarray.DataTree":
        """The draws for ArviZ, with each target a variable under its own name."""
        from .files.saved_fits import to_datatree

        return to_datatree(self)

    @cached_property
    def checks(self) -> Checks:
        """Leave-one-out residuals, predictive checks, Moran's I, prior sensitivity, and their findings."""
        return Checks(self)

    def summarize(
        self,
        *,
        level: float | None = None,
        thresholds: Sequence[float] | None = None,
        weights: str | None = None,
        within: str | Sequence[str] | None = None,
        join: Any = None,
        targets: Sequence[Aggregate | Change] = (),
    ) -> "Fit":
        """The same draws reported otherwise, with no sampling. What is not given stays as it was.

        `join` is a table, or a list of them, whose columns are added to the domains by their labels.
        """
        model, reporting = revise(self.model, self.reporting, level, thresholds, weights, within, join, targets)
        return Fit(model, self.parameters, with_derived(model, self.values), self.stats, self.run, reporting)

    def _estimators(self, chosen: Any, target: str | None, sizes: str | None) -> dict[str, np.ndarray]:
        found, skipped = alternatives.estimate_all(self, names(chosen), target, sizes)
        for estimator, reason in skipped.items():
            note(f"Left out '{estimator}': {reason}")
        return found

    def estimators(
        self, chosen: str | Sequence[str] = (), *, target: str | None = None, sizes: str | None = None
    ) -> pd.DataFrame:
        """A column for each chosen estimator; by default for all that apply.

        The names are uncorrected, direct, empirical-bayes, mean, constrained, cressie, composite,
        sqrt-composite and triple-goal. `sizes` names a column of sample sizes, and gives the composites
        their form for proportions.
        """
        return self._frame(self.model.target(target), self._estimators(chosen, target, sizes))

    def spread(
        self, chosen: str | Sequence[str] = (), *, target: str | None = None, sizes: str | None = None
    ) -> pd.DataFrame:
        """Each estimator's spread against the expected true spread, and its posterior expected squared error."""
        return self.draws(target).spread(**self._estimators(chosen, target, sizes))

    def empirical_bayes(self, method: str = "reml", *, target: str | None = None) -> alternatives.EmpiricalBayesFit:
        """Estimates with the variance parameters fixed at their 'reml' or 'ml' estimates."""
        return alternatives.empirical_bayes_fit(self, method.lower(), target)

    def benchmark(self, *benchmarks: Benchmark, spread: bool = False, target: str | None = None) -> pd.DataFrame:
        """See `Draws.benchmark`."""
        return self.draws(target).benchmark(*benchmarks, spread=spread)

    def ranks(self, top: int = 1, *, target: str | None = None) -> pd.DataFrame:
        """See `Draws.ranks`."""
        return self.draws(target).ranks(top, self.reporting.level)

    def pairs(self, against: Any = None, *, target: str | None = None) -> pd.DataFrame:
        """See `Draws.pairs`."""
        return self.draws(target).pairs(against)

    def penalties(
        self,
        thresholds: Sequence[float],
        rates: Sequence[float] | None = None,
        exposure: Any = None,
        *,
        target: str | None = None,
    ) -> pd.DataFrame:
        """See `Draws.penalties`."""
        return self.draws(target).penalties(thresholds, rates, exposure)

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

    def report(self) -> str:
        """The report, as one HTML page."""
        from .report.page import render

        return render(self)

    def save(
        self,
        folder: str | os.PathLike,
        *,
        format: str = "csv",
        report: bool | str = True,
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> list[Path]:
        """Write the results, and any further `tables` by name. A failure leaves earlier results whole.

        `report` may be a page that `report()` has already made.
        """
        from .files.saved_fits import FILE_NAME, identity, write_posterior

        check_format(format)
        own = {"estimates": self.estimates, "components": self.components}
        frames = own | ({"coefficients": self.coefficients} if self.model.coefficients else {}) | dict(tables or {})
        files: dict[str, Writer] = {
            f"{name}.{kind}": partial(write_table, frame) for name, frame in frames.items() for kind in ("csv", format)
        }
        files[FILE_NAME] = partial(write_posterior, self)
        check_folder(Path(folder), [*files, *([REPORT] if report else [])])
        if report:
            page = report if isinstance(report, str) else self.report()
            files[REPORT] = lambda path: path.write_text(page, encoding="utf-8")
        stale = [REPORT, *(f"{name}.{kind}" for name in frames for kind in ("xlsx", "parquet"))]
        publish(Path(folder), files, identity(self), stale)
        return [Path(folder) / name for name in files]

    def __repr__(self) -> str:
        return (
            f"<Fit of {self.run.model}: {len(self.model.domains)} domains, targets "
            f"{list(self.model.targets)}. {self.verdict}>"
        )

    def _repr_html_(self) -> str:
        from .report.page import render_brief

        return render_brief(self)


def load(folder: str | os.PathLike) -> Fit:
    """Restore a saved fit from its folder or its posterior.nc. No model file is run, and nothing is unpickled."""
    from .files.saved_fits import read_posterior

    found = read_posterior(folder)
    return Fit(*(getattr(found, field.name) for field in dataclasses.fields(found)))
