"""Plots of a simulation study and of a calibration."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..estimators.checks.uniformity import KEPT, ecdf_band
from .style import MODEL, RULE, label_rows, legend, panels, short, styled


@styled
def study_scores(scores: pd.DataFrame, level: float, replicates: int) -> Figure:
    scores = scores[scores["score"] != "domains"]
    estimators, ideals = (list(scores["estimator"].unique())[::-1], {"coverage": level, "spread_ratio": 1.0})
    groups = list(scores.groupby("score", sort=False))
    figure, axes = panels(len(groups), 3, 2.5, sharey=True)
    for axis, (score, own) in zip(axes, groups, strict=True):
        at = [estimators.index(name) for name in own["estimator"]]
        axis.errorbar(own["value"], at, xerr=2 * own["mc_error"], fmt="o", ms=4, color=MODEL)
        axis.axvline(ideals.get(score, 0), color=RULE, lw=0.8, ls="--")
        axis.set_title(score.replace("_", " "))
        axis.xaxis.set_major_locator(MaxNLocator(4))
        axis.tick_params(labelsize=8.5)
        axis.grid(axis="y", alpha=0.3)
    label_rows(axes[0], estimators)
    figure.supxlabel(
        f"{replicates} simulated data sets. Bars are two Monte Carlo errors; dashes mark the ideal.", fontsize=9.5
    )
    return figure


@styled
def calibration_ranks(ranks: pd.DataFrame) -> Figure:
    grid, lower, upper = ecdf_band(len(ranks), len(ranks.columns))
    figure, axes = panels(len(ranks.columns), 4, 1.8, sharey=True)
    for axis, name in zip(axes, ranks, strict=True):
        cumulative = np.append(0, np.bincount(ranks[name], minlength=KEPT + 1).cumsum()) / len(ranks)
        axis.fill_between(grid, lower, upper, color=MODEL, alpha=0.15, lw=0, label="99% band over all panels")
        axis.plot(grid, cumulative - grid, color=MODEL, lw=1, label="cumulative share of ranks, minus uniform")
        axis.set_title(short(name, 26), fontsize=8.5)
    legend(figure, axes[0])
    return figure
