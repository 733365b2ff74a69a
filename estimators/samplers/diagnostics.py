"""Rank-normalised R-hat and effective sample sizes (Vehtari et al., 2021) for many variables at once.

They give ArviZ's values. ArviZ takes one variable at a time, which would cost more than the sampling.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ...models.common.arrays import Array

R_HAT = 1.01
LEAST_ESS = 400


@dataclass
class Diagnostics:
    """One value for each variable; NaN for one that is constant."""

    r_hat: Array
    bulk: Array
    tail: Array

    def worst(self) -> tuple[float, float, float]:
        varying = ~np.isnan(self.bulk)
        if not varying.any():
            return 1.0, np.inf, np.inf
        return (float(self.r_hat[varying].max()), float(self.bulk[varying].min()), float(self.tail[varying].min()))

    @property
    def converged(self) -> bool:
        r_hat, bulk, tail = self.worst()
        return r_hat <= R_HAT and min(bulk, tail) >= LEAST_ESS


def _split(draws: Array) -> Array:
    """(chains, draws, variables) as (variables, 2 chains, half the draws)."""
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1), dtype=float)


def _normal_scores(x: Array) -> Array:
    flat = x.reshape(len(x), -1)
    size, order = flat.shape[1], np.argsort(flat, axis=1)
    changes = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) != 0
    edge, index = np.ones((len(x), 1), dtype=bool), np.arange(size)
    first = np.maximum.accumulate(np.where(np.hstack([edge, changes]), index, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.hstack([changes, edge]), index, size)[:, ::-1], axis=1)[:, ::-1]
    table = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))  # ties share their average rank
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.reshape(x.shape)


def _r_hat(x: Array) -> Array:
    length = x.shape[2]
    return np.sqrt((length - 1) / length + x.mean(axis=2).var(axis=1, ddof=1) / x.var(axis=2, ddof=1).mean(axis=1))


def _ess(x: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    _, chains, length = x.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(x - x.mean(axis=2, keepdims=True), padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    total = covariance[:, :1] + x.mean(axis=2).var(axis=1, ddof=1)[:, None]
    rho = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    rho[:, 0] = 1
    count = max((length - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    used = np.logical_and.accumulate(pairs > 0, axis=1)
    used[:, -1] = False
    following = np.take_along_axis(rho, 2 * used.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = -1 + 2 * (np.minimum.accumulate(pairs, axis=1) * used).sum(axis=1) + np.maximum(following, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def standard_error(draws: Array) -> Array:
    """The Monte Carlo standard error of each variable's mean."""
    with np.errstate(all="ignore"):
        parts = np.array_split(draws, 1 + draws.size // 1_000_000, axis=2)
        return np.concatenate([p.std(axis=(0, 1), ddof=1, dtype=float) / np.sqrt(_ess(_split(p))) for p in parts])


def diagnose(draws: Array) -> Diagnostics:
    """For draws of shape (chains, draws, variables)."""
    results = np.full((3, draws.shape[2]), np.nan)
    step = max(1, 200_000 // (draws.shape[0] * draws.shape[1]))
    for start in range(0, draws.shape[2], step):
        x = _split(draws[:, :, start : start + step])
        low, middle, high = np.quantile(x.reshape(len(x), -1), [0.05, 0.5, 0.95], axis=1)[:, :, None, None]
        with np.errstate(all="ignore"):
            scores = _normal_scores(x)
            r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(np.abs(x - middle))))
            tail = np.fmin(_ess((x <= low) * 1.0), _ess((x <= high) * 1.0))
            bulk = _ess(scores)
        results[:, start : start + step] = r_hat, bulk, np.where(np.isnan(tail), bulk, tail)
    return Diagnostics(*results)
