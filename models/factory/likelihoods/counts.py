"""Binomial and Poisson counts, each known exactly or to lie in a range.

The log probability of k events is k eta + c(k) - size B(eta), with B = log(1 + e^eta) for trials and e^eta for an
exposure. A range has the sum of those probabilities.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betainc, expit, gammainc, gammaincc, gammaln

from ...common.arrays import Array
from .base import FARTHEST, Further, Likelihood

_CONTINUITY = 0.5  # events added to each count, so that a zero has a logarithm
_MOST_EXPECTED = 1e15  # events; NumPy cannot draw from a Poisson with a much larger mean


@dataclass
class CountLikelihood(Likelihood):
    """Binomial under a logit link, and Poisson under a log. Counts in the range `suppressed` are not published."""

    sizes: Array  # the trials or the exposure
    suppressed: tuple[int, int] | None = None

    @property
    def binomial(self) -> bool:
        return self.link.kind == "logit"

    @cached_property
    def hidden(self) -> Array:
        return np.flatnonzero(np.isnan(self.values))

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The fewest and the most events that each row may have had."""
        low, high = (np.nan_to_num(self.values, nan=end) for end in self.suppressed or (0, 0))
        return low, np.minimum(high, self.sizes) if self.binomial else high

    @cached_property
    def possible(self) -> tuple[Array, Array]:
        """Each count in the suppressed range, and its c for each hidden row: (counts, 1) and (counts, rows)."""
        low, high = self.suppressed or (0, 0)
        counts = np.arange(low, high + 1.0)[:, None]
        return counts, self._constants(counts, self.sizes[self.hidden])

    def _constants(self, counts: Array, sizes: Array) -> Array:
        if self.binomial:  # gammaln is infinite where a count exceeds the trials
            return gammaln(sizes + 1) - gammaln(counts + 1) - gammaln(sizes - counts + 1)
        return counts * np.log(sizes) - gammaln(counts + 1)

    def _over_the_range(self, eta: Array) -> tuple[Array, Array]:
        """For the hidden rows: the log of the sum of exp(k eta + c), and the mean of k under those weights."""
        own, (counts, constants) = eta[..., None, self.hidden, :], self.possible
        terms = counts[:, :, None] * own + constants[:, :, None]
        top = terms.max(axis=-3)
        weights = np.exp(terms - top[..., None, :, :])
        total = weights.sum(axis=-3)
        return top + np.log(total), (weights * counts[:, :, None]).sum(axis=-3) / total

    def log_likelihood(self, eta: Array, further: Further) -> Array:
        eta = np.clip(eta, -FARTHEST, FARTHEST)
        result, bend = self.values[:, None] * eta, np.exp(eta)
        if len(self.hidden):
            result[..., self.hidden, :] = self._over_the_range(eta)[0]
        if self.binomial:
            np.log1p(bend, out=bend)
        bend *= self.sizes[:, None]
        result -= bend
        return result

    def log_density(self, eta: Array, further: Further) -> Array:
        return self.log_likelihood(eta, further) + np.nan_to_num(self._constants(self.values, self.sizes))[:, None]

    def slope(self, eta: Array, further: Further) -> Array:
        expected = self.expected(eta)
        result = self.values[:, None] - expected
        if len(self.hidden):
            result[..., self.hidden, :] = self._over_the_range(eta)[1] - expected[..., self.hidden, :]
        return result

    def tail_areas(self, eta: Array, further: Further) -> tuple[Array, Array]:
        (low, high), sizes = (own[:, None] for own in self.limits), self.sizes[:, None]
        if not self.binomial:
            expected = self.expected(eta)
            return gammaincc(np.maximum(low, 1), expected) * (low > 0), gammainc(high + 1, expected)
        below = betainc(sizes - low + 1, np.maximum(low, 1), expit(-eta)) * (low > 0)
        return below, betainc(high + 1, np.maximum(sizes - high, 1), expit(eta)) * (high < sizes)

    def stand_in(self) -> tuple[Array, Array]:
        low, high = self.limits
        events, spread = (low + high) / 2 + _CONTINUITY, (high - low) ** 2 / 12
        others = self.sizes + 2 * _CONTINUITY - events if self.binomial else self.sizes
        return np.log(events / others), 1 / events + self.binomial / others + spread / events**2

    def escape(self) -> tuple[Array, Array]:
        low, high = self.limits
        everyone = self.binomial & (high == self.sizes)
        return np.where(low == 0, -1, 1), np.where((low == 0) | everyone, 0.0, np.inf)

    def direct(self) -> tuple[Array, Array]:
        rate = self.values / self.sizes
        return self.link.whole * rate, self.link.whole * np.sqrt(rate * (1 - self.binomial * rate) / self.sizes)

    def _is_hidden(self, counts: Array) -> Array:
        low, high = self.suppressed or (1, 0)
        return np.isnan(counts) | ((low <= counts) & (counts <= high))

    def as_rates(self, values: Array) -> Array:
        """A count that would be suppressed is taken at the middle of the range."""
        sizes = self.sizes[:, None]
        middle = np.minimum(np.mean(self.suppressed or 0), sizes if self.binomial else np.inf)
        return self.link.whole * np.where(self._is_hidden(values), middle, values) / sizes

    def expected(self, eta: Array) -> Array:
        rate = np.exp(np.minimum(eta, FARTHEST))
        if self.binomial:
            rate /= 1 + rate
        rate *= self.sizes[:, None]
        return rate

    def noise(self, eta: Array, further: Further) -> Array:
        variance = self.expected(eta) * (expit(-eta) if self.binomial else 1)
        return self.link.whole * np.sqrt(np.maximum(variance, np.finfo(float).eps)) / self.sizes[:, None]

    def measure(self, eta: Array, further: Further, rng: np.random.Generator) -> Array:
        if self.binomial:
            return rng.binomial(self.sizes[:, None].astype(np.int64), expit(eta)).astype(float)
        return rng.poisson(np.minimum(self.expected(eta), _MOST_EXPECTED)).astype(float)

    def simulated(self, eta: Array, further: Further, rng: np.random.Generator, error_scale: float) -> Self:
        counts = self.measure(eta, further, rng)[:, 0]
        return replace(self, values=np.where(self._is_hidden(counts), np.nan, counts))

    def words(self, measured: str) -> str:
        rate = "p" if self.binomial else "r"
        law = f"Binomial(trials, {rate})" if self.binomial else f"Poisson(exposure × {rate})"
        hidden = "; a suppressed count lies from {} to {}".format(*self.suppressed) if self.suppressed else ""
        return f"{self.source} ~ {law}, where {self.link.kind}({rate}) = {measured}{hidden}"
