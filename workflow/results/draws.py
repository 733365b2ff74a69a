"""Estimators and decisions that need only joint draws, whoever made them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..estimators.from_draws import benchmarking, ensembles, penalties, ranks, summaries
from ..models.common.arrays import Array, Sparse, csr
from ..models.common.columns import as_text, numbers
from ..models.common.errors import InputError, choose, listing, names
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


class Draws:
    """Joint posterior draws of one quantity over some domains.

    Args:
        posterior: An ArviZ trace, an xarray variable with chain and draw dimensions, a DataFrame with
            a column for each domain, or an array of (draws, domains) or (chains, draws, domains).
        variable: The variable's name in a trace.
        weights: Each domain's weight in averages and spreads; equal by default.
        within: Each domain's group, where groups are to be constrained and ranked apart.

    A value for each domain is given as an array, as a mapping or Series by label, or as the name of
    a column or coordinate.
    """

    def __init__(self, posterior: Any, variable: str | None = None, *, weights: Any = None, within: Any = None) -> None:
        own = posterior if isinstance(posterior, Labelled) else _labelled(posterior, variable)
        self.values, self.domains = own.values, own.domains
        self.weights = None if weights is None else self.domains.numbers(weights)
        self.groups = self.domains.groups(within)

    def summary(self, level: float = 0.9, thresholds: Sequence[float] = ()) -> pd.DataFrame:
        """The posterior mean, sd and interval, Ghosh's constrained Bayes, and the chance of exceeding
        each threshold.
        """
        return self.domains.frame(summary_columns(self, level, thresholds))

    def constrained(self) -> Array:
        """Ghosh's constrained Bayes: the means, stretched to the spread that the true values are expected to have."""
        return ensembles.constrained_bayes(self.values, self.weights, self.groups)

    def triple_goal(self) -> Array:
        """Shen and Louis's estimates, which get the histogram and the ranks right. They take no weights."""
        return ensembles.triple_goal(self.values, self.groups)

    def spread(self, **estimates: Array) -> pd.DataFrame:
        """What each set of estimates does to the spread, and what it costs in posterior expected squared error."""
        mean, variance = summaries.moments(self.values)
        everyone = summaries.shares(self.weights, len(mean))
        groups = [(c, summaries.shares(self.weights, len(mean), c)) for c in summaries.members(self.groups, len(mean))]
        expected = sum(everyone[c].sum() * summaries.expected_spread(self.values, c, w) for c, w in groups)
        rows = []
        for name, values in {"mean": mean, **estimates}.items():
            known = everyone * ~np.isnan(values)
            filled, total = np.nan_to_num(values), known.sum()
            between = sum(
                known[c].sum() * summaries.spread(filled[c], known[c] / known[c].sum())
                for c, _ in groups
                if known[c].any()
            )
            with np.errstate(all="ignore"):
                loss = known @ (variance + (filled - mean) ** 2)
                sd = np.sqrt(between / total)
                rows.append(
                    (name, int((known > 0).sum()), sd, sd / np.sqrt(expected), loss / total, loss / (known @ variance))
                )
        return pd.DataFrame(
            rows, columns=["estimator", "domains", "spread", "spread_ratio", "expected_squared_error", "error_ratio"]
        )

    def benchmark(self, *benchmarks: Benchmark, spread: bool = False) -> pd.DataFrame:
        """Estimates that meet the benchmarks, and with `spread` keep the expected spread, at the least
        expected loss.
        """
        if not benchmarks:
            raise InputError("Give at least one Benchmark.")
        matrices, totals = zip(*map(self._constraints, benchmarks), strict=True)
        values = benchmarking.benchmark(
            self.values, sparse.vstack(matrices), np.concatenate(totals), self.weights, spread, self.groups
        )
        mean, variance = summaries.moments(self.values)
        added = (values - mean) ** 2
        return self.domains.frame(
            {"mean": mean, "benchmarked": values, "added_mse": added, "posterior_mse": variance + added}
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
        return self.domains.frame(
            {"against": labels[right].to_numpy(), **ranks.compare_pairs(self.values, left, right)}, left
        )

    def penalties(
        self, thresholds: Sequence[float], rates: Sequence[float] | None = None, exposure: Any = None
    ) -> pd.DataFrame:
        """The chance of each tier, where a tier starts at its threshold, and the expected share of `exposure` to pay.

        `rates` lists each tier's share, lowest tier first. Rules of timing or delay are not modelled.
        """
        amounts = None if exposure is None else self.domains.numbers(exposure)
        return self.domains.frame(penalties.penalty_summary(self.values, list(thresholds), rates, amounts))


def summary_columns(draws: Draws, level: float, thresholds: Sequence[float]) -> dict[str, Array]:
    values = draws.values
    mean, variance = summaries.moments(values)
    sd = np.sqrt(variance * len(values) / (len(values) - 1))
    lower, upper, median = summaries.quantiles(values, [*summaries.interval_levels(level), 0.5])
    above = {f"p_above_{penalties.number_name(t)}": summaries.exceedance(values, t) for t in thresholds}
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "constrained": draws.constrained()}
    return columns | above | {"median": median}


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
