"""Seeded simulators of each built-in model's tables. None of these numbers is real.

`python -m composae.models.examples.simulate FOLDER` writes the packaged examples again.
"""

import json
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay, Voronoi
from scipy.special import expit

from ..common.arrays import Array


def _pairs(rng: np.random.Generator, count: int, first: float, second: float, correlation: float) -> Array:
    z = rng.standard_normal((2, count))
    return np.array([first * z[0], second * (correlation * z[0] + np.sqrt(1 - correlation**2) * z[1])])


def _measured(rng: np.random.Generator, name: str, truth: Array, se: Array) -> dict[str, Array]:
    return {name: truth + se * rng.standard_normal(len(truth)), f"{name}_se": se}


def _labels(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{k + 1:0{len(str(count))}d}" for k in range(count)]


def wards(count: int = 40, seed: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    severity, bias = np.array([[3.0], [0.25]]) + _pairs(rng, count, 0.4, 0.3, -0.3)
    patients, audited = rng.integers(150, 900, count), rng.integers(4, 25, count)
    reported = _measured(rng, "reported", severity + bias, 1.1 / np.sqrt(patients))
    audit = _measured(rng, "bias", bias, 1.0 / np.sqrt(audited))
    sizes = {"patients": patients, "audited": audited}
    return pd.DataFrame({"ward": _labels("W", count), **reported, **audit, **sizes, "true_severity": severity})


def welfare(states: int = 20, years: int = 7, seed: int = 2) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    time = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(np.arange(years), np.arange(years))))
    cells = _pairs(rng, states * years, 1.0, 0.3, 0.0).reshape(2, states, years) @ time.T
    cells += _pairs(rng, states, 1.6, 0.6, -0.4)[:, :, None] + (_pairs(rng, years, 0.8, 0.2, 0.0) @ time.T)[:, None]
    rate, bias = cells.reshape(2, -1) + np.array([[8.0], [-0.9]])
    cases, audited = (np.repeat(rng.integers(low, high, states), years) for low, high in ((400, 1200), (60, 400)))
    keys = {"state": np.repeat(_labels("S", states), years), "year": np.tile(np.arange(2025 - years, 2025), states)}
    reported = _measured(rng, "reported", rate + bias, 20 / np.sqrt(cases))
    audit = _measured(rng, "bias", bias, 9 / np.sqrt(audited))
    benefits = np.repeat(np.round(rng.lognormal(6.5, 0.8, states)), years)
    return pd.DataFrame(
        {**keys, **reported, **audit, "audited": audited, "benefits": benefits, "true_error_rate": rate}
    )


def census(seed: int = 3) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The poststrata, their evaluation poststrata's bias, and the table of evaluation poststrata."""
    rng = np.random.default_rng(seed)
    categories = {
        "tenure": ["owner", "renter"],
        "race": ["group A", "group B", "group C"],
        "urbanicity": ["urban", "rural"],
        "region": ["north", "east", "south", "west"],
    }
    table = pd.DataFrame(product(*categories.values()), columns=list(categories))
    population = np.round(rng.lognormal(14.5, 0.8, len(table)))
    effects = _pairs(rng, len(table), 0.008, 0.003, 0.3)
    for name, labels in categories.items():
        effects += _pairs(rng, len(labels), 0.012, 0.003, 0.3)[:, pd.factorize(table[name])[0]]
    undercount, bias = effects - (effects @ population / population.sum())[:, None]
    survey = _measured(rng, "undercount", undercount - bias, 14 / np.sqrt(population))
    survey["undercount"] = np.maximum(survey["undercount"], -0.039)  # the heteroskedastic structure's floor
    table = table.assign(population=population.astype(int), **survey, true_undercount=undercount)
    table.insert(0, "eps", table["race"] + " " + table["tenure"] + " " + table["urbanicity"])
    table.insert(0, "poststratum", _labels("P", len(table)))

    shares = population / table.groupby("eps")["population"].transform("sum")
    parts = {"undercount": shares * table["undercount"], "var": (shares * table["undercount_se"]) ** 2}
    sums = pd.DataFrame(
        {"population": table["population"], **parts, "bias": shares * bias, "true": shares * undercount}
    )
    coarse = sums.groupby([table[name] for name in ("eps", "tenure", "race", "urbanicity")]).sum().reset_index()
    audit = _measured(rng, "bias", coarse["bias"].to_numpy(), rng.uniform(0.003, 0.006, len(coarse)))
    eps = coarse.iloc[:, :6].assign(undercount_se=np.sqrt(coarse["var"]), **audit, true_undercount=coarse["true"])
    return table, eps[["eps", "bias", "bias_se"]], eps


def areas(count: int = 60, seed: int = 4) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Poverty rates in percent for points in a square, and the pairs that a triangulation joins."""
    rng = np.random.default_rng(seed)
    points, income = rng.random((count, 2)), rng.normal(50, 8, count)
    waves = np.cos(points @ rng.normal(0, 4, (2, 30)) + rng.uniform(0, 2 * np.pi, 30)).sum(axis=1) / np.sqrt(15)
    value = 18 - 0.25 * (income - 50) + 2 * waves + rng.normal(0, 1.2, count)
    se, labels = 30 / np.sqrt(rng.integers(60, 600, count)), np.array(_labels("A", count))
    region = np.where(points[:, 1] > 0.5, "north", "south")
    columns = {
        "income": income,
        "region": region,
        "population": rng.integers(5_000, 90_000, count),
        "x": points[:, 0],
        "y": points[:, 1],
    }
    table = pd.DataFrame(
        {"area": labels, "estimate": value + se * rng.standard_normal(count), "se": se, **columns, "true_value": value}
    )
    corners = np.sort(Delaunay(points).simplices, axis=1)
    pairs = np.unique(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0)
    return table, pd.DataFrame(labels[pairs], columns=["area", "neighbour"])


def hospitals(count: int = 50, seed: int = 5) -> pd.DataFrame:
    """Deaths after an operation. Small hospitals often have none."""
    rng = np.random.default_rng(seed)
    trials, rate = np.ceil(rng.lognormal(4.2, 1.0, count)).astype(int), expit(rng.normal(-3, 0.45, count))
    counts = {"events": rng.binomial(trials, rate), "trials": trials}
    return pd.DataFrame({"area": _labels("H", count), **counts, "true_rate": rate})


def cases(count: int = 60, seed: int = 4) -> pd.DataFrame:
    """Cases of a rare disease in the same `areas`. The exposure is those expected, so a rate is a relative risk."""
    table, rng = areas(count, seed)[0], np.random.default_rng([seed, 1])
    exposure, rate = table["population"] * table["se"] ** -2 / 2500, np.exp((table["true_value"] - 18) / 8)
    counts = {"events": rng.poisson(exposure * rate), "exposure": exposure}
    return table[["area"]].assign(**counts, **table[["income", "x", "y"]], true_rate=rate)


def cells(seed: int = 6) -> pd.DataFrame:
    """A survey's answers by state, age and education. It reaches too many of the old and the educated."""
    rng = np.random.default_rng(seed)
    categories = {
        "state": _labels("S", 12),
        "age": ["18-34", "35-49", "50-64", "65+"],
        "education": ["school", "college"],
    }
    table = pd.DataFrame(product(*categories.values()), columns=list(categories))
    state, age, college = (pd.factorize(table[name])[0] for name in categories)
    population = np.round(rng.lognormal(11, 0.6, 12)[state] * (2 - college) * rng.uniform(0.8, 1.2, len(table)))
    rate = expit(rng.normal(0, 0.35, 12)[state] - 0.35 * age - 0.7 * college + rng.normal(0.3, 0.1, len(table)))
    reach = population * (1 + age) * (1 + 3 * college)
    trials = rng.multinomial(1500, reach / reach.sum())
    table.insert(0, "area", table["state"] + " " + table["age"] + " " + table["education"])
    return table.assign(
        events=rng.binomial(trials, rate), trials=trials, population=population.astype(int), true_rate=rate
    )


def households(areas: int = 30, size: int = 200, sampled: int = 12, seed: int = 7) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of incomes, and the census that it was drawn from. About one area in six has no sample."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(size // 2, 3 * size // 2, areas)
    area, count = np.repeat(np.arange(areas), sizes), sizes.sum()
    urban = rng.random(count) < rng.uniform(0.1, 0.9, areas)[area]
    schooling = np.clip(np.round(rng.normal(9 + 2 * urban + rng.normal(0, 1, areas)[area], 3)), 0, 20).astype(int)
    members = 1 + rng.poisson(2.2, count)
    level = 8.9 + 0.07 * schooling + 0.15 * urban - 0.06 * members + rng.normal(0, 0.12, areas)[area]
    columns = {"size": members, "schooling": schooling, "urban": urban.astype(int)}
    incomes = np.round(np.exp(rng.normal(level, 0.4))).astype(int)
    census = pd.DataFrame({"area": np.array(_labels("D", areas))[area], **columns, "true_income": incomes})
    taken = rng.integers(2, 2 * sampled, areas) * (np.arange(areas) % 6 != 5)
    starts = np.cumsum(sizes) - sizes
    rows = np.concatenate([start + rng.choice(n, k, False) for start, n, k in zip(starts, sizes, taken, strict=True)])
    survey = census.iloc[np.sort(rows)].rename(columns={"true_income": "outcome"})
    return survey.assign(weight=(sizes / np.maximum(taken, 1))[area[survey.index]]).reset_index(drop=True), census


def boundaries(count: int = 60, seed: int = 4) -> dict[str, Any]:
    """GeoJSON for the same `areas`: the part of a square, 100 km wide, that is nearest to each."""
    table = areas(count, seed)[0]
    points = table[["x", "y"]].to_numpy()
    # Mirror images across each side of the square make it a border.
    mirrored = [np.where(np.arange(2) == axis, 2 * side - points, points) for axis in (0, 1) for side in (0, 1)]
    cells, features = Voronoi(np.vstack([points, *mirrored])), []
    for label, point, region in zip(table["area"], points, cells.point_region, strict=False):
        corners = cells.vertices[cells.regions[region]]
        corners = corners[np.argsort(np.arctan2(*(corners - point).T[::-1]))]
        ring = np.round(100_000 * np.vstack([corners, corners[:1]])).astype(int).tolist()
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"area": label}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


def example_tables() -> dict[str, pd.DataFrame]:
    names = ["wards", "welfare", "poststrata", "eps_bias", "eps", "areas", "area_neighbours"]
    tables = dict(zip(names, [wards(), welfare(), *census(), *areas()], strict=True))
    tables |= {"hospitals": hospitals(), "cases": cases(), "cells": cells()}
    tables |= dict(zip(["survey", "census"], households(), strict=True))
    return {name: table.round(5 if name.startswith(("post", "eps")) else 3) for name, table in tables.items()}


if __name__ == "__main__":
    for name, table in example_tables().items():
        table.to_csv(Path(sys.argv[1]) / f"simulated_{name}.csv", index=False)
    (Path(sys.argv[1]) / "simulated_map.geojson").write_text(json.dumps(boundaries()) + "\n")
