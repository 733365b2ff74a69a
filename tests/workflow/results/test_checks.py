import dense
import numpy as np
import pandas as pd
import pytest
from cases import AREAS, PAIRS, WARDS
from scipy import stats

import composae as ca
from composae.models.examples import simulate


def test_leave_one_out_agrees_with_refits():
    """A refit without the observation predicts it by a mixture of normals over the draws."""
    table = WARDS[:15]
    found = ca.fit("ward-severity", table, draws=2000).checks.residuals.set_index(["source", "label"])
    for row in (0, 4, 9):
        refit = ca.fit("ward-severity", table.assign(bias=table["bias"].mask(table.index == row)), draws=10_000)
        draws, ours = refit.values["bias"][:, :, row].ravel(), found.loc["bias", table["ward"][row]]
        law = stats.norm(draws, table["bias_se"][row])
        for value, samples in (
            (np.exp(ours["log_density"]), law.pdf(table["bias"][row])),
            (ours["pit"], law.cdf(table["bias"][row])),
            (ours["expected"], draws),
        ):
            # The importance sample has 2,000 draws and less spread than these, so this error covers both.
            assert value == pytest.approx(samples.mean(), abs=4 * samples.std() * np.sqrt(1 / 2000 + 1 / 20_000))


SHARES = AREAS[:10].assign(estimate=AREAS["estimate"] / 100, se=AREAS["se"] / 40)


def held_out_density(value, transform, correlation):
    """Of the first area, if it had this value."""
    table, se = SHARES.assign(estimate=np.append(value, SHARES["estimate"][1:])), SHARES["se"].to_numpy()
    errors = np.outer(se, se) * correlation ** np.abs(np.subtract.outer(range(10), range(10)))
    options = {
        "transform": transform,
        "covariance": pd.DataFrame(errors, table["area"].tolist(), table["area"].tolist()),
    }
    fit = ca.fit("fay-herriot", table, options=options, prior=ca.FixedTau(0.02), draws=10, chains=1)
    return np.exp(fit.checks.residuals["log_density"][0])


@pytest.mark.parametrize(
    ("transform", "correlation"), [("log", 0), ("logit", 0), ("arcsine", 0), ("log", 0.6), ("arcsine", -0.5)]
)
def test_the_held_out_density_integrates_to_one(transform, correlation):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    densities = [held_out_density((node + 1) / 2, transform, correlation) for node in nodes]
    assert densities @ weights / 2 == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("value", [0.002, 0.15, 0.95])
def test_the_held_out_density_is_the_true_value_plus_its_error(value):
    y, se, one = SHARES["estimate"].to_numpy(), SHARES["se"].to_numpy(), np.eye(10)
    mean, covariance, *_ = dense.posterior(
        np.log(y[1:]), one[1:], np.diag((se / y)[1:] ** 2), 0.02 * one, np.ones((10, 1))
    )
    grid = np.linspace(-6, 1, 20_000)
    error = stats.norm(np.exp(grid), se[0])
    integrand = stats.norm.pdf(grid, mean[0], np.sqrt(covariance[0, 0])) * error.pdf(value) / error.sf(0)
    assert held_out_density(value, "log", 0) == pytest.approx(np.trapezoid(integrand, grid), rel=1e-3, abs=0)


@pytest.mark.parametrize("scale", ["original", "log"])
def test_the_ranking_finds_the_scale_that_made_the_data(scale):
    """In each case the errors are normal on the original scale, and the same size for every value."""
    gaps = []
    for rng in np.random.default_rng(0).spawn(5):
        truth, se = (rng.normal(8, 1, 150), 1.6) if scale == "original" else (rng.lognormal(2, 0.7, 150), 0.2)
        table = pd.DataFrame({"area": range(150), "estimate": truth + rng.normal(0, se, 150), "se": se})
        fits = {
            name: ca.fit("fay-herriot", table, options={"transform": kind}, draws=200)
            for name, kind in (("original", None), ("log", "log"))
        }
        ranked = ca.rank_models(fits).set_index("fit")["elpd"]
        gaps.append(2 * ranked[scale] - ranked.sum())
    assert min(gaps) > 0


def test_leave_one_out_from_too_few_draws_is_marked_unreliable():
    assert np.isinf(ca.fit("fay-herriot", AREAS[:5], draws=10, chains=1).checks.residuals["pareto_k"]).any()


def spatial_table(seed, count=200):
    table, pairs = simulate.areas(count)
    rng, U = np.random.default_rng(seed), dense.sar(dense.adjacency(table["area"], pairs.to_numpy()), 0.9)
    return table.assign(
        estimate=20 + np.linalg.cholesky(U) @ rng.normal(size=count) + 0.5 * rng.normal(size=count), se=0.5
    ), pairs


def test_leave_one_out_prefers_the_true_structure():
    table, pairs = spatial_table(0)
    options = {"independent": {}, "sar": {"neighbours": pairs, "spatial": "sar"}}
    ranked = ca.rank_models({name: ca.fit("fay-herriot", table, options=own) for name, own in options.items()})
    assert ranked["fit"].tolist() == ["sar", "independent"]
    assert ranked["difference"][1] < -2 * ranked["difference_se"][1]


def test_only_fits_of_the_same_data_are_ranked(ward_fit):
    with pytest.raises(ca.InputError, match="different measurements"):
        ca.rank_models({"a": ward_fit, "b": ca.fit("ward-severity", WARDS[:40], draws=20)})


def test_morans_i_finds_a_missed_pattern():
    table, pairs = spatial_table(1)
    for mixing, missed in ((0.0, True), (None, False)):
        effects = [ca.Fixed(), ca.Effect("u", ca.BYM2("area", pairs, mixing))]
        fit = ca.fit(
            ca.HierarchicalNormal(table, "value", effects, [ca.Source(table, "estimate", "value")], keys="area"),
            draws=200,
        )
        assert ("Spatial pattern" in [finding.title for finding in fit.checks.findings]) == missed
    z, W = fit.checks.residuals["residual"].to_numpy(), dense.adjacency(table["area"], pairs.to_numpy())
    z = z - z.mean()
    assert fit.checks.moran["morans_i"][0] == pytest.approx(len(z) / W.sum() * (z @ W @ z) / (z @ z), abs=0.02)


def test_an_outlier_is_named():
    table = AREAS.assign(estimate=AREAS["estimate"] + 25 * (AREAS["area"] == "A07"))
    first = ca.fit("fay-herriot", table, options={"neighbours": PAIRS}).checks.findings[0]
    assert first.title == "Outliers" and "1 measurement(s)" in first.text and "A07" in first.text


def test_prior_sensitivity_matches_quadrature():
    table, sds, one = AREAS[:8], np.linspace(0.005, 40, 4000), np.eye(8)
    fit = ca.fit("fay-herriot", table, draws=20_000)
    cases = [
        dense.posterior(table["estimate"].to_numpy(), one, np.diag(table["se"] ** 2), s**2 * one, np.ones((8, 1)))
        for s in sds
    ]
    mean, sd, weights = dense.over_grid(cases)
    median = sds[np.searchsorted(weights.cumsum(), 0.5)]
    tilted = dense.over_grid(
        [(m, c, loglik - np.log1p(s / median)) for (m, c, loglik, _), s in zip(cases, sds, strict=True)]
    )[0]
    # The weights vary by about 30%, so the shift's error is near 0.3 / sqrt(40,000).
    assert fit.checks.sensitivity["largest_shift_in_sds"][0] == pytest.approx(
        np.abs((tilted - mean) / sd).max(), abs=0.007
    )


@pytest.mark.slow
def test_false_alarms_stay_near_the_stated_rates():
    titles = [
        {f.title for f in ca.fit("ward-severity", simulate.wards(40, seed), draws=250).checks.findings}
        for seed in range(200)
    ]
    assert stats.binomtest(sum("Outliers" in own for own in titles), 200, 0.05).pvalue > 1e-3
    for title in ("Shape of the errors", "Predictive check"):
        assert stats.binomtest(sum(title in own for own in titles), 200, 0.01, "greater").pvalue > 1e-3


def test_one_measured_area_has_no_spatial_pattern():
    areas = ca.example("areas").assign(estimate=lambda own: own["estimate"].where(own.index == 0))
    options = {"neighbours": ca.example("area_neighbours")}
    fit = ca.fit("fay-herriot", areas, options=options, prior="half-normal(2)", draws=50)
    assert fit.checks.moran["p"].isna().all() and "Spatial pattern" not in set(fit.findings["title"])
