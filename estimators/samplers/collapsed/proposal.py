"""An independence proposal fitted to weighted points.

Each coordinate is first bent so that its margin is near normal, which straightens the long ridge
that a standard deviation has toward zero on the log scale. A mixture of multivariate t then takes
up the dependence. A small share of proposals has independent, very heavy tails instead: it probes
one axis at a time, and it bounds the importance weights, since every posterior here has at most
exponential tails in these coordinates.
"""

from dataclasses import dataclass
from functools import reduce
from math import lgamma

import numpy as np
from scipy.special import ndtr

from ....models.common.arrays import Array

_SCORES = np.array([-3.0, -2.3, -1.7, -1.0, 0.0, 1.0, 1.7, 2.3, 3.0])
_PROBE_SHARE = 0.04
_MOST_COMPONENTS = 6


@dataclass
class Proposal:
    knots: Array  # (coordinates, scores): where each coordinate reaches each normal score
    shares: Array
    means: Array
    roots: Array
    df: float

    @classmethod
    def around(cls, mode: Array, covariance: Array) -> "Proposal":
        sd = np.sqrt(np.diag(covariance))
        root = np.linalg.cholesky(covariance / np.outer(sd, sd))
        return cls(mode[:, None] + 1.1 * sd[:, None] * _SCORES, np.ones(1), np.zeros((1, len(mode))), root[None], 5.0)

    @classmethod
    def fit(cls, points: Array, weights: Array, rng: np.random.Generator) -> "Proposal":
        weights = weights / weights.sum()
        effective, size = 1 / (weights @ weights), points.shape[1]
        order = np.argsort(points, axis=0)
        cumulative = np.cumsum(weights[order], axis=0) - weights[order] / 2
        knots = np.array([np.interp(ndtr(_SCORES), cumulative[:, j], points[order[:, j], j]) for j in range(size)])
        # The far knots rest on few points. Keep their slopes from collapsing, which would hide a tail,
        # and let a tail that is lengthening go on doing so.
        slopes = np.maximum(np.diff(knots) / np.diff(_SCORES), 1e-9)
        slopes = np.maximum(slopes, 0.1 * np.median(slopes, axis=1, keepdims=True))
        for outer, inner in ((2, 3), (1, 2), (-3, -4), (-2, -3)):
            slopes[:, outer] = np.maximum(slopes[:, outer], 0.6 * slopes[:, inner])
        for last, outer, inner in ((0, 1, 3), (-1, -2, -4)):
            growth = np.clip(1.2 * slopes[:, outer] / slopes[:, inner], 1, 3)
            slopes[:, last] = np.maximum(slopes[:, last], growth * slopes[:, outer])
        steps = np.column_stack([np.zeros(size), np.cumsum(slopes * np.diff(_SCORES), axis=1)])
        middle = len(_SCORES) // 2
        knots = steps + (knots - steps)[:, [middle]]
        count = int(np.clip(effective // (25 * size), 1, min(_MOST_COMPONENTS, 2 * size - 1)))
        return cls(knots, *_mixture(_bend(points, knots)[0], weights, count, effective, rng), max(6.0, size + 1.0))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        size = len(self.knots)
        scores = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)
        component = np.searchsorted(np.cumsum(self.shares) * (1 - _PROBE_SHARE), rng.random(count))
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            scores[component == k] = mean + scores[component == k] @ root.T
        probes = component == len(self.shares)
        scores[probes] = rng.standard_t(2, (probes.sum(), size))
        segment = np.searchsorted(_SCORES[1:-1], scores)
        slopes, columns = np.diff(self.knots) / np.diff(_SCORES), np.arange(size)
        return self.knots[columns, segment] + slopes[columns, segment] * (scores - _SCORES[segment])

    def log_density(self, points: Array) -> Array:
        scores, log_slope = _bend(points, self.knots)
        size, df = len(self.knots), self.df
        distances, logdets = _distances(scores, self.means, self.roots)
        constant = lgamma((df + size) / 2) - lgamma(df / 2) - size / 2 * np.log(df * np.pi)
        terms = (np.log(self.shares * (1 - _PROBE_SHARE)) - logdets + constant)[:, None]
        probe = np.log(_PROBE_SHARE) - 1.5 * np.log(2 + scores**2).sum(axis=1)
        terms = np.vstack([terms - (df + size) / 2 * np.log1p(distances / df), probe])
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0)) - log_slope


@dataclass
class Proposals:
    """A mixture with a `Proposal` for each mode of the posterior."""

    parts: list[Proposal]
    shares: Array

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        if len(self.parts) == 1:
            return self.parts[0].sample(count, rng)
        which, points = rng.choice(len(self.parts), count, p=self.shares), np.empty((count, len(self.parts[0].knots)))
        for k, part in enumerate(self.parts):
            points[which == k] = part.sample(int((which == k).sum()), rng)
        return points

    def log_density(self, points: Array) -> Array:
        terms = [np.log(share) + part.log_density(points) for share, part in zip(self.shares, self.parts, strict=True)]
        return reduce(np.logaddexp, terms)

    def owners(self, points: Array) -> Array:
        """The part that each point is most typical of."""
        if len(self.parts) == 1:
            return np.zeros(len(points), dtype=int)
        return np.argmax([part.log_density(points) for part in self.parts], axis=0)


def _bend(points: Array, knots: Array) -> tuple[Array, Array]:
    """The points' normal scores, and the log Jacobian of the way back."""
    scores, log_slope = np.empty(points.shape[::-1]), np.zeros(len(points))
    for j, own in enumerate(knots):
        segment, slopes = np.searchsorted(own[1:-1], points[:, j]), np.diff(own) / np.diff(_SCORES)
        scores[j] = _SCORES[segment] + (points[:, j] - own[segment]) / slopes[segment]
        log_slope += np.log(slopes)[segment]
    return scores.T, log_slope


def _distances(scores: Array, means: Array, roots: Array) -> tuple[Array, Array]:
    """Squared Mahalanobis distances, (components, points), and each root's log determinant."""
    inverses = np.linalg.inv(roots)
    white = inverses @ scores.T - inverses @ means[:, :, None]
    return np.einsum("kdn,kdn->kn", white, white), np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)


def _mixture(
    scores: Array, weights: Array, count: int, effective: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Shares, means and covariance roots by weighted EM, each covariance shrunk toward the overall one."""
    size = scores.shape[1]
    centred = scores - weights @ scores
    overall = (centred.T * weights) @ centred
    overall += np.eye(size) * (size / effective * 0.3)
    seeds = scores[rng.choice(len(scores), count, replace=False, p=weights)]
    means, roots, shares = seeds, np.tile(np.linalg.cholesky(overall), (count, 1, 1)), np.ones(count)
    strength = (size + 2) / effective
    for _ in range(1 if count == 1 else 12):
        distances, logdets = _distances(scores, means, roots)
        fit = (np.log(shares) - logdets)[:, None] - distances / 2
        fit = np.exp(fit - fit.max(axis=0))
        fit *= weights / fit.sum(axis=0)
        shares = fit.sum(axis=1) + 1e-12
        means = fit @ scores / shares[:, None]
        scatter = (fit[:, None] * scores.T) @ scores - shares[:, None, None] * means[:, :, None] * means[:, None]
        roots = np.linalg.cholesky((scatter + strength * overall) / (shares + strength)[:, None, None])
    return (shares + 0.01) / (shares + 0.01).sum(), means, roots
