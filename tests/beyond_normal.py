"""Small models that try counts, links, tails and estimated variances together, and with each kind of structure."""

import numpy as np
import pandas as pd

import composae as ca

AREAS = pd.DataFrame(
    {
        "area": list("abcdef"),
        "region": list("xxxyyy"),
        "size": [1.0, 2, 1, 3, 1, 2],
        "events": [0, 1, np.nan, 6, 0, np.nan],
        "trials": [5, 8, 6, 9, 2, 0],
        "estimate": [0.0, 0.9, 0.4, 3.0, np.nan, 0.7],
        "se": [0.6, 0.7, 0.0, 0.8, np.nan, np.nan],
        "n": [4, 3, 2, 6, np.nan, 1],
        "audit": [0.5, np.nan, -0.4, 0.9, 0.1, np.nan],
        "audit_se": 0.7,
    }
)
KNOWN = AREAS.assign(se=0.8)
YEARS = pd.DataFrame(
    {"area": list("aaabbbcc"), "year": [1, 2, 4, 1, 2, 4, 1, 4], "estimate": [0, 1, 4, 0, -1, 0, 1, np.nan], "se": 1.0}
)
PAIRS = {"a": ["b", "c"], "c": ["b", "d"], "d": ["e"], "f": []}
REGIONS = pd.DataFrame({"region": ["x", "y"], "total": [0.2, 2.0], "total_se": 0.5})
ALIKE = pd.DataFrame(0.5 + 0.5 * np.eye(6), list("abcdef"), list("abcdef"))
INTERCEPT, PRIOR = ca.Fixed("1", sd=1), ca.HalfNormal(1)


def one(source, structure=None, tails=None, more=(), **keywords):
    effect = ca.Effect("area", structure or ca.Independent("area"), tails=tails)
    return ca.HierarchicalNormal(
        AREAS, "value", [INTERCEPT, effect], [source, *more], keys="area", prior=PRIOR, **keywords
    )


def binomial(**keywords):
    return ca.Binomial(AREAS, "events", "value", **keywords)


def estimate(table=KNOWN):
    return ca.Source(table, "estimate", "value")


def audited(tails=None):
    effects = [INTERCEPT, ca.Effect("area", ca.Independent("area"), tails=tails)]
    sources = [
        ca.Poisson(AREAS, "events", {"rate": 1, "bias": 1}, exposure="size"),
        ca.Source(AREAS[:5], "audit", "bias"),
    ]
    return ca.HierarchicalNormal(AREAS, ["rate", "bias"], effects, sources, keys="area", prior=PRIOR)


def over_time(rho, by):
    effect = ca.Effect("cell", ca.Independent("area") * ca.AR1("year", rho), tails=3, tails_by=by)
    return ca.HierarchicalNormal(
        YEARS, "value", [INTERCEPT, effect], [estimate(YEARS)], keys=["area", "year"], prior=PRIOR
    )


def regions():
    return [ca.Source(REGIONS, "total", "value", by="region", weights="size")]


MODELS = {
    "suppressed bym2": lambda: one(binomial(suppressed=(2, 4)), ca.BYM2("area", PAIRS)),
    "counts sar tails": lambda: one(binomial(), ca.SAR("area", PAIRS), tails=3),
    "counts bym2 estimated tails": lambda: one(binomial(), ca.BYM2("area", PAIRS), tails="estimated"),
    "counts kernel": lambda: one(binomial(), ca.Kernel("size", ca.Unknown("range", 0.5, 3))),
    "counts and a link": lambda: one(binomial(), more=[estimate(KNOWN.assign(estimate=KNOWN["estimate"] / 4, se=0.3))]),
    "audited counts": audited,
    "audited counts tails": lambda: audited(4),
    "link tails": lambda: one(estimate(), tails=4, link="log"),
    "icar tails": lambda: one(estimate(), ca.ICAR("area", PAIRS), tails=3),
    "matrix estimated tails": lambda: one(estimate(), ca.Matrix("area", ALIKE), tails="estimated"),
    "aggregates tails": lambda: one(estimate(), tails=3, more=regions()),
    "aggregates sum to zero tails": lambda: one(
        estimate(), ca.SumToZero(ca.Independent("area")), "estimated", regions()
    ),
    "correlated errors tails": lambda: one(ca.Source(KNOWN, "estimate", "value", covariance=ALIKE), tails=3),
    "time tails by area": lambda: over_time(None, "area"),
    "time tails by cell": lambda: over_time(0.6, ()),
    "estimated variances tails": lambda: one(estimate(AREAS), tails=4, variances="estimated"),
    "estimated variances link": lambda: one(estimate(AREAS), link="log", variances="estimated"),
}
