"""What is to be worked out over the population, and from which units."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...common.arrays import Array
from ...common.columns import origin
from ...common.errors import InputError, listing, note
from ...common.keys import match, row_labels
from .matching import Match, match_units
from .population import Population, Units
from .source import ADJUSTED, OF_POVERTY, Indicator, Records

_POVERTY_SHARE = 0.6  # of the median, as Eurostat has it
_CURVED = re.compile(r"[(\[:]")  # in the name of a function, a category or an interaction
_MOST_DRAWN = 500_000_000  # units in one population


class Prediction:
    """Areas are in the order of the domains. `component` and the others are where each stands among the outputs."""

    component: slice
    clusters: slice
    coefficients: Array  # of each column of the records' design, or -1 for one that a `Fixed` effect has

    def __init__(self, records: Records, domains: pd.DataFrame, requests: Sequence[Indicator]) -> None:
        self.sample, self.scale, self.population = records.sample, records.scale, records.census
        self.places, self.labels = records.places(domains), row_labels(domains, [records.area])
        self.sampled = np.bincount(self.places, minlength=len(domains))
        self.records_of = np.split(np.argsort(self.places, kind="stable"), np.cumsum(self.sampled)[:-1])
        self.indicators = self._with_lines(requests)
        self.drawn = [own for own in self.indicators if own.kind != ADJUSTED]  # over the population
        self.linear = self.scale.power is None and not self.scale.binary
        self.matches = [Match.none()] * len(domains)
        self.sizes, self.in_population = np.full(len(domains), np.inf), np.arange(len(domains))
        self.includes_sample = False
        if self.scale.binary and (others := [own.name for own in self.drawn if own.kind != "mean"]):
            raise InputError(f"A yes-or-no outcome has the indicators mean and {ADJUSTED}, and not {listing(others)}.")
        if self.drawn and self.population is None:
            raise InputError(
                f"{listing(own.name for own in self.drawn)} needs a table of the population. With the sample alone, "
                f"the indicator is {ADJUSTED}."
            )
        if self.drawn and self.population is not None:
            self._place(self.population)

    @property
    def needs_simulation(self) -> bool:
        """If not, the mean follows from the population's totals."""
        clustered = self.population is not None and self.population.has_clusters
        return bool(self.drawn) and (clustered or not self.linear or any(own.kind != "mean" for own in self.drawn))

    def _with_lines(self, requests: Sequence[Indicator]) -> list[Indicator]:
        found = list(requests)
        for k, own in enumerate(requests):
            if own.kind in OF_POVERTY and own.poverty_line is None:
                median = np.quantile(self.sample.outcomes, 0.5, weights=self.sample.weighting, method="inverted_cdf")
                found[k] = replace(own, poverty_line=_POVERTY_SHARE * float(median))
                note(f"The poverty line is {found[k].poverty_line:,.6g}, 60% of the sample's median, taken as known.")
            if own.kind == "gap" and not (found[k].poverty_line or 0) > 0:
                raise InputError("The poverty gap is a share of the poverty line, which must be above zero.")
        if any(own.poverty_line is not None for own in found) and not any(own.kind in OF_POVERTY for own in found):
            raise InputError("A poverty line is for the indicators head_count and gap. Ask for one, or leave it out.")
        return found

    def _place(self, population: Population) -> None:
        self.in_population = match(self.labels, population.labels, "the domains", population.name)
        one_row_each = bool((population.rows == 1).all())
        of_means = one_row_each and (self.sample.design.values != self._first_of_area()).any()
        if self.needs_simulation and (of_means or (one_row_each and not population.has_counts)):
            raise InputError(
                f"{population.name} has one row for each area. That will do only for the mean, with no transform. "
                "Give a row for each unit, or for each kind of unit with its count."
            )
        if of_means and (curved := [name for name in self.sample.design.names if _CURVED.search(name)]):
            note(
                f"{population.name} has one row of means for each area, so {listing(curved)} is taken at those means. "
                "If it is not linear in them, that is wrong: make it a column of its own in both tables."
            )
        if one_row_each and not population.has_counts:
            note(f"{population.name} has one row an area and no column count, so the areas are taken to be very large.")
            return
        self.sizes = population.sizes[self.in_population]
        if (over := self.sampled > np.round(self.sizes)).any():
            raise InputError(
                f"{origin(self.sample.table)} has more records than {population.name} has units in "
                f"{listing(self.labels[over])}. Give the whole population, or a column count for what each row stands "
                "for."
            )
        if self.needs_simulation and not self.scale.binary and self.sizes.sum() > _MOST_DRAWN:
            raise InputError(f"{population.name} has {self.sizes.sum():,.0f} units, and the limit is {_MOST_DRAWN:,}.")
        self.includes_sample = bool((self.sampled < self.sizes).any())
        if not self.includes_sample:
            note(
                f"{population.name} has no units but the sampled ones, so the estimates are for new units with the "
                f"same covariates. To compare areas on one mix of units, ask for indicators={ADJUSTED}."
            )
        elif self.needs_simulation:
            self._match(population)
        else:
            note("The sampled units are taken to be among the population's, and keep their outcomes.")

    def _first_of_area(self) -> Array:
        first = np.unique(self.sample.areas, return_index=True)[1]
        return self.sample.design.values[first[self.sample.areas]]

    def _match(self, population: Population) -> None:
        sampled = Units(population.standardise(self.sample.design.values), None, self.cluster_numbers)
        for area, records in enumerate(self.records_of):
            if len(records):
                self.matches[area] = match_units(records, sampled[records], population.units(self.in_population[area]))
        found, count = sum(len(own.records) for own in self.matches), len(self.places)
        note(
            f"{found:,} of {count:,} sampled units were found in {population.name} by their area and covariates, and "
            "keep their outcomes. Every other unit there is drawn from the model."
        )

    @cached_property
    def cluster_numbers(self) -> Array | None:
        """Each record's, as the population has them; -1 for a cluster that it lacks."""
        if self.population is None or not self.population.has_clusters or self.sample.clusters is None:
            return None
        return np.array([self.population.cluster_numbers.get(label, -1) for label in self.sample.clusters], np.int32)

    def unsampled(self, area: int) -> Units:
        """The area's units that are to be drawn. Counts are whole, and no count is zero."""
        assert self.population is not None
        units, taken = self.population.units(self.in_population[area]), self.matches[area].rows
        if units.counts is None and not len(taken):
            return units
        counts = np.ones(len(units)) if units.counts is None else units.counts
        whole = np.diff(np.round(np.cumsum(counts)), prepend=0)  # rounded so that the area keeps its size
        whole[0] += not whole.any()
        left = whole.astype(np.int64) - np.bincount(taken, minlength=len(units))
        return replace(units, counts=None if units.counts is None else left)[np.flatnonzero(left > 0)]
