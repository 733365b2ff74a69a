"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021) for many variables at once.

They give ArviZ's values. ArviZ takes one variable at a time, which would cost more than the sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numba import njit
from scipy.special import chdtri, ndtri

from ...models.common.arrays import Array
from ..threads import threads

R_HAT = 1.01
LEAST_ESS = 400
_SLAB = 200_000  # values sorted at once
_FALSE_ALARM = 1e-3  # the chance that independent draws of all the variables fail
_ESS_NOISE = 3.0  # simulated: see `within_chance`

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@dataclass
class Diagnostics:
    """One value for each variable; NaN for one that is constant."""

    r_hat: Array
    bulk: Array
    tail: Array

    @classmethod
    def join(cls, parts: Sequence["Diagnostics"]) -> "Diagnostics":
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))

    def worst(self) -> tuple[float, float, float]:
        varying = ~np.isnan(self.bulk)
        if not varying.any():
            return 1.0, np.inf, np.inf
        return (float(self.r_hat[varying].max()), float(self.bulk[varying].min()), float(self.tail[varying].min()))

    def meet(self, most_r_hat: float = R_HAT, least_ess: float = LEAST_ESS) -> bool:
        r_hat, bulk, tail = self.worst()
        return r_hat <= most_r_hat and min(bulk, tail) >= least_ess

    def within_chance(self, chains: int, draws: int) -> bool:
        """Whether they meet the limits, or miss them by no more than the worst of so many independent variables would.

        For independent draws, the split chains' means give R-hat a chi-squared law. The estimated autocorrelation
        time has an exponential upper tail, whose scale was simulated for 800 and 4,000 draws.
        """
        count, total = max(int((~np.isnan(self.bulk)).sum()), 1), chains * draws
        freedom = 2 * chains - 1
        between = chdtri(freedom, _FALSE_ALARM / (2 * count)) / freedom
        most_r_hat = np.sqrt(1 + (between - 1) / (draws // 2))
        longest_time = 1 + _ESS_NOISE * np.log(count / _FALSE_ALARM) / np.sqrt(total)
        return total >= LEAST_ESS and self.meet(max(most_r_hat, R_HAT), min(total / longest_time, LEAST_ESS))


def _split(draws: Array) -> Array:
    """(chains, draws, variables) as (variables, 2 chains, half the draws)."""
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1), dtype=float)


@_compiled
def _normal_scores(rising: Array, order: Array, table: Array, scores: Array) -> None:
    """`rising[k]` belongs at `order[k]`. Ties share their average rank, and `table` is by twice the rank."""
    first = 0
    for last in range(len(rising)):
        if last == len(rising) - 1 or rising[last + 1] != rising[last]:
            for k in range(first, last + 1):
                scores[order[k]] = table[first + last]
            first = last + 1


@_compiled
def _centre(x: Array, length: int) -> float:
    """Subtract each chain's mean, and return the variance of those means."""
    chains, total, squares = len(x) // length, 0.0, 0.0
    for chain in range(chains):
        own, mean = x[chain * length : (chain + 1) * length], 0.0
        for t in range(length):
            mean += own[t] / length
        for t in range(length):
            own[t] -= mean
        total += mean
        squares += mean * mean
    return (squares - total * total / chains) / (chains - 1)


@_compiled
def _autocovariance(x: Array, length: int, lag: int) -> float:
    total = 0.0
    for start in range(0, len(x), length):
        early, late = x[start : start + length - lag], x[start + lag : start + length]
        for t in range(length - lag):
            total += early[t] * late[t]
    return total / len(x)


@_compiled
def _r_hat_and_ess(x: Array, length: int) -> tuple[float, float]:
    """For chains laid end to end, which are overwritten. The ESS is by Geyer's initial monotone sequence."""
    between = _centre(x, length)
    plain = _autocovariance(x, length, 0)
    within, total = plain * length / (length - 1), plain + between
    if total < 1e-20:
        return np.nan, np.nan
    time, smallest, even, last_pair = -1.0, np.inf, 1.0, max((length - 1) // 2, 1) - 1
    for pair in range(last_pair):
        both = even + 1 - (within - _autocovariance(x, length, 2 * pair + 1)) / total
        if not both > 0:
            break
        smallest = min(smallest, both)
        time += 2 * smallest
        even = 1 - (within - _autocovariance(x, length, 2 * pair + 2)) / total
    return np.sqrt(total / within), len(x) / max(time + max(even, 0.0), 1 / np.log10(len(x)))


@_compiled
def _diagnose(x: Array, order: Array, table: Array, length: int, results: Array) -> None:
    size = x.shape[1]
    rising, folded, work, outward = np.empty(size), np.empty(size), np.empty(size), np.empty(size, np.int64)
    for v in range(len(x)):
        for k in range(size):
            rising[k] = x[v, order[v, k]]
        _normal_scores(rising, order[v], table, work)
        r_hat, bulk = _r_hat_and_ess(work, length)

        # Merging outward from the median puts the distances from it in order.
        left, right = size // 2 - 1, size // 2
        median = (rising[left] + rising[right]) / 2
        for k in range(size):
            go_left = right == size or (left >= 0 and abs(rising[left] - median) <= abs(rising[right] - median))
            at = left if go_left else right
            folded[k], outward[k] = abs(rising[at] - median), order[v, at]
            left, right = left - go_left, right + 1 - go_left
        _normal_scores(folded, outward, table, work)
        folded_r_hat = _r_hat_and_ess(work, length)[0]

        tail = np.nan
        for level in (0.05, 0.95):
            cut = rising[int(level * (size - 1))]
            if cut == rising[-1]:  # a count that is often at its largest has no such tail
                continue
            for k in range(size):
                work[k] = x[v, k] <= cut
            tail = np.fmin(tail, _r_hat_and_ess(work, length)[1])
        results[v, 0], results[v, 1], results[v, 2] = (
            np.fmax(r_hat, folded_r_hat),
            bulk,
            bulk if np.isnan(tail) else tail,
        )


def standard_error(draws: Array) -> Array:
    """The Monte Carlo standard error of each variable's mean."""
    errors = np.full(draws.shape[2], np.nan)
    for v in range(len(errors)):
        x = _split(draws[:, :, v : v + 1]).ravel()
        if sd := x.std(ddof=1):
            errors[v] = sd / np.sqrt(_r_hat_and_ess((x - x.mean()) / sd, draws.shape[1] // 2)[1])
    return errors


def diagnose(draws: Array, cores: int = 1) -> Diagnostics:
    """For draws of shape (chains, draws, variables)."""
    length, results = draws.shape[1] // 2, np.empty((draws.shape[2], 3))
    size = 2 * len(draws) * length
    table = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    step = max(1, _SLAB // size)

    def fill(start: int) -> None:
        x = _split(draws[:, :, start : start + step]).reshape(-1, size)
        _diagnose(x, np.argsort(x, axis=1), table, length, results[start : start + step])

    with threads(cores if len(results) > step else 1) as mapper:
        list(mapper(fill, range(0, len(results), step)))
    return Diagnostics(*results.T)
