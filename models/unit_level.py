"""A record for each sampled unit, and the covariates of the population: the model of Battese, Harter and Fuller.

First table: the sample, with area, outcome, any covariates, and optionally weight. A yes-or-no outcome is logistic.
Second table: the population, with area, the same covariates, and optionally count. Without it, the target is each
area's mean adjusted to the whole sample's mix of units.
"""

import pandas as pd

import composae as ca


def build(
    sample: pd.DataFrame,
    population: pd.DataFrame | None = None,
    *,
    covariates: str = "1",
    transform: str | None = None,
    shift: float | str = 0.0,
    indicators: tuple[str, ...] = (),
    poverty_line: float | None = None,
    cluster: str | None = None,
    neighbours: pd.DataFrame | None = None,
    spatial: str | None = None,
    matrix: pd.DataFrame | None = None,
    tails: float | str | None = None,
    keep_records: bool = False,
) -> ca.HierarchicalNormal:
    records = ca.Records(
        sample,
        "outcome",
        measures="outcome",
        covariates=covariates,
        population=population,
        transform=transform,
        shift=shift,
        cluster=cluster,
        keep_records=keep_records,
    )
    wanted = dict.fromkeys(["adjusted_mean" if population is None else "mean", *indicators])
    return ca.HierarchicalNormal(
        domains=records.areas(),
        keys="area",
        components=["outcome"],
        effects=[ca.Effect("area", ca.area_structure("area", neighbours, spatial, matrix), tails=tails)],
        sources=[records],
        targets=[ca.Indicator(name, poverty_line=poverty_line) for name in wanted],
    )
