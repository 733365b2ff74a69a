"""Plots of the model checks."""

import arviz_plots
import numpy as np
from arviz_base import from_dict
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..estimators.checks.uniformity import ecdf_band
from ..estimators.from_draws.summaries import spaced
from ..results.results import Results
from .estimates import MOST_POINTS
from .sampler import arviz_figure
from .style import ALERT, MODEL, RULE, legend, panels, short, styled


@styled
def residuals(fit: Results) -> Figure:
    """For each source, a Q-Q plot of the leave-one-out residuals, and the residuals against the predictions."""
    sources = list(fit.checks.residuals.dropna(subset="residual").groupby("source", sort=False))
    figure, axes = panels(2 * max(len(sources), 1), 2, 3.0)
    for (source, own), left, right in zip(sources, axes[::2], axes[1::2], strict=False):
        own = own.sort_values("residual").assign(normal=ndtri((np.arange(len(own)) + 0.5) / len(own)))
        shown = own.iloc[np.union1d(spaced(len(own), MOST_POINTS), np.flatnonzero(own["residual"].abs() > 3))]
        for axis, x in ((left, "normal"), (right, "expected")):
            axis.scatter(
                shown[x],
                shown["residual"],
                s=14 if len(own) < 300 else 5,
                c=np.where(shown["outlier"], ALERT, MODEL),
                alpha=0.75,
            )
        for row in own[own["outlier"]].sort_values("residual", key=abs).tail(5).itertuples():
            side = -1 if row.expected > (own["expected"].min() + own["expected"].max()) / 2 else 1
            right.annotate(
                short(row.label),
                (row.expected, row.residual),
                (5 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=8,
                color=ALERT,
            )
        left.axline((0, 0), slope=1, color=RULE, lw=0.8, ls="--")
        right.axhline(0, color=RULE, lw=0.8, ls="--")
        left.set(title=short(source), xlabel="normal quantile", ylabel="leave-one-out residual")
        right.set(title=short(source), xlabel="value predicted from the other measurements")
    return figure


@styled
def pit(fit: Results) -> Figure:
    """For each source, how far the leave-one-out PIT values are from uniform, with a simultaneous 99% band."""
    sources = list(fit.checks.residuals.dropna(subset="pit").groupby("source", sort=False))
    figure, axes = panels(max(len(sources), 1), 3, 2.8)
    for (source, own), axis in zip(sources, axes, strict=False):
        grid, lower, upper = ecdf_band(len(own))
        axis.fill_between(grid, lower, upper, color=MODEL, alpha=0.15, lw=0, label="99% band for a right model")
        axis.plot(grid, np.searchsorted(np.sort(own["pit"]), grid) / len(own) - grid, color=MODEL, label="observed")
        axis.set(title=short(source), xlabel="leave-one-out PIT", ylabel="cumulative share minus uniform")
    if sources:
        legend(figure, axes[0])
    return figure


@styled
def predictive(fit: Results) -> Figure:
    """For each source, the distribution of the measurements (dark) among replicates from the fit (light)."""
    found, back, seen = fit.checks.replicated, fit.model.transform.back, fit.model.observations
    observed, replicates = back(found.observed[:, 0]), back(found.values)
    rows = {name: np.flatnonzero(seen["source"] == name) for name in fit.model.sources}
    rows = {name.replace("/", " "): own[spaced(len(own), 2000)] for name, own in rows.items()}
    tree = from_dict(
        {
            "posterior_predictive": {name: replicates[own, :30].T[None] for name, own in rows.items()},
            "observed_data": {name: observed[own] for name, own in rows.items()},
        }
    )
    return arviz_figure(arviz_plots.plot_ppc_dist, tree, len(rows), 2.8, kind="ecdf", num_samples=30)
