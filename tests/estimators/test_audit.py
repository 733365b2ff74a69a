from itertools import product

import dense
import numpy as np
import pytest
from cases import EPS_BIAS, POSTSTRATA, TAU, WARDS
from montecarlo import assert_mean
from scipy import linalg

import composae as ca
from composae.estimators import audit


def audited(table, cases):
    total = table["audited"] + cases
    with np.errstate(divide="ignore"):
        return table.assign(bias_se=np.sqrt(table["per_case"] / total).clip(upper=1e4))


def total_variance(table, exposure):
    covariance = dense.posterior(*dense.ward_matrices(table.fillna(0), TAU))[1]
    return np.diag(covariance)[: len(table)] @ exposure


@pytest.mark.parametrize("unaudited", [False, True])
def test_the_audit_plan_matches_exhaustive_search(unaudited):
    table = WARDS[:5].assign(
        audited=[3, 20, 0 if unaudited else 8, 2, 11], per_case=1.0 if unaudited else [1, 0.5, 2, 1, 3.0]
    )
    table = audited(table, 0).assign(bias=lambda t: t["bias"].mask(t["audited"] == 0))
    plan = ca.fit("ward-severity", table, prior=ca.FixedTau(TAU), draws=10).plan_audit(
        12, "audited", exposure="patients"
    )
    choices = [np.array([*c, 12 - sum(c)]) for c in product(range(13), repeat=4) if sum(c) <= 12]
    best = min(total_variance(audited(table, c), table["patients"]) for c in choices)
    reached = total_variance(audited(table, plan.cases["added"].to_numpy()), table["patients"])
    assert plan.cases["added"].sum() == 12 and reached <= best * 1.001
    for row in plan.gain.itertuples():
        cases = 0 if row.allocation == "none" else plan.cases[row.allocation.replace("optimal", "added")].to_numpy()
        assert row.total_variance == pytest.approx(total_variance(audited(table, cases), table["patients"]), rel=1e-5)


def test_the_audits_predicted_gain_appears_in_simulation():
    table = WARDS[:20].assign(per_case=lambda t: t["bias_se"] ** 2 * t["audited"])
    plan = ca.fit("ward-severity", table, prior=ca.FixedTau(TAU), draws=10).plan_audit(150, "audited")
    rng, predicted = np.random.default_rng(3), plan.gain.set_index("allocation")["total_variance"]
    assert predicted["optimal"] < predicted["equal"] < predicted["proportional"] < predicted["none"]
    for name, cases in (("none", 0), ("optimal", plan.cases["added"])):
        _, A, V, S, F = matrices = dense.ward_matrices(audited(table, cases), TAU)
        truth = linalg.cholesky(S, lower=True) @ rng.normal(size=(40, 8000)) + F @ [[3], [0.2]]
        errors = dense.posterior(*matrices)[3] @ (A @ truth + np.sqrt(V) @ rng.normal(size=(40, 8000))) - truth
        assert_mean((errors[:20] ** 2).sum(axis=0).reshape(4, -1, 1), predicted[name])


def test_the_large_table_audit_search_is_close_to_the_exact_one(ward_fit, monkeypatch):
    exact = ward_fit.plan_audit(300, "audited").gain["total_variance"]
    monkeypatch.setattr(audit, "MOST_JOINT", 0)
    assert exact[3] <= ward_fit.plan_audit(300, "audited").gain["total_variance"][3] < exact[3] * 1.01


def test_an_audit_of_aggregates():
    fit = ca.fit("census-poststrata", POSTSTRATA, EPS_BIAS, draws=50, join=EPS_BIAS[["eps"]].assign(cases=100))
    plan = fit.plan_audit(600, "cases", exposure="population")
    assert plan.cases["bias"].tolist() == sorted(EPS_BIAS["eps"]) and plan.cases["added"].sum() == 600
    assert plan.gain["reduction"][3] > plan.gain["reduction"][1] > 0
