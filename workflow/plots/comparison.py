"""Several samplers on one model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from scipy.stats import rankdata

from ..results.comparison import Paths
from .style import RULE, label_rows, legend, panels, short, styled

NAMES = {"collapsed": "collapsed", "gibbs": "interweaved Gibbs", "gibbs-plain": "plain Gibbs", "nuts": "NUTS"}
_COLOURS = {"collapsed": "#0072b2", "gibbs": "#009e73", "gibbs-plain": "#d55e00", "nuts": "#cc79a7"}  # Okabe and Ito's
_CHAIN_COLOURS = ("#1b6ca8", "#d9822b", "#444444", "#56b4e9")
_BINS, _RANK_BINS, _LAGS = 30, 20, 100
_SHOWN = (0.002, 0.99)  # quantiles of the pooled draws; a long upper tail would squeeze the rest
Runs = Mapping[str, Paths]


@styled
def posteriors(runs: Runs, names: Sequence[str]) -> Figure:
    figure, axes = panels(len(names), 3, 2.0)
    for axis, name in zip(axes, names, strict=True):
        pooled = np.concatenate([paths.chains[name].ravel() for paths in runs.values()])
        low, high = np.quantile(pooled, _SHOWN)
        edges = np.linspace(low, high, _BINS + 1)
        for sampler, paths in runs.items():
            shares = np.histogram(paths.chains[name], edges)[0] / paths.chains[name].size
            axis.plot((edges[1:] + edges[:-1]) / 2, shares, color=_COLOURS[sampler], lw=1.2, label=NAMES[sampler])
        axis.set(title=short(name, 32), yticks=[], ylim=(0, None))
        axis.locator_params(axis="x", nbins=4)
    legend(figure, axes[0])
    return figure


def _by_sampler(runs: Runs, names: Sequence[str]) -> tuple[Figure, list[tuple[Any, np.ndarray]]]:
    """A row for each name and a column for each sampler."""
    figure, axes = panels(len(names) * len(runs), len(runs), 1.6, sharey="row")
    for axis, sampler in zip(axes, runs, strict=False):
        axis.set_title(NAMES[sampler])
    for axis, name in zip(axes[:: len(runs)], names, strict=True):
        axis.set_ylabel(short(name, 24), fontsize=8)
    for axis in axes:
        axis.tick_params(labelsize=8)
    return figure, list(zip(axes, (paths.chains[name] for name in names for paths in runs.values()), strict=True))


@styled
def traces(runs: Runs, names: Sequence[str]) -> Figure:
    figure, cells = _by_sampler(runs, names)
    for axis, chains in cells:
        axis.set_prop_cycle(color=_CHAIN_COLOURS)
        axis.plot(chains.T, lw=0.3, alpha=0.7)
    figure.supxlabel("kept draw", fontsize=9)
    return figure


@styled
def ranks(runs: Runs, names: Sequence[str]) -> Figure:
    figure, cells = _by_sampler(runs, names)
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    for axis, chains in cells:
        positions = rankdata(chains).reshape(chains.shape) / (chains.size + 1)
        shares = np.array([np.histogram(own, edges, density=True)[0] for own in positions])
        axis.set_prop_cycle(color=_CHAIN_COLOURS)
        axis.plot((edges[1:] + edges[:-1]) / 2, shares.T, lw=0.9)
        axis.axhline(1, color=RULE, lw=0.6, ls="--")
    figure.supxlabel("rank among all the chains' draws", fontsize=9)
    return figure


@styled
def autocorrelations(runs: Runs, names: Sequence[str]) -> Figure:
    figure, axes = panels(len(names), 3, 2.4, sharey=True)
    for axis, name in zip(axes, names, strict=True):
        for sampler, paths in runs.items():
            values = array_stats.autocorr(paths.chains[name], axis=1).mean(axis=0)[1 : _LAGS + 1]
            steps = paths.thinning * np.arange(1, len(values) + 1)
            axis.plot(steps, values, ".-", ms=3, lw=1, color=_COLOURS[sampler], label=NAMES[sampler])
        axis.axhline(0, color=RULE, lw=0.6, ls="--")
        axis.set(title=short(name, 32), xscale="log", xlabel="steps apart")
        axis.xaxis.set_major_formatter("{x:,.0f}")
    axes[0].set_ylabel("autocorrelation")
    legend(figure, axes[0])
    return figure


@styled
def speeds(table: pd.DataFrame) -> Figure:
    ordered = table.sort_values("ess_per_second")
    figure, (axis,) = panels(height=0.8 + 0.4 * len(table))
    bars = axis.barh(range(len(table)), ordered["ess_per_second"], color=ordered["sampler"].map(_COLOURS))
    axis.bar_label(bars, fmt="{:,.0f}", padding=4)
    axis.set_xlabel("smallest effective sample size per second")
    axis.margins(x=0.1)
    label_rows(axis, ordered["sampler"].map(NAMES))
    return figure
