"""Wards report their patients' severity with a bias, which a small audit measures.

Table: ward, reported, reported_se, bias, bias_se.
"""

import pandas as pd

from composae import Effect, Fixed, HierarchicalNormal, Independent, Source


def build(
    wards: pd.DataFrame, *, covariates: str = "1", covariance: pd.DataFrame | None = None, transform: str | None = None
) -> HierarchicalNormal:
    return HierarchicalNormal(
        domains=wards,
        keys="ward",
        components=["severity", "bias"],
        effects=[Fixed(covariates), Effect("ward", Independent("ward"))],
        sources=[
            Source(wards, "reported", measures={"severity": 1, "bias": 1}, covariance=covariance),
            Source(wards, "bias", measures={"bias": 1}),
        ],
        transform=transform,
    )
