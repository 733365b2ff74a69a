"""One target's estimates, arranged for charts and sentences."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrik, ndtri, pdtrik

from ..estimators.from_draws.summaries import ROUNDING, interval_levels, spaced
from ..models.common.arrays import Array
from ..models.common.columns import as_text
from ..models.common.errors import InputError, choose
from ..models.factory.likelihoods.counts import CountLikelihood
from . import layout
from .own_data import direct_estimates, possible_range
from .results import Results

FUNNEL_LEVELS = (0.95, 0.998)  # the limits that hospital league tables customarily show
_FUNNEL_STEPS = 60
_NO_EVENTS = 1e-6  # SciPy gives about zero where a count of zero is likelier than the tail
_HISTOGRAM_DRAWS, _BINS = 200, (8, 40)


@dataclass
class Funnel:
    """`limits` has the lower and upper curve over `precisions` for each of `FUNNEL_LEVELS`."""

    points: pd.DataFrame
    centre: float
    precisions: Array
    limits: dict[float, Array]


class View:
    """`estimates` are as published. `table` adds `label` and `unit`, and over time `period` and its place in `time`.

    Its `mean` is the median where the mean is unstable. Its `direct` is what `raw` names.
    """

    def __init__(self, fit: Results, target: str | None = None) -> None:
        self.fit, self.model, self.target = fit, fit.model, fit.model.target(target)
        self.draws, self.quantity = fit.draws(target), layout.quantity(self.model, self.target)
        self.estimates = fit.estimates[lambda table: table["target"] == self.target.name].reset_index(drop=True)
        units = layout.joined_cells(layout.unit_columns(self.model, self.target))
        self.table = self.estimates.assign(label=self.target.labels, unit=units, mean=self.draws.moments.centre)
        if (key := layout.time_key(self.model)) in self.target.keys:
            periods = self.target.table[key].reset_index(drop=True)
            self.table = self.table.assign(period=periods.map(as_text), time=layout.time_line(self.model, periods))
        self.raw = "direct estimate"
        if self.table["direct"].isna().all():
            self.raw = "uncorrected measurement"
            self.table["direct"], self.table["direct_se"] = direct_estimates(self.model, self.target, corrected=False)

    @cached_property
    def periods(self) -> list[str]:
        return list(self.table.sort_values("time")["period"].unique()) if "time" in self.table else []

    @cached_property
    def latest(self) -> str | None:
        """The last period with data."""
        if not self.periods:
            return None
        measured = set(self.table.loc[~self.table["predicted"], "period"])
        return next((own for own in reversed(self.periods) if own in measured), self.periods[-1])

    @cached_property
    def leading(self) -> str | None:
        """The first period that is forecast, or else the last."""
        later = self.periods[self.periods.index(self.latest) + 1 :] if self.latest else []
        return later[0] if later else self.latest

    def period(self, given: Any) -> str | None:
        """The period that the user names; by default the last with data."""
        if given is None:
            return self.latest
        if not self.periods:
            raise InputError(f"'{self.target.name}' does not run over time, so it has no period {given}.")
        choose(as_text(given), self.periods, "period")
        return as_text(given)

    def at(self, period: str | None) -> pd.DataFrame:
        """The rows of one period. Their index is their column in the draws."""
        return self.table if period is None else self.table[self.table["period"] == period]

    def title(self, period: str | None = None) -> str:
        units = self.fit.reporting.units
        return self.quantity + (f" in {period}" if period else "") + (f" ({units})" if units else "")

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Of the values that are possible. A change or a bias has none, though every one of them be positive."""
        target = self.target
        while target.parent is not None and target.weights is not None and target.weights.min() >= 0:
            target = self.model.targets[target.parent]
        if target.over_units is not None and target is self.target:
            return target.over_units.limits
        first = self.model.target(None)
        if target.parent is not None or not (target is first or target.noise is not None):
            return -np.inf, np.inf
        low, high = possible_range(self.model, first) or (-np.inf, np.inf)
        in_percent = self.fit.reporting.units.casefold() in ("%", "percent")
        is_share = self.model.scale(first) or high == 1 or in_percent
        return low, high if is_share and self.target.parent is None else np.inf

    @cached_property
    def impossible(self) -> Array:
        """Which intervals leave the limits."""
        (low, high), slack = self.limits, ROUNDING * self.table["upper"].abs().max()
        return ((self.table["lower"] < low - slack) | (self.table["upper"] > high + slack)).to_numpy()

    def histograms(self, period: str | None) -> tuple[Array, Array, dict[str, Array]]:
        """Over the measured units: the bins' edges, the counts expected of the true values, and each estimator's."""
        rows = self.at(period)
        rows = rows[~rows["predicted"] | rows["predicted"].all()]
        truth = self.draws.values[np.ix_(spaced(len(self.draws.values), _HISTOGRAM_DRAWS), rows.index)].ravel()
        columns = {self.raw: "direct", "posterior mean": "mean", "constrained": "constrained"}
        sets = {name: rows[column].dropna() for name, column in columns.items() if rows[column].notna().any()}
        pooled = np.concatenate([np.quantile(truth, [0.005, 0.995]), *sets.values()])
        edges = np.histogram_bin_edges(pooled, int(np.clip(2 * len(rows) ** 0.5, *_BINS)))
        counts = {f"{name}, SD {own.std(ddof=0):.3g}": np.histogram(own, edges)[0] for name, own in sets.items()}
        return edges, np.histogram(truth, edges)[0] * len(rows) / len(truth), counts

    def funnel(self, period: str | None) -> Funnel | None:
        """Where the raw figures would lie if every unit had the same true value. None if too few have an error."""
        rows = self.at(period).dropna(subset="direct")
        centre, likelihoods = rows["mean"].mean(), self.model.system.likelihoods
        counts = next((own for own in likelihoods if isinstance(own, CountLikelihood)), None)
        counts = counts if len(self.model.sources) == 1 and self.target.linear and len(rows) else None
        if counts is not None:
            # A count's own standard error grows with it, so the one that the common rate implies is used.
            sizes = pd.Series(counts.sizes, self.model.observations["domain"].to_numpy())[rows.index]
            centre = np.average(rows["direct"], weights=sizes)
            rows = rows.assign(direct_se=np.sqrt(counts.link.whole * counts.link.growth(centre) / sizes))
        rows = rows[rows["direct_se"] > 0].assign(precision=lambda own: 1 / own["direct_se"])
        if len(rows) < 3:
            return None
        precisions = np.geomspace(0.9 * rows["precision"].min(), 1.05 * rows["precision"].max(), _FUNNEL_STEPS)
        curves = {}
        for level in FUNNEL_LEVELS:
            tails = np.array(interval_levels(level))[:, None]
            own = centre + ndtri(tails) / precisions if counts is None else _rates(counts, centre, precisions, tails)
            curves[level] = np.clip(own, *self.limits)
        return Funnel(rows, float(centre), precisions, curves)


def _rates(counts: CountLikelihood, centre: float, precisions: Array, tails: Array) -> Array:
    """Quantiles of a measured rate, from the count's own skewed distribution, interpolated between whole numbers."""
    whole = counts.link.whole
    sizes = whole * counts.link.growth(np.array(centre)) * precisions**2
    events = bdtrik(tails, sizes, centre / whole) if counts.binomial else pdtrik(tails, sizes * centre / whole)
    return whole * np.where(events > _NO_EVENTS, events + 0.5, 0) / sizes
