import dense
import numpy as np
import pytest
from cases import AREAS, TAU, WARDS
from montecarlo import assert_mean, limit

import composae as ca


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


def test_the_explanation_matches_finite_differences():
    table = ca.example("welfare").query("state < 'S09'")
    fit = ca.fit("welfare", table, options={"rho": 0.7}, prior=ca.FixedTau(TAU))
    parts = fit.explain()
    year = 0.7 ** np.abs(np.subtract.outer(*[table["year"].to_numpy()] * 2))
    y, A, V, _, F = dense.ward_matrices(table, TAU)
    state, count = dense.same(table["state"]), len(table)
    shares = dense.posterior(y, A, V, np.kron(TAU, state + year + state * year), F)[3][:count] * y
    own = np.array([np.diag(shares), np.diag(shares, count)])
    np.testing.assert_allclose(parts[["from_reported", "from_bias"]].T, own)
    error = fit.estimates["sd"][:count] / np.sqrt(4000)
    assert (np.abs(parts["from_other_domains"] - (shares.sum(axis=1) - own.sum(axis=0))) < limit(count) * error).all()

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
