"""Move posterior means onto known totals at the least posterior expected squared error."""

import numpy as np

from ...models.common.arrays import Array, Sparse, csr, diagonal
from ...models.common.errors import InputError
from .summaries import expected_spread, members, shares

MOST_BENCHMARKS = 5000


def benchmark(
    draws: Array,
    matrix: Sparse | Array,
    totals: Array,
    weights: Array | None = None,
    spread: bool = False,
    groups: Array | None = None,
) -> Array:
    """The t that minimises E[sum w (theta - t)^2 | Y] subject to matrix t = totals.

    With `spread`, t also has the posterior's expected spread within each group. Each domain's
    posterior mean squared error grows by (t - m)^2.
    """
    mean, matrix, totals = draws.mean(axis=0, dtype=float), csr(matrix), np.atleast_1d(totals).astype(float)
    if matrix.shape != (len(totals), len(mean)) or not (np.isfinite(totals).all() and np.isfinite(matrix.data).all()):
        raise InputError(f"Benchmarks need a finite total and a row of {len(mean)} finite weights each.")
    if len(totals) > MOST_BENCHMARKS:
        raise InputError(f"There are {len(totals):,} benchmarks, and the limit is {MOST_BENCHMARKS:,}.")
    result, counts = mean.copy(), (matrix != 0).sum(axis=1)
    if not counts.all():
        raise InputError("A benchmark has no weight on any domain.")
    for chosen in members(groups if spread else None, len(mean)):
        w, own = shares(weights, len(mean), chosen), matrix[:, chosen]
        if not w.all():
            raise InputError("Benchmarking needs a positive weight for every domain.")
        inside = (own != 0).sum(axis=1)
        if ((inside > 0) & (inside < counts)).any():
            raise InputError("The spread is kept within groups, and a benchmark spans several. Use --within none.")
        wanted = expected_spread(draws, chosen, w) if spread else None
        root = np.sqrt(w)
        result[chosen] = (
            _nearest(root * mean[chosen], own[inside > 0] @ diagonal(1 / root), totals[inside > 0], root, wanted) / root
        )
    return result


def _nearest(point: Array, matrix: Sparse, totals: Array, unit: Array, wanted: float | None) -> Array:
    """The x nearest to `point` with matrix x = totals and, if wanted, |x|^2 - (unit x)^2 = wanted."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    matrix, totals = diagonal(1 / lengths) @ matrix, totals / lengths
    inverse = np.linalg.pinv((matrix @ matrix.T).toarray(), rcond=1e-12, hermitian=True)
    fixed = matrix.T @ (inverse @ totals)
    if np.abs(matrix @ fixed - totals).max(initial=0) > 1e-8 * np.abs(totals).max(initial=0):
        raise InputError(
            "The benchmarks are inconsistent: some follow from others (as a national figure follows from "
            "regional ones) and disagree with them. Correct them, or leave out the redundant ones."
        )
    free, level = (v - matrix.T @ (inverse @ (matrix @ v)) for v in (point, unit))
    if wanted is None:
        return fixed + free

    # The free part splits into a multiple of `level`, which moves the average, and the rest. The
    # Lagrange conditions stretch the rest by a factor a, and fix the multiple given a.
    reach = float(level @ level)
    level = level * (reach > 1e-20)
    along = free @ level / max(reach, 1e-20)
    rest = free - along * level

    def solution(log_a: float) -> Array:
        a = np.exp(log_a)
        return fixed + a * rest + level * (a * along + (1 - a) * (unit @ fixed)) / (a * reach + max(1 - reach, 0))

    def excess(log_a: float) -> float:
        x = solution(log_a)
        return float(((x - unit * (unit @ x)) ** 2).sum() - wanted)

    if abs(excess(0)) <= 1e-14 * (wanted or point @ point):
        return solution(0)
    if excess(-15) > 0:
        raise InputError(
            "The benchmarks alone spread the domains more than the posterior does. Drop the spread constraint."
        )
    if excess(15) < 0:
        raise InputError("The benchmarks leave no differences between domains to stretch. Drop the spread constraint.")
    from scipy.optimize import brentq  # slow to import

    return solution(brentq(excess, -15, 15, xtol=1e-14))
