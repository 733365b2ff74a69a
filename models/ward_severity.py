"""Wards report their patients' severity with a bias, which a small audit measures.

Table: ward, reported, reported_se, bias, bias_se. With variances=estimated, also reported_n or bias_n.
Otherwise reported_bias_cov may give the covariance of the two errors.
"""

import pandas as pd

import composae as ca


def build(
    wards: pd.DataFrame,
    *,
    covariates: str = "1",
    covariance: pd.DataFrame | None = None,
    transform: str | None = None,
    variances: str = "known",
    tails: float | str | None = None,
) -> ca.HierarchicalNormal:
    covary = "reported_bias_cov" in wards and variances == "known"
    return ca.HierarchicalNormal(
        domains=wards,
        keys="ward",
        components=["severity", "bias"],
        effects=[ca.Fixed(covariates), ca.Effect("ward", ca.Independent("ward"), tails=tails)],
        sources=[
            ca.Source(wards, "reported", measures={"severity": 1, "bias": 1}, covariance=covariance),
            ca.Source(wards, "bias", measures={"bias": 1}),
        ],
        covariances=[ca.SamplingCovariance("reported", "bias", "reported_bias_cov")] if covary else [],
        transform=transform,
        variances=variances,
    )
