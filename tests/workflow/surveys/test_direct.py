"""Design-based estimates, against closed forms, enumeration and R's survey package."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import composae as ca

RNG = np.random.default_rng(0)
RECORDS = pd.DataFrame(
    {
        "ward": np.repeat(list("ABCDEF"), 8),
        "stratum": np.tile(np.repeat([1, 2, 3, 4], 2), 6),
        "cluster": np.tile([1, 2], 24),
        "y": RNG.normal(10, 2, 48),
        "w": RNG.uniform(1, 3, 48),
    }
)
DESIGNS = {
    "strat": ("api_strat", {"strata": "stype", "fpc": "fpc"}),
    "strat_nofpc": ("api_strat", {"strata": "stype"}),
    "clus2": ("api_clus2", {"cluster": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]}),
    "clus2_ultimate": ("api_clus2", {"cluster": "dnum"}),
    "strat_boot": ("api_strat_boot", {"replicates": "rep*"}),
    "clus2_jk1": ("api_clus2_jk1", {"replicates": r"rep\d+"}),
}


@pytest.mark.parametrize(("design", "variable"), list(product(DESIGNS, ["api00", "met"])))
def test_agrees_with_the_survey_package(data, design, variable):
    file, keywords = DESIGNS[design]
    value = "sch.wide" if variable == "met" else variable
    found = ca.direct(data / f"real/{file}.csv", area="cname", value=value, weights="pw", **keywords).set_index("area")
    known = pd.read_csv(data / "reference/api_ref_direct.csv").query("design == @design and variable == @variable")
    known = known.set_index("cname").loc[found.index]
    known.loc[(known["psus"] == 1) | (known["se"] < 1e-9), ["se", "deff"]] = np.nan
    columns = ["estimate", "se", "n", "deff"]
    np.testing.assert_allclose(found[columns], known[columns], rtol=1e-9, atol=1e-12)
    assert (found["remark"] != "").equals(known["se"].isna())


@pytest.mark.parametrize("design", ["clus2", "clus2_ultimate"])
def test_the_covariance_agrees_too(data, design):
    file, keywords = DESIGNS[design]
    _, found = ca.direct(
        data / f"real/{file}.csv", area="stype", value="api00", weights="pw", covariance=True, **keywords
    )
    known = pd.read_csv(data / f"reference/api_ref_cov_stype_{design}_api00.csv", index_col=0)
    np.testing.assert_allclose(found, known.loc[found.index, found.columns], rtol=1e-9)


def test_a_two_stage_variance_is_unbiased_over_every_possible_sample():
    population, means, variances = RNG.normal(size=(3, 3)), [], []
    for clusters in combinations(range(3), 2):
        for units in product(combinations(range(3), 2), repeat=2):
            rows = [(c, population[c, u]) for c, own in zip(clusters, units, strict=True) for u in own]
            sample = pd.DataFrame(rows, columns=["c", "y"]).assign(a="all", first=3, second=3)
            found = ca.direct(sample, area="a", value="y", cluster="c", fpc=["first", "second"])
            means.append(found["estimate"][0])
            variances.append(found["se"][0] ** 2)
    assert (np.mean(means), np.mean(variances)) == pytest.approx((population.mean(), np.var(means)))


def replicated(kind):
    signs = hadamard(8)[RECORDS["stratum"]] * (3 - 2 * RECORDS[["cluster"]].to_numpy())
    dropped = (2 * RECORDS["stratum"] + RECORDS["cluster"] - 3).to_numpy()[:, None]
    jackknife = np.where(dropped == np.arange(8), 0, np.where(dropped // 2 == np.arange(8) // 2, 2, 1))
    factors = {"halves": 1 + signs, "fay": 1 + 0.7 * signs, "jackknife": jackknife}[kind]
    return RECORDS.assign(w=2).join(pd.DataFrame(2 * factors).add_prefix("r"))


@pytest.mark.parametrize("kind", ["halves", "fay", "jackknife"])
def test_the_kind_of_replicates_is_told_from_them(kind):
    """With equal weights these means are linear, so every method gives the same variance."""
    found = ca.direct(replicated(kind), area="ward", value="y", weights="w", replicates="r")
    known = ca.direct(RECORDS, area="ward", value="y", strata="stratum", cluster="cluster")
    np.testing.assert_allclose(found["se"], known["se"], rtol=1e-9)


def test_an_audit_becomes_the_ward_table_with_its_covariance():
    cases = RECORDS.assign(audit=(RECORDS["y"] - RNG.normal(1, 1, 48)).where(RECORDS["stratum"] < 3))
    table = ca.direct(cases, area="ward", value="y", strata="ward", audited="audit")
    gaps, by_ward = (cases["y"] - cases["audit"]).groupby(cases["ward"]), cases.groupby("ward")["y"]
    np.testing.assert_allclose(
        table[["reported", "reported_se", "bias"]].T, [by_ward.mean(), by_ward.sem(), gaps.mean()]
    )
    products = (
        (cases["y"] - by_ward.transform("mean")) * (cases["y"] - cases["audit"] - gaps.transform("mean"))
    ).groupby(cases["ward"])
    np.testing.assert_allclose(table["reported_bias_cov"], products.sum() / (7 * 4))
    assert table[["reported_n", "bias_n"]].drop_duplicates().to_numpy().tolist() == [[8, 4]]
    np.testing.assert_allclose(
        ca.build("ward-severity", table).system.covariance.diagonal(6), table["reported_bias_cov"]
    )
    assert ca.build("ward-severity", table, options={"variances": "estimated"}).departures == ["estimated variances"]


def test_blanks_are_counted_and_lone_units_marked():
    table = RECORDS.assign(y=RECORDS["y"].mask(RECORDS.index < 7))
    with pytest.warns(ca.DataNote, match="7 of 48 records are blank"):
        found = ca.direct(table, area="ward", value="y", weights="w")
    assert found.loc[0, ["n", "df", "remark"]].tolist() == [1, 0, "one unit"] and np.isnan(found["se"][0])


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (RECORDS.assign(w=RECORDS["w"].mask(RECORDS.index == 3)), {"weights": "w"}, "row 3: a weight must be given"),
        (RECORDS.assign(w=-RECORDS["w"]), {"weights": "w"}, "cannot be negative"),
        (
            RECORDS.query("stratum != 2 or cluster == 1"),
            {"strata": "stratum", "cluster": "cluster"},
            "rows 2, .*'2' has one.*--single-cluster",
        ),
        (RECORDS, {"fpc": "w"}, "the same throughout"),
        (RECORDS.assign(all=5), {"fpc": "all"}, "fewer than were sampled"),
        (RECORDS, {"replicates": "r*"}, "names 0 column"),
        (replicated("fay"), {"replicates": "r"}, "average 2 times the weights"),
        (
            RECORDS.assign(r1=RECORDS["w"] * 1.01, r2=RECORDS["w"]),
            {"replicates": "r", "weights": "w"},
            "--replicate-scale",
        ),
        (RECORDS, {"weights": "weight"}, "no column 'weight'"),
    ],
)
def test_bad_input_is_named(table, keywords, message):
    with pytest.raises(ca.InputError, match=message):
        ca.direct(table, area="ward", value="y", **keywords)


def test_a_lone_cluster_can_be_certain_or_centred():
    table, design = RECORDS.query("stratum != 2 or cluster == 1"), {"strata": "stratum", "cluster": "cluster"}
    certain, centred = (
        ca.direct(table, area="ward", value="y", single_cluster=how, **design) for how in ("certain", "centre")
    )
    lone = (table.query("stratum == 2")["y"].to_numpy() - centred["estimate"]) / 7
    np.testing.assert_allclose(centred["se"] ** 2 - certain["se"] ** 2, lone**2)


def test_records_over_years_become_the_welfare_table():
    cases = pd.concat(RECORDS.assign(when=year, y=RECORDS["y"] + RNG.normal(size=48)) for year in range(2020, 2025))
    table = ca.direct(cases.assign(audit=cases["y"] * 0.9), area="ward", year="when", value="y", audited="audit")
    np.testing.assert_allclose(table["reported"], cases.groupby(["ward", "when"])["y"].mean())
    for variances in ("known", "estimated"):
        model = ca.build("welfare", table, options={"variances": variances, "forecast": 2025}, prior="half-normal(1)")
        assert len(model.domains) == 36 and model.components == ["error_rate", "bias"]
