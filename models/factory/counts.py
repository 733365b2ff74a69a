"""Sources that count events."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from ..common.arrays import Array, diagonal
from ..common.columns import numbers, refuse_rows, where
from ..common.errors import InputError, note
from ..common.parts import Written, coefficients, expect
from .likelihoods.counts import CountLikelihood
from .sources import Measurements, in_label_order, on_domains
from .transforms import Transform

_WIDEST_RANGE = 200  # of suppressed counts, each of which is a term in the likelihood
_ROUNDING = 1e-9  # a spreadsheet's product of a rate and a size may miss a whole number by this much


@dataclass
class Counts(Written):
    """What `Binomial` and `Poisson` share."""

    table: pd.DataFrame
    column: str
    measures: Mapping[str, float] | str
    _: KW_ONLY
    name: str | None = None
    suppressed: Sequence[int] | None = None

    def sizes(self) -> tuple[str, Transform]:
        """The column of sizes, and the link."""
        raise NotImplementedError

    def read(self, domains: pd.DataFrame, keys: Sequence[str]) -> Measurements:
        kind = type(self).__name__
        expect(self.table, pd.DataFrame, f"The first argument of {kind}")
        name, measures, (size_column, link) = self.name or self.column, coefficients(self.measures, kind), self.sizes()
        table, found = in_label_order(self.table, keys)
        events = _amounts(table, self.column, whole=True)
        sizes = _amounts(table, size_column, whole=link.kind == "logit")
        suppressed, seen = self._range(), self._seen(table, events, sizes)
        likelihood = CountLikelihood(name, 0, link, events[seen], sizes[seen], suppressed)
        weights, unknown = on_domains(table, found, domains, keys), np.full(len(table), np.nan)
        covariance = diagonal(likelihood.stand_in()[1])
        return Measurements(
            name, self.column, measures, False, table, found, events, unknown, weights, covariance, seen, likelihood
        )

    def _range(self) -> tuple[int, int] | None:
        ends = self.suppressed
        if ends is None:
            return None
        pair = isinstance(ends, Sequence) and len(ends) == 2 and all(isinstance(end, Integral) for end in ends)
        if not (pair and 0 <= ends[0] <= ends[1] <= ends[0] + _WIDEST_RANGE):
            raise InputError(
                f"suppressed is the lowest and the highest count that is hidden, such as 1,9, and at most "
                f"{_WIDEST_RANGE} apart. It is {ends!r}."
            )
        return int(ends[0]), int(ends[1])

    def _seen(self, table: pd.DataFrame, events: Array, sizes: Array) -> Array:
        """The rows that say something, once impossible ones are refused."""
        size_column, link = self.sizes()
        both, binomial, blank = [self.column, size_column], link.kind == "logit", np.isnan(events) & (sizes > 0)
        what = "trials" if binomial else "exposure"
        refuse_rows(table, both, (events > 0) & ~(sizes > 0), f"there are events, but no {what}.")
        refuse_rows(table, both, binomial & (events > sizes), "there are more events than trials.")
        seen = (sizes > 0) & ~blank
        if self.suppressed is not None:
            reason = f"a suppressed count is at least {self.suppressed[0]}, which is more than the trials."
            refuse_rows(table, both, binomial & blank & (sizes < self.suppressed[0]), reason)
            told = f"{blank.sum():,} count(s) are taken to lie from {self.suppressed[0]} to {self.suppressed[1]}."
            note(f"{where(table, self.column, blank if blank.any() else None)}: {told}")
            everything = binomial & blank & (self.suppressed[0] == 0) & (sizes <= self.suppressed[1])
            seen |= blank & ~everything
        elif blank.any():
            note(
                f"{where(table, self.column, blank)}: there is no count, so the rate is predicted. If small counts "
                "were suppressed, that overstates it: give their range, as in --set suppressed=1,9."
            )
        if not seen.any():
            raise InputError(f"{where(table, both)}: no row has both a count and {what} above zero.")
        return seen


@dataclass
class Binomial(Counts):
    """A column of events, each out of its row's `trials`. The log odds are the combination that it `measures`.

    A row with no trials is predicted. With `suppressed=(1, 9)`, a blank count lies in that range.
    """

    _: KW_ONLY
    trials: str = "trials"

    def sizes(self) -> tuple[str, Transform]:
        return self.trials, Transform("logit")


@dataclass
class Poisson(Counts):
    """A column of events, each with its row's `exposure`. The log rate is the combination that it `measures`.

    A row with no exposure is predicted. With `suppressed=(1, 9)`, a blank count lies in that range.
    """

    _: KW_ONLY
    exposure: str = "exposure"

    def sizes(self) -> tuple[str, Transform]:
        return self.exposure, Transform("log")


def _amounts(table: pd.DataFrame, column: str, whole: bool) -> Array:
    values = numbers(table, column, blanks=True)
    refuse_rows(table, column, values < 0, "this cannot be negative.")
    if not whole:
        return values
    reason = "a count is a whole number. For weighted counts, fit the estimates and their standard errors with a link."
    refuse_rows(table, column, np.abs(values - values.round()) > _ROUNDING * np.maximum(values, 1), reason)
    return values.round()
