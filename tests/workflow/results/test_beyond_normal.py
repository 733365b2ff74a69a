"""Everything downstream of a fit with counts, a link, tails or estimated variances works, or says why not."""

import arviz
import numpy as np
import pandas as pd
import pytest
from beyond_normal import MODELS
from montecarlo import assert_mean
from scipy import stats

import composae as ca
from composae.estimators.checks.cavities import HeldOut
from composae.estimators.checks.held_out import log_density_ratio, pointwise
from composae.models.examples import simulate

RATES = simulate.welfare(8, 5).drop(columns=["bias", "bias_se"]).assign(reported_n=6)
YEARLY = RATES.assign(
    area=RATES["state"], events=RATES["reported"].round().mask(RATES["reported"] < 6.5), exposure=2000
)
NEXT = {"rho": 0.7, "forecast": 2025}
CASES = {
    "hospitals": ("proportions", ca.example("hospitals"), {"per": 100}),
    "yearly counts": ("event-rates", YEARLY, NEXT | {"suppressed": (1, 6), "per": 1e3, "tails": "estimated"}),
    "link": ("welfare", RATES, NEXT | {"link": "logit", "percent": True, "variances": "estimated"}),
    "transform": ("welfare", RATES, NEXT | {"transform": "log", "tails": 4, "variances": "estimated"}),
}


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    model, table, options = CASES[request.param]
    return ca.fit(model, table, options=options, draws=300, thresholds=[4])


def test_a_saved_fit_has_the_same_tables_and_its_arviz_groups(fit, tmp_path):
    files = {path.name for path in fit.save(tmp_path, report=False)}
    again = ca.load(tmp_path)
    for table in ("estimates", "components", "scales", "findings"):
        pd.testing.assert_frame_equal(getattr(again, table), getattr(fit, table))
    assert ("scales.csv" in files) == bool(len(fit.scales)) == bool(fit.model.system.tailed)
    loo, ours = arviz.loo(again.to_arviz(), pointwise=True), fit.checks.residuals["log_density"]
    assert np.median(np.abs(np.asarray(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i) - ours)) < 0.03
    assert np.isfinite(fit.to_arviz(held_out=False).posterior_predictive["y"]).all()


def test_decisions_work_and_linear_methods_say_why_not(fit):
    assert fit.ranks()["expected_rank"].min() >= 1 and fit.estimates["p_above_4"].between(0, 1).all()
    assert {"direct", "mean", "constrained", "triple_goal"} <= set(fit.estimators())
    for refused in (
        fit.explain,
        fit.empirical_bayes,
        lambda: fit.plan_audit(5, "year"),
        lambda: fit.estimators("cressie"),
    ):
        with pytest.raises(ca.InputError, match=f"With {fit.model.departures[0]}.* left out"):
            refused()


@pytest.mark.slow
def test_the_report_describes_the_model(fit):
    page = fit.report()
    assert "sizes are taken as known" not in page and "these are left out: " in page and ">nan<" not in page
    assert ("The largest scales" in page) == bool(fit.model.system.tailed)


def test_a_prediction_under_a_log_and_tails_has_no_mean(fit):
    first = fit.estimates[lambda table: table["target"] == fit.model.components[0]]
    assert (first["mean"].isna() == (first["predicted"] & bool(fit.model.system.tailed))).all()


def test_a_future_measurement_gets_a_new_variance_on_the_datas_scale():
    fit = ca.fit(*CASES["link"][:2], options=CASES["link"][2])
    errors = fit.values["measured_rate"] - fit.values["error_rate"][:, :, fit.model.domains["year"] == 2025]
    nu, unit_sd = (fit.added[f"reported_{name}"][:, :, None] for name in ("variance_df", "unit_sd"))
    assert_mean((np.abs(stats.t.cdf(errors * 6**0.5 / unit_sd, nu) - 0.5) < 0.45) * 1.0, 0.9)


def test_an_outlier_gets_a_large_scale_and_tails_then_rank_first():
    table = ca.example("areas")
    table.loc[7, "estimate"] += 40
    plain, tailed = (ca.fit("fay-herriot", table, options={"tails": tails}) for tails in (None, 4))
    assert "tails=4" in plain.findings.set_index("title")["advice"]["Outliers"]
    assert tailed.scales.nlargest(1, "scale")["area"].item() == "A08" and tailed.scales["lower"][7] > 2
    assert ca.rank_models({"plain": plain, "tailed": tailed})["fit"][0] == "tailed"


def test_fits_of_other_suppressed_ranges_are_not_ranked():
    fits = {
        top: ca.fit("event-rates", YEARLY, options={"suppressed": (1, top), "rho": 0.7}, draws=50) for top in (6, 9)
    }
    with pytest.raises(ca.InputError, match="different measurements"):
        ca.rank_models(fits)


@pytest.mark.parametrize("options", [{"tails": 4}, {"variances": "estimated"}], ids=str)
def test_the_held_out_density_integrates_to_one_under_a_transform(options):
    """With the parameters held, and the other measurements as they are."""
    table = ca.example("areas")[:8].assign(n=4, se=3.0)
    values, densities = np.geomspace(0.05, 3000, 70), []
    for value in values:
        table.loc[0, "estimate"] = value
        system = ca.build("fay-herriot", table, options={"transform": "log", **options}).system
        further = {
            "area_scale": np.ones((2, 8)),
            "estimate_variance_df": np.full(2, 5.0),
            "estimate_unit_sd": np.full(2, 0.3),
        }
        held_out = HeldOut(system, np.full((2, 1), np.log(0.3 / system.scales[0][0])), further)
        density = pointwise(held_out, np.random.default_rng(0))[0][0, 0]
        densities.append(
            np.exp(
                density
                + log_density_ratio(held_out, ca.build("fay-herriot", table, options={"transform": "log"}).transform)[0]
            )
        )
    assert np.trapezoid(densities * values, np.log(values)) == pytest.approx(1, abs=0.01)


def test_poststratification_mends_a_lopsided_survey():
    cells = ca.example("cells")
    overall = ca.Aggregate("overall", weights="population")
    fit = ca.fit("proportions", cells, options={"groups": "state,age", "covariates": "education"}, targets=[overall])
    found, truth = fit.estimates.iloc[-1], np.average(cells["true_rate"], weights=cells["population"])
    assert (
        found["lower"] < truth < found["upper"] and not found["lower"] < cells["events"].sum() / 1500 < found["upper"]
    )


def test_proper_priors_give_prior_groups():
    found = ca.fit(MODELS["counts bym2 estimated tails"](), draws=50).to_arviz()
    assert_mean(found.prior["value"].values, 0.5)  # by symmetry
    assert found.prior["area_tails"].min() > 2 and (found.prior_predictive["y"] % 1 == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yearly counts", "link"])
def test_a_study_and_a_calibration_run(name):
    model, table, options = CASES[name]
    study = ca.study(model, table, options=options, replicates=20, draws=100)
    covered = study.scores.query("estimator == 'mean' and score == 'coverage'").iloc[0]
    assert study.failures.empty and abs(covered["value"] - 0.9) < 4 * covered["mc_error"]
    assert ca.calibrate(model, table, options=options, prior="half-normal(0.3)", replicates=40, draws=50).passed


def test_compare_leaves_gibbs_out_where_it_does_not_apply(monkeypatch):
    from composae.fitting import sampling

    monkeypatch.setitem(sampling.SAMPLERS, "nuts", sampling.SAMPLERS["collapsed"])
    with pytest.warns(ca.DataNote, match="Gibbs samplers are left out"):
        assert ca.compare(MODELS["link tails"](), draws=50)["sampler"].tolist() == ["collapsed", "nuts"]
