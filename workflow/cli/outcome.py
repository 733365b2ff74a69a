"""Save a fit, and show what a user most needs of it."""

from pathlib import Path

import pandas as pd

from ..fitting.fitted import Fit
from ..models.common.errors import note
from ..report.headlines import Headlines
from ..report.wording import out_of_range
from ..results.asked import Asked
from ..results.views import View
from ..tables.formatting import for_reading
from .decisions import Decisions
from .terminal import progress_bar, say, show_files, show_table

_SHORT_TABLES = {"spread": "Spread and cost of each estimator", "audit_gain": "What the audit plan gains"}
_ROWS = 8
_MOST_TOTALS = 40


def finish(fit: Fit, out: Path, decisions: Decisions, format: str, report: bool) -> None:
    with progress_bar() as progress:
        progress("Writing the results", 0, 0)
        tables = decisions(fit)
        files = fit.save(out, format=format, report=report, tables=tables, target=decisions.target)
    for message in fit.notes[len(fit.run.notes) :]:  # the rest were shown as they arose
        note(message)
    view = View(fit, decisions.target)
    own = view.estimates.iloc[view.at(view.leading).index]
    shown = for_reading(own).drop(columns=["direct_se", "predicted"], errors="ignore")
    when = f" in {view.leading}" if view.leading else ""
    show_table(shown, f"Estimates of {view.target.name}{when}, with {fit.reporting.level:.0%} intervals", _ROWS)
    if len(components := fit.components):
        show_table(components[["effect", "parameter", "median", "lower", "upper"]], "Variance components")
    _show_decisions(view, tables)
    say(f"\n{fit.verdict}", "green" if fit.converged else "bold red")
    for finding in fit.checks.findings:
        say(f"{finding.title}: {finding.text} {finding.advice}", "yellow")
    for sentence in out_of_range(View(fit, name) for name in fit.model.targets):
        say(sentence, "yellow")
    show_files(files)


def _show_decisions(view: View, tables: dict[str, pd.DataFrame]) -> None:
    for kind in (kind for kind in _SHORT_TABLES if kind in tables):
        show_table(tables[kind].drop(columns="target"), _SHORT_TABLES[kind])
    if "penalty_totals" in tables:
        totals = tables["penalty_totals"].drop(columns=["exposure", "cost_sd", "level"]).tail(_MOST_TOTALS)
        show_table(totals, f"Total penalties, with {view.fit.reporting.level:.0%} intervals", _MOST_TOTALS)
    for headline in Headlines(view, Asked(view.fit, tables)).penalties() if "penalties" in tables else ():
        say(f"\n{headline}", "bold")
