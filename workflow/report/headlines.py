"""The answer in a few plain sentences, each with its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pandas as pd

from ..estimators.from_draws.penalties import number_name
from ..estimators.from_draws.summaries import interval_levels, spaced
from ..models.common.arrays import Array
from ..models.factory.targets import Target
from ..results.asked import Asked
from ..results.layout import plural, unit_noun
from ..results.views import View
from ..tables.formatting import decimals
from .wording import amount, chance, in_prose

MOST_HEADLINES = 5
_MOST_NAMED = 3
_MOST_DERIVED = 2
_SURE = 0.95  # the chance at which a difference is called clear
_MOST_VALUES = 20_000_000  # draws times units, for the figures that are worked out here


@dataclass
class Headline:
    claim: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.claim} {self.detail}".strip()


class Headlines:
    """About the leading period. The sentences come in order of what a decision most depends on."""

    def __init__(self, view: View, asked: Asked) -> None:
        self.view, self.asked, self.fit = view, asked, view.fit
        self.period, self.rows = view.leading, view.at(view.leading)
        self.noun, self.level = unit_noun(view.model), view.fit.reporting.level
        self.when = f" in {self.period}" if self.period else ""
        self.verb = "is" if self.period == view.latest else "is forecast to be"
        self.kept = spaced(len(view.draws.values), max(_MOST_VALUES // len(self.rows), 100))
        self.values = view.draws.values[np.ix_(self.kept, self.rows.index)]

    def chosen(self) -> list[Headline]:
        several = (self.extremes, self.exceedances, self.trend, self.gain, self.differences, self.spread)
        aggregated = any(own.weights is not None and own.weights.min() >= 0 for own, _ in self._single_figures())
        rules = (
            self.penalties,
            self.derived,
            *([] if aggregated else [self.average]),
            *(several if len(self.rows) > 1 else ()),
        )
        return list(islice(chain.from_iterable(rule() for rule in rules), MOST_HEADLINES))

    def _figure(self, value: float, lower: float, upper: float, difference: bool = False) -> str:
        """Rounded to about a tenth of the interval's width."""
        width = upper - lower if upper - lower > 1e-9 * abs(value) else abs(value) / 100
        places, units = decimals(np.array([width]), 2), self.fit.reporting.units
        units = "percentage points" if difference and units == "%" else units
        value_text, low, high = (f"{own:z,.{places}f}" for own in (value, lower, upper))
        suffix = units if units in ("", "%") else f" {units}"
        return f"{value_text}{suffix} ({self.level:.0%} interval {low} to {high})"

    def _of_draws(self, draws: Array, difference: bool = False) -> str:
        centre = np.median(draws) if self.view.draws.moments.unstable.any() else draws.mean()
        lower, upper = np.quantile(draws, interval_levels(self.level))
        return self._figure(float(centre), lower, upper, difference)

    def _of_row(self, row: pd.Series, difference: bool = False) -> str:
        return self._figure(row["mean"], row["lower"], row["upper"], difference)

    def _averages(self, rows: pd.DataFrame) -> Array:
        weights = self.view.draws.weights
        values = self.view.draws.values[np.ix_(self.kept, rows.index)]
        own = None if weights is None or not weights[rows.index].any() else weights[rows.index]
        return np.average(values, axis=1, weights=own)

    def penalties(self) -> Iterator[Headline]:
        if (target := self.asked.penalised(self.period)) is None:
            return
        rows = self.asked.rows("penalties", target, self.period)
        basis = " They fall on what a sample will measure." * (self.fit.model.targets[target].noise is not None)
        for total in self.asked.rows("penalty_totals", target, self.period).itertuples():
            yield Headline(
                f"Penalties{self.when} are expected to total {amount(total.expected_cost)}",
                f"({total.level:.0%} interval {amount(total.lower)} to {amount(total.upper)}).{basis}",
            )
        top_tier = [name for name in rows if name.startswith("p_from_")][-1]
        likeliest = rows.nlargest(_MOST_NAMED, top_tier)
        named = in_prose(
            f"{unit} ({chance(p)})" for unit, p in zip(likeliest["unit"], likeliest[top_tier], strict=True)
        )
        tier = f"likeliest to reach the top tier, from {top_tier.removeprefix('p_from_')}"
        if "expected_cost" in rows:
            costliest = rows.nlargest(_MOST_NAMED, "expected_cost").itertuples()
            payers = in_prose(f"{row.unit} ({amount(row.expected_cost)})" for row in costliest)
            yield Headline(f"Most at risk are {payers},", f"by expected penalty. The {tier}, are {named}.")
        else:
            yield Headline(f"Most at risk{self.when} are {named}:", f"they are the {tier}.")

    def _single_figures(self) -> Iterator[tuple[Target, View]]:
        """The aggregates and changes that come to one figure in a period."""
        for target in (own for own in self.fit.model.targets.values() if own.parent is not None):
            if len((view := View(self.fit, target.name)).at(view.leading)) == 1:
                yield target, view

    def derived(self) -> Iterator[Headline]:
        for target, view in islice(self._single_figures(), _MOST_DERIVED):
            is_change = target.weights is not None and target.weights.min() < 0
            when = f" in {view.leading}" if view.leading else ""
            yield Headline(f"The {view.quantity}{when} is {self._of_row(view.at(view.leading).iloc[0], is_change)}.")

    def average(self) -> Iterator[Headline]:
        terms = (term for group in self.fit.model.system.groups for term in group.terms)
        if any(term.centred for term in terms) and not self.fit.model.coefficients:
            return  # the average is zero by construction
        weights = self.fit.reporting.weights if self.view.draws.weights is not None else None
        yield Headline(
            f"The {self.view.quantity}{self.when} {self.verb} {self._of_draws(self._averages(self.rows))}",
            f"on average over {len(self.rows):,} {plural(self.noun)}, "
            + (f"weighted by {weights}." if weights else "each counting equally."),
        )

    def extremes(self) -> Iterator[Headline]:
        ends = {}
        for word, pick in (("highest", np.argmax), ("lowest", np.argmin)):
            row = pick(self.rows["mean"].to_numpy())
            ends[word] = self.rows.iloc[row], (pick(self.values, axis=1) == row).mean()
        (high, sure), (low, _) = ends.values()
        yield Headline(
            f"{high['unit']} has the highest {'estimate' if self.verb == 'is' else 'forecast'}, {self._of_row(high)}.",
            f"Its chance of being truly the highest is {chance(sure)}. {low['unit']} has the lowest, "
            f"{self._of_row(low)}.",
        )

    def exceedances(self) -> Iterator[Headline]:
        for threshold in self.fit.reporting.thresholds[-1:]:
            chances = self.rows[f"p_above_{number_name(threshold)}"]
            counts = (self.values > threshold).sum(axis=1)
            low, high = np.quantile(counts, interval_levels(self.level), method="inverted_cdf")
            yield Headline(
                f"About {chances.sum():,.0f} of {len(self.rows):,} {plural(self.noun)} "
                f"{'are' if self.verb == 'is' else 'will be'} truly above {number_name(threshold)}{self.when}",
                f"({self.level:.0%} interval {low:,} to {high:,}). For {(chances >= _SURE).sum() or 'none'} the chance "
                f"is {_SURE:.0%} or more.",
            )

    def trend(self) -> Iterator[Headline]:
        if not self.period or not (place := self.view.periods.index(self.period)):
            return
        earlier = self.view.at(before := self.view.periods[place - 1])
        if earlier["unit"].tolist() == self.rows["unit"].tolist():
            changes = self._averages(self.rows) - self._averages(earlier)
            yield Headline(
                f"From {before} to {self.period}, the change in the average {self.verb} "
                f"{self._of_draws(changes, True)}.",
                f"The chance of a rise is {chance((changes > 0).mean())}.",
            )

    def gain(self) -> Iterator[Headline]:
        rows = self.view.table
        ratio = (rows["sd"] / rows["direct_se"].where(rows["direct_se"] > 0)).dropna().median()
        if self.view.raw == "direct estimate" and 0 < ratio < 0.97:
            yield Headline(
                f"For the typical {self.noun}, the model cuts the uncertainty by {1 - ratio:.0%},",
                f"as if its sample were {ratio**-2:.1f} times as large.",
            )

    def differences(self) -> Iterator[Headline]:
        gaps = self.values - self._averages(self.rows)[:, None]
        above, below = (int((side.mean(axis=0) >= _SURE).sum()) for side in (gaps > 0, gaps < 0))
        yield Headline(
            f"Of {len(self.rows):,} {plural(self.noun)}, {above or 'none'} can be placed above the average and "
            f"{below or 'none'} below it,",
            f"each with a chance of {_SURE:.0%} or more.",
        )

    def spread(self) -> Iterator[Headline]:
        typical = self._of_draws(self.values.std(axis=1), difference=True)
        yield Headline(f"The true values differ from their average by about {typical},", "as a standard deviation.")
