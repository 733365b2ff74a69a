"""Where to audit next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..estimators.audit import AuditProblem, apportion
from ..estimators.direct import own_rows
from ..models.common.arrays import Array, csr, identity
from ..models.common.errors import InputError, choose, listing
from ..models.factory.model import Model
from ..models.factory.system import System
from .other_estimators import linear_target
from .own_data import predicted
from .posterior import Posterior, domains_of

_UNAUDITED = 1e-7  # of a case: a domain with no audit enters as one with next to no information


@dataclass
class AuditPlan:
    """`cases` has each audit's present and added cases. `gain` compares the plan with simpler ones."""

    cases: pd.DataFrame
    gain: pd.DataFrame


def _audited_rows(model: Model, source: str) -> tuple[Array, Array]:
    """For each possible audit, its row of y (or -1), and a domain that carries its sample size."""
    if not model.sources[source].aggregated:
        return own_rows(model)[:, list(model.sources).index(source)], np.arange(len(model.domains))
    rows = np.flatnonzero(model.observations["source"] == source)
    parts = [p for g in model.system.groups for p in g.observed if p.shape[1] == len(model.domains)]
    if not (model.components and parts):
        raise InputError("An audit plan needs a model built from tables, with a random effect.")
    members = csr(sum(abs(part[rows]) for part in parts))
    return rows, members.indices[members.indptr[:-1]]


def _with_new_audits(model: Model, source: str, domains: Array, variance: float) -> System:
    measures, count = model.sources[source].measures, len(model.domains)
    row = csr([[measures.get(component, 0.0) for component in model.components]])
    cells = sparse.kron(row, identity(count)[domains])
    combinations = sparse.hstack([cells, csr((len(domains), len(model.system.output_offset) - cells.shape[1]))])
    return model.system.observing(csr(combinations), np.full(len(domains), variance / _UNAUDITED))


def plan_audit(
    fit: Posterior, budget: int, sizes: Any, source: str | None, exposure: Any, name: str | None
) -> AuditPlan:
    model, target = fit.model, linear_target(fit, name, "An audit plan")
    source, draws = source or list(model.sources)[-1], fit.draws(target.name)
    choose(source, model.sources, "source")
    if budget < 1 or budget != int(budget):
        raise InputError(f"The budget is a positive whole number of cases, not {budget}.")
    rows, domains = _audited_rows(model, source)
    aggregated = model.sources[source].aggregated
    labels = model.observations["label"].to_numpy()[rows] if aggregated else target.labels.to_numpy()
    given = pd.Series(draws.domains.each(sizes)).iloc[domains]
    present = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    # A forecast row may inherit its unit's size, but it has no audit to add to.
    inherited = (present > 0) & (rows < 0) & predicted(model, target)[domains]
    open_ = given.notna().to_numpy() & ~inherited
    if (wrong := open_ & ~np.where(rows >= 0, present > 0, present == 0)).any() or not (open_ & (rows >= 0)).any():
        raise InputError(
            f"Present sample sizes must be positive where '{source}' has a value and 0 where it has none, or blank "
            f"where no audit is possible. They are not for {listing(labels[wrong]) or 'any audited domain'}."
        )
    rows, domains, labels, present = rows[open_], domains[open_], labels[open_], present[open_]
    old, sampling = rows >= 0, model.system.covariance.diagonal()
    if not sampling[rows[old]].all() or model.system.covariance[rows[old]].count_nonzero() > old.sum():
        raise InputError(
            f"'{source}' is exact, or its errors are correlated with others, so added cases cannot be planned for it."
        )

    per_case = np.where(old, sampling[rows] * present, np.mean((sampling[rows] * present)[old]))
    system = model.system if old.all() else _with_new_audits(model, source, domains[~old], per_case[~old][0])
    rows = np.where(old, rows, len(model.system.y) + np.cumsum(~old) - 1)
    weights = np.ones(target.size) if exposure is None else draws.domains.numbers(exposure)
    if (weights < 0).any() or not weights.any():
        raise InputError("The exposure cannot be negative, or zero everywhere.")
    to_original = 1 / model.transform.slope(draws.quantiles(fit.reporting.level)[2]) ** 2
    importance = np.zeros(len(system.output_offset))
    importance[target.outputs] = weights * to_original
    members = csr(
        sum(abs(p[rows]) for g in system.groups for p in g.observed if p.shape[1] == target.size)
        + csr((len(rows), target.size))
    ).tocoo()
    problem = AuditProblem(
        system, fit.variance_draws.central(), importance, rows, 1 / per_case, (target.start + members.col, members.row)
    )

    plans = {
        "none": np.zeros(len(rows), dtype=int),
        "equal": apportion(np.ones(len(rows)), int(budget)),
        "proportional": apportion(present, int(budget)),
        "optimal": problem.allocate(int(budget)),
    }
    variances = {plan: problem.variances(cases)[target.outputs] * to_original for plan, cases in plans.items()}
    totals = {plan: float(weights @ variance) for plan, variance in variances.items()}
    best = min(["optimal", "equal", "proportional"], key=totals.__getitem__)  # a large table's search is approximate
    plans["optimal"], variances["optimal"], totals["optimal"] = plans[best], variances[best], totals[best]
    columns = {
        "present": present,
        "added": plans["optimal"],
        "equal": plans["equal"],
        "proportional": plans["proportional"],
    }
    if aggregated:
        table = pd.DataFrame({source: labels, **columns})
    else:
        table = domains_of(fit.model, target).frame({}).iloc[domains].reset_index(drop=True).assign(**columns)
        table = table.assign(
            sd_now=np.sqrt(variances["none"][domains]), sd_after=np.sqrt(variances["optimal"][domains])
        )
    gain = pd.DataFrame({"allocation": list(totals), "total_variance": list(totals.values())})
    return AuditPlan(table, gain.assign(reduction=1 - gain["total_variance"] / totals["none"]))
