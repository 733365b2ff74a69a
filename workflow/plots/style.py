"""The look that all plots share."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib
from matplotlib.figure import Figure

MODEL, DIRECT, CONSTRAINED, ALERT, RULE = "#1b6ca8", "#8a8f98", "#d9822b", "#c0392b", "#444444"
NO_VALUE = "#c4c7cc"
WIDTH = 8.0
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # labels are the user's text
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9.5,
    "legend.frameon": False,
}
P = ParamSpec("P")


class _Figure(Figure):
    """Shows itself in a notebook, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, dpi: int = 100) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a script that the font lacks
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def styled(plot: Callable[P, Figure]) -> Callable[P, Figure]:
    @functools.wraps(plot)
    def draw(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return plot(*args, **kwargs)

    return draw


def panels(count: int = 1, columns: int = 1, height: float = 3.6, **shared: Any) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, each row of which is `height` inches tall."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _Figure(figsize=(WIDTH, rows * height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend(figure: Figure, axis: Any) -> None:
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=min(len(labels), 4))


def short(label: object, most: int = 28) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def label_rows(axis: Any, labels: Any) -> None:
    axis.set_yticks(range(len(labels)), [short(label) for label in labels], fontsize=8, parse_math=False)
    axis.set_ylim(-0.7, len(labels) - 0.3)
