"""Estimates with errors on the data's own scale: under a link, with estimated variances, or both.

An estimate from n units has the true variance omega / n. Its se^2 is that times chi^2(d) / d, and the omegas are scaled
inverse chi^2(nu, unit_sd^2). With omega integrated out, the error is a Student t with nu + d degrees of freedom and the
squared scale (nu unit_sd^2 / n + d se^2) / (nu + d).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln, ndtr, stdtr

from ...common.arrays import Array
from .base import Further, Likelihood

DF_SHAPE, DF_RATE = 2.0, 0.1  # the gamma prior on any degrees of freedom (Juárez and Steel, 2010)
USUAL_DF = 4.0  # of the omegas, for a first guess at the variances
_INSIDE = 0.5  # standard errors: a stand-in is kept this far inside the link's range


@dataclass
class EstimateLikelihood(Likelihood):
    """With `sizes`, the variances are estimated, and `freedom` is each d: zero where the se says nothing."""

    se: Array
    sizes: Array | None = None
    freedom: Array | None = None
    unit_prior: tuple[float, float] | None = None  # the mean and sd of log unit_sd, in place of a flat prior

    @property
    def parameters(self) -> tuple[str, ...]:
        return () if self.sizes is None else ("variance_df", "unit_sd")

    @property
    def variables(self) -> list[str]:
        return [f"{self.source}_{name}" for name in self.parameters]

    @cached_property
    def evidence(self) -> tuple[Array, Array, Array]:
        """As columns: n, d, and the sum of squares d n se^2."""
        assert self.sizes is not None and self.freedom is not None
        squares = np.where(self.freedom > 0, self.freedom * self.sizes * self.se**2, 0.0)
        return self.sizes[:, None], self.freedom[:, None], squares[:, None]

    def first_guess(self) -> dict[str, Array]:
        if self.sizes is None:
            return {}
        _, freedom, squares = self.evidence
        pooled = np.sqrt(squares.sum(axis=0) / freedom.sum())
        return dict(zip(self.variables, (np.array([USUAL_DF]), pooled), strict=True))

    def student(self, further: Further) -> tuple[Array | None, Array]:
        """The errors' degrees of freedom, or None if they are normal, and their squared scale."""
        if self.sizes is None:
            return None, self.se[:, None] ** 2
        (nu, unit_sd), (sizes, freedom, squares) = (further[name] for name in self.variables), self.evidence
        return nu + freedom, (nu * unit_sd**2 + squares) / (sizes * (nu + freedom))

    def errors(self, eta: Array) -> Array:
        return self.values[:, None] - self.rate(eta)

    def log_likelihood(self, eta: Array, further: Further) -> Array:
        df, variance = self.student(further)
        return student_kernel(self.errors(eta) ** 2 / variance, df)

    def log_density(self, eta: Array, further: Further) -> Array:
        df, variance = self.student(further)
        return self.log_likelihood(eta, further) + student_constant(df) - np.log(variance) / 2

    def slope(self, eta: Array, further: Further) -> Array:
        (df, variance), rate = self.student(further), self.rate(eta)
        errors = self.values[:, None] - rate
        pull = errors / variance if df is None else (df + 1) * errors / (df * variance + errors**2)
        return pull * self.link.growth(rate)

    def tail_areas(self, eta: Array, further: Further) -> tuple[Array, Array]:
        df, variance = self.student(further)
        z = self.errors(eta) / np.sqrt(variance)
        smaller = student_cdf(-np.abs(z), df)
        return np.where(z < 0, smaller, 1 - smaller), np.where(z < 0, 1 - smaller, smaller)

    def _usual_se(self) -> Array:
        return np.sqrt(self.student(self.first_guess())[1][:, 0])

    def stand_in(self) -> tuple[Array, Array]:
        se, (low, high) = self._usual_se(), self.link.range
        margin = np.minimum(_INSIDE * se, (high - low) / 2)
        inside = np.clip(self.values, low + margin, high - margin)
        return self.link.forward(inside), (se * self.link.slope(inside)) ** 2

    def escape(self) -> tuple[Array, Array]:
        low, high = self.link.range
        room = np.maximum([self.values - low, high - self.values], 0)
        return np.where(room[0] < room[1], -1, 1), (room.min(axis=0) / self._usual_se()) ** 2 / 2

    def direct(self) -> tuple[Array, Array]:
        return self.values, self.se

    def as_rates(self, values: Array) -> Array:
        return values

    def expected(self, eta: Array) -> Array:
        return self.rate(eta)

    def noise(self, eta: Array, further: Further) -> Array:
        return np.broadcast_to(np.sqrt(self.student(further)[1]), eta.shape)

    def measure(self, eta: Array, further: Further, rng: np.random.Generator) -> Array:
        df = self.student(further)[0]
        z = rng.standard_normal(eta.shape) if df is None else rng.standard_t(df, eta.shape)
        return self.rate(eta) + self.noise(eta, further) * z

    def simulated(self, eta: Array, further: Further, rng: np.random.Generator, error_scale: float) -> Self:
        true_se = se = self.se
        if self.sizes is not None and self.freedom is not None:
            nu, unit_sd = (further[name] for name in self.variables)
            true_se = unit_sd * np.sqrt(nu / rng.chisquare(nu, len(se)) / self.sizes)
            freedom = np.where(self.freedom > 0, self.freedom, np.nan)
            se = true_se * np.sqrt(rng.chisquare(np.nan_to_num(freedom, nan=1)) / freedom)
        values = self.rate(eta)[:, 0] + error_scale * true_se * rng.standard_normal(len(se))
        return replace(self, values=values, se=se)

    def words(self, measured: str) -> str:
        true, link = ("m", f"; {self.link.kind}(m) = {measured}") if self.link else (measured, "")
        known = "" if self.sizes is None else ", whose variance is estimated from the standard errors and sample sizes"
        return f"measured {self.source} = {true} + sampling error{known}{link}"


def student_kernel(squares: Array, df: Array | None) -> Array:
    """The log density of a standard t, or with no df a normal, less its constant."""
    return squares / -2 if df is None else (df + 1) / -2 * np.log1p(squares / df)


def student_constant(df: Array | None) -> Array | float:
    if df is None:
        return -np.log(2 * np.pi) / 2
    return gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2


def student_cdf(z: Array, df: Array | None) -> Array:
    return ndtr(z) if df is None else stdtr(df, z)
