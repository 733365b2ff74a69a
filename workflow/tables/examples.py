"""The simulated example tables that ship with the package."""

import json
from importlib import resources
from typing import Any

from ..models.common.errors import choose
from .reader import read_table

TABLES = {
    "ward-severity": ["wards"],
    "census-eps": ["eps"],
    "census-poststrata": ["poststrata", "eps_bias"],
    "welfare": ["welfare"],
    "fay-herriot": ["areas"],
    "proportions": ["hospitals"],
    "event-rates": ["cases"],
    "unit-level": ["survey", "census"],
}
NAMES = [*(name for tables in TABLES.values() for name in tables), "area_neighbours", "cells"]


def file_name(name: str) -> str:
    return f"simulated_{name}.csv"


def example(name: str) -> Any:
    """A simulated table: wards, eps, poststrata, eps_bias, welfare, areas, area_neighbours, hospitals, cases, cells,
    survey or census. "map" gives the boundaries of the areas and cases, as GeoJSON.

    Columns that start with `true_` hold the values that the simulator drew.
    """
    choose(name, [*NAMES, "map"], "example")
    if name == "map":
        return json.loads((resources.files("composae.models.examples") / "simulated_map.geojson").read_bytes())
    with resources.as_file(resources.files("composae.models.examples") / file_name(name)) as path:
        return read_table(path).reset_index(drop=True)
