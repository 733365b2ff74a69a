"""ArviZ's diagnostics of the sampler, for the variance parameters."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import arviz_plots
from arviz_base import from_dict
from matplotlib import pyplot
from matplotlib.figure import Figure

from ..models.common.errors import InputError
from ..results.results import Results
from .style import WIDTH, styled

MOST_PANELS = 12


def arviz_figure(plot: Callable[..., Any], tree: Any, count: int, height: float, **options: Any) -> Figure:
    columns = min(count, 3)
    layout = {"figsize": (WIDTH, height * -(-count // columns)), "layout": "constrained"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's remarks on its own defaults
        figure = (
            plot(
                tree,
                backend="matplotlib",
                figure_kwargs=layout,
                **({"col_wrap": columns} if count > 1 else {}),
                **options,
            )
            .viz["figure"]
            .item()
        )
    for axis in figure.axes:
        axis.tick_params(labelsize=8)
        for text in (axis.title, axis.xaxis.label, axis.yaxis.label):
            text.set_fontsize(9)
    pyplot.close(figure)
    return figure


def monitored(fit: Results) -> Any:
    """The variance parameters; if all are fixed, the first few estimates."""
    draws = {p.variable: fit.parameters[:, :, k] for k, p in enumerate(fit.model.system.parameters)}
    target = fit.model.target(None)
    first = {f"{target.name} {k + 1}": fit.values[target.name][:, :, k] for k in range(min(3, target.size))}
    return from_dict({"posterior": draws or first})


def thinning(fit: Results) -> int:
    """What leaves about the effective number of draws, and at least 50 in a chain."""
    chains, draws, _ = fit.parameters.shape
    return max(1, min(math.ceil(chains * draws / min(fit.run.bulk_ess, fit.run.tail_ess)), draws // 50))


def _each_parameter(plot: Callable[..., Any], fit: Results, thin: int = 1, **options: Any) -> Figure:
    tree = monitored(fit).isel(draw=slice(None, None, thin))
    names = list(tree["posterior"].data_vars)[:MOST_PANELS]
    return arviz_figure(plot, tree, len(names), 2.1, var_names=names, **options)


@styled
def trace(fit: Results) -> Figure:
    """Each chain's path. The chains should overlap, with no drift."""
    figure = _each_parameter(arviz_plots.plot_trace, fit)
    for line in (line for axis in figure.axes for line in axis.lines):
        line.set(linewidth=0.4, alpha=0.7)
    return figure


@styled
def chain_ranks(fit: Results) -> Figure:
    """How far each chain's ranks among all the draws are from uniform.

    ArviZ's limits assume independent draws, so the chains are thinned to about their effective size.
    """
    return _each_parameter(arviz_plots.plot_rank, fit, thinning(fit))


@styled
def ess(fit: Results) -> Figure:
    """The effective sample size at each quantile."""
    return _each_parameter(arviz_plots.plot_ess, fit, kind="quantile", n_points=10)


@styled
def energy(fit: Results) -> Figure:
    """For NUTS, the energy's marginal and transition distributions."""
    if "energy" not in fit.stats:
        raise InputError("Only a fit made with NUTS has an energy.")
    return arviz_figure(arviz_plots.plot_energy, from_dict({"sample_stats": fit.stats}), 1, 3.2)
