"""Estimators and decisions that need only joint draws, whoever made them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .estimators import benchmarking, ensembles, penalties, ranks, summaries
from .files.reader import load_table
from .files.roles import find_column
from .models.arrays import Array, Sparse, csr
from .models.columns import as_text, numbers
from .models.errors import InputError, choose, listing, names
from .models.keys import join_labels, levels, match, row_labels, unique_labels
from .models.sources import averaging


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
        values, table, keys = _unpack(posterior, variable)
        if values.ndim != 2 or len(values) < 2 or not values.shape[1] or not np.isfinite(values).all():
            raise InputError("Draws must be finite numbers, with at least two draws of at least one domain.")
        self._bind(values, table, keys, {}, weights, within)

    def _bind(
        self, values: Array, table: pd.DataFrame, keys: list[str], headers: Mapping[str, str], weights: Any, within: Any
    ) -> None:
        self.values, self._table, self._keys, self._headers = values, table, keys, headers
        self._weights = None if weights is None else self._numbers(weights)
        if within is None or (isinstance(within, str | list | tuple) and all(name in table for name in names(within))):
            self._groups = levels(table, names(within))[0] if within else None
        else:
            self._groups = pd.factorize(self._by_label(within), use_na_sentinel=False)[0]

    def _column(self, name: str) -> str:
        by_header = {header: role for role, header in self._headers.items() if role in self._keys}
        found = by_header.get(name) or find_column(self._table, name)
        choose(found or name, self._table.columns, "column")
        return found or name

    def _by_label(self, given: Any) -> Array:
        if isinstance(given, str):
            return self._table[self._column(given)].to_numpy()
        if isinstance(given, Mapping | pd.Series):
            labelled = _labelled(given)
            ours = row_labels(self._table, self._keys)
            return labelled.to_numpy()[match(ours, labelled.index, "the draws", "the values given")]
        if np.shape(given) != (len(self._table),):
            raise InputError(f"Give one value for each of the {len(self._table)} domains, not {np.size(given)}.")
        return np.asarray(given)

    def _numbers(self, given: Any) -> Array:
        name = given if isinstance(given, str) else "values"
        labelled = pd.DataFrame({name: self._by_label(given)}, index=row_labels(self._table, self._keys))
        return numbers(labelled, name)

    def _frame(self, columns: Mapping[str, Any], rows: Any = slice(None)) -> pd.DataFrame:
        return keyed(self._table.iloc[rows], self._keys, self._headers, columns)

    def summary(self, level: float = 0.9, thresholds: Sequence[float] = ()) -> pd.DataFrame:
        """The posterior mean, sd and interval, Ghosh's constrained Bayes, and the chance of exceeding
        each threshold.
        """
        return self._frame(self._summary(level, thresholds))

    def _summary(self, level: float, thresholds: Sequence[float]) -> dict[str, Array]:
        mean, variance = summaries.moments(self.values)
        lower, upper, median = summaries.quantiles(self.values, [*summaries.interval_levels(level), 0.5])
        sd = np.sqrt(variance * len(self.values) / (len(self.values) - 1))
        above = {f"p_above_{penalties.number_name(t)}": summaries.exceedance(self.values, t) for t in thresholds}
        return {
            "mean": mean,
            "sd": sd,
            "lower": lower,
            "upper": upper,
            "constrained": self.constrained(),
            **above,
            "median": median,
        }

    def constrained(self) -> Array:
        """Ghosh's constrained Bayes: the means, stretched to the spread that the true values are expected to have."""
        return ensembles.constrained_bayes(self.values, self._weights, self._groups)

    def triple_goal(self) -> Array:
        """Shen and Louis's estimates, which get the histogram and the ranks right. They take no weights."""
        return ensembles.triple_goal(self.values, self._groups)

    def spread(self, **estimates: Array) -> pd.DataFrame:
        """What each set of estimates does to the spread, and what it costs in posterior expected squared error."""
        mean, variance = summaries.moments(self.values)
        everyone = summaries.shares(self._weights, len(mean))
        groups = [
            (c, summaries.shares(self._weights, len(mean), c)) for c in summaries.members(self._groups, len(mean))
        ]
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
            self.values, sparse.vstack(matrices), np.concatenate(totals), self._weights, spread, self._groups
        )
        mean, variance = summaries.moments(self.values)
        added = (values - mean) ** 2
        return self._frame({"mean": mean, "benchmarked": values, "added_mse": added, "posterior_mse": variance + added})

    def _constraints(self, benchmark: Benchmark) -> tuple[Sparse, Array]:
        by, values = names(benchmark.by), benchmark.values
        if isinstance(values, Mapping | pd.Series):
            known = _labelled(values)
        elif isinstance(values, int | float | np.number):
            known = pd.Series({"all": values})
        else:
            table = load_table(values)
            column = find_column(table, "value") or "value"
            figures, by = numbers(table, column), by or [name for name in table.columns if name != column]
            known = pd.Series(figures, unique_labels(table, by))
        weights = np.ones(len(self._table)) if benchmark.weights is None else self._numbers(benchmark.weights)
        name = benchmark.weights if isinstance(benchmark.weights, str) else "weights"
        domains = self._table.assign(**{name: weights})
        matrix, groups = averaging(domains, [self._column(column) for column in by], name, benchmark.total)
        rows = match(known.index, groups, "the benchmarks", f"the domains' {listing(by) or 'one group (give `by`)'}")
        return csr(matrix[rows]), known.to_numpy(dtype=float)

    def ranks(self, top: int = 1, level: float = 0.9) -> pd.DataFrame:
        """Expected ranks (1 is the smallest), rank intervals, and the chance of being among the `top`
        largest or smallest.
        """
        return self._frame(ranks.rank_summary(self.values, top, level, self._groups))

    def pairs(self, against: Any = None) -> pd.DataFrame:
        """Differences between all pairs in a group, or between each domain and the one labelled `against`."""
        labels, chosen = row_labels(self._table, self._keys), None
        if against is not None:
            first = row_labels(self._table, self._keys[:1])
            wanted = join_labels(against if isinstance(against, tuple) else [against])
            choose(wanted, [*labels, *first.unique()], "domain")
            chosen = np.flatnonzero((labels == wanted) | (first == wanted))
        left, right = ranks.pairs(len(labels), self._groups, chosen)
        return self._frame({"against": labels[right].to_numpy(), **ranks.compare_pairs(self.values, left, right)}, left)

    def penalties(
        self, thresholds: Sequence[float], rates: Sequence[float] | None = None, exposure: Any = None
    ) -> pd.DataFrame:
        """The chance of each tier, where a tier starts at its threshold, and the expected share of `exposure` to pay.

        `rates` lists each tier's share, lowest tier first. Rules of timing or delay are not modelled.
        """
        amounts = None if exposure is None else self._numbers(exposure)
        return self._frame(penalties.penalty_summary(self.values, list(thresholds), rates, amounts))


def keyed(
    table: pd.DataFrame, keys: Sequence[str], headers: Mapping[str, str], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """The key columns under the user's names, then `columns`."""
    taken, own = {"target", *columns}, {}
    for key in keys:
        name = headers.get(key, key)
        own[f"{name}_label" if name in taken else name] = table[key].to_numpy()
    return pd.DataFrame({**own, **columns}, index=range(len(table)))


def _labelled(given: Any) -> pd.Series:
    series = pd.Series(given)
    index = pd.Index(
        [join_labels(label if isinstance(label, tuple) else [label]) for label in series.index], dtype=object
    )
    if index.has_duplicates:
        raise InputError(f"The values given repeat the label {listing(index[index.duplicated()].unique())}.")
    return series.set_axis(index)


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
