"""Plots of the estimates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import ndtri

from ..estimators.from_draws.penalties import number_name
from ..estimators.from_draws.summaries import interval_levels, spaced
from ..models.common.errors import InputError
from ..results.layout import plural, unit_noun
from ..results.results import Results
from ..results.views import View
from .style import CONSTRAINED, DIRECT, MODEL, RULE, label_rows, legend, panels, short, styled

MOST_ROWS = 60
MOST_POINTS = 4000


def _rows(fit: Results, target: str | None, period: Any) -> tuple[View, pd.DataFrame, str]:
    """One period's rows, and a title for them."""
    view = View(fit, target)
    return view, view.at(view.period(period)), view.title(view.period(period))


def _by_row(table: pd.DataFrame, order: str, title: str, columns: int = 1) -> tuple[Figure, list[Any], pd.DataFrame]:
    """Axes with a line for each domain, or for an even selection where there are many."""
    shown = table.sort_values(order).iloc[spaced(len(table), MOST_ROWS)]
    figure, axes = panels(columns, columns, 1.4 + 0.14 * len(shown), sharey=True)
    label_rows(axes[0], shown["unit"])
    note = f" ({len(shown)} of {len(table):,} domains, evenly spaced in order)" if len(shown) < len(table) else ""
    figure.supxlabel(title + note, fontsize=9.5)
    return figure, axes, shown


@styled
def intervals(fit: Results, target: str | None = None, *, period: Any = None) -> Figure:
    """Direct and model estimates with their intervals, in one `period`: by default the last with data."""
    view, table, title = _rows(fit, target, period)
    level, raw = fit.reporting.level, view.raw
    figure, (axis,), shown = _by_row(table, "mean", f"{title}, with {level:.0%} intervals")
    at = np.arange(len(shown))
    if shown["direct"].notna().any():
        reach = ndtri(interval_levels(level)[1]) * shown["direct_se"]
        axis.errorbar(shown["direct"], at + 0.18, xerr=reach, fmt="o", ms=2.5, lw=0.8, color=DIRECT, label=raw)
    axis.hlines(at - 0.12, shown["lower"], shown["upper"], color=MODEL, lw=1.8)
    axis.plot(shown["mean"], at - 0.12, "o", ms=4, color=MODEL, label="model estimate")
    legend(figure, axis)
    return figure


def _scatter(axis: Any, x: Any, y: Any) -> None:
    shown = spaced(len(x), MOST_POINTS)
    axis.plot(np.asarray(x)[shown], np.asarray(y)[shown], "o", ms=4 if len(x) < 300 else 2, alpha=0.7, color=MODEL)


@styled
def shrinkage(fit: Results, target: str | None = None, *, period: Any = None) -> Figure:
    """Model estimates against the raw ones."""
    view, (figure, (axis,)) = View(fit, target), panels()
    table, raw = view.table if period is None else view.at(view.period(period)), view.raw
    _scatter(axis, table["direct"], table["mean"])
    axis.axline((table["mean"].mean(),) * 2, slope=1, color=RULE, lw=0.8, ls="--", label="no change")
    axis.set(xlabel=raw, ylabel=f"model estimate of {view.title()}")
    axis.legend()
    return figure


@styled
def precision(fit: Results, target: str | None = None, *, period: Any = None) -> Figure:
    """Each domain's posterior sd against its direct standard error."""
    view, (figure, (axis,)) = View(fit, target), panels()
    table, raw = view.table if period is None else view.at(view.period(period)), view.raw
    _scatter(axis, table["direct_se"], table["sd"])
    axis.axline((0, 0), slope=1, color=RULE, lw=0.8, ls="--", label="no gain")
    axis.set(xlabel=f"standard error of the {raw}", ylabel="standard deviation of the model estimate", xlim=0, ylim=0)
    axis.legend()
    return figure


@styled
def spread(fit: Results, target: str | None = None, *, period: Any = None) -> Figure:
    """Histograms of the raw, posterior-mean and constrained estimates, against that expected of the true values."""
    view, _, title = _rows(fit, target, period)
    edges, expected, counts = view.histograms(view.period(period))
    figure, axes = panels(len(counts), 3, 3.0, sharex=True, sharey=True)
    for axis, (name, own), colour in zip(
        axes, counts.items(), (DIRECT, MODEL, CONSTRAINED)[-len(counts) :], strict=True
    ):
        axis.bar(edges[:-1], own, np.diff(edges), align="edge", color=colour, alpha=0.85)
        axis.stairs(expected, edges, color="black", label="expected of the true values")
        axis.set_title(name.replace(", ", "\n"))
        axis.xaxis.set_major_locator(MaxNLocator(4))
    axes[0].set_ylabel(plural(unit_noun(fit.model)))
    figure.supxlabel(title, fontsize=9.5)
    legend(figure, axes[0])
    return figure


@styled
def trends(fit: Results, target: str | None = None, units: list[str] | None = None) -> Figure:
    """Each unit's path over time: those named, or up to 60 of them."""
    view = View(fit, target)
    table, raw = view.table, view.raw
    if "time" not in table:
        raise InputError("Trends need domains that are keyed by a unit and a year.")
    known = table["unit"].unique()
    chosen = known[spaced(len(known), MOST_ROWS)] if units is None else [str(unit) for unit in units]
    columns = 6 if len(chosen) > 20 else 4
    figure, axes = panels(len(chosen), columns, 7 / columns if len(chosen) > 8 else 2.4)
    for axis, unit in zip(axes, chosen, strict=True):
        own = table[table["unit"] == unit].sort_values("time")
        axis.fill_between(
            own["time"],
            own["lower"],
            own["upper"],
            color=MODEL,
            alpha=0.2,
            lw=0,
            label=f"{fit.reporting.level:.0%} interval",
        )
        axis.plot(own["time"], own["median"], color=MODEL, label="model estimate")
        axis.plot(own["time"], own["direct"], "o", ms=2.5, color=RULE, label=raw)
        if table["predicted"].any():
            axis.plot(
                own["time"],
                own["median"].where(own["predicted"]),
                "o",
                ms=4,
                mfc="white",
                color=MODEL,
                label="predicted",
            )
        axis.set_title(short(unit, 16), fontsize=8.5, pad=2)
        axis.set_xticks([table["time"].min(), table["time"].max()], [view.periods[0], view.periods[-1]])
        axis.yaxis.set_major_locator(MaxNLocator(3))
        axis.tick_params(labelsize=7)
    legend(figure, axes[0])
    return figure


@styled
def thresholds(fit: Results, target: str | None = None, *, period: Any = None) -> Figure:
    """Each domain's chance of exceeding each of the fit's thresholds."""
    if not fit.reporting.thresholds:
        raise InputError("This fit has no thresholds. Add some with fit.summarize(thresholds=[...]).")
    _, table, title = _rows(fit, target, period)
    limits = [number_name(limit) for limit in fit.reporting.thresholds[:6]]
    figure, axes, shown = _by_row(table, "mean", f"chance that {title} exceeds the threshold", len(limits))
    for axis, limit in zip(axes, limits, strict=True):
        axis.barh(range(len(shown)), shown[f"p_above_{limit}"], color=MODEL)
        axis.set(title=f"above {limit}", xlim=(0, 1), xticks=[0, 0.5, 1])
        axis.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


@styled
def ranks(fit: Results, target: str | None = None, *, period: Any = None) -> Figure:
    """Each domain's expected rank and rank interval."""
    found = fit.ranks(target=target)[["expected_rank", "rank_lower", "rank_upper"]]
    _, table, title = _rows(fit, target, period)
    figure, (axis,), shown = _by_row(
        table.join(found),
        "expected_rank",
        f"rank of {title} (1 is the smallest), with {fit.reporting.level:.0%} intervals",
    )
    axis.hlines(range(len(shown)), shown["rank_lower"], shown["rank_upper"], color=MODEL, lw=1.5)
    axis.plot(shown["expected_rank"], range(len(shown)), "o", ms=4, color=MODEL)
    return figure


@styled
def funnel(fit: Results, target: str | None = None, *, period: Any = None) -> Figure:
    """The raw figures against their precision, inside the limits that sampling error alone would keep them to."""
    view = View(fit, target)
    if (found := view.funnel(view.period(period))) is None:
        raise InputError("A funnel plot needs three measurements or more with standard errors.")
    figure, (axis,) = panels()
    _scatter(axis, found.points["precision"], found.points["direct"])
    for (level, curves), dashes in zip(found.limits.items(), ("--", ":"), strict=True):
        axis.plot(found.precisions, curves.T, color=RULE, lw=0.8, ls=dashes)[0].set_label(f"{100 * level:g}% limits")
    axis.axhline(found.centre, color=RULE, lw=0.8, label="average")
    axis.set(xlabel="precision (1 / standard error)", ylabel=f"{view.raw} of {view.title(view.period(period))}")
    legend(figure, axis)
    return figure


@styled
def explanation(fit: Results, target: str | None = None) -> Figure:
    """The weight that each domain's estimate puts on each of its own sources, against that source's standard error."""
    parts, seen = fit.explain(target=target), fit.model.observations
    sources = [name for name in fit.model.sources if f"weight_{name}" in parts]
    figure, axes = panels(len(sources), 3, 3.0)
    for axis, name in zip(axes, sources, strict=True):
        own = seen[seen["source"] == name]
        _scatter(axis, own["se"], parts[f"weight_{name}"].to_numpy()[own["domain"]])
        axis.axhline(0, color=RULE, lw=0.8)
        axis.set(xlabel=f"standard error of {short(name)}", ylabel=f"weight on its own {short(name)}")
    return figure
