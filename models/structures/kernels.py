"""Structures in which resemblance fades with distance, on a map or between covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common.arrays import Array, csr, decompose, indicators
from ..common.columns import numbers, where
from ..common.errors import InputError, choose, names
from .base import OnColumns, Structure, check_bounds, in_words
from .factors import KERNELS, Stationary, Unknown, correlation
from .terms import Term

MOST_POINTS = 5000


def distinct_points(points: Array) -> tuple[Array, Array]:
    """Each row's level, and the distances between levels."""
    distinct, codes = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) > MOST_POINTS:
        raise InputError(
            f"A distance structure is a dense matrix, limited to {MOST_POINTS:,} distinct points; this one "
            f"has {len(distinct):,}. Use a neighbourhood structure (BYM2, SAR) for more."
        )
    if distinct.shape[1] == 1:  # times, which spares the import
        return codes.ravel(), np.abs(distinct - distinct.T).astype(float)
    from scipy.spatial.distance import cdist

    return codes.ravel(), cdist(distinct, distinct)


def stationary_terms(kind: str, codes: Array, distances: Array, parameter: float | Unknown) -> list[Term]:
    if isinstance(parameter, Unknown):
        return [Term.of(indicators(codes, len(distances)), Stationary(kind, distances, parameter))]
    matrix = correlation(kind, distances, parameter, jitter=0.0)
    # AR(1) is never singular, and a triangular root halves the solver's entries.
    return [Term.of((csr(np.linalg.cholesky(matrix)) if kind == "ar1" else decompose(matrix).root)[codes])]


@dataclass
class Kernel(Structure):
    """U[i, j] = k(distance / range), for Euclidean distance between coordinate columns.

    Unless given, the range is log-uniform between the median distance to a nearest neighbour and
    the largest distance.
    """

    columns: str | Sequence[str]
    range: float | Unknown | None = None
    kind: str = "exponential"

    def _points(self, domains: pd.DataFrame) -> Array:
        return np.column_stack([numbers(domains, column) for column in names(self.columns)])

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        choose(self.kind, KERNELS, "kernel")
        codes, distances = distinct_points(self._points(domains))
        length = self.range
        if length is None:
            if len(distances) < 3:
                raise InputError(f"{where(domains, self.columns)}: too few points to estimate a range.")
            closest = float(np.median(np.partition(distances, 1, axis=1)[:, 1]))
            length = Unknown("range", closest, float(distances.max()), True, ",".join(names(self.columns)))
        check_bounds(length, 0, np.inf, "A kernel's range")
        return stationary_terms(self.kind, codes, distances, length)

    def __str__(self) -> str:
        return f"{self.kind} kernel on {', '.join(names(self.columns))}, {in_words('range', self.range)}"


@dataclass
class Smooth(Kernel):
    """A smooth function of covariates: a kernel on their standardised values."""

    range: float | Unknown | None = 1.0
    kind: str = "gaussian"

    def _points(self, domains: pd.DataFrame) -> Array:
        return _standardised(domains, names(self.columns))

    def __str__(self) -> str:
        return f"a smooth function of {', '.join(names(self.columns))}, {in_words('range', self.range)}"


class Slopes(OnColumns):
    """U = X X' / p for p standardised covariates: exchangeable slopes, as in ridge regression."""

    words = "exchangeable slopes on {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        return [Term.of(_standardised(domains, self.columns) / np.sqrt(len(self.columns)))]


def _standardised(domains: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    values = np.column_stack([numbers(domains, column) for column in columns])
    for column, spread in zip(columns, np.ptp(values, axis=0), strict=True):
        if spread == 0:
            raise InputError(f"{where(domains, column)}: the covariate is constant.")
    return (values - values.mean(axis=0)) / values.std(axis=0)
