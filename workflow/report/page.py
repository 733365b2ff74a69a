"""The report: one HTML file that needs no network."""

import base64
import shlex
from functools import cache
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from ..models.common.errors import InputError
from ..results.findings.misfit import ALARM_RATE
from ..results.model_checks import OUTLIER_RATE
from ..results.results import Results
from ..tables.examples import NAMES, file_name
from ..tables.formatting import decimals, for_reading, format_column
from . import wording

_TABLE_BYTES = {"estimates": 5_500_000, "explanation": 1_800_000}
_MOST_SCALES = 10
_SAME_UNITS = ["uncorrected", "direct", "direct_se", "mean", "sd", "lower", "upper", "constrained", "median"]


@cache
def templates() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(lambda name: (resources.files("composae.report") / name).read_text(encoding="utf-8"))
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    return environment


def table(frame: pd.DataFrame, most_bytes: int = 10**6, same_units: bool = False) -> dict[str, Any]:
    """A frame as formatted cells, cut to a size that a browser handles."""
    known = same_units and {"mean", "sd"} <= set(frame) and frame["sd"].gt(1e-9 * frame["mean"].abs()).any()
    places = decimals(frame["sd"].to_numpy(), 2) if known else None
    columns = [format_column(frame[name], places if name in _SAME_UNITS else None) for name in frame.columns]
    rows = list(zip(*columns, strict=True))
    sizes = np.cumsum(
        [len("".join(row).encode()) + 3 * len(row) + 5 * sum(map("".join(row).count, "<>&'")) for row in rows]
    )
    return {
        "head": [wording.heading(name) for name in frame.columns],
        "numeric": [frame[name].dtype.kind in "if" for name in frame.columns],
        "rows": rows[: int(np.searchsorted(sizes, most_bytes))],
        "total": len(rows),
    }


def _estimate_tables(fit: Results, uncorrected: pd.Series | None) -> dict[str, dict[str, Any]]:
    """A table for each target. Smaller ones take their share of the space after the first."""
    by_target = fit.estimates.groupby("target", sort=False)
    frames = {
        name: for_reading(own, with_median=bool(fit.model.scale(fit.model.targets[name]))) for name, own in by_target
    }
    first, *others = frames
    if uncorrected is not None:
        frames[first].insert(len(fit.draws(first).domains.frame({}).columns), "uncorrected", uncorrected.to_numpy())
    found, left = {}, _TABLE_BYTES["estimates"]
    for name in (first, *sorted(others, key=lambda name: len(frames[name]))):
        frame = frames[name].drop(columns=[] if frames[name]["predicted"].any() else "predicted")
        found[name] = table(frame, max(left - 300_000 * bool(others and name == first), 20_000), same_units=True)
        left -= sum(len("".join(row)) + 3 * len(row) for row in found[name]["rows"])
    return {name: found[name] for name in frames}


def _stable(summary: pd.DataFrame) -> pd.DataFrame:
    """A table of parameters, without diagnostics, and with no mean or sd where they are unstable."""
    if "unstable" in summary:
        summary.loc[summary["unstable"], ["mean", "sd"]] = np.nan
    return summary.drop(columns=["ess", "r_hat", "unstable"], errors="ignore")


def _held_out(residuals: pd.DataFrame) -> dict[str, Any]:
    largest = residuals.dropna(subset="residual").sort_values("residual", key=abs, ascending=False)
    largest = largest.head(int(np.clip(largest["outlier"].sum(), 5, 50)))
    return {
        "largest": table(largest[["source", "label", "value", "expected", "residual", "outlier"]]),
        "unchecked": int(residuals["residual"].isna().sum()),
        "unreliable": int((residuals["pareto_k"] > 0.7).sum()),
    }


def _largest_scales(fit: Results) -> pd.DataFrame:
    rows, scales = [], fit.scales
    for index, tails in fit.model.system.tailed.items():
        own = scales[scales["effect"] == fit.model.system.groups[index].name]
        rows.append(own[["effect", "scale", "lower", "upper"]].assign(level=np.array(tails.labels)[tails.levels]))
    columns = ["effect", "level", "scale", "lower", "upper"]
    return pd.concat(rows).drop_duplicates().nlargest(_MOST_SCALES, "scale")[columns] if rows else pd.DataFrame()


def picture(figure: Any) -> Markup:
    from ..plots.style import png

    return Markup("data:image/png;base64," + base64.b64encode(png(figure, 110)).decode())


def render(fit: Results) -> str:
    from arviz_stats import summary

    from .. import plots
    from ..plots.estimates import rows_of, time_column
    from ..plots.sampler import monitored

    rows, raw = rows_of(fit, None)
    try:
        parts = fit.explain()
    except InputError:
        parts = None
    checks, measured = fit.checks, bool(rows["direct"].notna().any())
    wanted = {
        **dict.fromkeys(["intervals", "predictive", "trace", "ess"], True),
        **dict.fromkeys(["residuals", "pit"], checks.holds_out),
        "shrinkage": measured,
        "precision": bool(rows["direct_se"].gt(0).any()),
        "spread": len(rows) > 2,
        "trends": time_column(fit) is not None,
        "thresholds": bool(fit.reporting.thresholds),
        "explanation": parts is not None,
        "chain_ranks": len(fit.parameters) > 1,
        "energy": "energy" in fit.stats,
    }
    diagnostics = summary(monitored(fit), kind="diagnostics", round_to="none").rename_axis("parameter").reset_index()
    spread = fit.draws().spread(
        **({raw: rows["direct"].to_numpy()} if measured else {}), constrained=rows["constrained"].to_numpy()
    )
    shown = None if parts is None else parts.drop(columns=[c for c in parts if c.startswith("value_") or c == "scale"])
    return (
        templates()
        .get_template("report.html")
        .render(
            fit=fit,
            simulated=[file_name(name) for name in NAMES],
            target=fit.model.target(None).name,
            raw=raw,
            key_names=[fit.model.headers.get(key, key) for key in fit.model.keys],
            gain=wording.gain(rows, raw),
            example=None if parts is None else wording.worked_example(fit, parts),
            equations=wording.equations(fit.model),
            command=shlex.join(["composae", *fit.run.arguments]) if fit.run.arguments else "",
            rates={"outlier": OUTLIER_RATE, "alarm": ALARM_RATE},
            held_out=_held_out(checks.residuals) if checks.holds_out else None,
            scales=table(_largest_scales(fit)),
            scale=fit.model.scale(fit.model.target(None)),
            pictures={name: picture(getattr(plots, name)(fit)) for name, needed in wanted.items() if needed},
            estimates=_estimate_tables(fit, rows["direct"] if measured and raw != "direct estimate" else None),
            explanation=None if shown is None else table(shown, _TABLE_BYTES["explanation"]),
            spread=table(spread.drop(columns="domains").replace({"estimator": {"mean": "model estimate"}})),
            predictive=table(checks.predictive),
            moran=table(checks.moran),
            sensitivity=table(checks.sensitivity),
            components=table(_stable(fit.components)),
            coefficients=table(_stable(fit.coefficients).head(200)),
            diagnostics=table(diagnostics),
        )
    )


def render_brief(fit: Results) -> str:
    """What a notebook shows for a fit."""
    estimates = fit.estimates
    components = fit.components[["effect", "parameter", "median", "lower", "upper"]]
    first = for_reading(estimates.head(8)).drop(columns="predicted")
    first.insert(0, "target", estimates["target"])
    return (
        templates()
        .get_template("brief.html")
        .render(fit=fit, estimates=table(first, same_units=True), rows=len(estimates), components=table(components))
    )
