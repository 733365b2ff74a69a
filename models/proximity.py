"""Structures in which resemblance fades with distance: in time, on a map, or between covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .arrays import Array, csr, decompose, indicators
from .columns import numbers, where
from .errors import InputError, choose, names
from .factors import Stationary, Unknown, correlation
from .structures import Structure, standardised
from .terms import Term

KERNELS = ("exponential", "gaussian", "matern32")
MOST_POINTS = 5000


def _distinct(points: Array) -> tuple[Array, Array]:
    """Each row's level, and the distances between levels."""
    distinct, codes = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) > MOST_POINTS:
        raise InputError(
            f"A distance structure is a dense matrix, limited to {MOST_POINTS:,} distinct points; this one "
            f"has {len(distinct):,}. Use a neighbourhood structure (BYM2, SAR) for more."
        )
    return codes.ravel(), cdist(distinct, distinct)


def _stationary(kind: str, codes: Array, distances: Array, parameter: float | Unknown) -> list[Term]:
    if isinstance(parameter, Unknown):
        return [Term.of(indicators(codes, len(distances)), Stationary(kind, distances, parameter))]
    matrix = correlation(kind, distances, parameter)
    # AR(1) is never singular, and a triangular root halves the solver's entries.
    return [Term.of((csr(np.linalg.cholesky(matrix)) if kind == "ar1" else decompose(matrix).root)[codes])]


def within(parameter: float | Unknown, low: float, high: float, what: str, closed: bool = False) -> None:
    """Refuse a fixed value, or a prior's bounds, outside the range of a structure parameter."""
    if isinstance(parameter, Unknown):
        valid = low <= parameter.low and parameter.high <= high
    else:
        valid = low < parameter < high or (closed and parameter in (low, high))
    if not valid:
        raise InputError(f"{what} must lie between {low:g} and {high:g}, and it is {parameter}.")


def in_words(name: str, parameter: float | Unknown | None) -> str:
    return f"{name} estimated" if parameter is None or isinstance(parameter, Unknown) else f"{name} {parameter:g}"


@dataclass
class AR1(Structure):
    """U[i, j] = rho ** |time_i - time_j|, so gaps count. Unless given, rho is uniform on (0, 1)."""

    column: str
    rho: float | Unknown | None = None

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        codes, gaps = _distinct(numbers(domains, self.column)[:, None])
        rho = Unknown("rho", 0, 1, column=self.column) if self.rho is None else self.rho
        # A negative number has no fractional power.
        if rho != 0:
            within(rho, -1 if (gaps % 1 == 0).all() else 0, 1, "AR(1)'s rho")
        return _stationary("ar1", codes, gaps, rho)

    def __str__(self) -> str:
        return f"AR(1) in {self.column}, {in_words('rho', self.rho)}"


@dataclass
class RandomWalk(Structure):
    """A first-order random walk: a step has variance equal to its length in time. It averages zero."""

    column: str

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        codes, gaps = _distinct(numbers(domains, self.column)[:, None])
        if len(gaps) < 2:
            raise InputError(f"{where(domains, self.column)}: a random walk needs two times or more.")
        walk = np.tri(len(gaps), len(gaps) - 1, k=-1) * np.sqrt(np.diag(gaps, 1))
        return [Term.of((walk - walk.mean(axis=0))[codes])]

    def __str__(self) -> str:
        return f"a random walk in {self.column}"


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
        codes, distances = _distinct(self._points(domains))
        length = self.range
        if length is None:
            if len(distances) < 3:
                raise InputError(f"{where(domains, self.columns)}: too few points to estimate a range.")
            closest = float(np.median(np.partition(distances, 1, axis=1)[:, 1]))
            length = Unknown("range", closest, float(distances.max()), True, ",".join(names(self.columns)))
        within(length, 0, np.inf, "A kernel's range")
        return _stationary(self.kind, codes, distances, length)

    def __str__(self) -> str:
        return f"{self.kind} kernel on {', '.join(names(self.columns))}, {in_words('range', self.range)}"


@dataclass
class Smooth(Kernel):
    """A smooth function of covariates: a kernel on their standardised values."""

    range: float | Unknown | None = 1.0
    kind: str = "gaussian"

    def _points(self, domains: pd.DataFrame) -> Array:
        return standardised(domains, names(self.columns))

    def __str__(self) -> str:
        return f"a smooth function of {', '.join(names(self.columns))}, {in_words('range', self.range)}"
