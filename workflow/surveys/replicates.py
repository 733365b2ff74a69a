"""Replicate weights: finding their columns, and telling from their pattern how they were made."""

import fnmatch
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ..models.common.arrays import Array
from ..models.common.columns import numbers, origin
from ..models.common.errors import InputError, listing, note

_CLOSE = 0.3  # how far, as a log, the weights' spread may be from what a method gives; adjustments blur it
_EXACT = 1e-6


def replicate_weights(table: pd.DataFrame, pattern: str | Sequence[str], taken: Sequence[str | None]) -> Array:
    """(records, replicates). A pattern is a wildcard, a regular expression, or what stands before each one's number."""
    free = [name for name in table.columns if name not in taken]
    found = list(pattern)
    if isinstance(pattern, str):
        found = []
        for rule in (fnmatch.translate(pattern), f"(?:{pattern})_?[0-9]*"):
            with suppress(re.error):
                found = found or [name for name in free if re.fullmatch(rule, name)]
    if len(found) < 2:
        raise InputError(
            f"--replicates '{pattern}' names {len(found)} column(s) of {origin(table)}, and needs two or more. Write "
            f"it as in 'rep*'. The columns are {listing(table.columns, 15)}."
        )
    return np.column_stack([numbers(table, name) for name in found])


def replicate_scales(replicates: Array, weights: Array, given: float | None) -> Array:
    """What each replicate's squared deviation is multiplied by.

    Under every method, the scales make a record's squared relative changes in weight sum to about 1.
    """
    count, ratios = replicates.shape[1], replicates[weights > 0] / weights[weights > 0, None]
    if abs(np.log(max(ratios.mean(), _EXACT))) > _CLOSE:
        raise InputError(
            f"The replicate weights average {ratios.mean():.3g} times the weights. Give the full-sample weights with "
            "--weights, and replicates that are whole weights and not factors."
        )
    if given is not None:
        if not 0 < given < np.inf:
            raise InputError(f"--replicate-scale must be a positive number, not {given}.")
        return np.full(count, given)
    changes, dropped = ((ratios - 1) ** 2).mean(axis=0), ratios == 0
    scale: Array | float
    if dropped.any(axis=0).all() and (dropped.sum(axis=1) <= 1).all():
        # The records that are left in a stratum of n clusters are weighted up by n / (n - 1).
        raised = [np.median(own[own > (1 + own.max()) / 2]) if own.max() > 1 else np.inf for own in ratios.T]
        whole = (ratios[~dropped] > 1 + _EXACT).mean() > 0.5 or np.median(raised) < 1 + 2 / count
        name, scale = "a jackknife", (count - 1) / count if whole else 1 / np.array(raised)
    elif np.allclose(np.abs(ratios - 1), step := abs(ratios[0, 0] - 1), atol=_EXACT) and step > 0:
        name, scale = "balanced half samples", 1 / (count * step**2)
    elif dropped.any():
        name, scale = "a bootstrap", 1 / (count - 1)
    else:
        name, scale = "successive differences, or Fay's method at 0.5", 4 / count
    scales = np.broadcast_to(scale, count)
    if abs(np.log(max(scales @ changes, _EXACT))) > _CLOSE:
        raise InputError(
            f"How these {count} replicate weights were made cannot be told from them. Give --replicate-scale, the "
            "factor by which the survey's manual multiplies the sum of squared deviations."
        )
    note(
        f"The {count} replicate weights look like {name}, so their squared deviations are multiplied by "
        f"{scales.mean():.4g}{' on average' * bool(np.ptp(scales))}. --replicate-scale gives another factor."
    )
    return scales
