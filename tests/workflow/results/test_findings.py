"""Each finding fires on a case that is known to be wrong, and not on its sound twin."""

import numpy as np
import pandas as pd
import pytest
from cases import AREAS, RATES, WARDS, on_areas
from montecarlo import limit

import composae as ca


def titles(fit):
    return fit.findings["title"].tolist()


def finding(fit, title):
    (row,) = fit.findings.query("title == @title").itertuples()
    return f"{row.text} {row.advice}"


def areas(estimate, se):
    return pd.DataFrame({"area": range(len(estimate)), "estimate": estimate, "se": se})


@pytest.mark.parametrize("transform", [None, "log"])
def test_blank_rows_do_not_move_the_constrained_estimates(transform):
    table = areas(np.random.default_rng(2).uniform(5, 15, 60), 0.2)
    blank = table.assign(estimate=table["estimate"].mask(table.index >= 15))
    found, alone = (
        ca.fit("fay-herriot", own, options={"transform": transform}).estimates for own in (blank, table[:15])
    )
    # Each side's mean has a Monte Carlo error of 0.2 / sqrt(4000).
    np.testing.assert_allclose(
        found["constrained"][:15], alone["constrained"], atol=limit(15) * 0.2 * np.sqrt(2 / 4000)
    )
    assert found["constrained"][15:].equals(found["mean"].where(found["sd"].notna(), found["median"])[15:])


def test_an_outcome_is_predicted_where_only_another_is_measured():
    table = AREAS[:30].assign(other=AREAS["income"].mask(AREAS.index >= 10), other_se=0.1)
    sources = [ca.Source(table, "estimate", "value"), ca.Source(table, "other", "second")]
    effects = [ca.Fixed(), ca.Effect("area", ca.Independent("area"))]
    found = ca.fit(ca.HierarchicalNormal(table, ["value", "second"], effects, sources, keys="area")).estimates
    assert found["predicted"].tolist() == [False] * 40 + [True] * 20
    assert found.eval("lower < constrained < upper").all()


def test_a_model_of_matrices_knows_its_blank_rows():
    A, y = np.hstack([np.ones((12, 1)), np.eye(12)]), AREAS["estimate"][:12].mask(np.arange(12) >= 9)
    groups = [ca.MatrixGroup("mean", flat=1), ca.MatrixGroup("area", np.eye(12))]
    found = ca.fit(ca.HierarchicalNormal.from_matrices(y, A, np.full(12, 0.01), groups, A), draws=50).estimates
    assert found["predicted"].tolist() == y.isna().tolist()


def test_a_precise_domain_among_noisy_ones_is_stretched_out_of_its_interval():
    rng, se = np.random.default_rng(3), np.repeat([0.05, 6.0], [10, 40])
    estimate = rng.normal(50, 2, 50) + rng.normal(0, se)
    fit = ca.fit("fay-herriot", areas(estimate, se))
    outside = fit.estimates.eval("constrained < lower or constrained > upper").sum()
    assert f"{outside} constrained estimate(s) of value leave their own 90% intervals" in finding(
        fit, "Constrained estimates stray"
    )
    assert "triple-goal" in finding(fit, "Constrained estimates stray")
    assert "Constrained estimates stray" not in titles(ca.fit("fay-herriot", areas(estimate, 1.0)))


@pytest.mark.parametrize("transform", [None, "log", "logit"])
def test_a_benchmark_that_leaves_the_range_says_so(transform, recwarn):
    fit = ca.fit("fay-herriot", areas([0.02, 0.2, 0.3, 0.45, 0.5, 0.6], 0.004), options={"transform": transform})
    fit.benchmark(ca.Benchmark(0.34))
    assert not recwarn.list
    with pytest.warns(ca.DataNote, match="of '0' leave the data's range"):
        assert fit.benchmark(ca.Benchmark(0.3))["benchmarked"][0] < 0


def test_a_forecast_with_no_mean_leads_with_its_median():
    table = RATES.query("year > 2021").drop(columns=["bias", "bias_se"])
    nation = ca.Aggregate("nation", by="year")
    fit = ca.fit("welfare", table, options={"transform": "log", "rho": 0.7, "forecast": 2025}, targets=[nation])
    future, past = fit.estimates.query("year == 2025"), fit.estimates.query("year < 2025")
    assert future["unstable"].all() and future[["mean", "sd"]].isna().all(axis=None)
    np.testing.assert_allclose(future["constrained"], future["median"])
    assert not past["unstable"].any() and past["mean"].notna().all()
    assert "nation (2025)" in finding(fit, "Unstable means or standard deviations")


@pytest.mark.parametrize("audits", [1, 2])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_too_few_audits_give_no_standard_deviation(audits, seed):
    """The posterior of the bias sd falls as s^-(audits + 1), so the other wards' values have no variance."""
    fit = ca.fit("ward-severity", WARDS.assign(bias=WARDS["bias"].mask(WARDS.index >= audits)), seed=seed)
    severity = fit.estimates.query("target == 'severity'")
    assert "Unstable means or standard deviations" in titles(fit) and "no finite variance" in fit.notes[0]
    assert severity["sd"][:audits].notna().all() and severity["sd"][audits:].isna().all()


@pytest.mark.parametrize("transform", ["log", "logit"])
def test_a_transform_that_biases_the_total_is_named(transform):
    rng = np.random.default_rng(4)
    truth = 0.1 * rng.lognormal(0, 0.25, 500)
    noisy, precise = (areas(np.abs(truth + rng.normal(0, se, 500)), se) for se in (0.02, 0.002))
    fit = ca.fit("fay-herriot", noisy, options={"transform": transform})
    assert fit.estimates["mean"].mean() > truth.mean() + 3 * 0.02 / np.sqrt(500)
    text = finding(fit, "Totals are biased")
    assert (
        f"give {noisy['estimate'].mean():.4g} with a standard error of 0.00089" in text and f"link={transform}" in text
    )
    assert "Totals are biased" not in titles(ca.fit("fay-herriot", precise, options={"transform": transform}))


def test_a_variance_near_zero_recommends_the_prior_that_avoids_it():
    rng, severity = np.random.default_rng(5), WARDS["true_severity"]
    table = WARDS.assign(reported=severity + rng.normal(0, WARDS["reported_se"]), bias=rng.normal(0, WARDS["bias_se"]))
    fit, avoiding = (ca.fit("ward-severity", table, prior=prior) for prior in (None, "boundary-avoiding"))
    assert "sd_bias of 'ward'" in (text := finding(fit, "A variance may be zero")) and "boundary-avoiding" in text
    assert (avoiding.estimates["sd"] / fit.estimates["sd"]).median() > 1.08
    assert "A variance may be zero" not in titles(avoiding) + titles(
        ca.fit("ward-severity", WARDS.assign(bias_se=0.05))
    )


def test_jitter_that_acts_as_an_effect_is_named():
    table = areas(np.sin(np.arange(60) / 15) + np.random.default_rng(6).normal(0, 0.4, 60), 0.1).assign(x=range(60))
    smooth = ca.Effect("u", ca.Smooth("x", ca.Unknown("range", 0.5, 3)))
    fit = ca.fit(on_areas(ca.Fixed(), smooth, table=table), draws=200)
    assert "Independent" in finding(fit, "A kernel cannot fit the data")
    mended = on_areas(ca.Fixed(), smooth, ca.Effect("area", ca.Independent("area")), table=table)
    assert "A kernel cannot fit the data" not in titles(ca.fit(mended, draws=200))
