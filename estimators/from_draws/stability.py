"""Find the means and standard deviations that a few far draws decide.

Such a moment may not exist, and in any case changes with the seed. One test on the draws covers every
cause: the Pareto shape k of the distances from the median, and the moment's own Monte Carlo error.
"""

from dataclasses import dataclass

import numpy as np

from ...models.common.arrays import Array
from ..pareto import tail_length, tail_shape
from .summaries import ROUNDING, moments, quantiles, slabs

_LIGHT_KURTOSIS = 6  # a t with 6 degrees of freedom; lighter tails need no closer look
_LEAST_TAIL = 10  # draws; a shorter tail says nothing about its shape
_CHANCE = 4  # standard errors by which k must exceed a normal tail's, so that a short run raises no alarm
_SUSPECT_K = 0.25  # no fourth moment, so an sd converges slowly
_NO_VARIANCE_K = 0.57  # one half, and one standard error at the usual 4,000 draws
_NO_MEAN_K = 0.7  # above it no practical number of draws settles a mean (Vehtari et al., 2024)
_LARGEST_ERROR = 0.1  # Monte Carlo error, as a share of the posterior's spread
_QUORUM = 0.25  # rows share their variances, so if this share of the suspects fail, the rest were only lucky
_IQR_PER_SD = 1.349


@dataclass
class Moments:
    """Each column's mean and variance, NaN where unstable. `centre` is the mean, or if either is so the median."""

    mean: Array
    variance: Array
    centre: Array

    @classmethod
    def of(cls, draws: Array, wary: bool = False, lacking: Array | None = None) -> "Moments":
        """`wary` says that unstable moments are expected here, so that suspicion is enough.

        `lacking` has two rows, which mark the means and the variances that are known not to exist.
        """
        mean, variance = moments(draws)
        no_mean, no_sd = _unstable(draws, mean, variance, wary) | (False if lacking is None else lacking)
        centre = mean.copy()
        centre[no_sd] = quantiles(draws[:, no_sd], [0.5])[0]
        return cls(np.where(no_mean, np.nan, mean), np.where(no_sd, np.nan, variance), centre)

    @property
    def unstable(self) -> Array:
        return np.isnan(self.variance)


def _unstable(draws: Array, mean: Array, variance: Array, wary: bool) -> Array:
    """Two rows, which mark the unstable means and the unstable standard deviations."""
    count, size = draws.shape
    found = np.zeros((2, size), dtype=bool)
    if tail_length(count) < _LEAST_TAIL:
        return found
    kurtosis = _kurtosis(draws, mean, variance)
    heavy = np.flatnonzero(kurtosis > _LIGHT_KURTOSIS)
    shape, width = np.empty((2, len(heavy)))
    for part in slabs(len(heavy), count):
        own = draws[:, heavy[part]].astype(float)
        low, middle, high = quantiles(own, [0.25, 0.5, 0.75])
        shape[part], width[part] = tail_shape(np.abs(own - middle).T), (high - low) / _IQR_PER_SD

    suspect = shape > _SUSPECT_K
    clear = suspect & (shape > _CHANCE / np.sqrt(tail_length(count)))
    sd_error = np.sqrt((kurtosis[heavy] - 1) / (4 * count))
    mean_error = np.sqrt(variance[heavy] / count)
    no_mean = clear & ((shape > _NO_MEAN_K) | (mean_error > _LARGEST_ERROR * width))
    no_sd = no_mean | (clear & ((shape > _NO_VARIANCE_K) | (sd_error > _LARGEST_ERROR)))
    found[0, heavy] = suspect if no_mean.sum() >= _QUORUM * suspect.sum() else no_mean
    found[1, heavy] = suspect if wary or no_sd.sum() >= _QUORUM * suspect.sum() else no_sd
    return found


def _kurtosis(draws: Array, mean: Array, variance: Array) -> Array:
    """Zero for a value that an exact source fixes, and that varies only by rounding."""
    varying = variance > (ROUNDING * np.maximum(np.abs(mean), np.median(np.abs(mean)))) ** 2
    scale, result = np.sqrt(np.where(varying, variance, np.inf)), np.empty(len(mean))
    for part in slabs(len(mean), len(draws)):
        squares = np.square((draws[:, part] - mean[part]) / scale[part])
        result[part] = np.einsum("dn,dn->n", squares, squares) / len(draws)
    return result
