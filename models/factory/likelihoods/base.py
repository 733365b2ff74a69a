"""What every likelihood offers. Each covers the rows of y that one source has.

A row's predictor is eta = offset + A X. Methods take `eta` of shape (..., rows, batch), and `further`, which has a
batch of values for each parameter that is not a variance of the effects, by its variable's name.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ...common.arrays import Array
from ..transforms import Transform

Further = Mapping[str, Array]
FARTHEST = 300.0  # of a predictor under a link; no data reach it, and beyond it the arithmetic would overflow


@dataclass
class Likelihood(ABC):
    """Every array field has an entry for each row, and the rows are those of y from `start` on."""

    source: str
    start: int
    link: Transform
    values: Array  # as published; NaN for a suppressed count

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.values))

    @property
    def parameters(self) -> tuple[str, ...]:
        return ()

    def take(self, rows: Array | slice) -> Self:
        """The likelihood of some of its own rows, for calculation: its `start` then means nothing."""
        every = {own.name: getattr(self, own.name) for own in fields(self)}
        taken: dict[str, Any] = {name: own[rows] for name, own in every.items() if isinstance(own, np.ndarray)}
        return replace(self, **taken)

    def rate(self, eta: Array) -> Array:
        """The true value on the data's scale."""
        return self.link.back(np.clip(eta, -FARTHEST, FARTHEST)) if self.link else eta

    @abstractmethod
    def log_likelihood(self, eta: Array, further: Further) -> Array:
        """The terms of `log_density` that involve eta."""

    @abstractmethod
    def log_density(self, eta: Array, further: Further) -> Array: ...

    @abstractmethod
    def slope(self, eta: Array, further: Further) -> Array:
        """Of the log likelihood in eta."""

    @abstractmethod
    def tail_areas(self, eta: Array, further: Further) -> tuple[Array, Array]:
        """The chances of a value below the published one, and of one above it."""

    @abstractmethod
    def stand_in(self) -> tuple[Array, Array]:
        """Normal measurements of eta, and their variances, that say roughly what the data do."""

    @abstractmethod
    def escape(self) -> tuple[Array, Array]:
        """The sign of the way in which eta can run to infinity most cheaply, and the log likelihood that it loses."""

    @abstractmethod
    def direct(self) -> tuple[Array, Array]:
        """Each row's own estimate of its rate, and the standard error."""

    @abstractmethod
    def as_rates(self, values: Array) -> Array:
        """Values such as `measure` gives, on the scale of `rate`."""

    @abstractmethod
    def expected(self, eta: Array) -> Array:
        """The mean of what `measure` gives."""

    @abstractmethod
    def noise(self, eta: Array, further: Further) -> Array:
        """The scale of the sampling error in a rate."""

    @abstractmethod
    def measure(self, eta: Array, further: Further, rng: np.random.Generator) -> Array:
        """Other values that the source might have found."""

    @abstractmethod
    def simulated(self, eta: Array, further: Further, rng: np.random.Generator, error_scale: float) -> Self:
        """The likelihood of new data on the same design, for a batch of one."""

    @abstractmethod
    def words(self, measured: str) -> str:
        """The source's equation."""
