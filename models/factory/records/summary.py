"""What a model, and so a saved fit, keeps of its records."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...common.arrays import Array, Sparse
from ..targets import Target
from .outcome_scale import OutcomeScale


@dataclass
class LinearMean:
    """Each area's mean is `offset + weights @ outputs`, and the mean of its unsampled units' errors.

    That has `error_share` times the variance of one unit's error.
    """

    offset: Array
    weights: Sparse
    error_share: Array


@dataclass
class RecordSummary:
    """The system's outputs are those of the `effects`, then each sampled cluster's effect, then the coefficients.

    `checks` has the tables that were made from the records when they were fitted.
    """

    source: str
    scale: OutcomeScale
    count: int
    effects: dict[str, Target]
    keep: bool
    has_single_records: bool  # among the rows of y
    linear_mean: LinearMean | None = None
    checks: dict[str, pd.DataFrame] = field(default_factory=dict)
    withheld: bool = False  # whether the rows of y were left out, when it was saved
    units: Any = field(default=None, init=False, repr=False, compare=False)  # a `Prediction`, which is never saved
