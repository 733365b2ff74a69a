"""A survey's strata, clusters and finite-population corrections, from its columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..estimators.design_based import Stage
from ..models.common.arrays import Array
from ..models.common.columns import labels, numbers, refuse_rows
from ..models.common.errors import InputError, choose, listing, note
from ..models.common.records import combined_codes

SINGLE_CLUSTERS = ("refuse", "centre", "certain")


def stages(
    table: pd.DataFrame, strata: str | None, clusters: Sequence[str], fpc: Sequence[str], single: str
) -> list[Stage]:
    """A cluster's label need be its own only within its stratum. A stage with no column of clusters takes records."""
    choose(single, SINGLE_CLUSTERS, "treatment of a stratum with one cluster")
    if len(fpc) > len(clusters) + 1:
        raise InputError(f"There are {len(fpc)} columns for --fpc, and only {len(clusters) + 1} stage(s) to correct.")
    above = combined_codes([labels(table, strata).to_numpy() if strata else np.zeros(len(table))])
    found, counted = [], np.ones(len(table), dtype=bool)
    for depth in range(max(len(clusters), len(fpc), 1)):
        own = labels(table, clusters[depth]).to_numpy() if depth < len(clusters) else np.arange(len(table))
        unit = combined_codes([above, own])
        stratum = above[np.unique(unit, return_index=True)[1]]
        taken = np.bincount(stratum)
        fractions = _fractions(table, fpc[depth], above, taken) if depth < len(fpc) else np.zeros(len(taken))
        if (alone := ((taken == 1) & (fractions < 1))[above] & counted).any():
            _single(table, [strata, *clusters][depth], alone, single)
        found.append(Stage(unit, stratum, fractions, single == "centre"))
        above, counted = unit, counted & (fractions[above] > 0)
    return found


def _fractions(table: pd.DataFrame, column: str, strata: Array, taken: Array) -> Array:
    """From the number of units that there are to take, or from the share that was taken."""
    given = numbers(table, column)
    each = given[np.unique(strata, return_index=True)[1]]
    refuse_rows(
        table, column, given != each[strata], "a correction must be the same throughout its stratum or cluster."
    )
    if ((given > 0) & (given <= 1)).all():
        return each
    reason = "this is fewer than were sampled. Give the number of units in the population, or all as fractions."
    refuse_rows(table, column, given < taken[strata], reason)
    return taken / each


def _single(table: pd.DataFrame, column: str | None, rows: Array, single: str) -> None:
    if column is None:
        raise InputError("The records are all of one cluster, so no variance can be estimated.")
    named = listing(labels(table, column)[rows].unique())
    if single == "refuse":
        reason = (
            f"{named} has one sampled unit, so its variance cannot be estimated. Merge it with a like stratum, or give "
            "--single-cluster centre, which overstates the variance, or --single-cluster certain, if it was sure to "
            "be taken."
        )
        refuse_rows(table, column, rows, reason)
    how = "is set against the overall mean" if single == "centre" else "adds no variance"
    note(f"{named} in '{column}' has one sampled unit, which {how}.")


def chances(design: list[Stage]) -> Array:
    """Each record's chance of being taken. It is zero unless every stage has its fractions."""
    return np.prod([stage.fractions[stage.stratum[stage.unit]] for stage in design], axis=0)
