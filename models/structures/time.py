"""Structures in time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common.columns import where
from ..common.errors import InputError
from ..common.periods import times
from .base import Structure, check_bounds, in_words
from .factors import Unknown
from .kernels import distinct_points, stationary_terms
from .terms import Term


@dataclass
class AR1(Structure):
    """U[i, j] = rho ** |time_i - time_j|, so gaps count. Periods such as 2024Q1 count in their own steps.

    Unless given, rho is uniform on (0, 1).
    """

    column: str
    rho: float | Unknown | None = None

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        codes, gaps = distinct_points(times(domains, self.column)[:, None])
        rho = Unknown("rho", 0, 1, column=self.column) if self.rho is None else self.rho
        # A negative number has no fractional power.
        if rho != 0:
            check_bounds(rho, -1 if (gaps % 1 == 0).all() else 0, 1, "AR(1)'s rho")
        return stationary_terms("ar1", codes, gaps, rho)

    def __str__(self) -> str:
        return f"AR(1) in {self.column}, {in_words('rho', self.rho)}"


@dataclass
class RandomWalk(Structure):
    """A first-order random walk: a step has variance equal to its length in time. It averages zero."""

    column: str

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        codes, gaps = distinct_points(times(domains, self.column)[:, None])
        if len(gaps) < 2:
            raise InputError(f"{where(domains, self.column)}: a random walk needs two times or more.")
        walk = np.tri(len(gaps), len(gaps) - 1, k=-1) * np.sqrt(np.diag(gaps, 1))
        return [Term.of((walk - walk.mean(axis=0))[codes])]

    def __str__(self) -> str:
        return f"a random walk in {self.column}"
