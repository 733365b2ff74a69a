"""The simulated example tables that ship with the package."""

from importlib import resources

import pandas as pd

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
}
NAMES = [*(name for tables in TABLES.values() for name in tables), "area_neighbours", "cells"]


def file_name(name: str) -> str:
    return f"simulated_{name}.csv"


def example(name: str) -> pd.DataFrame:
    """A simulated table: wards, eps, poststrata, eps_bias, welfare, areas, area_neighbours, hospitals, cases or cells.

    Columns that start with `true_` hold the values that the simulator drew.
    """
    choose(name, NAMES, "example")
    with resources.as_file(resources.files("composae.models.examples") / file_name(name)) as path:
        return read_table(path).reset_index(drop=True)
