"""Targets: what is reported. Components, combinations of them, aggregates, and future measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, Sparse, csr, diagonal
from ..common.columns import as_text, labels, where
from ..common.errors import InputError, choose, names
from ..common.keys import levels, row_labels
from ..common.parts import Written
from .sources import averaging
from .transforms import Transform


@dataclass
class Combination(Written):
    """A linear combination of the components in each domain."""

    name: str
    measures: Mapping[str, float]


@dataclass
class Aggregate(Written):
    """The weighted mean, or with `total` the sum, of a target within groups of domains.

    With no `by` it covers all the domains. `of` defaults to the first target.
    """

    name: str
    _: KW_ONLY
    of: str | None = None
    by: str | Sequence[str] = ()
    weights: str | None = None
    total: bool = False

    def matrix(self, table: pd.DataFrame, keys: Sequence[str]) -> tuple[Sparse, list[str], Array]:
        """The weights on the parent's rows, the new key columns, and a parent row for each new row."""
        by = names(self.by)
        first = np.unique(levels(table, by)[0], return_index=True)[1]
        return averaging(table, by, self.weights, self.total)[0], by, first


@dataclass
class Change(Written):
    """A target where `column` is `end`, minus its value where `column` is `start`."""

    name: str
    column: str
    start: Any
    end: Any
    _: KW_ONLY
    of: str | None = None

    def matrix(self, table: pd.DataFrame, keys: Sequence[str]) -> tuple[Sparse, list[str], Array]:
        choose(self.column, keys, "key column")
        others = [key for key in keys if key != self.column]
        times = row_labels(table, [self.column])
        start, end = as_text(self.start), as_text(self.end)
        for time in (start, end):
            choose(time, times.unique(), self.column)
        if start == end:
            raise InputError(f"The change '{self.name}' starts and ends at {start}.")
        sums = averaging(table, others, None, True)[0]
        signed = csr(sums @ diagonal((times == end).astype(float) - (times == start)))
        both = np.flatnonzero(abs(signed).sum(axis=1) == 2)
        if not len(both):
            raise InputError(f"{where(table, self.column)}: no domain has both {start} and {end}.")
        return signed[both], others, np.unique(levels(table, others)[0], return_index=True)[1][both]


@dataclass
class Measured(Written):
    """What a source would measure, sampling error included, in the domains where it is blank.

    The standard error is the one beside the blank. Failing that, it is the latest one among the
    domains that agree in the columns `like`, and failing that the source's median.
    """

    name: str
    source: str
    like: str | Sequence[str] = ()


@dataclass
class OverUnits:
    """Of a target that is a function of an area's units. The direct estimates are blank until it is fitted."""

    kind: str
    poverty_line: float | None
    limits: tuple[float, float]
    sampled: Array
    direct: Array
    direct_se: Array


@dataclass
class Target:
    """A target bound to a model.

    `table` has a row for each value, identified by the columns `keys`. The values are either the
    outputs from `start` on, plus noise of standard deviation `noise` if there is one, or else
    `weights` times the values of the target `parent`. Outputs pass through the inverse of any `link`. Where the
    source `unit_sd_of` has estimated variances, the noise is in units of a new draw of its unit sd.
    """

    name: str
    table: pd.DataFrame
    keys: list[str]
    dimension: str
    start: int = 0
    measures: dict[str, float] | None = None
    noise: Array | None = None
    parent: str | None = None
    weights: Sparse | None = None
    link: Transform | None = None
    unit_sd_of: str | None = None
    over_units: OverUnits | None = None  # then it is no block of the outputs

    @property
    def size(self) -> int:
        return len(self.table)

    @property
    def outputs(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def linear(self) -> bool:
        """Whether the target is a plain row block of C X."""
        return self.parent is None and self.noise is None and self.over_units is None

    @property
    def labels(self) -> pd.Index:
        return row_labels(self.table, self.keys)


def derive(request: Aggregate | Change, known: Mapping[str, Target]) -> Target:
    """Bind an aggregate or a change to the target that it is taken of."""
    choose(request.of or next(iter(known)), known, "target")
    parent = known[request.of or next(iter(known))]
    weights, keys, first = request.matrix(parent.table, parent.keys)
    table = pd.DataFrame({key: labels(parent.table, key).to_numpy()[first] for key in keys}, range(len(first)))
    return Target(request.name, table, keys, f"{request.name}_row", parent=parent.name, weights=weights)


def future_errors(domains: pd.DataFrame, se: Array, like: Sequence[str]) -> Array:
    """Fill the blanks of `se` as `Measured` describes."""
    within = pd.Series(se).groupby(levels(domains, like)[0])
    filled = within.ffill().fillna(within.bfill()) if like else pd.Series(se)
    return filled.fillna(np.nanmedian(se)).to_numpy()
