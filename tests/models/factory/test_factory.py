"""The factory against closed forms, and its refusals."""

import dense
import numpy as np
import pandas as pd
import pytest
from cases import AREAS, EPS, EPS_BIAS, PAIRS, POSTSTRATA, RATES, TAU, WARDS, on_areas
from montecarlo import assert_mean, assert_moments
from scipy import linalg

import composae as ca

SMALL = WARDS[:12]


def targets(fit):
    return np.concatenate([fit.values[name] for name in fit.model.components or ["value"]], axis=2)


def assert_closed_form(model, *matrices, sampler="collapsed"):
    mean, covariance, *_ = dense.posterior(*matrices)
    assert_moments(targets(ca.fit(model, sampler=sampler, draws=2000, tune=50)), mean, np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
def test_fixed_tau_equals_the_closed_form(sampler):
    model = ca.build("ward-severity", SMALL, prior=ca.FixedTau(TAU))
    assert_closed_form(model, *dense.ward_matrices(SMALL, TAU), sampler=sampler)


def test_covariance_within_and_between_sources_with_missing_values():
    rng, labels = np.random.default_rng(0), SMALL["ward"].tolist()
    root = rng.normal(0, 0.04, (24, 30))
    V = root @ root.T
    block = [[pd.DataFrame(V[i : i + 12, j : j + 12], labels, labels).iloc[::-1] for j in (0, 12)] for i in (0, 12)]
    table = SMALL.assign(bias=SMALL["bias"].mask(SMALL.index < 2), reported=SMALL["reported"].mask(SMALL.index == 0))
    model = ca.HierarchicalNormal(
        table[["ward"]],
        ["severity", "bias"],
        [ca.Fixed(), ca.Effect("ward", ca.Independent("ward"), prior=ca.FixedTau(TAU))],
        [
            ca.Source(table, "reported", {"severity": 1, "bias": 1}, covariance=block[0][0]),
            ca.Source(table.sample(frac=1, random_state=0), "bias", "bias", covariance=block[1][1]),
        ],
        covariances=[ca.SamplingCovariance("reported", "bias", block[0][1])],
    )
    y, A, _, S, F = dense.ward_matrices(table, TAU)
    seen = ~np.isnan(y)
    assert_closed_form(model, y[seen], A[seen], V[np.ix_(seen, seen)], S, F)
    estimates = ca.fit(model, draws=10).estimates
    assert estimates["predicted"].tolist()[:3] == [True, False, False]
    assert estimates["direct_se"][5] == pytest.approx(np.sqrt(V[5, 5] + V[17, 17] - 2 * V[5, 17]))


def test_census_with_aggregated_bias_and_constraints():
    tau, count = TAU * 1e-3, len(POSTSTRATA)
    options = {"structures": "heteroskedastic,similarity"}
    model = ca.build("census-poststrata", POSTSTRATA, EPS_BIAS[::-1], options=options, prior=ca.FixedTau(tau))
    w = (POSTSTRATA["population"] / POSTSTRATA["population"].sum()).to_numpy()
    P, one = np.eye(count) - np.outer(np.ones(count), w), np.eye(count)
    U = (
        np.diag(POSTSTRATA["undercount"] + 0.04)
        + (one + sum(dense.same(POSTSTRATA[c]) for c in ("tenure", "race", "urbanicity", "region"))) / 5
    )
    B = (EPS_BIAS["eps"].to_numpy()[:, None] == POSTSTRATA["eps"].to_numpy()) * w
    A = np.block([[one, -one], [0 * B, B / B.sum(axis=1, keepdims=True)]])
    y, se = (np.concatenate([POSTSTRATA[f"undercount{s}"], EPS_BIAS[f"bias{s}"]]) for s in ("", "_se"))
    assert_closed_form(model, y, A, np.diag(se**2), np.kron(tau, P @ U @ P.T), np.zeros((2 * count, 0)))


def test_census_covariates_keep_the_weighted_sum_at_zero():
    fit = ca.fit("census-eps", EPS, options={"covariates": "C(tenure)"}, draws=50)
    assert np.abs(fit.values["undercount"] @ EPS["population"].to_numpy()).max() < 1e-6
    assert fit.model.coefficients == ["undercount: C(tenure)[T.renter]", "bias: C(tenure)[T.renter]"]


def test_the_matrix_entry_with_a_singular_u():
    rng = np.random.default_rng(1)
    A, C, root, y = (rng.normal(size=(9, 12)), rng.normal(size=(4, 12)), rng.normal(size=(5, 3)), rng.normal(size=9))
    V, y[3] = 0.3 * np.eye(9) + 0.1, np.nan
    groups = [ca.MatrixGroup("mean", flat=2), ca.MatrixGroup("effect", root @ root.T, 2, ca.FixedTau(TAU))]
    fit = ca.fit(ca.HierarchicalNormal.from_matrices(y, A, V, groups, C), draws=2000)
    S, seen = linalg.block_diag(np.zeros((2, 2)), np.kron(TAU, root @ root.T)), ~np.isnan(y)
    mean, covariance, *_ = dense.posterior(y[seen], A[seen], V[np.ix_(seen, seen)], S, np.eye(12)[:, :2])
    assert_moments(fit.values["value"], C @ mean, np.sqrt(np.diag(C @ covariance @ C.T)))
    with pytest.raises(ca.InputError, match="V is not positive semidefinite"):
        ca.HierarchicalNormal.from_matrices(y, A, np.eye(9) - 0.3, groups, C)


def test_a_normal_prior_on_coefficients():
    table, design = AREAS[:10], np.column_stack([np.ones(10), AREAS["income"][:10]])
    effects = [
        ca.Fixed("income", mean=[20, 0.1], sd=[3, 0.05]),
        ca.Effect("area", ca.Independent("area"), prior=ca.FixedTau(2)),
    ]
    centre, S = design @ [20, 0.1], design * [9, 0.0025] @ design.T + 2 * np.eye(10)
    mean, covariance, *_ = dense.posterior(
        table["estimate"] - centre, np.eye(10), np.diag(table["se"] ** 2), S, np.zeros((10, 0))
    )
    assert_moments(
        ca.fit(on_areas(*effects, table=table), draws=2000).values["value"], mean + centre, np.sqrt(np.diag(covariance))
    )


def test_an_exact_source_is_met_exactly():
    fit = ca.fit("ward-severity", WARDS.assign(reported_se=0.0))
    assert fit.converged
    assert np.abs(targets(fit).reshape(-1, 2, len(WARDS)).sum(axis=1) - WARDS["reported"].to_numpy()).max() < 1e-9


def test_an_exact_census_count_must_respect_the_constraint():
    with pytest.raises(ca.InputError, match="contradict the model"):
        ca.build("census-eps", EPS.assign(undercount=EPS["undercount"] + 0.01, undercount_se=0))
    centred = (EPS["undercount"] - np.average(EPS["undercount"], weights=EPS["population"])).round(6)
    fit = ca.fit("census-eps", EPS.assign(undercount=centred, undercount_se=0))
    assert np.abs(fit.values["undercount"] - fit.values["bias"] - centred.to_numpy()).max() < 1e-5


def test_results_do_not_depend_on_row_order_or_units():
    plain = ca.fit("welfare", RATES, draws=100, options={"rho": 0.6}).estimates
    shuffled = ca.fit("welfare", RATES.sample(frac=1, random_state=3), draws=100, options={"rho": 0.6}).estimates
    pd.testing.assert_frame_equal(plain, shuffled)
    for unit in (1e-7, 1e9):
        scaled = RATES.assign(**{c: RATES[c] * unit for c in ("reported", "reported_se", "bias", "bias_se")})
        found = ca.fit("welfare", scaled, draws=100, options={"rho": 0.6}).estimates
        np.testing.assert_allclose(
            found[["mean", "sd", "constrained"]] / unit, plain[["mean", "sd", "constrained"]], atol=1e-4
        )


def test_a_covariates_origin_and_unit_do_not_matter():
    first, second = (
        ca.fit("fay-herriot", AREAS.assign(income=x), options={"covariates": "income"}, draws=50)
        for x in (AREAS["income"], 1e12 + 1e6 * AREAS["income"])
    )
    np.testing.assert_allclose(first.estimates["mean"], second.estimates["mean"], atol=1e-4)


@pytest.mark.parametrize("form", ["var", "moe", "cv"])
def test_every_form_of_uncertainty_gives_the_standard_error(form):
    given = {"var": AREAS["se"] ** 2, "moe": AREAS["se"] * 1.959963985, "cv": AREAS["se"] / AREAS["estimate"]}[form]
    model = ca.build(
        "fay-herriot", AREAS.drop(columns="se").assign(**{form: given}), moe_level=0.95 if form == "moe" else None
    )
    np.testing.assert_allclose(model.observations["se"], AREAS["se"])


SCALES = {
    "log": (np.log, np.exp, lambda p: 1 / p),
    "logit": (lambda p: np.log(p / (1 - p)), lambda t: 1 / (1 + np.exp(-t)), lambda p: 1 / (p * (1 - p))),
    "arcsine": (lambda p: np.arcsin(p**0.5), lambda t: np.sin(t) ** 2, lambda p: 0.5 / (p * (1 - p)) ** 0.5),
}


@pytest.mark.parametrize(("name", "whole"), [("log", 1), ("logit", 1), ("arcsine", 1), ("logit", 100)])
def test_transforms_report_on_the_original_scale(name, whole):
    forward, back, slope = SCALES[name]
    p, se, one = AREAS["estimate"][:15].to_numpy() / 100, AREAS["se"][:15].to_numpy() / 100, np.eye(15)
    table = AREAS[:15].assign(estimate=p * whole, se=se * whole)
    nation = ca.Aggregate("nation", weights="population")
    fit = ca.fit(
        "fay-herriot",
        table,
        options={"transform": name, "percent": whole > 1},
        prior=ca.FixedTau(0.01),
        thresholds=[0.18 * whole],
        targets=[nation],
    )
    mean, covariance, *_ = dense.posterior(forward(p), one, np.diag((se * slope(p)) ** 2), 0.01 * one, np.ones((15, 1)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    expected = whole * back(mean[:, None] + np.sqrt(np.diag(covariance))[:, None] * nodes) @ weights / weights.sum()
    assert_mean(fit.values["value"], expected)
    assert_mean(fit.values["nation"], np.average(expected, weights=table["population"]))
    own = fit.estimates[:15]
    np.testing.assert_allclose(own[["direct", "direct_se"]], table[["estimate", "se"]])
    np.testing.assert_allclose(own[f"p_above_{0.18 * whole:g}"], (fit.values["value"] > 0.18 * whole).mean(axis=(0, 1)))


def test_forecasts_changes_and_future_measurements():
    table = RATES.drop(columns=["bias", "bias_se"])
    requests = [ca.Change("rise", "year", 2024, 2026), ca.Aggregate("nation", by="year")]
    fit = ca.fit(
        "welfare",
        table,
        options={"rho": 0.7, "forecast": "2025,2026"},
        prior=ca.FixedTau(0.8),
        draws=2000,
        targets=requests,
    )
    cells = fit.model.domains
    state, year = (dense.same(cells["state"]), 0.7 ** np.abs(np.subtract.outer(*[cells["year"].to_numpy()] * 2)))
    seen = cells["reported"].notna().to_numpy()
    V, S = np.diag(cells["reported_se"][seen] ** 2), 0.8 * (state + year + state * year)
    mean, covariance, *_ = dense.posterior(
        cells["reported"][seen].to_numpy(), np.eye(len(cells))[seen], V, S, np.ones((len(cells), 1))
    )
    assert fit.estimates.query("target == 'error_rate'")["predicted"].tolist() == (cells["year"] > 2024).tolist()
    noise = cells["state"].map(table.groupby("state")["reported_se"].last())[~seen].to_numpy()
    assert_moments(fit.values["measured_rate"], mean[~seen], np.sqrt(np.diag(covariance)[~seen] + noise**2))
    rise = np.eye(len(cells))[cells["year"] == 2026] - np.eye(len(cells))[cells["year"] == 2024]
    nation = (np.unique(cells["year"])[:, None] == cells["year"].to_numpy()) * 1.0
    for name, C in (("rise", rise), ("nation", nation / nation.sum(axis=1, keepdims=True))):
        assert_moments(fit.values[name], C @ mean, np.sqrt(np.diag(C @ covariance @ C.T)))


def test_an_area_without_data_stays_in_the_graph_and_is_predicted():
    blank = AREAS[1:].assign(estimate=AREAS["estimate"].mask(AREAS["area"] == "A05"))
    first, second = (
        ca.fit("fay-herriot", t, options={"neighbours": PAIRS}, draws=50).estimates for t in (blank, blank.dropna())
    )
    pd.testing.assert_frame_equal(first, second)
    assert first.loc[first["predicted"], "area"].tolist() == ["A05"]


def changed(table, column, row, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("model", "tables", "keywords", "message"),
    [
        ("ward-severity", [WARDS.rename(columns={"bias": "bais"})], {}, "no column 'bias'. Did you mean 'bais'"),
        ("welfare", [RATES.rename(columns={"bias": "bais"})], {}, "no column 'bias'"),
        (
            "ward-severity",
            [changed(WARDS, "ward", 3, "W01")],
            {},
            r"t0.csv, column 'ward', rows 2, 5: duplicate key 'W01'",
        ),
        ("ward-severity", [changed(WARDS, "ward", 3, "")], {}, "column 'ward', row 5: a label is needed"),
        ("ward-severity", [changed(WARDS, "bias_se", 3, -1)], {}, "column 'bias_se', row 5: .*negative"),
        ("ward-severity", [changed(WARDS, "bias_se", 3, "")], {}, "column 'bias_se', row 5: .*no uncertainty"),
        ("ward-severity", [changed(WARDS, "bias_se", 3, 0)], {}, "row 5: a standard error of zero.*blank the value"),
        ("ward-severity", [changed(WARDS, "bias", 3, "inf")], {}, "column 'bias', row 5: 'inf' is not a finite number"),
        ("ward-severity", [WARDS[:2]], {}, "improper: the data see effect 'ward'"),
        ("ward-severity", [WARDS], {"options": {"transform": "log"}}, "additive bias"),
        ("ward-severity", [WARDS], {"prior": "power(-1.5, 1)"}, "Effect 'ward'.*near zero"),
        ("ward-severity", [WARDS], {"prior": "power(-1, 0)"}, "near perfect correlation"),
        ("ward-severity", [WARDS], {"prior": "half-nromal(1)"}, "Did you mean 'half-normal'"),
        (
            "ward-severity",
            [WARDS],
            {"columns": {"wrad": "patients"}},
            "no use for a column 'wrad'. Did you mean 'ward'",
        ),
        ("ward-severity", [WARDS], {"moe_level": 0.95}, "no source takes"),
        ("ward-severty", [WARDS], {}, "Did you mean 'ward-severity'"),
        ("welfare", [RATES], {"options": {"rh": 1}}, "Did you mean 'rho'"),
        ("welfare", [RATES], {"options": {"rho": "high"}}, "needs a number"),
        ("welfare", [RATES], {"options": {"spatial": "sar"}}, "needs a graph"),
        ("welfare", [RATES.query("year > 2022")], {}, "improper: the data see effect 'year'"),
        ("fay-herriot", [AREAS[:2]], {}, "effect 'area' .value. in 1 independent"),
        (
            "fay-herriot",
            [AREAS.assign(twice=2 * AREAS["income"])],
            {"options": {"covariates": "income + twice + x"}},
            "'value: income', 'value: twice' are collinear",
        ),
        ("fay-herriot", [changed(AREAS, "income", 3, "12o")], {"options": {"covariates": "income"}}, "row 5: '12o'"),
        (
            "fay-herriot",
            [changed(AREAS, "income", 3, "")],
            {"options": {"covariates": "scale(income)"}},
            "row 5: every domain needs",
        ),
        ("fay-herriot", [AREAS], {"options": {"covariates": "incme"}}, "Did you mean 'income'"),
        (
            "fay-herriot",
            [changed(AREAS, "estimate", 3, 0)],
            {"options": {"transform": "log"}},
            "row 5: the log transform",
        ),
        ("fay-herriot", [AREAS], {"options": {"transform": "logit"}}, "percent=true"),
        ("census-poststrata", [POSTSTRATA], {}, r"takes 2 table\(s\)"),
        (
            "census-poststrata",
            [POSTSTRATA, changed(EPS_BIAS, "eps", 0, "GROUP A OWNER RURAL")],
            {},
            "t1.csv.*Near matches",
        ),
        (
            "census-eps",
            [changed(EPS, "undercount", 1, -0.05)],
            {"options": {"structures": "heteroskedastic"}},
            "row 3.*positive",
        ),
        ("census-eps", [EPS], {"options": {"structures": "similar"}}, "Did you mean 'similarity'"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, model, tables, keywords, message):
    for k, table in enumerate(tables):
        table.to_csv(tmp_path / f"t{k}.csv", index=False)
    with pytest.raises(ca.InputError, match=message):
        ca.build(model, *sorted(tmp_path.iterdir()), **keywords)


def test_the_examples_are_what_the_simulator_makes():
    from composae.models.examples.simulate import example_tables

    for name, table in example_tables().items():
        pd.testing.assert_frame_equal(ca.example(name).reset_index(drop=True), table, check_dtype=False)


def test_a_forecast_carries_over_what_never_varies_within_a_state():
    options = {"covariates": "benefits + year", "forecast": 2025}
    future = ca.build("welfare", RATES.assign(bias=0.3), options=options).domains.query("year == 2025")
    assert future["benefits"].tolist() == RATES.groupby("state")["benefits"].first().tolist()
    assert future[["reported", "bias", "true_error_rate"]].isna().all(axis=None)


def test_matrices_come_from_files_by_label(tmp_path):
    labels, root = [f"{k:03d}" for k in range(8)], np.random.default_rng(0).normal(size=(8, 12))
    pd.DataFrame(root @ root.T, labels, labels).iloc[::-1].to_csv(tmp_path / "matrix.csv")
    options = dict.fromkeys(["matrix", "covariance"], tmp_path / "matrix.csv")
    system = ca.build("fay-herriot", AREAS[:8].assign(area=labels), options=options).system
    found = system.groups[0].terms[0].root({})
    np.testing.assert_allclose([found @ found.T, system.covariance.toarray()], [root @ root.T] * 2, atol=1e-10)


def test_a_fits_prior_replaces_the_models_and_not_an_effects_own():
    def build(areas):
        effects = [
            ca.Effect("own", ca.Independent("region"), prior=ca.HalfCauchy(1)),
            ca.Effect("plain", ca.Independent("area")),
        ]
        return on_areas(ca.Fixed(), *effects, table=areas)

    with pytest.raises(ca.InputError, match="improper"):
        ca.build(build, AREAS[:2])
    groups = ca.build(build, AREAS[:2], prior="half-normal(2)").system.groups
    assert [group.prior for group in groups] == [ca.HalfCauchy(1), ca.HalfNormal(2)]
    with pytest.raises(ca.InputError, match="improper"):
        build(AREAS[:2])
