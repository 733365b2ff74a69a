"""Estimators against overshrinkage, benchmarks, ranks and penalties."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import AREAS
from scipy import optimize, stats

import composae as ca
from composae.estimators.from_draws import ensembles

rng = np.random.default_rng(0)
DRAWS = rng.normal(size=8) + rng.normal(size=(500, 8)) @ rng.normal(0, 0.3, (8, 8))
MEAN, WEIGHTS = DRAWS.mean(axis=0), rng.dirichlet(np.full(8, 4.0))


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
    assert estimates.query("predicted").eval("constrained == mean").all()
    for _, own in estimates.query("not predicted").groupby("year"):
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


BLANK = np.arange(8) >= 6


def test_predicted_domains_stay_out_of_every_ensemble():
    wild = np.where(BLANK, 20 * DRAWS, DRAWS)
    whole, measured = ca.Draws(wild, weights=WEIGHTS, predicted=BLANK), ca.Draws(DRAWS[:, :6], weights=WEIGHTS[:6])
    for name in ("constrained", "triple_goal"):
        expected = np.append(getattr(measured, name)(), wild[:, 6:].mean(axis=0))
        np.testing.assert_allclose(getattr(whole, name)(), expected)
    pd.testing.assert_frame_equal(whole.spread(first=wild[0]), measured.spread(first=wild[0, :6]))


def test_a_benchmark_keeps_the_spread_of_the_measured_domains_alone():
    sizes, w = np.arange(1.0, 9), WEIGHTS[:6] / WEIGHTS[:6].sum()
    known = ca.Benchmark(sizes @ MEAN + 3, weights=sizes, total=True)
    found = ca.Draws(DRAWS, weights=WEIGHTS, predicted=BLANK).benchmark(known, spread=True)["benchmarked"]
    expected = optimum(lambda t: sizes @ t - known.values, lambda t: spread(t[:6], w) - spread(DRAWS[:, :6], w).mean())
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_spread_table_scores_every_estimator_on_the_same_rows():
    partial = np.where(BLANK, np.nan, DRAWS[0])
    found, w = ca.Draws(DRAWS).spread(partial=partial, whole=DRAWS[1]), np.full(6, 1 / 6)
    sets = np.array([MEAN, DRAWS[0], DRAWS[1]])[:, :6]
    assert found["domains"].tolist() == [6, 6, 6]
    np.testing.assert_allclose(found["spread"], sets.std(axis=1))
    np.testing.assert_allclose(found["spread_ratio"], sets.std(axis=1) / np.sqrt(spread(DRAWS[:, :6], w).mean()))
    np.testing.assert_allclose(found["expected_squared_error"], ((DRAWS[:, None, :6] - sets) ** 2).mean(axis=(0, 2)))


@pytest.mark.parametrize("top", [1, 2, 4])
def test_tied_domains_share_their_places(top):
    """Breaking the ties in every possible order gives the same chances."""
    values = np.random.default_rng(1).integers(3, size=(40, 5))
    ranks = np.array(
        [stats.rankdata(values + np.array(order) / 10, axis=1) for order in itertools.permutations(range(5))]
    )
    found = ca.Draws(values).ranks(top)
    np.testing.assert_allclose(found[f"p_top_{top}"], (ranks > 5 - top).mean(axis=(0, 1)))
    np.testing.assert_allclose(found[f"p_bottom_{top}"], (ranks <= top).mean(axis=(0, 1)))
    np.testing.assert_allclose(found["expected_rank"], ranks.mean(axis=(0, 1)))
