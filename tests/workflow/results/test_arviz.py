"""Every usual ArviZ call, under whichever version is installed."""

import arviz as az
import numpy as np
import pytest
from cases import AREAS, WARDS
from matplotlib import pyplot
from montecarlo import assert_mean, assert_moments
from scipy import stats

import composae as ca
from composae.results import arviz_groups

OLD = az.__version__.startswith("0.")


@pytest.fixture(params=["fit", "file"])
def opened(request, tmp_path):
    def through(fit):
        if request.param == "fit":
            return fit.to_arviz()
        fit.save(folder := tmp_path / str(id(fit)), report=False)
        return (az.from_netcdf if OLD else az.convert_to_datatree)(str(folder / "posterior.nc"))

    return through


def elpd(data):
    found = az.loo(data)
    return found.elpd_loo if OLD else found.elpd


def test_summaries_and_plots(opened, ward_fit):
    data = opened(ward_fit)
    means = az.summary(data, var_names="severity", round_to="none")["mean"]
    np.testing.assert_allclose(means, ward_fit.estimates["mean"][:40])
    assert 1 < az.rhat(data)["severity"].max() <= ward_fit.run.r_hat + 1e-9
    az.plot_trace(data, var_names="ward_corr")
    az.plot_forest(data, var_names="coefficients", combined=True)
    if OLD:
        az.plot_ppc(data, num_pp_samples=10)
        az.plot_loo_pit(data, y="y")
    else:
        az.plot_ppc_dist(data, num_samples=10)
        az.plot_loo_pit(data)
    assert len(pyplot.get_fignums()) == 4
    pyplot.close("all")


def test_loo_and_compare_agree_with_rank_models(opened):
    options = {"plain": {}, "income": {"covariates": "income"}, "log": {"covariates": "income", "transform": "log"}}
    fits = {name: ca.fit("fay-herriot", AREAS, options=own, draws=500) for name, own in options.items()}
    ours, data = ca.rank_models(fits).set_index("fit")["elpd"], {name: opened(fit) for name, fit in fits.items()}
    for name, own in data.items():  # the same draws; the two differ only in how they smooth the weights
        assert elpd(own) == pytest.approx(ours[name], abs=0.02)
    assert az.compare(data).index.tolist() == ours.index.tolist()


def test_loo_pit_is_that_of_the_checks(ward_fit):
    data = ward_fit.to_arviz()
    found = np.asarray(az.loo_pit(data, y="y") if OLD else az.loo_pit(data)["y"])
    error = 0.5 / np.sqrt(2000)  # of a share of the draws, if the weights leave half of them
    assert np.abs(found - ward_fit.checks.residuals["pit"]).max() < stats.norm.isf(1e-4 / 160) * error


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
def test_replicates_can_be_of_each_draws_own_true_values(sampler):
    data = ca.fit("ward-severity", WARDS[:10], sampler=sampler, draws=500).to_arviz(held_out=False)
    errors = data.posterior_predictive["y"].values[:, :, :10] - data.posterior["severity"] - data.posterior["bias"]
    assert_moments(errors.values, 0, WARDS["reported_se"][:10].to_numpy())
    assert np.isfinite(data.sample_stats["lp"]).all() and not hasattr(data, "prior")


def test_proper_priors_give_prior_groups():
    data = ca.fit("fay-herriot", AREAS[:8], prior="half-normal(2)", coefficient_prior="normal(18, 3)").to_arviz()
    assert_mean(data.prior["area_sd_value"].values.reshape(4, -1, 1), stats.halfnorm(scale=2).mean())
    sd = np.sqrt(9 + 4 + AREAS["se"][:8].to_numpy() ** 2)
    assert_moments(data.prior_predictive["y"].values.reshape(4, -1, 8), 18, sd)


def test_selection_by_state_and_year(welfare_fit):
    fit = welfare_fit.summarize(targets=[ca.Aggregate("nation", by="year")])
    posterior, table = fit.to_arviz().posterior, fit.estimates
    for target, where in (
        ("error_rate", {"state": "S03", "year": 2023}),
        ("nation", {"year": 2022}),
        ("measured_rate", {"state": "S07"}),
    ):
        rows = table[(table[["target", *where]] == [target, *where.values()]).fillna(False).all(axis=1)]
        assert posterior[target].sel(where).mean().item() == pytest.approx(rows["mean"].item())


def test_a_measurement_that_the_others_cannot_predict_has_no_log_likelihood():
    table = AREAS[:20].assign(alone=np.arange(20) == 3)
    data = ca.fit("fay-herriot", table, options={"covariates": "alone"}, draws=200).to_arviz()
    assert data.log_likelihood.sizes["observation"] == 19 and np.isfinite(elpd(data))
    assert np.isfinite(data.posterior_predictive["y"]).all()


def test_a_large_fit_is_saved_without_the_pointwise_groups(tmp_path, monkeypatch, ward_fit):
    monkeypatch.setattr(arviz_groups, "MOST_SAVED", 1000)
    ward_fit.save(tmp_path, report=False)
    assert set((fit := ca.load(tmp_path)).trace.children) == {"posterior", "observed_data", "constant_data"}
    assert elpd(fit.to_arviz()) == pytest.approx(ward_fit.checks.residuals["log_density"].sum(), abs=0.2)
