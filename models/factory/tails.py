"""Heavy tails: each level of an effect is multiplied by a scale s, with 1 / s^2 ~ Gamma(nu / 2, rate nu / 2)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.keys import levels, row_labels
from ..structures.terms import Term

LEAST_ESTIMATED_DF = 2.0  # above it the effects have a variance
_DF_RANGE = (1.0, 1e6)  # of a given nu: from Cauchy tails to some that no data could tell from normal


@dataclass
class Tails:
    """`df` is nu, or None if it is estimated. `levels` has each domain's level, as a position in `labels`."""

    df: float | None
    levels: Array
    labels: list[str]

    @classmethod
    def of(
        cls, given: Any, by: Sequence[str], terms: Sequence[Term], domains: pd.DataFrame, keys: Sequence[str]
    ) -> "Tails":
        """With no columns `by`, domains share a scale only if they share the effect's value."""
        if by:
            codes, labels = levels(domains, by)
            return cls(_degrees_of_freedom(given), codes, labels.tolist())
        rng = np.random.default_rng(0)
        signatures = np.sum([term.loading @ rng.standard_normal(term.size) for term in terms], axis=0)
        codes = pd.factorize(signatures)[0]
        telling = [key for key in keys if np.array_equal(pd.factorize(domains[key])[0], codes)][:1]
        first = np.unique(codes, return_index=True)[1]
        return cls(_degrees_of_freedom(given), codes, row_labels(domains, telling or keys)[first].tolist())

    def draw(self, df: Array | float, count: int, rng: np.random.Generator) -> Array:
        """Scales from their prior, (levels, count)."""
        return np.sqrt(df / rng.chisquare(df, (len(self.labels), count)))

    def __str__(self) -> str:
        df = "estimated degrees of freedom" if self.df is None else f"{self.df:g} degrees of freedom"
        return f"Student t tails with {df}, through {len(self.labels):,} scales"


def _degrees_of_freedom(given: Any) -> float | None:
    if isinstance(given, str) and given.casefold() == "estimated":
        return None
    with suppress(TypeError, ValueError):
        if not isinstance(given, bool) and _DF_RANGE[0] <= float(given) <= _DF_RANGE[1]:
            return float(given)
    raise InputError(f"tails is 'estimated', or degrees of freedom from 1 to a million, such as 4. It is {given!r}.")
