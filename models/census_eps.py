"""Census undercount and the bias of its survey estimate, both measured in each evaluation poststratum.

Table: eps, population, undercount, undercount_se, bias, bias_se. Rates are fractions, relative to
population shares, so each component's population-weighted sum is zero.
"""

import pandas as pd

import composae as ca


def build(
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
        independent=ca.Independent("eps"),
        heteroskedastic=ca.Diagonal("undercount", offset=0.04),
        similarity=ca.Similarity(*(categories or ["tenure", "race", "urbanicity", "region"])),
    )
    effects = [ca.Effect(name, ca.SumToZero(u, weights="population")) for name, u in chosen.items()]
    return ca.HierarchicalNormal(
        domains=eps,
        keys="eps",
        components=["undercount", "bias"],
        effects=[*effects, ca.Fixed(covariates, sum_to_zero="population")] if covariates else effects,
        sources=[
            ca.Source(eps, "undercount", measures={"undercount": 1, "bias": -1}, covariance=covariance),
            ca.Source(eps, "bias", measures="bias"),
        ],
        variances=variances,
    )
