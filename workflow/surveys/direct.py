"""`direct`: design-based estimates for each domain, as a table that `fit` takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.design_based import Errors, Means
from ..models.common.arrays import Array, csr, indicators
from ..models.common.columns import missing_column
from ..models.common.errors import InputError, listing, names, note
from ..models.common.keys import levels
from ..models.common.records import is_blank, note_blanks, outcomes, survey_weights
from ..tables.reader import announce, load_table
from ..tables.roles import assign_roles, find_column
from ..tables.rows import conditions, select_rows, texts
from .design import chances, stages
from .replicates import replicate_scales, replicate_weights

COVARIANCE = "reported_bias_cov"
_MOST_COVARIED = 5000  # domains, as for any supplied matrix
_ROUNDING = 1e-9  # of the values: a smaller standard error is zero
_NOTABLE = 0.2  # a correlation between report and audit


class _Survey:
    def __init__(
        self,
        table: pd.DataFrame,
        weights: str | None,
        strata: str | None,
        clusters: list[str],
        fpc: list[str],
        single: str,
    ) -> None:
        self.table, self.has_design = table, bool(strata or clusters or fpc)
        self.weight_column = weights and _column(table, weights)
        clusters, fpc = ([_column(table, name) for name in own] for own in (clusters, fpc))
        self.design = stages(table, strata and _column(table, strata), clusters, fpc, single)
        self.chances = chances(self.design)
        if self.weight_column:
            self.weights = survey_weights(table, self.weight_column)
        else:
            self.weights = 1 / self.chances if self.chances.all() else np.ones(len(table))
        self.replicates: tuple[Array, Array] | None = None

    def use_replicates(self, pattern: str | Sequence[str], scale: float | None, taken: list[str | None]) -> None:
        if self.has_design:
            raise InputError(
                "Replicate weights stand for the whole design. Give them, or else strata, clusters and fpc."
            )
        columns = replicate_weights(self.table, pattern, [self.weight_column, *taken])
        self.replicates = columns, replicate_scales(columns, self.weights, scale)

    def estimate(self, values: Array, domains: Array, count: int) -> tuple[pd.DataFrame, Errors]:
        means = Means(values, self.weights, domains, count)
        if self.replicates is None:
            errors = Errors.linearised(means.scores(), self.design)
        else:
            errors = Errors(csr(means.replicate_errors(*self.replicates)))
        first = self.design[0]
        reached = indicators(first.unit, len(first.stratum), (means.weights > 0).astype(float)).T @ means.members
        clusters, sizes = (reached > 0).sum(axis=0), means.sizes.astype(int)
        se, slack = np.sqrt(np.maximum(errors.with_each(errors), 0)), _ROUNDING * np.abs(means.values).max()
        whole = (means.members.T @ (self.chances < 1) == 0) & (clusters > 1)
        remarks = np.select(
            [sizes == 0, sizes == 1, clusters == 1, whole, se <= slack],
            ["no records", "one unit", "one cluster", "every unit taken", "no variation"],
            "",
        )
        se = np.where(np.isin(remarks, ("", "every unit taken")), se, np.nan)
        freedom = clusters - 1 if self.replicates is None else np.minimum(clusters, len(self.replicates[1])) - 1
        with np.errstate(invalid="ignore", divide="ignore"):
            effects = se**2 / means.simple_variances()
        columns = {"estimate": means.estimates, "se": se, "n": sizes, "df": np.where(np.isnan(se), 0, freedom)}
        return pd.DataFrame(columns | {"deff": effects, "remark": remarks.astype(object)}), errors


def direct(
    records: Any,
    *,
    area: str,
    value: str,
    year: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    cluster: str | Sequence[str] = (),
    fpc: str | Sequence[str] = (),
    replicates: str | Sequence[str] | None = None,
    replicate_scale: float | None = None,
    single_cluster: str = "refuse",
    audited: str | None = None,
    covariance: bool = False,
    drop_rows: str | Sequence[str] = (),
    missing: Any = (),
    where: str | Sequence[str] | Mapping[str, Any] = (),
) -> Any:
    """Each area's weighted mean from a survey's records, with its design-based standard error.

    The table has `area, estimate, se, n`, as `fay-herriot` takes them, then `df`, the design effect `deff`, and a
    `remark`. An area with one unit, one cluster or no variation has a blank standard error.

    Args:
        records: A path or a frame, with a row for each unit.
        value: The column to average. Yes and no count as 1 and 0.
        year: A column of periods. The table then has the columns of `welfare`.
        cluster: The clusters at each stage, outermost first.
        fpc: For each stage, the number of units that there were to take, or the share that was taken.
        replicates: The columns of replicate weights, or a pattern such as "rep*".
        replicate_scale: What their squared deviations are multiplied by; by default told from the weights.
        single_cluster: For a stratum with one cluster: "refuse", "centre" or "certain".
        audited: The value that an audit found, blank for other cases. The table is then that of `ward-severity`.
        covariance: Return the table and the estimates' labelled covariance matrix.
        drop_rows: Labels of rows to leave out. This, `missing` and `where` are as for `read_table`.
    """
    whole = load_table(records)
    (table,) = select_rows([whole], conditions(where), names(drop_rows), missing)
    announce(table, totals=False)
    if len(table) < len(whole) and (strata or cluster or fpc):
        note(
            "The rows that are left out leave the design too, which for a subpopulation misstates the variance. For "
            "that, add its column to the area, as in --area county,sex."
        )
    keys = {"state": area, "year": year} if year else {"ward" if audited else "area": area}
    (table,) = assign_roles([table], {f"{name} key": _key(table, column) for name, column in keys.items()})
    survey = _Survey(table, weights, strata, names(cluster), names(fpc), single_cluster)
    if replicates is not None:
        survey.use_replicates(replicates, replicate_scale, [value, audited])
    elif replicate_scale is not None:
        raise InputError("--replicate-scale needs --replicates.")
    values = outcomes(table, _column(table, value))
    domains, found, result = _domains(table, list(keys), {_column(table, value): np.isnan(values)})

    estimates, errors = survey.estimate(values, domains, len(found))
    _note_remarks(found, estimates, value)
    result = result.join(_named(estimates, "reported") if year or audited else estimates)
    if audited:
        audit, audit_errors = survey.estimate(values - outcomes(table, _column(table, audited)), domains, len(found))
        _note_remarks(found, audit, audited)
        result = _with_audit(result, audit, errors.with_each(audit_errors))
    if year and result["year"].str.fullmatch("[1-9][0-9]{0,8}").all():
        result["year"] = result["year"].astype("int64")
    return (result, _covariance(errors, found, estimates["se"].to_numpy())) if covariance else result


def _domains(table: pd.DataFrame, keys: list[str], blanks: dict[str, Array]) -> tuple[Array, pd.Index, pd.DataFrame]:
    """Each record's domain, or -1 if it has no label; the domains' labels; and their key columns."""
    unlabelled = {f"{key} key": is_blank(table, f"{key} key") for key in keys}
    note_blanks(table, unlabelled | blanks, "records")
    labelled, domains = ~np.any(list(unlabelled.values()), axis=0), np.full(len(table), -1)
    domains[labelled], found = levels(table[labelled], list(unlabelled))
    first = np.flatnonzero(labelled)[np.unique(domains[labelled], return_index=True)[1]]
    return domains, found, pd.DataFrame({key: texts(table, f"{key} key").to_numpy(object)[first] for key in keys})


def _column(table: pd.DataFrame, name: str) -> str:
    if (found := find_column(table, name)) is None:
        raise InputError(str(missing_column(table, name)).partition(" Name the one")[0])
    return found


def _key(table: pd.DataFrame, name: str) -> list[str]:
    return [_column(table, part.strip()) for part in ([name] if find_column(table, name) else name.split(","))]


def _named(estimates: pd.DataFrame, source: str) -> pd.DataFrame:
    return estimates.add_prefix(f"{source}_").rename(columns={f"{source}_estimate": source})


def _note_remarks(found: pd.Index, estimates: pd.DataFrame, column: str) -> None:
    for remark in ("one unit", "one cluster", "no variation"):
        if (rows := (estimates["remark"] == remark).to_numpy()).any():
            note(
                f"For '{column}', {rows.sum():,} area(s) have {remark}, and so no standard error: "
                f"{listing(found[rows], 4)}. "
                "Fit with --set variances=estimated."
            )


def _with_audit(result: pd.DataFrame, audit: pd.DataFrame, covariances: Array) -> pd.DataFrame:
    """The audited cases are in the reported mean too, so the two errors covary."""
    if not audit["n"].any():
        raise InputError("No record has both a reported and an audited value.")
    largest = (result["reported_se"] * audit["se"]).fillna(0)
    covariances = np.clip(covariances, -largest, largest)
    if abs(typical := (covariances / largest[largest > 0]).mean()) > _NOTABLE:
        note(
            f"The errors of the report and the audit have a correlation of {typical:.2f}. The models allow for that "
            f"through the column {COVARIANCE}, except with variances=estimated."
        )
    return result.join(_named(audit, "bias")).assign(**{COVARIANCE: covariances})


def _covariance(errors: Errors, found: pd.Index, se: Array) -> pd.DataFrame:
    if len(found) > _MOST_COVARIED:
        raise InputError(f"A full covariance is limited to {_MOST_COVARIED:,} areas, and there are {len(found):,}.")
    return pd.DataFrame(np.where(np.isnan(np.outer(se, se)), np.nan, errors.covariance()), found, found)
