"""The charts that the page draws itself, as data. templates/charts.js and maps.js read these."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..estimators.checks.uniformity import ecdf_band
from ..estimators.from_draws.penalties import number_name
from ..estimators.from_draws.summaries import interval_levels, spaced
from ..results.layout import plural, unit_noun
from ..results.map_layers import map_layers
from ..results.views import View
from .wording import amount, heading

Chart = dict[str, Any]
MOST_ROWS = 60
_MOST_POINTS = 2000
_DIGITS = 6
_COLOUR_STOPS = 9


def numbers(values: Any) -> list[float | None]:
    return [float(f"{own:.{_DIGITS}g}") if np.isfinite(own) else None for own in np.asarray(values, dtype=float)]


def _line(x: Any, y: Any, name: str = "", style: str = "rule") -> Chart:
    return {"mark": "line", "x": numbers(x), "y": numbers(y), "name": name, "style": style}


def _points(rows: pd.DataFrame, x: str, y: str, style: str = "model", name: str = "") -> Chart:
    rows = rows.dropna(subset=[x, y])
    rows = rows.iloc[spaced(len(rows), _MOST_POINTS)]
    words = {column: rows[column].tolist() for column in ("label", "unit") if column in rows}
    return {"mark": "points", "x": numbers(rows[x]), "y": numbers(rows[y]), "style": style, "name": name, **words}


def _plane(x: str, y: str, *layers: Chart, title: str = "") -> Chart:
    return {"kind": "plane", "x": x, "y": y, "layers": layers, "title": title}


def _selection(rows: pd.DataFrame, order: str, most: int = MOST_ROWS) -> pd.DataFrame:
    """Largest first. Of too many, the two ends, which are what a reader looks for."""
    rows = rows.sort_values(order, ascending=False)
    return rows if len(rows) <= most else pd.concat([rows.head(most // 2), rows.tail(most // 2)])


def _by_row(rows: pd.DataFrame, total: int, axis: str, nouns: str, **columns: Any) -> Chart:
    cut = f"The {len(rows) // 2} highest and {len(rows) // 2} lowest of {total:,} {nouns}" * (len(rows) < total)
    values = {name: numbers(own) for name, own in columns.items()}
    return {"kind": "rows", "unit": rows["unit"].tolist(), "x": axis, "title": cut, "cut": bool(cut), **values}


def intervals(view: View, period: str | None, most: int = MOST_ROWS) -> Chart:
    rows, level = _selection(view.at(period), "mean", most), view.fit.reporting.level
    reach = ndtri(interval_levels(level)[1]) * rows["direct_se"]
    columns = {name: rows[name] for name in ("mean", "lower", "upper", "direct", "predicted")}
    columns |= {"directLower": rows["direct"] - reach, "directUpper": rows["direct"] + reach}
    chart = _by_row(rows, len(view.at(period)), view.title(period), plural(unit_noun(view.model)), **columns)
    return chart | {"raw": view.raw, "name": "model estimate", "rules": view.fit.reporting.thresholds}


def ranks(view: View, rows: pd.DataFrame, period: str | None) -> Chart:
    shown, axis = _selection(rows, "expected_rank"), f"rank{f' in {period}' if period else ''} (1 is the lowest)"
    columns = {"mean": shown["expected_rank"], "lower": shown["rank_lower"], "upper": shown["rank_upper"]}
    return _by_row(shown, len(rows), axis, plural(unit_noun(view.model)), **columns) | {"name": "expected rank"}


def tiers(rows: pd.DataFrame, period: str | None, most: int = MOST_ROWS) -> Chart:
    """From rows of the penalties table, those with most at stake."""
    columns = [name for name in rows if name.startswith("p_") and rows[name].notna().any()]
    order = next(name for name in ("expected_cost", "expected_rate", columns[-1]) if name in rows)
    shown = rows.nlargest(most, order)
    return {
        "kind": "shares",
        "title": f"The {len(shown)} most at risk, of {len(rows):,}" * (len(shown) < len(rows)),
        "x": f"chance of each tier{f' in {period}' if period else ''}",
        "unit": shown["unit"].tolist(),
        "names": [heading(name).removeprefix("chance ") for name in columns],
        "shares": [numbers(shown[name]) for name in columns],
        "aside": [amount(own) for own in shown["expected_cost"]] if "expected_cost" in shown else [],
        "asideName": "expected penalty",
    }


def thresholds(view: View, period: str | None) -> Chart:
    rows, names = view.at(period), [number_name(own) for own in sorted(view.fit.reporting.thresholds)]
    above = [1.0, *(rows[f"p_above_{name}"] for name in names), 0.0]
    bands = [f"up to {names[0]}", *map("{} to {}".format, names, names[1:]), f"above {names[-1]}"]
    chances = {f"p_{band}": above[k] - above[k + 1] for k, band in enumerate(bands)}
    chart = tiers(rows[["unit"]].assign(**chances), period)
    return chart | {"names": bands, "x": f"chance, for the true {view.title(period)}"}


def maps(view: View, period: str | None) -> list[Chart]:
    from matplotlib import colormaps, colors

    units = list(view.fit.reporting.outlines)
    return [
        {
            "kind": "map",
            "title": layer.title,
            "values": numbers(layer.values.reindex(units)),
            "limits": layer.limits,
            "beyond": layer.beyond,
            "chance": layer.chance,
            "colours": list(map(colors.to_hex, colormaps[layer.colours](np.linspace(0, 1, _COLOUR_STOPS)))),
        }
        for layer in map_layers(view, period)
    ]


def outline_paths(view: View) -> Chart:
    """SVG paths in steps, which take half the space that positions do."""
    paths, size = [], np.zeros(2, dtype=int)
    for rings in view.fit.reporting.outlines.values():
        points = [np.reshape(ring, (-1, 2)) for ring in rings]
        size = np.max([size, *(own.max(axis=0) for own in points)], axis=0)
        steps = (" ".join(map(str, np.diff(own, axis=0).ravel())).replace(" -", "-") for own in points)
        paths.append("".join(f"M{own[0, 0]} {own[0, 1]}l{text}z" for own, text in zip(points, steps, strict=True)))
    return {"units": list(view.fit.reporting.outlines), "paths": paths, "size": size.tolist()}


def funnel(view: View) -> Chart | None:
    if (found := view.funnel(view.latest)) is None:
        return None
    lines = [_line(found.precisions[[0, -1]], [found.centre] * 2, "average")]
    for (level, curves), style in zip(found.limits.items(), ("dashed", "dotted"), strict=True):
        lines += [_line(found.precisions, curve, f"{100 * level:g}% limits", style) for curve in curves]
    points = _points(found.points, "precision", "direct")
    return _plane("precision (1 / standard error)", f"{view.raw}: {view.title(view.latest)}", *lines, points)


def shrinkage(view: View) -> Chart:
    ends = view.table["direct"].agg(["min", "max"])
    same = _line(ends, ends, "no change", "dashed")
    return _plane(view.raw, "model estimate", same, _points(view.table, "direct", "mean"))


def precision(view: View) -> Chart:
    ends = [0, min(view.table["direct_se"].max(), 1.5 * view.table["sd"].max())]
    same, points = _line(ends, ends, "no gain", "dashed"), _points(view.table, "direct_se", "sd")
    return _plane(f"standard error of the {view.raw}", "SD of the model estimate", same, points)


def spread(view: View) -> list[Chart]:
    edges, expected, counts = view.histograms(view.latest)
    x, nouns = np.repeat(edges, 2), plural(unit_noun(view.model))
    top = float(max(own.max() for own in (expected, *counts.values())))

    def outline(heights: Any) -> Any:
        return np.pad(np.repeat(heights, 2), 1)

    truth = _line(x, outline(expected), "expected of the true values")
    return [
        _plane(view.title(view.latest), nouns, _line(x, outline(own), "", "filled"), truth, title=name) | {"top": top}
        for name, own in counts.items()
    ]


def trend_units(view: View) -> list[str]:
    return _selection(view.at(view.leading), "mean")["unit"].tolist()


def residuals(table: pd.DataFrame) -> list[Chart]:
    """For each source: a Q-Q plot, the residuals against the predictions, and the PIT values' gap from uniform."""
    found, y = [], "residual (standard deviations)"
    for source, own in table.dropna(subset="residual").groupby("source", sort=False):
        own = own.sort_values("residual").assign(normal=ndtri((np.arange(len(own)) + 0.5) / len(own)))
        for x, name, slope in (("normal", "normal quantile", 1), ("expected", "predicted from the others", 0)):
            ends = own[x].agg(["min", "max"])
            usual, far = own[~own["outlier"]], own[own["outlier"]]
            points = _points(usual, x, "residual"), _points(far, x, "residual", "alert", "outlier" * (len(far) > 0))
            found.append(_plane(name, y, _line(ends, slope * ends, "", "dashed"), *points, title=source))
        grid, lower, upper = ecdf_band(len(own))
        band = _line([*grid, *grid[::-1]], [*lower, *upper[::-1]], "99% band for a right model", "filled")
        gap = _line(grid, np.searchsorted(np.sort(own["pit"]), grid) / len(own) - grid, "", "model")
        found.append(_plane("PIT", "cumulative share minus uniform", band, gap, title=source))
    return found


def record_residuals(tables: dict[str, pd.DataFrame]) -> list[Chart]:
    areas = tables["areas"].sort_values("residual").assign(unit=lambda own: own["label"])
    areas["normal"] = ndtri((np.arange(len(areas)) + 0.5) / max(len(areas), 1))
    found = []
    for title, rows, x, name in (
        ("Units", tables["quantiles"], "normal", "normal quantile"),
        ("Units, in tenths", tables["by_prediction"], "predicted", "mean prediction"),
        ("Areas", areas, "normal", "normal quantile"),
    ):
        if len(rows):
            ends = rows[x].agg(["min", "max"])
            line = _line(ends, ends * (x == "normal"), "", "dashed")
            found.append(_plane(name, "residual", line, _points(rows, x, "residual"), title=title))
    return found


def chain_ranks(name: str, draws: np.ndarray) -> Chart:
    """How far each chain's ranks among all the draws are from uniform."""
    grid, lower, upper = ecdf_band(draws.shape[1])
    gaps = (draws[:, :, None] <= np.quantile(draws, grid)).mean(axis=1) - grid
    band = _line([*grid, *grid[::-1]], [*lower, *upper[::-1]], "", "filled")
    lines = (_line(grid, own, "", "rule") for own in gaps)
    return _plane("fractional rank", "", band, *lines, title=name) | {"height": 150}
