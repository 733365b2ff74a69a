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
from ..models.common.keys import row_labels
from ..results.own_data import direct_estimates
from ..results.results import Results
from .style import CONSTRAINED, DIRECT, MODEL, RULE, label_rows, legend, panels, short, styled

MOST_ROWS = 60
MOST_POINTS = 4000


def time_column(fit: Results) -> str | None:
    """The key column that counts time, if the domains are units followed over time."""
    numeric = [key for key in fit.model.keys if fit.model.domains[key].dtype.kind == "i"]
    named = [key for key in numeric if key in fit.model.within or key.lower() in ("year", "time", "period")]
    return named[0] if named and len(fit.model.keys) > 1 else None


def rows_of(fit: Results, target: str | None) -> tuple[pd.DataFrame, str]:
    """A target's estimates with `label`, `time` and `unit`, and what its raw figure should be called."""
    chosen, estimates, time = fit.model.target(target), fit.estimates, time_column(fit)
    table = estimates[estimates["target"] == chosen.name].reset_index(drop=True).assign(label=chosen.labels)
    table["mean"] = fit.draws(target).moments.centre  # the median, where the mean is unstable
    if time in chosen.keys:
        others = [key for key in chosen.keys if key != time]
        table = table.assign(time=chosen.table[time].to_numpy(), unit=row_labels(chosen.table, others))
    if table["direct"].notna().any():
        return table, "direct estimate"
    table["direct"], table["direct_se"] = direct_estimates(fit.model, chosen, corrected=False)
    return table, "uncorrected measurement"


def _latest(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows of the last time with data, and words for a title."""
    if "time" not in table:
        return table, ""
    time = table.loc[~table["predicted"] | table["predicted"].all(), "time"].max()
    return table[table["time"] == time].assign(label=lambda own: own["unit"]), f" in {time}"


def _by_row(table: pd.DataFrame, order: str, title: str, columns: int = 1) -> tuple[Figure, list[Any], pd.DataFrame]:
    """Axes with a line for each domain, or for an even selection where there are many."""
    shown = table.sort_values(order).iloc[spaced(len(table), MOST_ROWS)]
    figure, axes = panels(columns, columns, 1.4 + 0.14 * len(shown), sharey=True)
    label_rows(axes[0], shown["label"])
    note = f" ({len(shown)} of {len(table):,} domains, evenly spaced in order)" if len(shown) < len(table) else ""
    figure.supxlabel(title + note, fontsize=9.5)
    return figure, axes, shown


@styled
def intervals(fit: Results, target: str | None = None) -> Figure:
    """Direct and model estimates with their intervals, for the latest time where there are several."""
    table, raw = rows_of(fit, target)
    table, when = _latest(table)
    level = fit.reporting.level
    figure, (axis,), shown = _by_row(table, "mean", f"{table['target'].iloc[0]}{when}, with {level:.0%} intervals")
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
def shrinkage(fit: Results, target: str | None = None) -> Figure:
    """Model estimates against the raw ones."""
    (table, raw), (figure, (axis,)) = rows_of(fit, target), panels()
    _scatter(axis, table["direct"], table["mean"])
    axis.axline((table["mean"].mean(),) * 2, slope=1, color=RULE, lw=0.8, ls="--", label="no change")
    axis.set(xlabel=raw, ylabel=f"model estimate of {table['target'][0]}")
    axis.legend()
    return figure


@styled
def precision(fit: Results, target: str | None = None) -> Figure:
    """Each domain's posterior sd against its direct standard error."""
    (table, raw), (figure, (axis,)) = rows_of(fit, target), panels()
    _scatter(axis, table["direct_se"], table["sd"])
    axis.axline((0, 0), slope=1, color=RULE, lw=0.8, ls="--", label="no gain")
    axis.set(xlabel=f"standard error of the {raw}", ylabel="standard deviation of the model estimate", xlim=0, ylim=0)
    axis.legend()
    return figure


@styled
def spread(fit: Results, target: str | None = None) -> Figure:
    """Histograms of the raw, posterior-mean and constrained estimates, against that expected of the true values."""
    table, raw = rows_of(fit, target)
    table, when = _latest(table)
    table = table[~table["predicted"] | table["predicted"].all()]
    values = fit.draws(target).values
    truth = values[np.ix_(spaced(len(values), 200), table.index)].ravel()
    sets = [(raw, "direct", DIRECT), ("posterior mean", "mean", MODEL), ("constrained", "constrained", CONSTRAINED)]
    sets = [entry for entry in sets if table[entry[1]].notna().any()]
    pooled = np.concatenate([np.quantile(truth, [0.005, 0.995]), *(table[column].dropna() for _, column, _ in sets)])
    bins = np.histogram_bin_edges(pooled, int(np.clip(2 * len(table) ** 0.5, 8, 40)))
    figure, axes = panels(len(sets), 3, 3.0, sharex=True, sharey=True)
    for axis, (name, column, colour) in zip(axes, sets, strict=True):
        axis.hist(table[column].dropna(), bins, color=colour, alpha=0.85)
        axis.stairs(
            np.histogram(truth, bins)[0] * len(table) / len(truth),
            bins,
            color="black",
            label="expected of the true values",
        )
        axis.set_title(f"{name}\nsd {table[column].std(ddof=0):.3g}")
        axis.xaxis.set_major_locator(MaxNLocator(4))
    axes[0].set_ylabel("domains")
    figure.supxlabel(f"{table['target'].iloc[0]}{when}", fontsize=9.5)
    legend(figure, axes[0])
    return figure


@styled
def trends(fit: Results, target: str | None = None, units: list[str] | None = None) -> Figure:
    """Each unit's path over time: those named, or up to 60 of them."""
    table, raw = rows_of(fit, target)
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
        axis.set_xticks(sorted({table["time"].min(), table["time"].max()}))
        axis.yaxis.set_major_locator(MaxNLocator(3))
        axis.tick_params(labelsize=7)
    legend(figure, axes[0])
    return figure


@styled
def thresholds(fit: Results, target: str | None = None) -> Figure:
    """Each domain's chance of exceeding each of the fit's thresholds."""
    if not fit.reporting.thresholds:
        raise InputError("This fit has no thresholds. Add some with fit.summarize(thresholds=[...]).")
    table, when = _latest(rows_of(fit, target)[0])
    limits = [number_name(limit) for limit in fit.reporting.thresholds[:6]]
    figure, axes, shown = _by_row(
        table, "mean", f"chance that {table['target'].iloc[0]}{when} exceeds the threshold", len(limits)
    )
    for axis, limit in zip(axes, limits, strict=True):
        axis.barh(range(len(shown)), shown[f"p_above_{limit}"], color=MODEL)
        axis.set(title=f"above {limit}", xlim=(0, 1), xticks=[0, 0.5, 1])
        axis.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


@styled
def ranks(fit: Results, target: str | None = None) -> Figure:
    """Each domain's expected rank and rank interval."""
    found = fit.ranks(target=target)[["expected_rank", "rank_lower", "rank_upper"]]
    table, when = _latest(rows_of(fit, target)[0].join(found))
    figure, (axis,), shown = _by_row(
        table, "expected_rank", f"rank{when} (1 is the smallest), with {fit.reporting.level:.0%} intervals"
    )
    axis.hlines(range(len(shown)), shown["rank_lower"], shown["rank_upper"], color=MODEL, lw=1.5)
    axis.plot(shown["expected_rank"], range(len(shown)), "o", ms=4, color=MODEL)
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
