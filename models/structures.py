"""Structures say how domains resemble one another. Each is a matrix U, described by column names."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from .arrays import csr, decompose, diagonal, indicators
from .columns import header, numbers, origin, refuse_rows, where
from .errors import InputError, choose, names
from .keys import levels, matrix_by_label
from .terms import Term


class Structure(ABC):
    """`a + b` adds two structures, `a * b` multiplies them entry by entry, and `0.5 * a` scales one."""

    @abstractmethod
    def terms(self, domains: pd.DataFrame) -> list[Term]: ...

    @abstractmethod
    def __str__(self) -> str:
        """The structure in words."""

    def parts(self) -> Iterator["Structure"]:
        """This structure and all that it is made of."""
        yield self
        for value in vars(self).values():
            if isinstance(value, Structure):
                yield from value.parts()

    def matrix(self, domains: pd.DataFrame, **values: float) -> np.ndarray:
        """U over the rows of a table, given a value for each unknown by its name."""
        terms = self.terms(domains)
        unknowns = [unknown for term in terms for unknown in term.unknowns]
        if lacking := sorted({unknown.name for unknown in unknowns} - set(values)):
            raise InputError(f"Give a value for {', '.join(lacking)} to evaluate this structure.")
        roots = [term.root({unknown.key: values[unknown.name] for unknown in unknowns}) for term in terms]
        return np.sum([root @ root.T for root in roots], axis=0)

    def __add__(self, other: "Structure") -> "Structure":
        return _Sum(self, other) if isinstance(other, Structure) else NotImplemented

    def __mul__(self, other: "Structure | float") -> "Structure":
        if isinstance(other, Real):
            return _Scaled(self, float(other))
        return _Product(self, other) if isinstance(other, Structure) else NotImplemented

    def __rmul__(self, other: float) -> "Structure":
        return self * other


@dataclass
class _Sum(Structure):
    left: Structure
    right: Structure

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        return self.left.terms(domains) + self.right.terms(domains)

    def __str__(self) -> str:
        return f"({self.left}) + ({self.right})"


class _Product(_Sum):
    def terms(self, domains: pd.DataFrame) -> list[Term]:
        right = self.right.terms(domains)
        return [a * b for a in self.left.terms(domains) for b in right]

    def __str__(self) -> str:
        return f"({self.left}) × ({self.right})"


@dataclass
class _Scaled(Structure):
    structure: Structure
    weight: float

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        if not 0 < self.weight < np.inf:
            raise InputError(f"A structure can be scaled only by a positive number, not {self.weight}.")
        return [term.scaled(np.full(len(domains), self.weight**0.5)) for term in self.structure.terms(domains)]

    def __str__(self) -> str:
        return f"{self.weight:g} × ({self.structure})"


class _OnColumns(Structure):
    words = ""

    def __init__(self, *columns: str) -> None:
        if not columns:
            raise InputError(f"{type(self).__name__} needs at least one column name.")
        self.columns = columns

    def __str__(self) -> str:
        return self.words.format(", ".join(self.columns))


class Independent(_OnColumns):
    """U[i, j] = 1 if i and j agree in all the columns, else 0: a random effect for each level."""

    words = "independent for each {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        codes, found = levels(domains, self.columns)
        return [Term.of(indicators(codes, len(found)))]


class Crossed(_OnColumns):
    """Independent(a) + Independent(b) + ...: crossed random effects with one variance."""

    words = "crossed effects of {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        return [term for column in self.columns for term in Independent(column).terms(domains)]


class Nested(_OnColumns):
    """Independent(a) + Independent(a, b) + ...: nested random effects, outermost first, with one variance."""

    words = "nested effects of {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        depths = range(1, len(self.columns) + 1)
        return [term for depth in depths for term in Independent(*self.columns[:depth]).terms(domains)]


class Similarity(_OnColumns):
    """The average of I and one same-category indicator matrix for each column."""

    words = "similar within the same {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        parts = [Term.of(diagonal(np.ones(len(domains)))), *Crossed(*self.columns).terms(domains)]
        return [term.scaled(np.full(len(domains), len(parts) ** -0.5)) for term in parts]


class Slopes(_OnColumns):
    """U = X X' / p for p standardised covariates: exchangeable slopes, as in ridge regression."""

    words = "exchangeable slopes on {}"

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        return [Term.of(standardised(domains, self.columns) / np.sqrt(len(self.columns)))]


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


@dataclass
class SumToZero(Structure):
    """P U P' with P = I - 1 w': the effect's weighted sum over the domains is zero."""

    structure: Structure
    weights: str | None = None

    def terms(self, domains: pd.DataFrame) -> list[Term]:
        sizes = positive_weights(domains, self.weights)
        return [term.summing_to_zero(sizes / sizes.sum()) for term in self.structure.terms(domains)]

    def __str__(self) -> str:
        return f"{self.structure}, summing to zero" + (f" with weights {self.weights}" if self.weights else "")


def pick(chosen: str | Sequence[str], **offered: Structure) -> dict[str, Structure]:
    """The offered structures that an option names. An unknown name is refused, with the nearest one."""
    for name in names(chosen):
        choose(name, offered, "structure")
    return {name: structure for name, structure in offered.items() if name in names(chosen)}


def positive_weights(domains: pd.DataFrame, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(domains))
    weights = numbers(domains, column)
    refuse_rows(domains, column, weights < 0, "a weight cannot be negative.")
    if not weights.any():
        raise InputError(f"{where(domains, column)}: the weights are all zero.")
    return weights


def standardised(domains: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    values = np.column_stack([numbers(domains, column) for column in columns])
    for column, spread in zip(columns, np.ptp(values, axis=0), strict=True):
        if spread == 0:
            raise InputError(f"{where(domains, column)}: the covariate is constant.")
    return (values - values.mean(axis=0)) / values.std(axis=0)
