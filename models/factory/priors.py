"""Priors on an effect's covariance tau.

A density is over the standard deviations and the correlation matrix R, up to a constant. It takes
the size M, `sd` (..., M), `root` (..., M, M), the Cholesky factor of R, and `logdet` (...), the log of |R|.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError, choose
from .correlations import covariance_with_lkj
from .pymc_prior import PyMCPrior


def _positive(value: Any, what: str) -> None:
    values = np.asarray(value, dtype=float)
    if not (np.isfinite(values).all() and (values > 0).all()):
        raise InputError(f"{what} must be positive and finite, not {value}.")


def _square(value: Any, size: int, what: str) -> Array:
    """A matrix from a number, a diagonal or a matrix."""
    matrix = np.asarray(value, dtype=float)
    if matrix.shape not in ((), (size,), (size, size)):
        raise InputError(f"{what} has shape {matrix.shape}, but the effect has {size} component(s).")
    matrix = matrix if matrix.ndim == 2 else np.eye(size) * matrix
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0)):
        raise InputError(f"{what} must be finite and symmetric.")
    return matrix


@dataclass
class PowerPrior:
    """|tau|^alpha |R|^gamma, the paper's improper family.

    The defaults, alpha = -M/2 and gamma = M/2, are uniform on each standard deviation and on R.
    """

    alpha: float | None = None
    gamma: float | None = None

    def exponents(self, size: int) -> tuple[float, float]:
        return (-size / 2 if self.alpha is None else self.alpha, size / 2 if self.gamma is None else self.gamma)

    def check(self, size: int) -> None:
        alpha, gamma = self.exponents(size)
        if not alpha > -(size + 1) / 2:
            raise InputError(
                f"the posterior is improper near zero variance unless alpha > {-(size + 1) / 2:g}. "
                "Raise alpha, or use a proper prior such as HalfNormal."
            )
        if size > 1 and not alpha + gamma > -1:
            raise InputError(
                "the posterior is improper near perfect correlation unless alpha + gamma > -1. "
                "Raise gamma, or use a proper prior such as HalfNormal."
            )

    def log_density(self, size: int, sd: Any, root: Any, logdet: Any) -> Any:
        alpha, gamma = self.exponents(size)
        return (2 * alpha + size) * np.log(sd).sum(axis=-1) + (alpha + gamma) * logdet

    def __str__(self) -> str:
        if self.alpha is None and self.gamma is None:
            return "uniform on standard deviations and correlations"
        alpha, gamma = (("-M/2" if self.alpha is None else self.alpha), ("M/2" if self.gamma is None else self.gamma))
        return f"|tau|^alpha |R|^gamma with alpha = {alpha}, gamma = {gamma}"


@dataclass
class BoundaryAvoiding(PowerPrior):
    """Proportional to each standard deviation, and LKJ(2) on R: alpha = (1 - M)/2 and gamma = (M + 1)/2.

    It has no density at a variance of zero, where intervals would be too narrow. It needs more domains.
    """

    alpha: None = field(default=None, init=False, repr=False)
    gamma: None = field(default=None, init=False, repr=False)

    def exponents(self, size: int) -> tuple[float, float]:
        return (1 - size) / 2, (size + 1) / 2

    def __str__(self) -> str:
        return "boundary-avoiding: proportional to each standard deviation, and LKJ(2) on correlations"


@dataclass
class HalfT:
    """Half-t on each standard deviation, with one scale or one per component, and LKJ(eta) on R."""

    scale: Any
    df: float = 3.0
    eta: float = 1.0

    def check(self, size: int) -> None:
        _positive(self.scale, "the prior's scale")
        _positive([min(self.df, 1.0), self.eta], "the prior's df and eta")
        if np.shape(self.scale) not in ((), (size,)):
            raise InputError(f"the prior needs one scale, or one for each of {size} component(s).")

    def log_density(self, size: int, sd: Any, root: Any, logdet: Any) -> Any:
        return self.log_kernel(sd / np.asarray(self.scale, dtype=float)).sum(axis=-1) + (self.eta - 1) * logdet

    def log_kernel(self, z: Any, xp: Any = np) -> Any:
        return -(z**2) / 2 if np.isinf(self.df) else -(self.df + 1) / 2 * xp.log1p(z**2 / self.df)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        z = rng.standard_normal(size) if np.isinf(self.df) else rng.standard_t(self.df, size)
        return covariance_with_lkj(np.abs(z * self.scale), self.eta, rng)

    def __str__(self) -> str:
        family = {np.inf: "half-normal", 1: "half-Cauchy"}.get(self.df, f"half-t with {self.df:g} df")
        return f"{family}, scale {self.scale}, on standard deviations; LKJ({self.eta:g}) on correlations"


class HalfNormal(HalfT):
    """Half-normal on each standard deviation, and LKJ(eta) on R."""

    def __init__(self, scale: Any, eta: float = 1.0) -> None:
        super().__init__(scale, np.inf, eta)


class HalfCauchy(HalfT):
    """Half-Cauchy on each standard deviation, and LKJ(eta) on R."""

    def __init__(self, scale: Any, eta: float = 1.0) -> None:
        super().__init__(scale, 1.0, eta)


@dataclass
class InverseWishart:
    """|tau|^-(df + M + 1)/2 exp(-tr(scale tau^-1)/2). The scale is a number, a diagonal or a matrix."""

    df: float
    scale: Any

    def matrix(self, size: int) -> Array:
        return _square(self.scale, size, "the inverse Wishart scale")

    def check(self, size: int) -> None:
        if not self.df > size - 1:
            raise InputError(f"an inverse Wishart prior needs df > {size - 1}.")
        if np.linalg.eigvalsh(self.matrix(size))[0] <= 0:
            raise InputError("the inverse Wishart scale must be positive definite.")

    def log_density(self, size: int, sd: Any, root: Any, logdet: Any) -> Any:
        spread = np.linalg.inv(sd[..., None] * root) @ np.linalg.cholesky(self.matrix(size))
        trace = (spread**2).sum(axis=(-1, -2))
        return -(self.df + 1) * np.log(sd).sum(axis=-1) - (self.df + size + 1) / 2 * logdet - trace / 2

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        from scipy.stats import invwishart  # slow to import, and rarely needed

        return np.atleast_2d(invwishart.rvs(self.df, self.matrix(size), random_state=rng))

    def __str__(self) -> str:
        return f"inverse Wishart with {self.df:g} df and scale {np.asarray(self.scale).tolist()}"


@dataclass
class FixedTau:
    """A known covariance: one variance, one per component, or a matrix."""

    tau: Any

    def root(self, size: int) -> Array:
        values, vectors = np.linalg.eigh(_square(self.tau, size, "the fixed tau"))
        if values[0] < -1e-10 * abs(values[-1]):
            raise InputError("the fixed tau is not positive semidefinite.")
        return vectors * np.sqrt(np.maximum(values, 0))

    def check(self, size: int) -> None:
        self.root(size)

    def __str__(self) -> str:
        return f"covariance fixed at {np.asarray(self.tau).tolist()}"


Prior = PowerPrior | HalfT | InverseWishart | FixedTau | PyMCPrior


def as_prior(given: Any) -> Prior | None:
    """From a prior, its text, a PyMC distribution, or None."""
    if given is None or isinstance(given, Prior):
        return given
    if isinstance(given, str):
        return parse_prior(given)
    if type(given).__module__.startswith("pytensor"):
        return PyMCPrior.of(given)
    raise InputError(f"A prior is one such as HalfNormal(2), or a PyMC distribution's .dist(), not {given!r}.")


def parse_prior(text: str) -> Prior:
    """A prior from text such as 'half-normal(2)', 'half-t(2, 4)' or 'power(-0.5, 0)'."""
    kinds: dict[str, Any] = {
        "half-normal": HalfNormal,
        "half-t": HalfT,
        "half-cauchy": HalfCauchy,
        "inverse-wishart": InverseWishart,
        "power": PowerPrior,
        "fixed": FixedTau,
        "boundary-avoiding": BoundaryAvoiding,
    }
    name, _, rest = text.strip().lower().partition("(")
    choose(name.strip(), kinds, "prior")
    try:
        return kinds[name.strip()](*(float(x) for x in re.split(r"[,\s)]+", rest) if x))
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the prior '{text}'. The forms are half-normal(SCALE), half-cauchy(SCALE), "
            "half-t(SCALE, DF), inverse-wishart(DF, SCALE), power(ALPHA, GAMMA), fixed(VARIANCE) and "
            "boundary-avoiding."
        ) from None


def parse_coefficient_prior(text: str) -> tuple[float, float]:
    """The mean and sd in 'normal(MEAN, SD)'."""
    found = re.fullmatch(r"\s*normal\(([^,]+),([^,]+)\)\s*", str(text).lower())
    with suppress(ValueError):
        if found and np.isfinite(mean := float(found[1])) and 0 < (sd := float(found[2])) < np.inf:
            return mean, sd
    raise InputError(f"Cannot read the coefficients' prior '{text}'. The form is normal(MEAN, SD), with a positive SD.")
