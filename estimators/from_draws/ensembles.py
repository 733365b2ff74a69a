"""Estimators that keep the spread between domains, which posterior means shrink away.

An ensemble is a list of positions. A domain that is in none keeps its `centre`, the posterior mean.
"""

from collections.abc import Mapping

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError, note
from .ranks import expected_ranks
from .stability import Moments
from .summaries import Ensembles, expected_spread, shares, spaced, spread

_MOST_POOLED = 50_000_000


def constrained_bayes(draws: Array, centre: Array, weights: Array | None, ensembles: Ensembles) -> Array:
    """mbar + a (m - mbar), with a = sqrt(1 + H1 / H2) (Ghosh, 1992), within each ensemble.

    Where all the posterior means are equal and the true values are not, there is no solution: the
    result is NaN, with a note.
    """
    result = centre.copy()
    for chosen in ensembles:
        w, mean = shares(weights, len(centre), chosen), centre[chosen]
        average, between = mean @ w, float(spread(mean, w))
        wanted = expected_spread(draws, chosen, w)
        if between > 1e-20 * wanted:
            result[chosen] = average + np.sqrt(wanted / between) * (mean - average)
        elif wanted > 1e-24 * average**2:
            note("Constrained Bayes has no solution where the posterior means are all equal; it is left blank.")
            result[chosen] = np.nan
    return result


def triple_goal(draws: Array, centre: Array, ensembles: Ensembles) -> Array:
    """The domain with the k-th expected rank gets quantile (2k - 1) / 2K of the pooled draws (Shen and Louis, 1998)."""
    result = centre.copy()
    for chosen in ensembles:
        size = len(result[chosen])
        own = draws[spaced(len(draws), _MOST_POOLED // size)][:, chosen]
        order = np.lexsort((own.mean(axis=0), expected_ranks(own)))
        pooled = np.sort(own, axis=None)
        position = (2 * np.argsort(order) + 1) / (2 * size) * (len(pooled) - 1)
        below = np.minimum(position.astype(int), len(pooled) - 2)
        result[chosen] = pooled[below] + (position - below) * (pooled[below + 1] - pooled[below])
    return result


def _power(matrix: Array, exponent: float) -> Array:
    """A symmetric power, zero on the null space."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values[-1]
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


def cressie(direct: Array, sampling: Array, prior_mean: Array, prior: Array) -> Array:
    """X beta + Gamma^1/2 (Sigma + Gamma)^-1/2 (y - X beta), with symmetric roots."""
    return prior_mean + _power(prior, 0.5) @ (_power(sampling + prior, -0.5) @ (direct - prior_mean))


def composite(
    direct: Array, variances: Array | None = None, *, sizes: Array | None = None, root: bool = False
) -> Array:
    """W y + (1 - W) mu, or with `root` the same with sqrt(W) (Spjøtvoll and Thomsen, 1987).

    mu and sigma^2 are estimated by moments. Given sampling `variances` v, W = sigma^2 / (sigma^2 + v).
    For proportions from samples of `sizes` n, W = sigma^2 / ((1 - 1/n) sigma^2 + mu (1 - mu) / n).
    A domain with no direct estimate gets mu.
    """
    if (variances is None) == (sizes is None):
        raise InputError("The composite estimator takes either sampling variances or sample sizes.")
    direct, given = (np.asarray(direct, dtype=float), np.asarray(variances if sizes is None else sizes, dtype=float))
    seen = ~np.isnan(direct)
    if given.shape != direct.shape or not (given[seen] >= (0 if sizes is None else 1)).all():
        raise InputError("Each direct estimate needs a variance of 0 or more, or a sample size of 1 or more.")
    if seen.sum() < 2:
        raise InputError("The composite estimator needs direct estimates for two domains or more.")
    y, given = direct[seen], given[seen]
    mu = y.mean()
    if sizes is None:
        between, noise = max(y.var(ddof=1) - given.mean(), 0.0), given
    else:
        if ((y < 0) | (y > 1)).any() or (given == 1).all():
            raise InputError("The form for proportions needs values between 0 and 1, and some samples above 1.")
        inverse = np.mean(1 / given)
        between = float(np.clip((y.var(ddof=1) - mu * (1 - mu) * inverse) / (1 - inverse), 0, mu * (1 - mu)))
        noise = (mu * (1 - mu) - between) / given
    if between == 0:
        note(
            "The moment estimate of the variance between domains is zero, so the composite gives every domain the mean."
        )
    weight = np.divide(between, between + noise, out=np.ones(len(y)), where=noise > 0)
    result = np.full(len(direct), mu)
    result[seen] += (np.sqrt(weight) if root else weight) * (y - mu)
    return result


def spread_table(
    draws: Array, moments: Moments, sets: Mapping[str, Array], weights: Array | None, ensembles: Ensembles
) -> dict[str, Array]:
    """For each set of estimates, its spread within the ensembles and its posterior expected squared error."""
    estimates, everyone = np.array(list(sets.values())), shares(weights, draws.shape[1])
    between, loss = np.zeros((2, len(sets)))
    expected, least_loss, total, count = np.zeros(4)
    for chosen in ensembles:
        weight, w = everyone[chosen].sum(), shares(weights, draws.shape[1], chosen)
        variance = moments.variance[chosen] @ w
        between += weight * spread(estimates[:, chosen], w)
        loss += weight * (variance + (estimates[:, chosen] - moments.mean[chosen]) ** 2 @ w)
        expected += weight * expected_spread(draws, chosen, w)
        least_loss += weight * variance
        total, count = total + weight, count + np.count_nonzero(w)
    with np.errstate(all="ignore"):
        return {
            "domains": np.where(np.isnan(loss), 0, int(count)),
            "spread": np.sqrt(between / total),
            "spread_ratio": np.sqrt(between / expected),
            "expected_squared_error": loss / total,
            "error_ratio": loss / least_loss,
        }
