"""Maps of the estimates."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import PercentFormatter

from ..models.common.errors import InputError
from ..results.map_layers import map_layers
from ..results.outlines import outlines
from ..results.results import Results
from ..results.views import View
from ..tables.boundaries import read_boundaries
from .style import NO_VALUE, RULE, WIDTH, panels, styled

_TITLE_AND_SCALE = 0.9  # inches
_EXTENDS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}


def _path(rings: list[list[int]]) -> Path:
    return Path.make_compound_path(*(Path(np.reshape([*ring, *ring[:2]], (-1, 2)), closed=True) for ring in rings))


@styled
def map(fit: Results, target: str | None = None, *, period: Any = None, boundaries: Any = None) -> Figure:
    """Direct beside modelled values on one scale, their uncertainty, and the chance of passing each threshold.

    `boundaries` is a file, a GeoJSON mapping or a GeoDataFrame; by default the fit's `map`.
    An area with no value is grey.
    """
    shapes = fit.reporting.outlines if boundaries is None else outlines(fit.model, read_boundaries(boundaries))
    if not shapes:
        raise InputError("This fit has no map. Give `boundaries`, or add one with fit.summarize(map=FILE).")
    view, paths = View(fit, target), [_path(rings) for rings in shapes.values()]
    if not view.table["unit"].isin(shapes).any():
        raise InputError(f"'{view.target.name}' is not given for the areas of the map.")
    width, height = np.max([np.max(path.vertices, axis=0) for path in paths], axis=0)
    layers = map_layers(view, view.period(period))
    figure, axes = panels(len(layers), 2, WIDTH / 2 * min(height / max(width, 1), 1) + _TITLE_AND_SCALE)
    for axis, layer in zip(axes, layers, strict=True):
        colours = colormaps[layer.colours].with_extremes(bad=NO_VALUE)
        areas = PathCollection(paths, cmap=colours, edgecolors=RULE, linewidths=min(0.3, 30 / len(paths)))
        areas.set(array=np.ma.masked_invalid(layer.values.reindex(list(shapes))), clim=layer.limits)
        axis.add_collection(areas, autolim=False)
        axis.set(xlim=(-5, width + 5), ylim=(height + 5, -5), aspect="equal", title=layer.title)
        axis.set_axis_off()
        numbers = PercentFormatter(1) if layer.chance else None
        figure.colorbar(areas, location="bottom", shrink=0.7, extend=_EXTENDS[layer.beyond], format=numbers)
    figure.suptitle(view.title(), fontsize=10)
    return figure
