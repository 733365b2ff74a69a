"""Census undercount by poststratum, with bias measured only in coarser evaluation poststrata (EPS).

First table: poststratum, eps, population, undercount, undercount_se, and the category columns.
Second table: eps, bias, bias_se. Rates are fractions, relative to population shares, so each
component's population-weighted sum is zero.
"""

import pandas as pd

import composae as ca


def build(
    poststrata: pd.DataFrame,
    eps: pd.DataFrame,
    *,
    structures: tuple[str, ...] = ("independent",),
    categories: tuple[str, ...] | None = None,
    covariates: str | None = None,
    covariance: pd.DataFrame | None = None,
    variances: str = "known",
) -> ca.HierarchicalNormal:
    if categories and "similarity" not in structures:
        raise ca.InputError("categories applies only to the structure 'similarity'.")
    chosen = ca.pick(
        structures,
        independent=ca.Independent("poststratum"),
        heteroskedastic=ca.Diagonal("undercount", offset=0.04),
        similarity=ca.Similarity(*(categories or ["tenure", "race", "urbanicity", "region"])),
    )
    effects = [ca.Effect(name, ca.SumToZero(u, weights="population")) for name, u in chosen.items()]
    return ca.HierarchicalNormal(
        domains=poststrata,
        keys="poststratum",
        components=["undercount", "bias"],
        effects=[*effects, ca.Fixed(covariates, sum_to_zero="population")] if covariates else effects,
        sources=[
            ca.Source(poststrata, "undercount", measures={"undercount": 1, "bias": -1}, covariance=covariance),
            ca.Source(eps, "bias", measures="bias", by="eps", weights="population"),
        ],
        variances=variances,
    )
