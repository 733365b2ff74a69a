"""The report: one HTML file that needs no network."""

import shlex
from typing import Any

import pandas as pd

from ..results import layout
from ..results.asked import Asked
from ..results.results import Results
from ..results.views import View
from ..tables.examples import NAMES, file_name
from ..tables.formatting import for_reading
from . import charts, checks, wording
from .assets import templates
from .cells import table
from .estimate_tables import LongTables
from .headlines import Headlines

_LEADING_ROWS = 14  # of the first screen's chart


def render(fit: Results, asked: Asked) -> str:
    model = fit.model
    views = [View(fit, name) for name in dict.fromkeys([asked.lead, *model.targets])]
    lead, noun = views[0], layout.unit_noun(model)
    long = LongTables(views, asked)
    drawn = _charts(lead, asked)
    context = {
        "fit": fit,
        "lead": lead,
        "views": views,
        "title": wording.title(lead),
        "extent": wording.extent(lead),
        "noun": noun,
        "nouns": layout.plural(noun),
        "simulated": any(file_name(name) in own for name in NAMES for own in fit.run.tables),
        "headlines": Headlines(lead, asked).chosen(),
        "out_of_range": wording.out_of_range(views),
        "long": long,
        "charts": drawn,
        "shared": _shared(lead, asked),
        "spread": _spread(lead),
        "example": None if long.parts is None else wording.worked_example(fit, long.parts),
        "checks": checks.model_checks(fit),
        "sampler": checks.sampler(fit),
        "parameters": checks.parameters(fit),
        "equations": wording.equations(model),
        "command": shlex.join(["composae", *fit.run.arguments]) if fit.run.arguments else "",
    }
    return templates().get_template("report.html").render(context)


def _penalties(lead: View, asked: Asked) -> pd.DataFrame:
    return asked.rows("penalties", asked.penalised(lead.leading) or "", lead.leading)


def _charts(lead: View, asked: Asked) -> dict[str, Any]:
    """By name, each a chart, a list of them, or None where it does not apply."""
    period, rows, reporting = lead.leading, lead.table, lead.fit.reporting
    penalties = _penalties(lead, asked)
    ranked = next((name for name in lead.model.targets if len(asked.rows("ranks", name, period))), None)
    found: dict[str, Any] = {
        "intervals": [charts.intervals(lead, own) for own in dict.fromkeys([period, lead.latest])],
        "tiers": charts.tiers(penalties, period) if len(penalties) else None,
        "ranks": charts.ranks(lead, asked.rows("ranks", ranked, period), period) if ranked else None,
        "thresholds": charts.thresholds(lead, period) if reporting.thresholds else None,
        "maps": charts.maps(lead, period) if reporting.outlines else [],
        "funnel": charts.funnel(lead),
        "shrinkage": charts.shrinkage(lead) if rows["direct"].notna().any() else None,
        "precision": charts.precision(lead) if (rows["direct_se"].gt(0) & rows["sd"].notna()).any() else None,
        "spread": charts.spread(lead) if len(lead.at(lead.latest)) > 2 else [],
        "trends": [{"kind": "trend", "unit": unit} for unit in charts.trend_units(lead)] if lead.periods else [],
    }
    if len(penalties):
        return found | {"first": charts.tiers(penalties, period, _LEADING_ROWS)}
    modelled = [own for own in found["maps"] if own["limits"] == found["maps"][0]["limits"]][-1:]
    first = [own | {"title": f"{own['title']}: {lead.title()}"} for own in modelled]
    return found | {"first": first[0] if first else charts.intervals(lead, period, _LEADING_ROWS)}


def _shared(lead: View, asked: Asked) -> dict[str, Any]:
    """What the scripts need besides their own tables and charts."""
    rows, penalties = lead.at(lead.leading), _penalties(lead, asked)
    first = penalties.nlargest(1, "expected_cost") if "expected_cost" in penalties and len(penalties) else None
    times = lead.table.groupby("period")["time"].first()[lead.periods] if lead.periods else []
    return {
        "target": lead.target.name,
        "quantity": lead.quantity,
        "axis": lead.title(),
        "raw": lead.raw,
        "level": f"{lead.fit.reporting.level:.0%}",
        "nouns": layout.plural(layout.unit_noun(lead.model)),
        "periods": lead.periods,
        "times": charts.numbers(times),
        "leading": lead.leading,
        "latest": lead.latest,
        "first": (rows.nlargest(1, "mean") if first is None else first)["unit"].iloc[0],
        "map": charts.outline_paths(lead),
    }


def _spread(lead: View) -> dict[str, Any]:
    rows = lead.table
    raw = {lead.raw: rows["direct"].to_numpy()} if rows["direct"].notna().any() else {}
    spread = lead.draws.spread(**raw, constrained=rows["constrained"].to_numpy())
    return table(spread.drop(columns="domains").replace({"estimator": {"mean": "model estimate"}}))


def render_brief(fit: Results) -> str:
    """What a notebook shows for a fit."""
    estimates = fit.estimates
    components = fit.components[["effect", "parameter", "median", "lower", "upper"]]
    first = for_reading(estimates.head(8)).drop(columns="predicted")
    first.insert(0, "target", estimates["target"])
    return (
        templates()
        .get_template("brief.html")
        .render(
            fit=fit,
            extent=wording.extent(View(fit)),
            estimates=table(first, same_units=True),
            rows=len(estimates),
            components=table(components),
        )
    )
