"""tau given X, for one group and one chain. Its density is prior(tau) |tau|^(-r/2) exp(-tr(S tau^-1) / 2).

The paper's step proposes from the inverse Wishart part, and corrects for the rest by Metropolis. Few such proposals
are accepted where the rest is strong, as it is with many components or a narrow prior. Slice moves on each row of
tau's root then follow. They need no proposal.
"""

import numpy as np

from ....models.common.arrays import Array
from ...solvers.lanes import compiled, leaf
from .small import cholesky, lower_inverse, product, transposed, triangular
from .tau_prior import TauPrior, plain_terms, variance_term

_TRIES = 3  # with two components about half are accepted
_SLICE_WIDTH = 5.0  # in conditional sds
_MOST_SHRINKS = 100  # reached only where the density is not finite


@compiled
def draw_tau(prior: TauPrior, scatter: Array, rank: int, root: Array, rng: np.random.Generator) -> Array:
    """The new Cholesky factor, given S and its number r of independent effects."""
    size, wishart = len(root), prior.wishart.copy()
    scale = product(wishart, transposed(wishart))
    for i in range(size):
        for j in range(size):
            scale[i, j] += scatter[i, j]
    # This leaves |R|^gamma and the half-t kernels, which do not grow with tau.
    df = rank - 2 * (prior.determinant + prior.diagonal) - size - 1
    conjugate = df >= size and (rank >= size or prior.wishart[0, 0] != 0)
    if conjugate:
        scale_root, current = cholesky(scale), plain_terms(prior, root, -prior.diagonal)
        for _ in range(_TRIES):
            trial = _inverse_wishart_root(df, scale_root, rng)
            density = plain_terms(prior, trial, -prior.diagonal)
            if density + rng.standard_exponential() > current:
                root, current = trial, density
    if not conjugate or size > 2 or prior.precisions[0]:
        root = _slice_rows(prior, scale, rank, root, rng)
    return root


@compiled
def _inverse_wishart_root(df: float, scale_root: Array, rng: np.random.Generator) -> Array:
    """By Bartlett's decomposition."""
    size = len(scale_root)
    bartlett = np.zeros((size, size))
    for i in range(size):
        bartlett[i, i] = np.sqrt(rng.chisquare(df - (size - 1 - i)))
        for j in range(i):
            bartlett[i, j] = rng.standard_normal()
    return product(scale_root, lower_inverse(bartlett))


@compiled
def _slice_rows(prior: TauPrior, scale: Array, rank: int, root: Array, rng: np.random.Generator) -> Array:
    """For each i and j, add t times row j of the root to row i; or where they are one row, multiply it by e^t.

    These moves form a group, so t has the density of the moved tau under the invariant measure (Liu and Sabatti, 2000).
    """
    size, rows, inverse = len(root), root.copy(), lower_inverse(root)
    precision = product(transposed(inverse), inverse)
    power = 2 * prior.determinant - rank + size + 1
    for i in range(size):
        for j in range(size):
            own = cross = other = pull = 0.0
            for k in range(size):
                own, cross, other = own + rows[i, k] ** 2, cross + rows[i, k] * rows[j, k], other + rows[j, k] ** 2
                pull += precision[i, k] * scale[k, j]
            bend = precision[i, i] * scale[j, j]
            t = _slice(prior, i, i == j, (own, cross, other), pull, bend, power, rng)
            gain = np.expm1(t) if i == j else t
            undo = np.expm1(-t) if i == j else -t
            for k in range(size):
                rows[i, k] += gain * rows[j, k]
                precision[k, j] += undo * precision[k, i]
            for k in range(size):
                precision[j, k] += undo * precision[i, k]
    return triangular(rows)


@leaf
def _slice(
    prior: TauPrior,
    component: int,
    scaling: bool,
    products: tuple[float, float, float],
    pull: float,
    bend: float,
    power: float,
    rng: np.random.Generator,
) -> float:
    """Slice sampling with shrinkage, from t = 0. `products` are those of the two rows."""
    own, cross, other = products
    level = variance_term(prior, component, own) - rng.standard_exponential()
    width = _SLICE_WIDTH if scaling else _SLICE_WIDTH / np.sqrt(bend)
    low = -width * rng.random()
    high = low + width
    for _ in range(_MOST_SHRINKS):
        t = low + (high - low) * rng.random()
        gain, undo = (np.expm1(t), np.expm1(-t)) if scaling else (t, -t)
        density = variance_term(prior, component, own + 2 * gain * cross + gain**2 * other)
        if density - undo * pull - undo**2 * bend / 2 + scaling * power * t >= level:
            return t
        low, high = (t, high) if t < 0 else (low, t)
    return 0.0
