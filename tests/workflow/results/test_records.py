"""The unit-level model, against dense calculations on the records themselves, and against other software."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr, softmax
from scipy.stats import kstest

import composae as ca
from composae.estimators.populations.simulation import normal_quantiles, random_picks
from composae.models.examples import simulate
from composae.tables import streams

SURVEY, CENSUS = simulate.households(12, 80, 6)
SURVEY["village"], CENSUS["village"] = SURVEY["size"] % 2, CENSUS["size"] % 2
LINE = 11_000
POVERTY = {
    "covariates": "schooling + size",
    "transform": "log",
    "indicators": "head_count,gap,gini,median",
    "poverty_line": LINE,
}


@pytest.fixture(scope="module")
def fit():
    return ca.fit("unit-level", SURVEY, CENSUS, options=POVERTY)


def within_error(draws, mean, sd):
    """The chains are thinned to near independence, and half their number is counted on."""
    count = len(draws) / 2
    assert (np.abs(draws.mean(axis=0) - mean) < 4.5 * sd / np.sqrt(count)).all()
    errors = (draws - draws.mean(axis=0)) ** 2
    assert (np.abs(errors.mean(axis=0) - sd**2) < 4.5 * errors.std(axis=0) / np.sqrt(count)).all()


def dense_posterior(values, clusters=False):
    """Over a grid of the sds: its weights, and the mean and covariance of the unsampled units' values at each point."""
    rest = CENSUS.drop(index=sampled_rows())
    both, n = pd.concat([SURVEY, rest]), len(SURVEY)
    x = np.column_stack([np.ones(len(both)), both[["schooling", "size"]]])
    same = np.equal.outer(*[pd.factorize(both["area"])[0]] * 2)
    shared = same & np.equal.outer(*[both["village"].to_numpy()] * 2)
    averaging = (
        pd.get_dummies(rest["area"], dtype=float).T.to_numpy() / CENSUS.groupby("area").size().to_numpy()[:, None]
    )
    parts = [
        (own[:n, :n], averaging @ own[n:, :n], averaging @ own[n:, n:] @ averaging.T)
        for own in (same, shared, np.eye(len(both)))
    ]
    found, axis = [], (np.arange(24) + 0.5) / 24
    for sds in np.stack(np.meshgrid(0.8 * axis, 0.6 * axis if clusters else [0], 0.2 + 0.5 * axis[::2]), -1).reshape(
        -1, 3
    ):
        seen, cross, unseen = (sum(sd**2 * part[k] for sd, part in zip(sds, parts, strict=True)) for k in range(3))
        inverse = np.linalg.inv(seen)
        information = x[:n].T @ inverse @ x[:n]
        beta = np.linalg.solve(information, x[:n].T @ inverse @ values)
        residual, lever = values - x[:n] @ beta, averaging @ x[n:] - cross @ inverse @ x[:n]
        density = -(np.linalg.slogdet(seen)[1] + np.linalg.slogdet(information)[1] + residual @ inverse @ residual) / 2
        variance = unseen - cross @ inverse @ cross.T + lever @ np.linalg.solve(information, lever.T)
        found.append((density, averaging @ x[n:] @ beta + cross @ inverse @ residual, np.diag(variance)))
    densities, means, variances = map(np.array, zip(*found, strict=True))
    known = pd.Series(values).groupby(SURVEY["area"]).sum().div(CENSUS.groupby("area").size()).fillna(0).to_numpy()
    weights = softmax(densities)
    return known + weights @ means, np.sqrt(weights @ (variances + (means - weights @ means) ** 2))


def sampled_rows():
    return CENSUS.reset_index().merge(SURVEY.rename(columns={"outcome": "true_income"}))["index"]


@pytest.mark.parametrize(
    ("options", "sampler"),
    [
        ({}, "collapsed"),
        ({}, "gibbs"),
        ({"indicators": "median"}, "collapsed"),
        ({"cluster": "village"}, "collapsed"),
        pytest.param({"cluster": "village"}, "nuts", marks=[pytest.mark.slow, pytest.mark.pymc]),
    ],
)
def test_the_mean_has_the_dense_posterior(options, sampler):
    logs = np.log(SURVEY["outcome"].to_numpy())
    options = {"covariates": "schooling + size", **options}
    found = ca.fit("unit-level", SURVEY.assign(outcome=logs), CENSUS, options=options, sampler=sampler)
    assert found.converged
    within_error(found.draws("mean").values, *dense_posterior(logs, "cluster" in options))


def test_indicators_have_their_closed_forms_when_the_parameters_are_known():
    """With 40,000 records in four areas the parameters are all but known, and each area is log-normal."""
    rng, centres = np.random.default_rng(1), np.array([9.0, 9.3, 9.5, 9.9])
    noise = rng.standard_normal((10_000, 4))
    noise = 0.5 * (noise - noise.mean(axis=0)) / noise.std(axis=0)
    sample = pd.DataFrame({"area": np.tile(range(4), 10_000), "outcome": np.exp(centres + noise).ravel()})
    census = pd.DataFrame({"area": range(4), "count": 100_000})
    options = POVERTY | {"covariates": "1"}
    found = ca.fit("unit-level", sample, census, options=options, prior="half-normal(1)", draws=50)
    z, mean = (np.log(LINE) - centres) / 0.5, np.exp(centres + 0.125)
    gap = ndtr(z) - mean / LINE * ndtr(z - 0.5)
    expected = {
        "mean": mean,
        "head_count": ndtr(z),
        "gap": gap,
        "gini": 2 * ndtr(0.5 / 2**0.5) - 1,
        "median": np.exp(centres),
    }
    for name, own in found.estimates.groupby("target"):
        assert (np.abs(own["mean"] - expected[name]) < own["sd"]).all(), name
        assert (own["sd"] < 0.04 * own["mean"]).all()


def test_the_errors_are_normal_and_independent():
    errors = normal_quantiles()[random_picks(400_000, np.uint64(1))].astype(float)
    assert kstest(errors, "norm").pvalue > 0.001
    assert all(abs(np.corrcoef(errors[lag:], errors[:-lag])[0, 1]) < 4.5 / 400_000**0.5 for lag in range(1, 9))
    assert np.exp(normal_quantiles()).mean() == pytest.approx(np.exp(0.5), rel=1e-4)


def test_an_area_that_is_wholly_sampled_is_known_and_a_function_of_ones_own_is_applied():
    whole = CENSUS.query("area == 'D01'").rename(columns={"true_income": "outcome"})
    sample = pd.concat([whole, SURVEY.query("area != 'D01'").drop(columns="weight")], ignore_index=True)
    records = ca.Records(
        sample, "outcome", "level", covariates="schooling + C(urban)", population=CENSUS, transform="box-cox"
    )
    targets = [
        ca.Indicator("gini"),
        ca.Indicator("median"),
        ca.Indicator("top", np.max),
        ca.Indicator("middle", np.median),
    ]
    effects = [ca.Fixed("population"), ca.Effect("area", ca.Independent("area"))]
    model = ca.HierarchicalNormal(records.areas(), "level", effects, [records], keys="area", targets=targets)
    found, y = ca.fit(model, draws=50), whole["outcome"].to_numpy()
    for name, value in {
        "gini": np.abs(y - y[:, None]).mean() / (2 * y.mean()),
        "median": np.median(y),
        "top": y.max(),
    }.items():
        np.testing.assert_allclose(found.draws(name).values[:, 0], value, rtol=1e-6)
    np.testing.assert_allclose(found.draws("middle").values, found.draws("median").values)


def test_cores_counts_and_the_form_of_the_file_change_nothing(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_LARGE_ROWS", 100)
    monkeypatch.setattr(streams, "_LARGE_BYTES", 100)
    monkeypatch.setattr(streams, "_HEAD_ROWS", 50)
    monkeypatch.setattr(streams, "_CHUNK_ROWS", 77)
    monkeypatch.setattr(streams, "_CHUNK_BYTES", 2000)
    wider = pd.concat([CENSUS.assign(kind="home"), CENSUS.assign(kind="shop", size=99)], ignore_index=True)
    wider.to_csv(tmp_path / "census.csv.gz", index=False, sep=";")
    wider.to_parquet(tmp_path / "census.parquet")
    for census in (wider, tmp_path / "census.csv.gz", tmp_path / "census.parquet"):
        other = ca.fit("unit-level", SURVEY, census, options=POVERTY, where="kind=home", cores=1)
        np.testing.assert_allclose(other.draws("gini").values, fit.draws("gini").values, rtol=1e-5)
    counted = CENSUS.groupby(["area", "schooling", "size"]).size().reset_index(name="count")
    other = ca.fit("unit-level", SURVEY, counted, options=POVERTY).draws("gap").values
    gaps = other - fit.draws("gap").values
    assert (np.abs(gaps.mean(axis=0)) < 4.5 * gaps.std(axis=0) / len(gaps) ** 0.5).all()

    def edits(sample, population):
        return ca.Records(
            sample, "outcome", "level", covariates="size", population=population.eval("size = 2 * size")
        ).areas()

    with pytest.raises(ca.InputError, match="read in chunks"):
        ca.build(edits, SURVEY, wider)


def test_yes_or_no_outcomes_are_adjusted_and_counted():
    poor = SURVEY.assign(outcome=np.where(SURVEY["outcome"] < LINE, "Yes", "No"))
    counted = CENSUS.groupby(["area", "urban"]).size().reset_index(name="count")
    options, held = {"covariates": "urban", "indicators": "adjusted_mean"}, ca.FixedTau(1e-10)
    for census in (CENSUS, counted):
        found = ca.fit("unit-level", poor.drop(columns="weight"), census, options=options, prior=held)
        # With no area effects and flat priors on the log odds, each kind's rate is Beta(yes, no).
        yes = poor["outcome"].eq("Yes")
        rates = yes.groupby(poor["urban"]).mean()
        rest = CENSUS.drop(index=sampled_rows())
        totals = rest["urban"].map(rates).groupby(rest["area"]).sum()
        expected = totals.add(yes.groupby(poor["area"]).sum(), fill_value=0) / CENSUS.groupby("area").size()
        for name, value in (("mean", expected.to_numpy()), ("adjusted_mean", yes.mean())):
            draws = found.draws(name).values
            assert (np.abs(draws.mean(axis=0) - value) < 4.5 * draws.std(axis=0) / found.run.bulk_ess**0.5).all()


def test_indicators_are_targets_like_any_other(fit):
    revised = fit.summarize(thresholds=[0.3], targets=[ca.Aggregate("nation", of="head_count", weights="population")])
    sizes = CENSUS.groupby("area").size().to_numpy()
    np.testing.assert_allclose(
        revised.draws("nation").values[:, 0], fit.draws("head_count").values @ sizes / sizes.sum()
    )
    table = fit.estimates.query("target == 'head_count'").set_index("area")
    assert table["predicted"].equals(pd.Series(~table.index.isin(SURVEY["area"]), table.index))
    np.testing.assert_allclose(table["direct"].dropna(), SURVEY["outcome"].lt(LINE).groupby(SURVEY["area"]).mean())
    assert fit.benchmark(ca.Benchmark(0.4), target="head_count")["benchmarked"].mean() == pytest.approx(0.4)
    assert fit.ranks(target="gini")["expected_rank"].sum() == pytest.approx(78)
    assert set(fit.to_arviz().posterior.data_vars) >= {"gini", "unit_sd_outcome"}
    for refused in (
        fit.explain,
        lambda: ca.rank_models({"a": fit, "b": fit}),
        lambda: ca.study(fit.model),
        fit.empirical_bayes,
    ):
        with pytest.raises(ca.InputError, match="records"):
            refused()


@pytest.mark.parametrize("keep", [False, True])
def test_a_saved_fit_holds_no_record_unless_asked(tmp_path, keep):
    lone = pd.DataFrame({"area": ["D06"], "size": 2, "schooling": 7.654321, "outcome": 12345.678})
    sample = pd.concat([SURVEY.drop(columns="weight"), lone], ignore_index=True)
    found = ca.fit("unit-level", sample, CENSUS, options={"covariates": "schooling", "keep_records": keep}, draws=50)
    found.save(tmp_path, report=False)
    saved = ca.load(tmp_path)
    assert saved.estimates.equals(found.estimates) and saved.findings.equals(found.findings)
    held = [saved.model.system.y, saved.model.system.flat.observed.data, saved.estimates["direct"].to_numpy()]
    assert [bool(np.isclose(own[:, None], [12345.678, 7.654321]).any()) for own in held] == [keep] * 3
    assert (tmp_path / "records.csv").exists() == keep
    if not keep:
        assert "12,346" not in saved.report()
        with pytest.raises(ca.InputError, match="keep_records"):
            saved.empirical_bayes()


def titles(sample, census, **options):
    return set(ca.fit("unit-level", sample, census, options=POVERTY | options, draws=100).findings["title"])


def test_each_departure_raises_its_finding():
    survey, census = simulate.households(60, 200, 20)
    raised = {
        "The transform does not suit the data": titles(survey, census, transform=None),
        "Sample and population differ": titles(survey, census.eval("schooling = schooling + 1")),
        "The model and the direct estimates disagree": titles(survey, census.eval("schooling = schooling + 3")),
        "The weights look informative": titles(survey.eval("weight = outcome"), census),
        "Outlying areas": titles(survey.assign(outcome=survey["outcome"] * (1 + 3 * survey["area"].eq("D02"))), census),
        "The regression bends": titles(survey.eval("outcome = outcome * 1.03 ** ((schooling - 10) ** 2)"), census),
    }
    assert [title for title, found in raised.items() if title not in found] == []
    assert not titles(survey, census) & set(raised)


def test_blank_rows_are_counted():
    sample, census = (own.assign(size=own["size"].mask(own.index < 3)) for own in (SURVEY, CENSUS))
    notes = " ".join(ca.fit("unit-level", sample, census, options={"covariates": "size"}, draws=20).notes)
    assert f"rows 0, 1, 2: 3 of {len(SURVEY)} records are blank" in notes and "in all, 3 row(s) are blank" in notes


MEANS = CENSUS.groupby("area", as_index=False)[["schooling", "size"]].mean()
KINDS = {"covariates": "kind"}


@pytest.mark.parametrize(
    ("sample", "census", "options", "message"),
    [
        (SURVEY.eval("weight = weight - 1000"), CENSUS, {}, "rows 0, 1.*cannot be negative"),
        (SURVEY, CENSUS.query("area != 'D02'"), {}, "rows .*no units in 'D02'.*--drop-row"),
        (SURVEY.eval("outcome = outcome - 9000"), CENSUS, POVERTY, "rows .*needs outcomes above 0.*shift"),
        (
            SURVEY.assign(kind="a"),
            CENSUS.assign(kind=np.where(CENSUS.index == 5, "b", "a")),
            KINDS,
            "row 5: the sample has no category 'b'",
        ),
        (
            SURVEY.assign(kind=np.where(SURVEY.index == 5, "b", "a")),
            CENSUS.assign(kind="a"),
            KINDS,
            "row 5: .* has no category 'b'",
        ),
        (SURVEY, MEANS.assign(count=500), POVERTY, "one row for each area"),
        (SURVEY, MEANS.assign(count=3), {}, "more records than"),
        (SURVEY.drop_duplicates("area"), CENSUS, {}, "use the model fay-herriot"),
        (SURVEY, CENSUS.drop(columns="size"), POVERTY, "no column 'size'"),
        (SURVEY, CENSUS, {"indicators": "geni"}, "Did you mean 'gini'"),
        (SURVEY, CENSUS, {"poverty_line": 5}, "for the indicators head_count and gap"),
    ],
)
def test_bad_input_is_named(sample, census, options, message):
    with pytest.raises(ca.InputError, match=message):
        ca.build("unit-level", sample, census, options=options)


@pytest.mark.parametrize(("response", "segments"), [("CornHec", 37), ("CornHec", 36), ("SoyBeansHec", 37)])
def test_empirical_bayes_agrees_with_sae_on_corn(data, response, segments):
    sample = pd.read_csv(data / "real/corn_segments.csv").query("outlier == 0 or @segments == 37")
    counties = pd.read_csv(data / "real/corn_counties.csv").iloc[:, [0, 3, 4, 5]]
    counties.columns = ["County", "count", "CornPix", "SoyBeansPix"]
    known = pd.read_csv(data / "reference/corn_ref_eblup.csv").query("response == @response and segments == @segments")
    keywords = {"columns": {"area": "County", "outcome": response}, "options": {"covariates": "CornPix + SoyBeansPix"}}
    finite, large = (
        ca.fit("unit-level", sample, own, draws=20, **keywords) for own in (counties, counties.drop(columns="count"))
    )
    for found, method, column in (
        (finite, "reml", "eblup"),
        (finite, "ml", "eblup_ml"),
        (large, "reml", "eblup_no_fpc"),
    ):
        np.testing.assert_allclose(found.empirical_bayes(method).estimates["estimate"], known[column], rtol=1e-6)


def test_patients_agree_with_lme4(data):
    """The posterior means lie a little further from zero than the likelihood's peak."""
    keywords = {
        "columns": {"area": "provnum", "outcome": "died"},
        "options": {"covariates": "hmo + white + age80 + C(type)"},
    }
    found, known = (
        ca.fit("unit-level", data / "real/medpar_patients.csv", **keywords),
        pd.read_csv(data / "reference/medpar_glmer.csv"),
    )
    ours = pd.concat([found.coefficients, found.components])
    assert (np.abs(ours["median"].to_numpy() - known["value"]) < 0.3 * ours["sd"].to_numpy()).all()
    assert found.estimates["mean"].between(expit(-1.2), expit(-0.2)).all()


def test_poverty_in_austria_is_as_good_as_emdis(data):
    sample, census, truth = (
        pd.read_csv(data / f"simulated/eusilc_{name}.csv") for name in ("sample", "population", "truth")
    )
    options = {
        "covariates": " + ".join(sample.loc[:, "gender":"tax_adj"]),
        "indicators": "head_count,gini",
        "poverty_line": 10885.33,
    }
    roles = {"area": "district", "outcome": "eqIncome"}
    good, bad = (
        ca.fit("unit-level", sample, census, columns=roles, options=options | {"transform": own})
        for own in ("box-cox", "log")
    )
    assert good.model.records.scale.power == pytest.approx(0.60469, abs=1e-4)
    for name, column, theirs in (("head_count", "Head_Count", 0.0338), ("gini", "Gini", 0.0175), ("mean", "Mean", 861)):
        both = good.estimates[good.estimates["target"] == name].query("not predicted").merge(truth)
        assert (both["mean"] - both[column]).pow(2).mean() ** 0.5 < 1.05 * theirs
    assert [own.findings["title"].str.contains("transform").any() for own in (good, bad)] == [False, True]
