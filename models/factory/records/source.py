"""`Records` and `Indicator`, as a model file writes them."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...common.arrays import Array, csr, diagonal, indicators
from ...common.columns import Origin, as_text, coded_labels, labels, origin, refuse_rows
from ...common.errors import InputError, choose, listing
from ...common.keys import match, near_matches, row_labels
from ...common.parts import Written, expect
from ..likelihoods.counts import CountLikelihood
from ..sources import Measurements
from ..transforms import Transform
from .outcome_scale import OutcomeScale
from .population import Population
from .reduction import Rows, reduced
from .sample import Sample

ADJUSTED = "adjusted_mean"
BUILT_IN = ("mean", "head_count", "gap", "gini", "median", ADJUSTED)
OF_POVERTY = ("head_count", "gap")


@dataclass
class Indicator(Written):
    """A function of the outcomes of all the units in each area, for a model of `Records`.

    The built-in names are mean, head_count, gap, gini and median. `adjusted_mean` is what an area's mean would be
    with the whole sample's mix of covariates, and needs no population.

    Args:
        function: Your own, from an array of one area's outcomes to a number.
        poverty_line: For head_count and gap; by default 60% of the sample's median.
    """

    name: str
    function: Callable[[Array], float] | None = None
    _: KW_ONLY
    poverty_line: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.function is None:
            choose(self.name, BUILT_IN, "indicator")
        elif not callable(self.function):
            raise InputError(f"The indicator '{self.name}' needs a function of an array of outcomes.")
        if self.poverty_line is not None and not np.isfinite(self.poverty_line):
            raise InputError(f"The poverty line must be a finite number, not {self.poverty_line}.")

    @property
    def kind(self) -> str:
        return self.name if self.function is None else "own"


@dataclass
class Records(Written):
    """A column of outcomes with a row for each sampled unit: T(y) = x'b + its area's component + an error.

    The errors' variance is unknown. A yes-or-no outcome makes it logistic. The design is taken to be ignorable.

    Args:
        measures: The component that is each area's part in its units' outcomes.
        area: The key column of the domains.
        covariates: A formula in the units' columns. The coefficients have a flat prior.
        population: A row for each unit, with its area and covariates. With a column `count`, a row is so many units.
        transform: "log", or "box-cox" with its power chosen by restricted likelihood.
        shift: Added to the outcomes before the transform. For a log it may be "estimated".
        cluster: A column whose labels within an area get a second effect.
        weights: The survey weights, for direct estimates and checks; by default any column named weight.
        keep_records: Let the saved fit and the report hold figures of single records.
    """

    table: pd.DataFrame
    column: str
    measures: str
    _: KW_ONLY
    area: str = "area"
    covariates: str = "1"
    population: pd.DataFrame | None = None
    transform: str | None = None
    shift: float | str = 0.0
    cluster: str | None = None
    weights: str | None = None
    keep_records: bool = False

    @cached_property
    def sample(self) -> Sample:
        expect(self.table, pd.DataFrame, "The first argument of Records")
        weights = self.weights or next((name for name in ("weight", "weights") if name in self.table), None)
        return Sample.read(self.table, self.column, self.area, self.covariates, self.cluster, weights)

    @cached_property
    def scale(self) -> OutcomeScale:
        return self.sample.scale(self.transform, self.shift)

    @cached_property
    def rows(self) -> Rows:
        return reduced(self.sample, self.scale)

    @cached_property
    def census(self) -> Population | None:
        if self.population is None:
            return None
        sample, count = self.sample, "count" if "count" in self.population else None
        _ = self.rows  # the sample's faults come first, since the population may be slow to read
        found = Population(self.population, sample, self.area, self.cluster, count)
        absent = sample.area_labels[~sample.area_labels.isin(found.labels)]
        reason = (
            f"{found.name} has no units in {listing(absent)}.{near_matches(absent, found.labels)} Correct the labels, "
            "add the area to the population, or leave its records out with --drop-row."
        )
        refuse_rows(sample.table, self.area, sample.area_labels.isin(absent)[sample.areas], reason)
        return found

    def areas(self) -> pd.DataFrame:
        """A row for each area: its label, how many units were `sampled`, and its `population` with its own labels."""
        with self.blamed():
            sample, census = self.sample, self.census
        found = sample.area_labels if census is None else census.labels
        whole = labels(sample.table, self.area).dtype.kind == "i" and found.str.fullmatch(r"0|-?[1-9][0-9]{0,14}").all()
        columns: dict[str, Any] = {self.area: found.astype("int64") if whole else found}
        columns["sampled"] = np.bincount(found.get_indexer(sample.area_labels)[sample.areas], minlength=len(found))
        if census is not None:
            columns = self._area_labels(found) | columns | {"population": census.sizes}
        table, theirs = pd.DataFrame(columns), origin(sample.table)
        own = table.attrs["composae"] = Origin(census.name if census else str(theirs))
        own.headers = {role: name for role, name in theirs.headers.items() if role == self.area}
        own.parts = dict(theirs.parts)
        return table

    def _area_labels(self, found: pd.Index) -> dict[str, Array]:
        """The population's columns of text that never vary within an area, such as its region."""
        table = self.population
        if table is None or origin(table).stream is not None or self.area not in table:
            return {}
        codes, theirs = coded_labels(table, self.area)
        texts = table[[name for name in table if table[name].dtype.kind == "O" and name not in origin(table).headers]]
        by_area = texts.groupby(codes)
        steady = by_area.first().loc[theirs.get_indexer(found), (by_area.nunique(dropna=False) == 1).all()]
        return {name: steady[name].to_numpy(dtype=object) for name in steady}

    def places(self, domains: pd.DataFrame) -> Array:
        """Each record's domain."""
        known = row_labels(domains, [self.area])
        return match(self.sample.area_labels, known, str(origin(self.table)), "the domains")[self.sample.areas]

    def read(self, domains: pd.DataFrame, keys: Sequence[str]) -> Measurements:
        if list(keys) != [self.area]:
            raise InputError(
                f"With Records, the domains' one key is their column '{self.area}', and not {listing(keys)}."
            )
        expect(self.measures, str, "In Records, `measures`")
        rows, sample = self.rows, self.sample
        of_cell = self.places(domains)[np.unique(sample.cells, return_index=True)[1]]
        weights = indicators(of_cell[rows.cells], len(domains), (rows.cells >= 0).astype(float))
        weights.eliminate_zeros()
        named = np.where(rows.cells >= 0, domains[self.area].map(as_text).to_numpy()[of_cell[rows.cells]], "contrast")
        found = pd.Index([f"{name} #{k + 1}" for k, name in enumerate(named)], dtype=object)
        zeros, seen = np.zeros(len(found)), np.ones(len(found), dtype=bool)
        measured = Measurements(
            self.column, self.column, {self.measures: 1.0}, True, pd.DataFrame(index=found), found, rows.values, zeros,
            weights, csr((len(found),) * 2), seen,
        )  # fmt: skip
        if self.scale.binary:
            measured.likelihood = CountLikelihood(self.column, 0, Transform("logit"), rows.values, rows.sizes)
            measured.covariance = diagonal(measured.likelihood.stand_in()[1])
        return measured
