"""Estimators and decisions that need only joint draws, whoever made them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..estimators.from_draws import benchmarking, ensembles, penalties, ranks, summaries
from ..estimators.from_draws.stability import Moments
from ..estimators.from_draws.summaries import Ensembles
from ..models.common.arrays import Array, Sparse, csr
from ..models.common.columns import as_text, numbers
from ..models.common.errors import InputError, choose, listing, names, note
from ..models.common.keys import join_labels, match, row_labels, unique_labels
from ..models.factory.sources import averaging
from ..tables.reader import load_table
from ..tables.roles import find_column
from .domains import Domains, by_own_labels


@dataclass
class Benchmark:
    """Known weighted means, or with `total` sums, of a target.

    `values` is one number for all the domains, a mapping from the labels of `by`, or a table whose
    column `value` holds the figures and whose other columns are `by`.
    """

    values: Any
    _: KW_ONLY
    by: str | Sequence[str] = ()
    weights: Any = None
    total: bool = False


@dataclass
class Labelled:
    """Draws, (draws, domains), that are known to be sound, with their rows."""

    values: Array
    domains: Domains
    limits: tuple[float, float] | None = None  # of possible values; by default those that the draws keep to
    wary: bool = False  # whether there is other reason to expect unstable moments
    lacking: Array | None = None  # see `Moments.of`


class Draws:
    """Joint posterior draws of one quantity over some domains.

    Args:
        posterior: An ArviZ trace, an xarray variable with chain and draw dimensions, a DataFrame with
            a column for each domain, or an array of (draws, domains) or (chains, draws, domains).
        variable: The variable's name in a trace.
        weights: Each domain's weight in averages and spreads; equal by default.
        within: Each domain's group, where groups are to be constrained and ranked apart.
        predicted: Whether each domain has no measurement. Such a domain keeps its mean when the spread is restored.

    A value for each domain is given as an array, as a mapping or Series by label, or as the name of
    a column or coordinate. A mean or sd that a few far draws decide is left blank, and the median stands in for it.
    """

    def __init__(
        self,
        posterior: Any,
        variable: str | None = None,
        *,
        weights: Any = None,
        within: Any = None,
        predicted: Any = None,
    ) -> None:
        self._given = posterior if isinstance(posterior, Labelled) else _labelled(posterior, variable)
        self.values, self.domains = self._given.values, self._given.domains
        self.weights = None if weights is None else self.domains.numbers(weights)
        self.groups = self.domains.groups(within)
        self._quantiles: dict[float, Array] = {}
        none = np.zeros(self.values.shape[1], dtype=bool)
        self.predicted = none if predicted is None else self.domains.numbers(predicted) != 0

    @cached_property
    def moments(self) -> Moments:
        """The means and variances, and which of them are unstable."""
        return Moments.of(self.values, self._given.wary, self._given.lacking)

    def quantiles(self, level: float = 0.9) -> Array:
        """The equal-tailed interval's lower limits, its upper limits, and the medians."""
        if level not in self._quantiles:
            self._quantiles[level] = summaries.quantiles(self.values, [*summaries.interval_levels(level), 0.5])
        return self._quantiles[level].copy()

    def _ensembles(self, among: Array) -> Ensembles:
        """The groups of these domains, less the unstable, and less any group that has no weight."""
        groups = summaries.members(self.groups, len(among), among & ~self.moments.unstable)
        summaries.shares(self.weights, len(among))
        return [own for own in groups if self.weights is None or self.weights[own].any()]

    def impossible(self, estimates: Array) -> Array:
        """Which estimates have been moved out of the range of possible values."""
        low, high = self._given.limits or summaries.natural_range(self.values.min(), self.values.max())
        slack = summaries.ROUNDING * np.abs(estimates)
        was_inside = (low <= self.moments.centre) & (self.moments.centre <= high)
        return was_inside & ((estimates < low - slack) | (estimates > high + slack))

    def summary(self, level: float = 0.9, thresholds: Sequence[float] = ()) -> pd.DataFrame:
        """The posterior mean, sd and interval, Ghosh's constrained Bayes, and the chance of exceeding
        each threshold.
        """
        return self.domains.frame(summary_columns(self, level, thresholds) | unstable_column(self.moments.unstable))

    def constrained(self) -> Array:
        """Ghosh's constrained Bayes: the means, stretched to the spread that the true values are expected to have."""
        return ensembles.constrained_bayes(
            self.values, self.moments.centre, self.weights, self._ensembles(~self.predicted)
        )

    def triple_goal(self) -> Array:
        """Shen and Louis's estimates, which get the histogram and the ranks right. They take no weights."""
        groups = summaries.members(self.groups, len(self.predicted), ~(self.predicted | self.moments.unstable))
        return ensembles.triple_goal(self.values, self.moments.centre, groups)

    def spread(self, **estimates: Array) -> pd.DataFrame:
        """What each set of estimates does to the spread, and what it costs in posterior expected squared error.

        All are scored on the same rows: the measured domains for which each has a value.
        """
        sets = {"mean": self.moments.mean} | {name: np.asarray(own, dtype=float) for name, own in estimates.items()}
        scored = np.ones_like(self.predicted) if self.predicted.all() else ~self.predicted
        for values in sets.values():
            scored &= ~np.isnan(values) | np.isnan(values).all()
        table = ensembles.spread_table(self.values, self.moments, sets, self.weights, self._ensembles(scored))
        return pd.DataFrame({"estimator": list(sets), **table})

    def benchmark(self, *benchmarks: Benchmark, spread: bool = False) -> pd.DataFrame:
        """Estimates that meet the benchmarks, and with `spread` keep the expected spread, at the least
        expected loss.
        """
        if not benchmarks:
            raise InputError("Give at least one Benchmark.")
        matrices, totals = zip(*map(self._constraints, benchmarks), strict=True)
        moments, groups = self.moments, self._ensembles(~self.predicted) if spread else []
        matrix = csr(sparse.vstack(matrices))
        values = benchmarking.benchmark(
            self.values, moments.centre, matrix, np.concatenate(totals), self.weights, groups
        )
        if moments.unstable.any():
            note("Where a mean or sd is unstable, the benchmarked estimate starts from the median.")
        if (outside := self.impossible(values)).any():
            note(
                f"The benchmarked estimates of {listing(self.domains.labels[outside], 5)} leave the data's range, "
                f"from {values[outside].min():.3g} to {values[outside].max():.3g}. Do not publish them. Check the "
                "benchmark, or give the fit --weights that are large for precise domains, which then move less."
            )
        added = (values - moments.centre) ** 2
        return self.domains.frame(
            {"mean": moments.mean, "benchmarked": values, "added_mse": added, "posterior_mse": moments.variance + added}
        )

    def _constraints(self, benchmark: Benchmark) -> tuple[Sparse, Array]:
        by, values = names(benchmark.by), benchmark.values
        if isinstance(values, Mapping | pd.Series):
            known = by_own_labels(values)
        elif isinstance(values, int | float | np.number):
            known = pd.Series({"all": values})
        else:
            table = load_table(values)
            column = find_column(table, "value") or "value"
            figures, by = numbers(table, column), by or [name for name in table.columns if name != column]
            known = pd.Series(figures, unique_labels(table, by))
        weights = (
            np.ones(len(self.domains.table)) if benchmark.weights is None else self.domains.numbers(benchmark.weights)
        )
        name = benchmark.weights if isinstance(benchmark.weights, str) else "weights"
        domains = self.domains.table.assign(**{name: weights})
        matrix, groups = averaging(domains, [self.domains.column(column) for column in by], name, benchmark.total)
        rows = match(known.index, groups, "the benchmarks", f"the domains' {listing(by) or 'one group (give `by`)'}")
        return csr(matrix[rows]), known.to_numpy(dtype=float)

    def ranks(self, top: int = 1, level: float = 0.9) -> pd.DataFrame:
        """Expected ranks (1 is the smallest), rank intervals, and the chance of being among the `top`
        largest or smallest.
        """
        return self.domains.frame(ranks.rank_summary(self.values, top, level, self.groups))

    def pairs(self, against: Any = None) -> pd.DataFrame:
        """Differences between all pairs in a group, or between each domain and the one labelled `against`."""
        labels, chosen = self.domains.labels, None
        if against is not None:
            first = row_labels(self.domains.table, self.domains.keys[:1])
            wanted = join_labels(against if isinstance(against, tuple) else [against])
            choose(wanted, [*labels, *first.unique()], "domain")
            chosen = np.flatnonzero((labels == wanted) | (first == wanted))
        left, right = ranks.pairs(len(labels), self.groups, chosen)
        found = ranks.compare_pairs(self.values, left, right)
        for name, moment in (("difference", self.moments.mean), ("sd", self.moments.variance)):
            found[name][np.isnan(moment[left] + moment[right])] = np.nan
        return self.domains.frame({"against": labels[right].to_numpy(), **found}, left)

    def penalties(
        self, thresholds: Sequence[float], rates: Sequence[float] | None = None, exposure: Any = None
    ) -> pd.DataFrame:
        """The chance of each tier, where a tier starts at its threshold, and the expected share of `exposure` to pay.

        `rates` lists each tier's share, lowest tier first. Rules of timing or delay are not modelled.
        """
        amounts = None if exposure is None else self.domains.numbers(exposure)
        return self.domains.frame(penalties.penalty_summary(self.values, list(thresholds), rates, amounts))

    def penalty_totals(
        self,
        thresholds: Sequence[float],
        rates: Sequence[float],
        exposure: Any,
        by: str | Sequence[str] = (),
        level: float = 0.9,
    ) -> pd.DataFrame:
        """The sum of the penalties over all the domains, or for each label of `by`, with an interval.

        It comes from the joint draws, so it allows for errors that the domains share.
        """
        amounts, keys = self.domains.numbers(exposure), [self.domains.column(name) for name in names(by)]
        penalties.penalty_summary(self.values[:1], list(thresholds), rates, amounts)  # refuses a faulty schedule
        codes = pd.factorize(row_labels(self.domains.table, keys))[0]
        groups = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
        costs = np.array(
            [penalties.total_costs(self.values[:, own], thresholds, rates, amounts[own]) for own in groups]
        )
        lower, upper = np.quantile(costs, summaries.interval_levels(level), axis=1)
        columns = {
            "domains": np.bincount(codes),
            "exposure": np.bincount(codes, amounts),
            "expected_cost": costs.mean(axis=1),
            "cost_sd": costs.std(axis=1),
            "lower": lower,
            "upper": upper,
            "level": level,
        }
        return replace(self.domains, keys=keys).frame(columns, [own[0] for own in groups])


def summary_columns(draws: Draws, level: float, thresholds: Sequence[float]) -> dict[str, Array]:
    values, mean, variance = draws.values, draws.moments.mean, draws.moments.variance
    sd = np.sqrt(variance * len(values) / (len(values) - 1))
    lower, upper, median = draws.quantiles(level)
    above = {f"p_above_{penalties.number_name(t)}": summaries.exceedance(values, t) for t in thresholds}
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "constrained": draws.constrained()}
    return columns | above | {"median": median}


def unstable_column(unstable: Array) -> dict[str, Array]:
    """A column that tables have only where it has something to say."""
    return {"unstable": unstable} if unstable.any() else {}


def _labelled(posterior: Any, variable: str | None) -> Labelled:
    values, table, keys = _unpack(posterior, variable)
    if values.ndim != 2 or len(values) < 2 or not values.shape[1] or not np.isfinite(values).all():
        raise InputError("Draws must be finite numbers, with at least two draws of at least one domain.")
    return Labelled(values, Domains(table, keys))


def _unpack(posterior: Any, variable: str | None) -> tuple[Array, pd.DataFrame, list[str]]:
    if isinstance(posterior, pd.DataFrame):
        return (
            posterior.to_numpy(dtype=float),
            pd.DataFrame({"domain": [as_text(c) for c in posterior.columns]}),
            ["domain"],
        )
    source = getattr(posterior, "posterior", posterior)
    if hasattr(source, "data_vars"):
        choose(variable, list(source.data_vars), "variable")
        source = source[variable]
    elif variable is not None:
        raise InputError("`variable` applies only to a trace with several variables.")
    if not hasattr(source, "dims"):
        values = np.asarray(source, dtype=float)
        values = values.reshape(-1, values.shape[-1]) if values.ndim == 3 else values
        return values, pd.DataFrame({"domain": range(values.shape[-1])}), ["domain"]
    sample = [dim for dim in ("chain", "draw", "sample") if dim in source.dims]
    dims = [dim for dim in source.dims if dim not in sample]
    if not sample or not dims:
        raise InputError(f"The variable needs chain and draw dimensions and at least one more; it has {source.dims}.")
    source = source.transpose(*sample, *dims)
    one = source.isel(dict.fromkeys(sample, 0), drop=True)
    table = one.rename("_value").to_dataframe().reset_index().drop(columns="_value")
    return source.values.reshape(-1, len(table)).astype(float), table, dims
