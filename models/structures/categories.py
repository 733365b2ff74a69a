"""Structures from labels: independent, crossed, nested and similar categories, or a supplied matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common.arrays import csr, decompose, diagonal, indicators
from ..common.columns import header, numbers, origin, refuse_rows
from ..common.errors import InputError, names
from ..common.keys import levels, matrix_by_label
from .base import OnColumns, Structure
from .terms import Term


class Independent(OnColumns):
    """U[i, j] = 1 if i and j agree in all the columns, else 0: a random effect for each level."""

    words = "independent for each {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        codes, found = levels(domains, self.columns)
        return [Term.of(indicators(codes, len(found)))]


class Crossed(OnColumns):
    """Independent(a) + Independent(b) + ...: crossed random effects with one variance."""

    words = "crossed effects of {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        return [term for column in self.columns for term in Independent(column).terms(domains)]


class Nested(OnColumns):
    """Independent(a) + Independent(a, b) + ...: nested random effects, outermost first, with one variance."""

    words = "nested effects of {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        depths = range(1, len(self.columns) + 1)
        return [term for depth in depths for term in Independent(*self.columns[:depth]).terms(domains)]


class Similarity(OnColumns):
    """The average of I and one same-category indicator matrix for each column."""

    words = "similar within the same {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        parts = [Term.of(diagonal(np.ones(len(domains)))), *Crossed(*self.columns).terms(domains)]
        return [term.scaled(np.full(len(domains), len(parts) ** -0.5)) for term in parts]


@dataclass
class Diagonal(Structure):
    """U = diag(column + offset): independent domains with unequal variances."""

    column: str
    offset: float = 0.0

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        variances = numbers(domains, self.column) + self.offset
        name = header(domains, self.column) + (f" + {self.offset:g}" if self.offset else "")
        refuse_rows(domains, self.column, variances <= 0, f"{name} is a variance, so it must be positive.")
        return [Term.of(diagonal(np.sqrt(variances)))]

    def __str__(self) -> str:
        offset = f" + {self.offset:g}" if self.offset else ""
        return f"independent, with variance proportional to {self.column}{offset}"


@dataclass
class Matrix(Structure):
    """A supplied U, possibly singular, whose row and column labels are the values of `columns`."""

    columns: str | Sequence[str]
    values: pd.DataFrame

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        columns = names(self.columns)
        codes, found = levels(domains, columns)
        what = f"the matrix for {', '.join(columns)}"
        block = matrix_by_label(self.values, found, found, what, str(origin(domains)))
        root = decompose(block, "T" + what[1:]).root
        if not root.shape[1]:
            raise InputError(f"T{what[1:]} is all zeros.")
        return [Term.of(csr(root)[codes])]

    def __str__(self) -> str:
        return f"a supplied matrix over {', '.join(names(self.columns))}"
