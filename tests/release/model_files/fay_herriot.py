"""One unbiased, noisy estimate for each area, smoothed towards a regression.

Table: area, estimate, se (or var, moe or cv), and any covariates.
"""

import pandas as pd

from composae import Effect, Fixed, HierarchicalNormal, Neighbours, Source, add_domains, area_structure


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
) -> HierarchicalNormal:
    if neighbours is not None and covariates == "1":  # areas without data are predicted
        areas = add_domains(areas, "area", area=Neighbours(neighbours).unmeasured(areas, "area"))
    return HierarchicalNormal(
        domains=areas,
        keys="area",
        components=["value"],
        effects=[Fixed(covariates), Effect("area", area_structure("area", neighbours, spatial, matrix))],
        sources=[Source(areas, "estimate", measures="value", covariance=covariance)],
        transform=transform,
        percent=percent,
    )
