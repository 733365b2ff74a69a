"""Tables as the page holds them: formatted cells, within a size that a browser handles."""

from typing import Any

import numpy as np
import pandas as pd

from ..tables.formatting import decimals, format_column
from .wording import heading

Cells = dict[str, Any]
_SAME_UNITS = ["uncorrected", "direct", "direct_se", "mean", "sd", "lower", "upper", "constrained", "median"]
_LEAST_CELL = 4  # bytes, with its quotes and comma


def table(frame: pd.DataFrame, most_bytes: int = 10**6, same_units: bool = False, mixed_units: bool = False) -> Cells:
    """With `mixed_units`, as among coefficients, each cell is rounded by its own size."""
    known = same_units and {"mean", "sd"} <= set(frame) and frame["sd"].gt(1e-9 * frame["mean"].abs()).any()
    places = decimals(frame["sd"].to_numpy(), 2) if known else None
    shown = frame.head(most_bytes // (_LEAST_CELL * max(frame.shape[1], 1)))
    columns = [format_column(shown[name], places if name in _SAME_UNITS else None) for name in frame.columns]
    for k, name in enumerate(frame.columns if mixed_units else ()):
        columns[k] = [format_column(shown[name].iloc[[row]])[0] for row in range(len(shown))]
    rows = list(zip(*columns, strict=True))
    texts = map("".join, rows)
    sizes = np.cumsum([len(text.encode()) + 3 * len(columns) + 5 * sum(map(text.count, "<>&'")) for text in texts])
    count = int(np.searchsorted(sizes, most_bytes))
    return {
        "names": list(map(str, frame.columns)),
        "head": [heading(str(name)) for name in frame.columns],
        "numeric": [frame[name].dtype.kind in "if" for name in frame.columns],
        "rows": rows[:count],
        "total": len(frame),
        "bytes": int(sizes[count - 1]) if count else 0,
    }


class Budget:
    """Hands out the page's space to its long tables, in the order in which they ask."""

    _SHARE = 0.6  # of what is left, which the next table may take
    _LEAST = 20_000

    def __init__(self, total: int) -> None:
        self.left = total

    def table(self, frame: pd.DataFrame, same_units: bool = False) -> Cells:
        found = table(frame, max(int(self._SHARE * self.left), self._LEAST), same_units)
        self.left -= found["bytes"]
        return found
