"""Find the sampled units in the population, so that they keep their outcomes.

Under the model, the units of a cell that share their covariates are exchangeable. So any of them will do as the match.
"""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from .population import Units


@dataclass
class Match:
    """In one area: the `records` that were found, and the population's `rows` that hold them, once for each."""

    records: Array
    rows: Array

    @classmethod
    def none(cls) -> "Match":
        return cls(*np.empty((2, 0), dtype=int))


def _signatures(units: Units) -> Array:
    """Equal for alike units, and all but never otherwise."""
    columns = [*units.design, *([] if units.clusters is None else [units.clusters])]
    total = np.zeros(len(units))
    for k, column in enumerate(columns):
        total += np.float64(np.sqrt(np.pi + k)) * column
    return total


def match_units(records: Array, sampled: Units, population: Units) -> Match:
    kinds, of_record, wanted = np.unique(_signatures(sampled), return_inverse=True, return_counts=True)
    signatures = _signatures(population)
    of_row = np.minimum(np.searchsorted(kinds, signatures), len(kinds) - 1)
    rows = np.flatnonzero(kinds[of_row] == signatures)
    if population.counts is not None:
        rows = np.repeat(rows, np.minimum(np.round(population.counts[rows]), wanted[of_row[rows]]).astype(int))
    rows = rows[_turns(of_row[rows]) < wanted[of_row[rows]]]
    found = np.bincount(of_row[rows], minlength=len(kinds))
    # Where a kind has too few rows, its records are kept in an order that a file sorted by outcome does not sway.
    order = np.random.default_rng(0).permutation(len(records))
    return Match(records[order][_turns(of_record[order]) < found[of_record[order]]], rows)


def _turns(kinds: Array) -> Array:
    """How many of its kind come before each."""
    order, turns = np.argsort(kinds, kind="stable"), np.empty(len(kinds), dtype=int)
    turns[order] = np.arange(len(kinds)) - np.searchsorted(kinds[order], kinds[order])
    return turns
