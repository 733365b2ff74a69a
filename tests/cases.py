"""Small models that between them use every path through the solvers and samplers."""

import numpy as np
import pandas as pd
from scipy import stats

import composae as ca
from composae.models.examples import simulate

WARDS, RATES = simulate.wards(50), simulate.welfare(12, 5)
POSTSTRATA, EPS_BIAS, EPS = simulate.census()
AREAS, PAIRS = simulate.areas(90)
PAIRS = PAIRS[(PAIRS != "A01").all(axis=1)]  # an island
CHAIN = {f"S{k:02d}": [f"S{k + 1:02d}"] for k in range(1, 12) if k != 6}  # two parts
RATES = RATES[(RATES["year"] != 2021) & (RATES.index != 7)].assign(bias=lambda t: t["bias"].mask(t.index % 9 == 0))


def on_areas(*effects, table=AREAS, sources=(), **keywords):
    sources = [ca.Source(table, "estimate", "value"), *sources]
    return ca.HierarchicalNormal(table, "value", effects, sources, keys="area", **keywords)


def three_components(prior=None):
    rng, table = np.random.default_rng(5), WARDS.copy()
    table["register"] = table["true_severity"] + rng.normal(0.5, 0.3, len(table))
    table["register_se"], table["overlap"] = 0.1, 0.3 * table["reported_se"] * table["bias_se"]
    sources = [
        ca.Source(table, "reported", {"severity": 1, "bias": 1}),
        ca.Source(table, "bias", "bias"),
        ca.Source(table, "register", {"severity": 1, "drift": 1}),
    ]
    return ca.HierarchicalNormal(
        table,
        ["severity", "bias", "drift"],
        [ca.Fixed(), ca.Effect("ward", ca.Independent("ward"), prior=prior)],
        sources,
        keys="ward",
        covariances=[ca.SamplingCovariance("reported", "bias", "overlap")],
    )


def with_totals():
    regions = pd.DataFrame({"region": ["north", "south"], "survey": [18.5, 17.0], "survey_se": [0.3, 0.4]})
    nation = pd.DataFrame({"count": [17.9], "count_se": [0.0]})
    sources = [
        ca.Source(regions, "survey", "value", by="region", weights="population"),
        ca.Source(nation, "count", "value", by=[], weights="population"),
    ]
    return on_areas(
        ca.Fixed("income", mean=[20, 0], sd=[10, 1]), ca.Effect("area", ca.Independent("area")), sources=sources
    )


def large_census():
    rng = np.random.default_rng(6)
    table = pd.concat([POSTSTRATA.assign(poststratum=POSTSTRATA["poststratum"] + copy) for copy in "ab"])
    table = table.assign(undercount=table["undercount"] + rng.normal(0, 0.004, len(table))).reset_index(drop=True)
    return ca.build("census-poststrata", table, EPS_BIAS, options={"structures": "independent,similarity"})


MODELS = {
    "ward": lambda: ca.build("ward-severity", WARDS, options={"covariates": "patients"}),
    "exact source": lambda: ca.build("ward-severity", WARDS.assign(reported_se=0)),
    "three components": three_components,
    "welfare": lambda: ca.build("welfare", RATES, options={"forecast": 2026}, prior="half-normal(2)"),
    "random walk": lambda: ca.build("welfare", RATES, options={"time": "random-walk"}, prior="half-t(2, 4)"),
    "welfare bym2": lambda: ca.build("welfare", RATES, options={"neighbours": CHAIN}, prior="half-normal(2)"),
    "welfare sar": lambda: ca.build(
        "welfare", RATES, options={"neighbours": CHAIN, "spatial": "sar", "rho": 0.5}, prior="half-normal(2)"
    ),
    "bym2": lambda: on_areas(ca.Fixed("income"), ca.Effect("area", ca.BYM2("area", PAIRS))),
    "sar": lambda: on_areas(ca.Fixed("income"), ca.Effect("area", ca.SAR("area", PAIRS)), transform="log"),
    "crossed": lambda: on_areas(
        ca.Fixed(),
        ca.Effect("area", ca.Independent("area")),
        ca.Effect("income", ca.Kernel("band"), prior=ca.HalfNormal(3)),
        table=AREAS.assign(band=(AREAS["income"] // 6)),
    ),
    "totals": with_totals,
    "small census": lambda: ca.build("census-eps", EPS, prior="inverse-wishart(4, 0.0003)"),
    "large census": large_census,
}


TAU = np.array([[0.2, -0.03], [-0.03, 0.09]])


def two_peaks(spread):
    """Precise areas that hardly differ and noisy ones that differ much. Each half has a variance that suits it."""
    scores = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    estimate, se = np.append(0.03 * scores, spread * scores), np.repeat([0.015, 1.0], 40)
    return pd.DataFrame({"area": range(80), "estimate": estimate, "se": se})


def many_outcomes(count, areas=40):
    rng, names = np.random.default_rng(count), [f"y{k}" for k in range(count)]
    values = rng.normal(size=(areas, 1)) + rng.normal(size=(areas, count)) + rng.normal(0, 0.5, (areas, count))
    table = pd.DataFrame(values, columns=names).assign(area=range(areas), se=0.5)
    sources = [ca.Source(table, name, f"true_{name}", se="se") for name in names]
    effects = [ca.Fixed(), ca.Effect("area", ca.Independent("area"))]
    return ca.HierarchicalNormal(table, [f"true_{name}" for name in names], effects, sources, keys="area")
