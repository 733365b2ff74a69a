"""Agreement with the independent answers in ../shared/data, as its README defines agreement."""

import numpy as np
import pandas as pd
import pytest

import composae as ca

CENSUS = ("census-poststrata", ["simulated/poststrata_48.csv", "simulated/eps_10.csv"])
MILK = {"columns": {"area": "SmallArea", "estimate": "yi", "se": "SD"}, "options": {"covariates": "C(MajorArea)"}}
SCHOOLS = {"columns": {"ward": "county", "reported": "score_1999", "reported_se": "score_1999_se"}}
REFERENCES = {
    "milk": ("fay-herriot", ["real/milk.csv"], MILK),
    "california_schools": ("ward-severity", ["real/california_schools.csv"], SCHOOLS),
    "snap_error_rates": ("welfare", ["real/snap_error_rates.csv"], {"options": {"rho": 0.7}}),
    "welfare_53x10": ("welfare", ["simulated/welfare_53x10.csv"], {"options": {"rho": 0.7}}),
    "ward_200": ("ward-severity", ["simulated/ward_200.csv"], {}),
    "poststrata_48_independent": (*CENSUS, {}),
    "poststrata_48_all": (*CENSUS, {"options": {"structures": "independent,heteroskedastic,similarity"}}),
}
# With these, a mean's Monte Carlo error is near 0.015 sd, which leaves room for the reference's own 0.03.
SAMPLERS = [("collapsed", 4000), *(pytest.param(*s, marks=pytest.mark.slow) for s in (("gibbs", 5000), ("nuts", 2500)))]


def fit_reference(data, name, **keywords):
    model, tables, inputs = REFERENCES[name]
    return ca.fit(model, *(data / table for table in tables), **inputs, **keywords)


@pytest.mark.parametrize(("sampler", "draws"), SAMPLERS)
@pytest.mark.parametrize("name", REFERENCES)
def test_agrees_with_the_dense_reference(data, name, sampler, draws):
    fit = fit_reference(data, name, sampler=sampler, draws=draws)
    reference = pd.read_csv(data / "reference" / f"{name}.csv")
    keys = list(reference.columns[:-2])
    ours = fit.estimates.rename(columns={"SmallArea": "area", "county": "ward"})
    both = reference.merge(ours, on=keys, suffixes=("_reference", ""), validate="1:1")
    assert len(both) == len(reference) == len(ours)
    assert ((both["mean"] - both["mean_reference"]).abs() / both["sd_reference"]).max() < 0.1
    assert (both["sd"] / both["sd_reference"] - 1).abs().max() < 0.1
    expected = pd.read_csv(data / "reference" / f"{name}_components.csv")
    both = expected.merge(fit.components, on=["effect", "parameter"], suffixes=("_reference", ""))
    assert len(both) == len(expected)
    assert ((both["median"] - both["median_reference"]).abs() / (both["q90"] - both["q10"])).max() < 0.1


@pytest.mark.parametrize("name", REFERENCES)
def test_default_settings_converge(data, name):
    assert fit_reference(data, name).converged


@pytest.mark.parametrize(("sampler", "draws"), SAMPLERS)
def test_a_model_file_agrees_with_eight_schools(data, tmp_path, sampler, draws):
    (tmp_path / "schools.py").write_text(
        "import composae as ca\n"
        "def build(schools):\n"
        "    effect = ca.Effect('school', ca.Independent('area'), prior=ca.HalfCauchy(5))\n"
        "    source = ca.Source(schools, 'estimate', measures='theta')\n"
        "    return ca.HierarchicalNormal(schools[['area']], ['theta'], [ca.Fixed('1', sd=5), effect], [source])\n"
    )
    fit = ca.fit(tmp_path / "schools.py", data / "real/eight_schools.csv", sampler=sampler, draws=draws)
    ours = pd.concat([fit.estimates, fit.coefficients, fit.components])
    reference = pd.read_csv(data / "reference/eight_schools.csv")
    assert (np.abs(ours["mean"].to_numpy() - reference["mean"]) / reference["sd"]).max() < 0.1
    assert np.abs(ours["sd"].to_numpy() / reference["sd"] - 1).max() < 0.1


def test_california_errors_against_the_known_truth(data):
    table = pd.read_csv(data / "real/california_schools.csv")
    both = table.merge(fit_reference(data, "california_schools").estimators(["uncorrected", "direct", "mean"]))
    errors = both[["uncorrected", "direct", "mean"]].sub(both["true_score_2000"], axis=0).pow(2).mean() ** 0.5
    assert errors.tolist() == pytest.approx([32.7, 14.8, 8.4], abs=0.1)


@pytest.mark.parametrize(("method", "variance"), [("reml", 0.01855033476), ("ml", 0.01551750871)])
def test_empirical_bayes_matches_sae_on_milk(data, method, variance):
    found, reference = (
        fit_reference(data, "milk").empirical_bayes(method),
        pd.read_csv(data / "reference/milk_eblup.csv"),
    )
    assert found.second_order
    assert found.components["estimate"].item() ** 2 == pytest.approx(variance, rel=1e-6)
    np.testing.assert_allclose(found.estimates["estimate"], reference[f"eblup_{method}"], rtol=1e-6)
    np.testing.assert_allclose(found.estimates["mse"], reference[f"mse_{method}"], rtol=1e-6)


def test_empirical_bayes_matches_sae_on_grapes(data):
    options = {
        "covariates": "0 + size + workdays",
        "neighbours": data / "simulated/grapes_neighbours.csv",
        "spatial": "sar",
    }
    columns = {"area": "municipality", "estimate": "grapehect", "size": "area"}
    found = ca.fit("fay-herriot", data / "simulated/grapes.csv", options=options, columns=columns).empirical_bayes()
    assert found.components["estimate"].tolist() == pytest.approx([69.74896**0.5, 0.614268], rel=1e-4)
    np.testing.assert_allclose(
        found.estimates["estimate"], pd.read_csv(data / "reference/grapes_sar_eblup.csv")["eblup_reml"], rtol=1e-4
    )


def test_a_formula_means_the_users_column_when_a_role_shares_its_name(data):
    """The grapes table has a covariate called `area`, and `area` is also the role of its labels."""
    columns = {"area": "municipality", "estimate": "grapehect"}
    shadowed = ca.build(
        "fay-herriot", data / "simulated/grapes.csv", options={"covariates": "0 + area"}, columns=columns
    )
    np.testing.assert_allclose(
        shadowed.system.flat.observed.toarray()[:, 0], pd.read_csv(data / "simulated/grapes.csv")["area"]
    )


def test_triple_goal_matches_hetop(data):
    draws, reference = (
        ca.Draws(pd.read_csv(data / "simulated/draws_12.csv")),
        pd.read_csv(data / "reference/draws_12_triple_goal.csv"),
    )
    np.testing.assert_allclose(draws.triple_goal(), reference["triple_goal"], rtol=1e-10)
    np.testing.assert_allclose(draws.ranks()["expected_rank"], reference["expected_rank"], rtol=1e-10)


def test_snap_outliers_are_named_and_the_log_scale_suggested(data):
    fit = fit_reference(data, "snap_error_rates")
    residuals = fit.checks.residuals.set_index("label")
    assert residuals.loc[["NJ, 2023", "AK, 2023"], "outlier"].all()
    table = pd.read_csv(data / "real/snap_error_rates.csv")
    left_out = (table["state"] == "NJ") & (table["year"] == 2023)
    refit = ca.fit("welfare", table.assign(reported=table["reported"].mask(left_out)), options={"rho": 0.7})
    predicted = refit.estimates.query("target == 'measured_rate'").iloc[0]
    # Each side's sd has a Monte Carlo error of about 1.3%.
    expected = (table["reported"][left_out].item() - predicted["mean"]) / predicted["sd"]
    assert residuals.loc["NJ, 2023", "residual"] == pytest.approx(expected, rel=0.06)
    page = fit.report()
    assert all(words in page[: page.index('id="estimates"')] for words in ("NJ, 2023", "AK, 2023", "transform=log"))
    logged = ca.fit("welfare", data / "real/snap_error_rates.csv", options={"rho": 0.7, "transform": "log"})
    assert ca.rank_models({"original": fit, "log": logged})["fit"][0] == "log"


@pytest.mark.parametrize(("transform", "column", "error"), [(None, "mean", 2.72), ("log", "median", 2.34)])
def test_snap_forecast_matches_the_dense_back_test(data, transform, column, error):
    table = pd.read_csv(data / "real/snap_error_rates.csv")
    options = {"rho": 0.7, "forecast": 2024, "transform": transform}
    estimates = ca.fit("welfare", table.query("year < 2024"), options=options, draws=10_000).estimates
    both = estimates.query("target == 'error_rate' and predicted").merge(table)
    assert (both[column] - both["reported"]).abs().mean() == pytest.approx(error, abs=0.04)


LIP = {"area": "district", "events": "observed", "exposure": "expected"}
BEYOND_NORMAL = {
    "surgical": (
        "proportions",
        "real/surgical.csv",
        {"area": "hospital", "events": "deaths", "trials": "operations"},
        {},
    ),
    "baseball": ("proportions", "real/baseball.csv", {"area": "player", "events": "hits", "trials": "at_bats"}, {}),
    "lip": ("event-rates", "real/lip_cancer.csv", LIP, {"covariates": "aff"}),
    "lip_cancer_bym2": (
        "event-rates",
        "real/lip_cancer.csv",
        LIP,
        {"covariates": "aff", "neighbours": "real/lip_neighbours_islands.csv"},
    ),
    "snap_error_rates_tails": ("welfare", "real/snap_error_rates.csv", {}, {"rho": 0.7, "tails": 4}),
    "counties_3143_bym2": (
        "event-rates",
        "simulated/counties_3143.csv",
        {},
        {"covariates": "x", "neighbours": "simulated/counties_3143_neighbours.csv"},
    ),
}
SMALL = list(BEYOND_NORMAL)[:-1]
OTHER_RUNS = [(name, "nuts") for name in SMALL] + [(SMALL[-1], "gibbs"), ("counties_3143_bym2", "collapsed")]


@pytest.mark.parametrize(
    ("name", "sampler"),
    [(name, "collapsed") for name in SMALL] + [pytest.param(*run, marks=pytest.mark.slow) for run in OTHER_RUNS],
)
def test_counts_and_tails_agree_with_jags_and_nutpie(data, name, sampler):
    model, table, columns, options = BEYOND_NORMAL[name]
    options = options | ({"neighbours": data / options["neighbours"]} if "neighbours" in options else {})
    fit = ca.fit(model, data / table, columns=columns, options=options, sampler=sampler, draws=2500)
    if (path := data / "reference" / f"{name}.csv").exists():
        reference, components = pd.read_csv(path), pd.read_csv(path.with_stem(f"{name}_components"))
    else:
        tables = (pd.read_csv(data / f"reference/counts_jags{end}.csv") for end in ("", "_components"))
        reference, components = (own[own["data"] == name] for own in tables)
        components = components.query("parameter == 'sd_area'")
        components = components.assign(q10=0.0, q90=0.75 * (components["q95"] - components["q5"]))  # 0.78 for a normal
    ours = fit.estimates.rename(columns={columns.get("area"): "area"})
    both = reference.merge(ours, on=fit.model.keys, suffixes=("_reference", ""), validate="1:1")
    assert fit.converged and len(both) == len(reference) == len(ours)
    assert ((both["mean"] - both["mean_reference"]).abs() / both["sd_reference"]).max() < 0.1
    assert (both["sd"] / both["sd_reference"] - 1).abs().max() < 0.1
    gaps = fit.components["median"].to_numpy() - components["median"]
    assert (gaps.abs() / (components["q90"] - components["q10"])).max() < 0.1
