"""Structures say how domains resemble one another. Each is a matrix U, described by column names."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ..common.columns import positive_weights
from ..common.errors import InputError, choose, names
from .factors import Unknown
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


class OnColumns(Structure):
    """A structure described by column names alone. `words` has a place for them."""

    words = ""

    def __init__(self, *columns: str) -> None:
        if not columns:
            raise InputError(f"{type(self).__name__} needs at least one column name.")
        self.columns = columns

    def __str__(self) -> str:
        return self.words.format(", ".join(self.columns))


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


def check_bounds(parameter: float | Unknown, low: float, high: float, what: str, closed: bool = False) -> None:
    """Refuse a fixed value, or a prior's bounds, outside the range of a structure parameter."""
    if isinstance(parameter, Unknown):
        valid = low <= parameter.low and parameter.high <= high
    else:
        valid = low < parameter < high or (closed and parameter in (low, high))
    if not valid:
        raise InputError(f"{what} must lie between {low:g} and {high:g}, and it is {parameter}.")


def in_words(name: str, parameter: float | Unknown | None) -> str:
    return f"{name} estimated" if parameter is None or isinstance(parameter, Unknown) else f"{name} {parameter:g}"
