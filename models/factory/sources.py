"""Sources: columns of measurements, what each one measures, and how uncertain it is."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from ..common.arrays import Array, Sparse, csr, decompose, diagonal, indicators
from ..common.columns import numbers, origin, positive_weights, refuse_rows, where, with_named_index
from ..common.errors import InputError, listing, names
from ..common.keys import levels, match, matrix_by_label, natural_order, unique_labels
from ..common.parts import Written, coefficients, expect
from .likelihoods.base import Likelihood
from .uncertainty import Uncertainty, beside


@dataclass
class Source(Written):
    """A column of measurements of a linear combination of the components.

    Its uncertainty is in `<column>_se`, `_var`, `_moe` or `_cv`, or in the limits `_lower` and `_upper` (for a column
    named `estimate`, also plain `se` and so on); in the column named by `se`; or in a labelled `covariance` matrix.

    With `by`, each row measures the mean, or with `total` the sum, over the domains that share its
    labels in those columns, weighted by the domains' column `weights`. `by=[]` is all the domains.

    Where the model's variances are estimated, the sample sizes are in `<column>_n` or the column named by `n`. A
    clustered sample gives its degrees of freedom in `<column>_df`. For `estimate`, plain `n` and `df` will do.
    """

    table: pd.DataFrame
    column: str
    measures: Mapping[str, float] | str
    _: KW_ONLY
    name: str | None = None
    se: str | None = None
    covariance: pd.DataFrame | None = None
    moe_level: float | None = None
    by: str | Sequence[str] | None = None
    weights: str | None = None
    total: bool = False
    n: str | None = None

    def read(self, domains: pd.DataFrame, keys: Sequence[str], estimated: bool = False) -> "Measurements":
        expect(self.table, pd.DataFrame, "The first argument of Source")
        name = self.name or self.column
        measures = coefficients(self.measures, "Source")
        if self.by is None and (self.weights or self.total):
            raise InputError(f"Source '{name}': weights and total apply only with `by`.")
        on = list(keys) if self.by is None else names(self.by)
        table, found = in_label_order(self.table, on)
        values = numbers(table, self.column, blanks=True)
        seen = ~np.isnan(values)
        if not seen.any():
            raise InputError(f"{where(table, self.column)}: there are no values.")
        weights = on_domains(table, found, domains, on, self.weights, self.total)
        size_column = (self.n or beside(table, self.column, "n")) if estimated else None
        exact = np.zeros(len(table), dtype=bool)
        if self.covariance is None:
            given = Uncertainty.find(table, self.column, self.se, self.moe_level)
            se, column, exact = given.standard_errors(values, size_column is not None), given.column, given.exact & seen
            covariance = diagonal(np.nan_to_num(se[seen]) ** 2)
        elif size_column:
            raise InputError(f"Source '{name}' has a covariance matrix, so its variances cannot be estimated.")
        else:
            what = f"the covariance of '{name}'"
            block = matrix_by_label(self.covariance, found[seen], found[seen], what, str(origin(table)))
            decompose(block, "T" + what[1:])
            covariance, column, se = csr(block), self.column, np.full(len(table), np.nan)
            se[seen] = np.sqrt(np.diag(block))
        measured = Measurements(
            name, self.column, measures, self.by is not None, table, found, values, se, weights, covariance, seen
        )
        if size_column and not (se[seen] == 0).all():
            reason = "a controlled estimate has no variance to estimate. Leave out the row, or variances=estimated."
            refuse_rows(table, column, exact, reason)
            self._add_sizes(measured, size_column, column)
        elif (se[seen] > 0).any():
            reason = (
                "a standard error of zero, or within rounding of it, would make this value exact. If it is from a tiny "
                "sample, add the sample sizes and --set variances=estimated. Otherwise give it a positive standard "
                "error, blank the value so that it is predicted, or put truly exact values in a source of their own."
            )
            refuse_rows(table, column, seen & (se == 0) & ~exact, reason)
        return measured

    def _add_sizes(self, measured: "Measurements", column: str, se_column: str) -> None:
        table, seen = measured.table, measured.seen
        sizes = numbers(table, column, blanks=True)
        refuse_rows(table, column, seen & ~(sizes >= 1), "a value needs its sample size, of 1 or more.")
        freedom = sizes - 1
        if df_column := beside(table, self.column, "df"):
            given = numbers(table, df_column, blanks=True)
            refuse_rows(table, df_column, given < 0, "degrees of freedom cannot be negative.")
            freedom = np.where(np.isnan(given), freedom, given)
        # A zero with more than one unit comes from ties, and says as little as a blank.
        measured.sizes, measured.freedom = sizes, np.where(measured.se > 0, freedom, 0.0)
        if not measured.freedom[seen].any():
            raise InputError(
                f"{where(table, [se_column, column])}: the variances cannot be estimated, since no row has both a "
                "positive standard error and more than one unit."
            )


@dataclass
class Measurements:
    """A source matched to the domains, in label order. `covariance` covers the rows that are `seen`.

    It has `sizes` and `freedom` if its variances are estimated. Counts come with their likelihood.
    """

    name: str
    column: str
    measures: dict[str, float]
    aggregated: bool
    table: pd.DataFrame
    labels: pd.Index
    values: Array
    se: Array
    weights: Sparse
    covariance: Sparse
    seen: Array
    likelihood: Likelihood | None = None
    sizes: Array | None = None
    freedom: Array | None = None

    @property
    def counted(self) -> bool:
        return self.likelihood is not None


@dataclass
class SamplingCovariance(Written):
    """Covariance between the errors of two sources.

    `values` is a column of the first source's table, for rows with the same label in both, or a
    matrix with the first source's labels as rows and the second's as columns.
    """

    first: str
    second: str
    values: str | pd.DataFrame

    def block(self, first: Measurements, second: Measurements) -> Sparse:
        rows, columns = first.labels[first.seen], second.labels[second.seen]
        if not isinstance(self.values, str):
            what = f"the covariance of '{self.first}' with '{self.second}'"
            return csr(matrix_by_label(self.values, rows, columns, what, "the sources"))
        partner = columns.get_indexer(rows)
        table = first.table[first.seen]
        values = np.zeros(len(rows))
        values[partner >= 0] = numbers(table[partner >= 0], self.values)
        limit = first.se[first.seen] * second.se[second.seen][partner] * (1 + 1e-9)
        reason = "a covariance cannot exceed the product of the two standard errors."
        refuse_rows(table, self.values, np.abs(values) > limit, reason)
        return indicators(np.maximum(partner, 0), len(columns), values)


def in_label_order(table: pd.DataFrame, on: Sequence[str]) -> tuple[pd.DataFrame, pd.Index]:
    table = with_named_index(table)
    found = unique_labels(table, on)
    order = natural_order(found.tolist())
    return table.iloc[order], found[order]


def on_domains(
    table: pd.DataFrame,
    found: pd.Index,
    domains: pd.DataFrame,
    on: Sequence[str],
    weights: str | None = None,
    total: bool = False,
) -> Sparse:
    """Each row's weights on the domains."""
    groups, domain_labels = averaging(domains, on, weights, total)
    return groups[match(found, domain_labels, where(table, on), f"the domains in {origin(domains)}")]


def averaging(domains: pd.DataFrame, by: Sequence[str], weights: str | None, total: bool) -> tuple[Sparse, pd.Index]:
    """The matrix that takes domains to weighted means or totals within groups, and the groups' labels."""
    codes, found = levels(domains, by)
    sizes = positive_weights(domains, weights)
    sums = np.bincount(codes, sizes)
    if (sums == 0).any():
        raise InputError(f"{where(domains, weights or '')}: the weights of {listing(found[sums == 0])} are zero.")
    return csr(indicators(codes, len(found), sizes if total else sizes / sums[codes]).T), found
