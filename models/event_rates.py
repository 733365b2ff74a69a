"""Events in each area, with an exposure such as person-years or expected cases. Effects add up on the log scale.

Table: area, events, exposure, and optionally year and covariates. Each column in `groups` gets a random effect.
"""

import pandas as pd

import composae as ca


def build(
    areas: pd.DataFrame,
    *,
    covariates: str = "1",
    groups: tuple[str, ...] = (),
    neighbours: pd.DataFrame | None = None,
    spatial: str | None = None,
    suppressed: tuple[int, int] | None = None,
    per: float = 1,
    tails: float | str | None = None,
    rho: float | None = None,
    forecast: tuple[int | str, ...] = (),
) -> ca.HierarchicalNormal:
    keys = ["area", "year"] if "year" in areas or forecast or rho is not None else ["area"]
    predictable = neighbours is not None and covariates == "1" and not groups  # then areas without data are predicted
    added = {"area": ca.Neighbours(neighbours).unmeasured(areas, "area") if predictable else [], "year": forecast}
    areas = ca.add_domains(areas, keys, blank=["events", "exposure"], **{key: added[key] for key in keys})
    places = ca.area_structure("area", neighbours, spatial)
    if "year" in keys:
        years = ca.AR1("year", rho)
        changes = ca.Effect("area_year", places * years, tails=tails, tails_by="area")
        effects = [ca.Effect("area", places), ca.Effect("year", years), changes]
    else:
        effects = [ca.Effect("area", places, tails=tails)]
    return ca.HierarchicalNormal(
        domains=areas,
        keys=keys,
        components=["rate"],
        effects=[ca.Fixed(covariates), *effects, *(ca.Effect(name, ca.Independent(name)) for name in groups)],
        sources=[ca.Poisson(areas, "events", exposure="exposure", measures="rate", suppressed=suppressed)],
        per=per,
        within=keys[1:],
    )
