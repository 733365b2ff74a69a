"""Indicators of outcomes. Each row of an array is one population."""

from collections.abc import Sequence

import numba
import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError
from ...models.factory.records.source import Indicator

ADDITIVE = ("mean", "head_count", "gap")  # the means of something that each unit has


@numba.njit(nogil=True, cache=True, fastmath=True)
def _additive(outcomes: Array, line: float) -> Array:
    """The mean, the share below the line, and the mean shortfall from it."""
    found = np.empty((3, len(outcomes)))
    for row in range(len(outcomes)):
        total = below = shortfall = 0.0
        for unit in range(outcomes.shape[1]):
            value = np.float64(outcomes[row, unit])
            total += value
            below += 1.0 if value < line else 0.0
            shortfall += max(line - value, 0.0)
        found[0, row], found[1, row], found[2, row] = total, below, shortfall
    return found / outcomes.shape[1]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _gini(ordered: Array) -> Array:
    found, size = np.zeros(len(ordered)), ordered.shape[1]
    for row in range(len(ordered)):
        total = tilted = 0.0
        for unit in range(size):
            total += ordered[row, unit]
            tilted += (2.0 * unit + 1 - size) * ordered[row, unit]
        if total != 0:
            found[row] = tilted / (size * total)
    return found


def _own(indicator: Indicator, outcomes: Array) -> Array:
    assert indicator.function is not None
    try:
        found = np.array([float(indicator.function(row.astype(float))) for row in outcomes])
    except Exception as error:
        raise InputError(
            f"The indicator '{indicator.name}' must take an array of outcomes to one number, and it raised "
            f"{type(error).__name__}: {error}"
        ) from error
    return found


def evaluate(indicators: Sequence[Indicator], outcomes: Array) -> Array:
    """(indicators, populations)."""
    kinds = {own.kind for own in indicators}
    ordered = np.sort(outcomes, axis=1) if kinds & {"gini", "median"} else outcomes
    usual = next((own.poverty_line for own in indicators if own.poverty_line is not None), 0.0)
    sums: dict[float, Array] = {}
    found = np.empty((len(indicators), len(outcomes)))
    for k, indicator in enumerate(indicators):
        if indicator.kind in ADDITIVE:
            # The line is rounded as the outcomes are, so that one which equals it is not below it.
            line = float(outcomes.dtype.type(usual if indicator.poverty_line is None else indicator.poverty_line))
            if line not in sums:
                sums[line] = _additive(outcomes, line)
            found[k] = sums[line][ADDITIVE.index(indicator.kind)] / (line if indicator.kind == "gap" else 1)
        elif indicator.kind == "median":
            size = ordered.shape[1]
            found[k] = (ordered[:, (size - 1) // 2] + ordered[:, size // 2].astype(float)) / 2
        else:
            found[k] = _gini(ordered) if indicator.kind == "gini" else _own(indicator, outcomes)
    return found
