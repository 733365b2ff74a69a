"""One unbiased, noisy estimate for each area, smoothed towards a regression.

Table: area, estimate, se (or var, moe or cv), and any covariates. With variances=estimated, also n.
"""

import pandas as pd

import composae as ca


def build(
    areas: pd.DataFrame,
    *,
    covariates: str = "1",
    neighbours: pd.DataFrame | None = None,
    spatial: str | None = None,
    matrix: pd.DataFrame | None = None,
    covariance: pd.DataFrame | None = None,
    transform: str | None = None,
    percent: bool = False,
    link: str | None = None,
    variances: str = "known",
    tails: float | str | None = None,
) -> ca.HierarchicalNormal:
    if neighbours is not None and covariates == "1":  # areas without data are predicted
        areas = ca.add_domains(areas, "area", area=ca.Neighbours(neighbours).unmeasured(areas, "area"))
    effect = ca.Effect("area", ca.area_structure("area", neighbours, spatial, matrix), tails=tails)
    return ca.HierarchicalNormal(
        domains=areas,
        keys="area",
        components=["value"],
        effects=[ca.Fixed(covariates), effect],
        sources=[ca.Source(areas, "estimate", measures="value", covariance=covariance)],
        transform=transform,
        percent=percent,
        link=link,
        variances=variances,
    )
