"""Move posterior means onto known totals at the least posterior expected squared error."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...models.common.arrays import Array, Sparse, csr, diagonal
from ...models.common.errors import InputError
from .summaries import Ensembles, expected_spread, shares

MOST_BENCHMARKS = 5000
_LOG_STRETCH = 15  # a larger stretch would be one of rounding errors


def benchmark(
    draws: Array, centre: Array, matrix: Sparse, totals: Array, weights: Array | None, ensembles: Ensembles
) -> Array:
    """The t that minimises sum w (t - centre)^2 subject to matrix t = totals.

    Within each of `ensembles`, t also has the posterior's expected spread. No benchmark may span two of them.
    """
    size, matrix, totals = len(centre), csr(matrix), np.atleast_1d(totals).astype(float)
    if matrix.shape != (len(totals), size) or not (np.isfinite(totals).all() and np.isfinite(matrix.data).all()):
        raise InputError(f"Benchmarks need a finite total and a row of {size} finite weights each.")
    if len(totals) > MOST_BENCHMARKS:
        raise InputError(f"There are {len(totals):,} benchmarks, and the limit is {MOST_BENCHMARKS:,}.")
    if not (matrix != 0).sum(axis=1).all():
        raise InputError("A benchmark has no weight on any domain.")
    root = np.sqrt(shares(weights, size))
    if not root.all():
        raise InputError("Benchmarking needs a positive weight for every domain.")

    # In x = root t the loss is plain distance.
    point, matrix = root * centre, csr(matrix @ diagonal(1 / root))
    result = _nearest(point, matrix, totals)
    for chosen in ensembles:
        inside = np.zeros(size, dtype=bool)
        inside[chosen] = True
        rows = _linked(matrix, inside)
        columns = inside | (abs(matrix[rows]).sum(axis=0) > 0)
        others = [other for other in ensembles if other is not chosen]
        if any(columns[other].any() for other in others):
            raise InputError("The spread is kept within groups, and a benchmark spans several. Use --within none.")
        weight = (root[inside] ** 2).sum()
        wanted = weight * expected_spread(draws, chosen, shares(weights, size, chosen))
        unit = (root * inside)[columns] / np.sqrt(weight)
        result[columns] = _with_spread(point[columns], matrix[rows][:, columns], totals[rows], unit, wanted)
    return result / root


def _linked(matrix: Sparse, inside: Array) -> Array:
    """The benchmarks that bear on these domains, directly or through other benchmarks."""
    graph = sparse.block_array([[None, abs(matrix)], [abs(matrix).T, None]])
    part = connected_components(graph, directed=False)[1]
    return np.flatnonzero(np.isin(part[: matrix.shape[0]], part[matrix.shape[0] :][inside]))


def _orthonormal(matrix: Sparse, totals: Array) -> tuple[Array, Array]:
    """W such that the rows of W matrix are orthonormal and say all that the benchmarks do, and W totals."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    values, vectors = np.linalg.eigh((matrix @ matrix.T).toarray() / np.outer(lengths, lengths))
    kept, scaled = values > 1e-12 * values.max(initial=0), totals / lengths
    if np.abs(vectors[:, ~kept].T @ scaled).max(initial=0) > 1e-8 * np.abs(scaled).max(initial=0):
        raise InputError(
            "The benchmarks are inconsistent: some follow from others (as a national figure follows from "
            "regional ones) and disagree with them. Correct them, or leave out the redundant ones."
        )
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).T / lengths
    return mixing, mixing @ totals


def _nearest(point: Array, matrix: Sparse, totals: Array) -> Array:
    """The x nearest to `point` with matrix x = totals."""
    mixing, totals = _orthonormal(matrix, totals)
    return point + matrix.T @ (mixing.T @ (totals - mixing @ (matrix @ point)))


def _with_spread(point: Array, matrix: Sparse, totals: Array, unit: Array, wanted: float) -> Array:
    """The same with |P x|^2 = wanted, where P keeps the entries that `unit` has and removes their part along it.

    The Lagrange conditions give x = (I + (a - 1) P)(point + matrix' mu), for a stretch a > 0.
    """
    inside = unit > 0

    def project(x: Array) -> Array:
        return x * inside - unit * (unit @ x)

    # In these axes of the benchmarks, mu is found by division at any a.
    mixing, totals = _orthonormal(matrix, totals)
    level = mixing @ (matrix @ unit)
    overlap = mixing @ (matrix[:, inside] @ matrix[:, inside].T) @ mixing.T - np.outer(level, level)
    stretched_share, axes = np.linalg.eigh(overlap)
    mixing, totals = axes.T @ mixing, axes.T @ totals

    def solution(log_a: float) -> Array:
        extra = np.expm1(log_a)
        miss = totals - mixing @ (matrix @ (point + extra * project(point)))
        moved = point + matrix.T @ (mixing.T @ (miss / (1 + extra * stretched_share)))
        return moved + extra * project(moved)

    def excess(log_a: float) -> float:
        return float((project(solution(log_a)) ** 2).sum() - wanted)

    if abs(excess(0)) <= 1e-14 * (wanted or point @ point):
        return solution(0)
    if excess(-_LOG_STRETCH) > 0:
        raise InputError(
            "The benchmarks alone spread the domains more than the posterior does. Drop the spread constraint."
        )
    if excess(_LOG_STRETCH) < 0:
        raise InputError("The benchmarks leave no differences between domains to stretch. Drop the spread constraint.")
    from scipy.optimize import brentq  # slow to import

    return solution(brentq(excess, -_LOG_STRETCH, _LOG_STRETCH, xtol=1e-14))
