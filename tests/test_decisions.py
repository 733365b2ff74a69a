"""Estimators against overshrinkage, benchmarks, ranks, penalties, explanations and audit plans."""

from itertools import product

import dense
import numpy as np
import pandas as pd
import pytest
from cases import AREAS, EPS_BIAS, POSTSTRATA, WARDS
from montecarlo import assert_mean
from scipy import linalg, optimize, stats

import composae as ca
from composae.estimators import audit, ensembles

rng = np.random.default_rng(0)
DRAWS = rng.normal(size=8) + rng.normal(size=(500, 8)) @ rng.normal(0, 0.3, (8, 8))
MEAN, WEIGHTS = DRAWS.mean(axis=0), rng.dirichlet(np.full(8, 4.0))
TAU = np.array([[0.2, -0.03], [-0.03, 0.09]])


def spread(values, w=WEIGHTS):
    return (values - (values @ w)[..., None]) ** 2 @ w


def optimum(*constraints):
    found = optimize.minimize(
        lambda t: ((DRAWS - t) ** 2 @ WEIGHTS).mean(),
        MEAN,
        method="SLSQP",
        tol=1e-14,
        constraints=[{"type": "eq", "fun": c} for c in constraints],
    )
    return found.x


def keeps_spread(t):
    return spread(t) - spread(DRAWS).mean()


def test_constrained_bayes_is_the_optimisers_solution():
    found = ca.Draws(DRAWS, weights=WEIGHTS * 7).constrained()
    np.testing.assert_allclose(found, optimum(keeps_spread, lambda t: (t - MEAN) @ WEIGHTS), atol=1e-6)


def test_constrained_bayes_meets_both_moments_within_each_year(welfare_fit):
    fit = welfare_fit.summarize(
        join=ca.example("welfare").query("year == 2024")[["state", "benefits"]], weights="benefits"
    )
    estimates = fit.estimates.query("target == 'error_rate'")
    for _, own in estimates.groupby("year"):
        draws, w = fit.draws().values[:, own.index], fit.model.domains["benefits"][own.index].to_numpy()
        t, w = own["constrained"].to_numpy(), w / w.sum()
        assert t @ w == pytest.approx((draws @ w).mean(), rel=1e-12)
        assert spread(t, w) == pytest.approx(spread(draws, w).mean(), rel=1e-10)


def test_constrained_bayes_says_when_it_has_no_solution():
    with pytest.warns(ca.DataNote, match="no solution"):
        assert np.isnan(ca.Draws(DRAWS - MEAN).constrained()).all()


@pytest.mark.parametrize("with_spread", [False, True])
@pytest.mark.parametrize("same_weights", [False, True])
def test_benchmarking_is_the_optimisers_solution(with_spread, same_weights):
    import xarray as xr

    halves, sizes = np.repeat(["n", "s"], 4), WEIGHTS if same_weights else np.arange(1.0, 9)
    totals = {
        half: sizes[halves == half] @ (MEAN[halves == half] + shift) for half, shift in (("n", 0.1), ("s", -0.05))
    }
    array = xr.DataArray(DRAWS[None], dims=["chain", "draw", "area"], coords={"half": ("area", halves)})
    found = ca.Draws(array, weights=WEIGHTS).benchmark(
        ca.Benchmark(totals, by="half", weights=sizes, total=True), spread=with_spread
    )
    linear = [lambda t, half=half: (sizes * t)[halves == half].sum() - totals[half] for half in totals]
    np.testing.assert_allclose(found["benchmarked"], optimum(*linear, *[keeps_spread] * with_spread), atol=1e-6)
    np.testing.assert_allclose(found["posterior_mse"], ((DRAWS - found["benchmarked"].to_numpy()) ** 2).mean(axis=0))


def test_benchmarks_that_cannot_be_met_say_why():
    fit = ca.fit("fay-herriot", AREAS, draws=100)
    regions = ca.Benchmark({"north": 18, "south": 18}, by="region", weights="population")
    met = fit.benchmark(regions, ca.Benchmark(18, weights="population"))
    assert np.average(met["benchmarked"], weights=AREAS["population"]) == pytest.approx(18)
    with pytest.raises(ca.InputError, match="inconsistent"):
        fit.benchmark(regions, ca.Benchmark(19, weights="population"))
    with pytest.raises(ca.InputError, match="alone spread the domains more"):
        fit.benchmark(ca.Benchmark({"north": 0, "south": 40}, by="region"), spread=True)
    with pytest.raises(ca.InputError, match="Near matches: 'North' and 'north'"):
        fit.benchmark(ca.Benchmark({"North": 0}, by="region"))


def test_cressie_has_the_priors_moments_in_any_order():
    gamma, sigma = (root @ root.T for root in np.random.default_rng(1).normal(size=(2, 5, 7)))
    centre, order = np.arange(5.0), [3, 0, 4, 1, 2]
    np.testing.assert_allclose(ensembles.cressie(centre, sigma, centre, gamma), centre)
    A = np.column_stack([ensembles.cressie(unit, sigma, 0 * centre, gamma) for unit in np.eye(5)])
    np.testing.assert_allclose(A @ (sigma + gamma) @ A.T, gamma, atol=1e-10)
    y, pick = centre**2, np.ix_(order, order)
    np.testing.assert_allclose(
        ensembles.cressie(y[order], sigma[pick], centre[order], gamma[pick]),
        ensembles.cressie(y, sigma, centre, gamma)[order],
    )


def test_cressie_on_a_fit_equals_the_formula():
    fit = ca.fit("ward-severity", WARDS, prior=ca.FixedTau(TAU), draws=10)
    y, A, V, S, F = dense.ward_matrices(WARDS, TAU)
    inverse = np.linalg.inv(A @ S @ A.T + V)
    beta = np.linalg.solve(F.T @ A.T @ inverse @ A @ F, F.T @ A.T @ inverse @ y)[0]
    noise = WARDS["reported_se"] ** 2 + WARDS["bias_se"] ** 2
    expected = beta + np.sqrt(0.2 / (0.2 + noise)) * (WARDS["reported"] - WARDS["bias"] - beta)
    np.testing.assert_allclose(fit.estimators("cressie")["cressie"], expected)


def test_cressie_needs_every_direct_estimate(welfare_fit):
    with pytest.raises(ca.InputError, match="none for 'S01, 2025'"):
        welfare_fit.estimators("cressie")
    with pytest.warns(ca.DataNote, match="Left out 'cressie'"):
        assert "triple_goal" in welfare_fit.estimators()


def test_composites_recover_the_known_weights():
    rng, count = np.random.default_rng(2), 200_000
    sizes, truth = rng.integers(2, 40, count), rng.beta(3, 7, count)
    observed, variance = rng.binomial(sizes, truth) / sizes, stats.beta(3, 7).var()
    W = variance / ((1 - 1 / sizes) * variance + 0.21 / sizes)
    # The moments' standard errors are below 0.5% of their values.
    np.testing.assert_allclose(ca.composite(observed, sizes=sizes), 0.3 + W * (observed - 0.3), atol=0.01)
    assert ca.composite(observed, sizes=sizes, root=True).var() == pytest.approx(variance, rel=0.025)
    y, v = np.array([1.0, 3.0, 8.0, np.nan]), np.array([1.0, 2.0, 3.0, np.nan])
    np.testing.assert_allclose(ca.composite(y, v), [4 - 3 * 11 / 12, 4 - 11 / 13, 4 + 4 * 11 / 14, 4])


def test_the_spread_table(ward_fit):
    table, draws = ward_fit.spread().set_index("estimator"), ward_fit.draws().values
    assert table.loc["constrained", "spread_ratio"] == pytest.approx(1)
    assert table.loc["mean", "spread_ratio"] < 1 < table.loc["direct", "spread_ratio"]
    for name, values in ward_fit.estimators().drop(columns="ward").items():
        assert table.loc[name, "expected_squared_error"] == pytest.approx(((draws - values.to_numpy()) ** 2).mean())


def test_direct_estimates_pool_repeated_measurements():
    table = AREAS.assign(again=AREAS["true_value"], again_se=1.5)
    sources = [ca.Source(table, "estimate", "value"), ca.Source(table, "again", "value")]
    model = ca.HierarchicalNormal(
        table, "value", [ca.Fixed(), ca.Effect("u", ca.Independent("area"))], sources, keys="area"
    )
    estimates, precision = ca.fit(model, draws=10).estimates, table["se"] ** -2 + 1.5**-2
    np.testing.assert_allclose(
        estimates["direct"], (table["estimate"] / table["se"] ** 2 + table["again"] / 2.25) / precision
    )
    np.testing.assert_allclose(estimates["direct_se"], precision**-0.5)


def test_empirical_bayes_maximises_the_restricted_likelihood():
    found = ca.fit("ward-severity", WARDS, draws=10).empirical_bayes()

    def at(p):
        return dense.posterior(*dense.ward_matrices(WARDS, np.outer(p[:2], p[:2]) * np.array([[1, p[2]], [p[2], 1]])))

    best = optimize.minimize(lambda p: -at(p)[2], [0.4, 0.3, 0], method="Nelder-Mead", tol=1e-10).x
    np.testing.assert_allclose(found.components["estimate"], best, rtol=1e-5)
    np.testing.assert_allclose(found.estimates["estimate"], at(best)[0][:50], rtol=1e-6)
    np.testing.assert_allclose(found.estimates["mse"], np.diag(at(best)[1])[:50], rtol=1e-4)
    assert not found.second_order


def test_empirical_bayes_flags_a_variance_of_zero():
    table = AREAS.assign(se=AREAS["se"] * 10)
    with pytest.warns(ca.DataNote, match="at zero.*shrunk completely"):
        found = ca.fit("fay-herriot", table, draws=10).empirical_bayes()
    assert found.components[["estimate", "at_zero"]].to_numpy().tolist() == [[0, True]]
    np.testing.assert_allclose(found.estimates["estimate"], np.average(table["estimate"], weights=table["se"] ** -2))


def test_ranks_pairs_and_penalties_on_a_known_set_of_draws():
    draws = ca.Draws(pd.DataFrame([[5, 6, 11], [7, 6, 9], [5, 8, 10], [9, 10, 7]], columns=list("abc")))
    ranks = draws.ranks(top=1, level=0.6)
    assert ranks.drop(columns="domain").to_numpy().tolist() == [
        [1.5, 1, 2, 0, 0.5],
        [2, 1, 3, 0.25, 0.25],
        [2.5, 1, 3, 0.75, 0.25],
    ]
    assert draws.pairs()[["domain", "against", "difference", "p_greater"]].iloc[0].tolist() == ["a", "b", -1, 0.25]
    assert draws.pairs("c")["p_greater"].tolist() == [0.25, 0.25]
    costs = draws.penalties([6, 8, 10], [0, 0.05, 0.1, 0.15], {"c": 100, "a": 40, "b": 80})
    assert costs.iloc[1, 1:5].tolist() == [0, 0.5, 0.25, 0.25]  # a tier starts at its threshold
    assert costs["expected_cost"].tolist() == pytest.approx([1.5, 7, 11.25])
    with pytest.raises(ca.InputError, match="give 4 rates"):
        draws.penalties([6, 8, 10], [0.05, 0.1, 0.15])
    with pytest.raises(ca.InputError, match="limited to those of 1,000"):
        ca.Draws(np.zeros((2, 1001))).pairs()


def test_ranks_are_within_each_year(welfare_fit):
    assert welfare_fit.ranks().groupby("year")["expected_rank"].mean().tolist() == pytest.approx([10.5] * 8)


def test_the_explanation_matches_finite_differences():
    table = ca.example("welfare").query("state < 'S09'")
    fit = ca.fit("welfare", table, options={"rho": 0.7}, prior=ca.FixedTau(TAU))
    parts = fit.explain()
    np.testing.assert_allclose(parts.filter(like="from_").sum(axis=1), fit.estimates["mean"][: len(parts)])

    def mean(changed):
        return (
            ca.fit("welfare", changed, options={"rho": 0.7}, prior=ca.FixedTau(TAU), draws=10)
            .empirical_bayes()
            .estimates["estimate"][9]
        )

    for source in ("reported", "bias"):
        moved = table.assign(**{source: table[source] + 0.5 * (np.arange(len(table)) == 9)})
        assert parts[f"weight_{source}"][9] == pytest.approx((mean(moved) - mean(table)) / 0.5, rel=1e-8)
    own = np.arange(len(table)) == 9
    others = mean(table.assign(reported=table["reported"].mask(own, 0), bias=table["bias"].mask(own, 0)))
    assert_mean(fit.values["error_rate"][:, :, 9:10] - parts["from_reported"][9] - parts["from_bias"][9], others)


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
