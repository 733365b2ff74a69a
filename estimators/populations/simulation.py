"""Draw every unsampled unit once for each posterior draw, and work out the indicators of each such population.

The work is cut into tasks by the areas' sizes alone, and each has its own random stream, so threads change nothing.
"""

from collections.abc import Iterator
from functools import cache

import numba
import numpy as np
from scipy.special import ndtri

from ...models.common.arrays import Array
from ...models.factory.records.population import Units
from ...models.factory.records.prediction import Prediction
from ..samplers.base import Settings
from ..threads import threads
from .indicators import evaluate
from .parameters import UnitDraws

_BLOCK = 100_000  # outcomes at a time, which stay in a core's cache
_TASK = 50_000_000  # outcomes, a tenth of a second's work; a larger area is shared between threads
_LEAST_DRAWS = 25  # in a task, so that gathering a large area's units is a small part of it
_LARGEST = 1e30  # of an outcome, which single precision can still sum


@cache
def normal_quantiles() -> Array:
    """The mean of each of 65,536 equally likely slices of a standard normal, scaled to a variance of 1.

    Picking one at random is several times as quick as a normal deviate, and no probability is off by more than 1e-5.
    """
    count = 2**16
    densities = np.exp(-(ndtri(np.linspace(0, 1, count + 1)) ** 2) / 2)
    means = -np.diff(densities)
    return (means / means.std()).astype(np.float32)


@numba.njit(nogil=True, cache=True)
def random_picks(count: int, seed: np.uint64) -> Array:
    """Whole numbers below 65,536, four from each output of SplitMix64 (Steele, Lea and Flood, 2014).

    Its outputs depend only on their place, so they are made in vector lanes, several times as fast as NumPy's.
    """
    words = np.empty(-(-count // 4), np.uint64)
    for place in range(len(words)):
        word = seed + np.uint64(place) * np.uint64(0x9E3779B97F4A7C15)
        word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        words[place] = word ^ (word >> np.uint64(31))
    return words.view(np.uint16)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_errors(values: Array, levels: Array, sds: Array, picks: Array, quantiles: Array, top: np.float32) -> None:
    size = values.shape[1]
    for row in range(len(values)):
        level, sd, own, chosen = levels[row], sds[row], values[row], picks[row * size : (row + 1) * size]
        for unit in range(size):
            own[unit] = min(own[unit] + level + sd * quantiles[chosen[unit]], top)


class _Area:
    """One area's populations."""

    def __init__(self, prediction: Prediction, draws: UnitDraws, area: int, rng: np.random.Generator) -> None:
        assert prediction.population is not None
        self.prediction, self.draws, self.area, self.rng = prediction, draws, area, rng
        self.standardise, self.scale = prediction.population.standardise, prediction.scale
        self.known = prediction.sample.outcomes[prediction.matches[area].records].astype(np.float32)
        self.units: Units = prediction.unsampled(area)
        counts = self.units.counts
        if counts is not None and (not self.scale.binary or self._has_noise()):
            self.units = self.units[np.repeat(np.arange(len(counts)), counts)]
            self.units.counts = None
        if self.units.clusters is not None and prediction.cluster_numbers is not None:
            numbers, self.clusters = np.unique(self.units.clusters, return_inverse=True)
            records = prediction.records_of[area]
            cells = dict(zip(prediction.cluster_numbers[records], prediction.sample.cells[records], strict=True))
            self.cells = np.array([cells.get(number, -1) for number in numbers], dtype=int)

    def _has_noise(self) -> bool:
        return not self.scale.binary or (self.units.clusters is None and bool(self.draws.cluster_sd.any()))

    def indicators(self, rows: slice) -> Array:
        varying, coefficients = self.standardise.varying, self.draws.coefficients[rows]
        slopes = (coefficients * self.standardise.spread)[:, varying].astype(np.float32)
        levels = (self.draws.levels[rows, self.area] + coefficients @ self.standardise.centre).astype(np.float32)
        sds = (self.draws.error_sd if self.units.clusters is None else self.draws.unit_sd)[rows].astype(np.float32)
        top = np.float32(min(float(self.scale.forward(np.array(_LARGEST))), _LARGEST))
        found, step = [], max(_BLOCK // max(len(self.units), 1), 1)
        for start in range(0, len(slopes), step):
            block = slice(start, start + step)
            values = slopes[block] @ self.units.design
            if self.units.clusters is not None:
                values += self._cluster_effects(np.arange(rows.start, rows.stop)[block])
            picks = random_picks(values.size, np.uint64(self.rng.bit_generator.random_raw()))
            _add_errors(values, levels[block], sds[block], picks, normal_quantiles(), top)
            found.append(self._of_outcomes(self.scale.back(values)))
        return np.hstack(found)

    def _cluster_effects(self, rows: Array) -> Array:
        """A cluster that was not sampled gets a new effect in each draw."""
        fresh = self.draws.cluster_sd[rows, None] * self.rng.standard_normal((len(rows), len(self.cells)))
        effects = np.where(self.cells >= 0, self.draws.clusters[np.ix_(rows, self.cells)], fresh)
        return effects.astype(np.float32)[:, self.clusters]

    def _of_outcomes(self, values: Array) -> Array:
        """For a yes-or-no outcome the values are chances, and the one indicator is the mean."""
        if self.scale.binary:
            counts = self.units.counts
            events = (
                self.rng.random(values.shape, np.float32) < values
                if counts is None
                else self.rng.binomial(counts, values)
            )
            size = len(self.known) + (len(self.units) if counts is None else counts.sum())
            return (self.known.sum(dtype=float) + events.sum(axis=1))[None] / size
        if len(self.known):
            values = np.hstack([np.broadcast_to(self.known, (len(values), len(self.known))), values])
        return evaluate(self.prediction.drawn, np.ascontiguousarray(values))


def _tasks(prediction: Prediction, count: int) -> Iterator[tuple[int, slice]]:
    for area, size in enumerate(prediction.sizes):
        step = max(int(_TASK // size), _LEAST_DRAWS)
        yield from ((area, slice(start, min(start + step, count))) for start in range(0, count, step))


def simulate_indicators(prediction: Prediction, draws: UnitDraws, settings: Settings) -> Array:
    """(indicators, draws, areas), for those that are drawn over the population."""
    found = np.empty((len(prediction.drawn), *draws.levels.shape), draws.levels.dtype)
    tasks = list(_tasks(prediction, len(draws.levels)))

    def work(task: tuple[int, slice]) -> None:
        area, rows = task
        rng = np.random.Generator(np.random.SFC64([settings.seed, 7, area, rows.start]))
        found[:, rows, area] = _Area(prediction, draws, area, rng).indicators(rows)

    with threads(settings.cores) as mapper:
        for done, _ in enumerate(mapper(work, tasks), 1):
            settings.progress("Drawing populations", done, len(tasks))
    return found
