"""The atoms of a structure: covariance matrices over one set of levels, with at most one unknown.

Methods take `values`, a mapping from each unknown's key to a number or a batch of numbers.
`root` also builds PyTensor graphs, when `xp` is `pytensor.tensor`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..common.arrays import Array, Sparse
from ..common.errors import InputError

Values = Mapping[str, Any]
KERNELS = ("exponential", "gaussian", "matern32")
JITTER_VARIANCE = 1e-8  # on the diagonal of a kernel whose range is unknown, to keep it invertible at any range


@dataclass(frozen=True)
class Unknown:
    """A structure parameter to estimate: uniform on (low, high), or log-uniform if `log`.

    Structures that are given the same name share the parameter.
    """

    name: str
    low: float
    high: float
    log: bool = False
    column: str = ""

    def __post_init__(self) -> None:
        if not (np.isfinite([self.low, self.high]).all() and self.low < self.high):
            raise InputError(f"The bounds of '{self.name}' must be finite, with low below high.")
        if self.log and self.low <= 0:
            raise InputError(f"'{self.name}' is log-uniform, so its lower bound must be positive.")

    @property
    def key(self) -> str:
        return f"{self.name}:{self.column}"

    def value(self, position: Any) -> Any:
        """The prior's quantile at a position between 0 and 1."""
        if self.log:
            return self.low * (self.high / self.low) ** position
        return self.low + (self.high - self.low) * position

    def position(self, value: Any) -> Any:
        if self.log:
            return np.log(value / self.low) / np.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def correlation(kind: str, distance: Any, parameter: Any, xp: Any = np, jitter: float = JITTER_VARIANCE) -> Any:
    """The covariance at a distance, for each kind of `Stationary` factor."""
    if kind == "ar1":
        return parameter**distance
    if kind in ("share", "rest"):
        return (parameter if kind == "share" else 1 - parameter) + distance
    x = distance / parameter
    if kind == "exponential":
        shape = xp.exp(-x)
    elif kind == "gaussian":
        shape = xp.exp(-0.5 * x**2)
    else:
        shape = (1 + np.sqrt(3) * x) * xp.exp(-np.sqrt(3) * x)
    return shape + jitter * (distance == 0)


@dataclass
class Identity:
    size: int
    unknown: None = None

    def root(self, values: Values, xp: Any = np) -> Any:
        return np.eye(self.size)


@dataclass
class Stationary:
    """F[i, j] = correlation(kind, distances[i, j], unknown)."""

    kind: str
    distances: Array
    unknown: Unknown

    @property
    def size(self) -> int:
        return len(self.distances)

    def covariance(self, values: Values, xp: Any = np) -> Any:
        return correlation(self.kind, self.distances, xp.expand_dims(values[self.unknown.key], (-1, -2)), xp)

    def root(self, values: Values, xp: Any = np) -> Any:
        return xp.linalg.cholesky(self.covariance(values, xp))


@dataclass
class Markov:
    """F = (D'D)^-1 for the sparse D = base + unknown * slope. With a slope, D is square."""

    base: Sparse
    slope: Sparse = None
    unknown: Unknown | None = None

    @property
    def size(self) -> int:
        return int(self.base.shape[1])

    def differences(self, values: Values) -> Sparse:
        return self.base if self.unknown is None else self.base + float(values[self.unknown.key]) * self.slope

    def root(self, values: Values, xp: Any = np) -> Any:
        if self.unknown is None or self.slope is None:
            return np.linalg.inv(np.linalg.cholesky((self.base.T @ self.base).toarray())).T
        value = xp.expand_dims(values[self.unknown.key], (-1, -2))
        return xp.linalg.inv(self.base.toarray() + value * self.slope.toarray())


Factor = Identity | Stationary | Markov


def noise_size(factor: Factor) -> int:
    """How many independent numbers one draw of the factor takes."""
    return int(factor.base.shape[0]) if isinstance(factor, Markov) else factor.size


def colour(factor: Factor, noise: Array, values: Values) -> Array:
    """Turn columns of white noise into draws from the factor, at one value of its unknown."""
    if isinstance(factor, Identity):
        return noise
    if isinstance(factor, Stationary):
        return factor.root(values) @ noise
    differences = factor.differences(values)
    return splu((differences.T @ differences).tocsc()).solve(differences.T @ noise)
