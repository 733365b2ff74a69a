"""States report an error rate each year, and a federal re-audit may measure its bias.

Table: state, year, reported, reported_se, and optionally bias, bias_se. With variances=estimated, also reported_n
or bias_n. Otherwise reported_bias_cov may give the covariance of the two errors.
"""

import pandas as pd

import composae as ca


def build(
    rates: pd.DataFrame,
    *,
    rho: float | None = None,
    time: str = "ar1",
    forecast: tuple[int | str, ...] = (),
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
    if time not in ("ar1", "random-walk") or (time != "ar1" and rho is not None):
        raise ca.InputError("time is 'ar1' or 'random-walk', and only 'ar1' takes rho.")
    years = ca.AR1("year", rho) if time == "ar1" else ca.RandomWalk("year")
    states = ca.area_structure("state", neighbours, spatial, matrix)
    predictable = neighbours is not None and covariates == "1"  # then states without data are predicted
    unmeasured = ca.Neighbours(neighbours).unmeasured(rates, "state") if predictable else []
    rates = ca.add_domains(rates, ["state", "year"], blank=["reported", "bias"], state=unmeasured, year=forecast)

    audited = any(f"bias{suffix}" in rates for suffix in ("", "_se", "_var", "_moe", "_cv"))
    if link and audited:
        raise ca.InputError("link needs a table without bias: an additive bias does not stay so on another scale.")
    components = ["error_rate", "bias"] if audited else ["error_rate"]
    covary = audited and "reported_bias_cov" in rates and variances == "known"
    reported = ca.Source(rates, "reported", measures=dict.fromkeys(components, 1), covariance=covariance)
    return ca.HierarchicalNormal(
        domains=rates,
        keys=["state", "year"],
        components=components,
        effects=[
            ca.Fixed(covariates),
            ca.Effect("state", states),
            ca.Effect("year", years),
            ca.Effect("state_year", states * years, tails=tails, tails_by="state"),
        ],
        sources=[reported, ca.Source(rates, "bias", measures="bias")] if audited else [reported],
        covariances=[ca.SamplingCovariance("reported", "bias", "reported_bias_cov")] if covary else [],
        targets=[ca.Measured("measured_rate", source="reported", like="state")],
        transform=transform,
        percent=percent,
        link=link,
        variances=variances,
        within="year",
    )
