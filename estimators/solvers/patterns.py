"""A term's covariance F, or its inverse, as fixed entries times weights that depend on the unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...models.common.arrays import Array, Sparse, identity
from ...models.structures.factors import Factor, Identity, Markov, Stationary, correlation, noise_size
from .elimination import Elimination, Entries
from .parameters import Parameters


@dataclass
class Pattern:
    entries: Entries  # both triangles
    size: int
    count: int
    weights: Callable[[Parameters], Array]  # (count, batch)

    def kron(self, other: "Pattern") -> "Pattern":
        a, b = self.entries, other.entries
        entries = Entries(
            np.add.outer(a.rows * other.size, b.rows).ravel(),
            np.add.outer(a.columns * other.size, b.columns).ravel(),
            np.add.outer(a.which * other.count, b.which).ravel(),
            np.outer(a.values, b.values).ravel(),
        )

        def weights(parameters: Parameters) -> Array:
            return (self.weights(parameters)[:, None] * other.weights(parameters)).reshape(-1, parameters.batch)

        return Pattern(entries, self.size * other.size, self.count * other.count, weights)

    def combined(self, weights: Array) -> Sparse:
        e = self.entries
        matrix = sparse.csr_array((e.values * weights[e.which], (e.rows, e.columns)), shape=(self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix


def _constant(matrix: Sparse) -> Pattern:
    return Pattern(Entries.of(matrix), matrix.shape[0], 1, lambda parameters: np.ones((1, parameters.batch)))


def _covariance(factor: Factor) -> Pattern:
    if not isinstance(factor, Stationary):
        return _constant(identity(factor.size))
    distinct, which = np.unique(factor.distances.ravel(), return_inverse=True)
    rows, columns = np.indices(factor.distances.shape).reshape(2, -1)

    def weights(parameters: Parameters) -> Array:
        return correlation(factor.kind, distinct[:, None], parameters.values[factor.unknown.key])

    return Pattern(Entries(rows, columns, which, np.ones(len(rows))), factor.size, len(distinct), weights)


def _precision(factor: Factor) -> Pattern:
    if isinstance(factor, Identity):
        return _constant(identity(factor.size))
    if isinstance(factor, Stationary):
        rows, columns = np.indices(factor.distances.shape).reshape(2, -1)
        if factor.kind == "ar1":  # Markov in time, so the inverse is tridiagonal
            rows, columns = rows[abs(rows - columns) <= 1], columns[abs(rows - columns) <= 1]
        entries = Entries(rows, columns, np.arange(len(rows)), np.ones(len(rows)))
        return Pattern(
            entries, factor.size, len(rows), lambda p: np.linalg.inv(factor.covariance(p.values))[:, rows, columns].T
        )
    base, slope = factor.base, factor.slope
    if slope is None or factor.unknown is None:
        return _constant(base.T @ base)
    key, powers = factor.unknown.key, [base.T @ base, base.T @ slope + slope.T @ base, slope.T @ slope]
    entries = Entries.join([Entries.of(matrix, power) for power, matrix in enumerate(powers)])
    return Pattern(entries, factor.size, 3, lambda p: p.values[key] ** np.arange(3)[:, None])


def covariance_pattern(factors: Sequence[Factor]) -> Pattern:
    """For factors none of which is `Markov`."""
    return reduce(Pattern.kron, map(_covariance, factors))


def precision_pattern(factors: Sequence[Factor]) -> Pattern:
    return reduce(Pattern.kron, map(_precision, factors))


def minimum_degree(graph: Sparse) -> Array:
    """An order of a symmetric graph's nodes that keeps the factor sparse, with the crowded nodes last."""
    graph = sparse.csr_array(graph != 0, dtype=float)
    crowded = np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
    rest = np.flatnonzero(~crowded)
    if len(rest) > 1:
        dominant = graph[rest][:, rest] + (len(rest) + 1.0) * identity(len(rest))
        factor = splu(dominant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        rest = rest[np.argsort(factor.perm_c)]
    return np.concatenate([rest, np.flatnonzero(crowded)])


def half_logdet_precision(factor: Factor) -> Callable[[Parameters], Array | float]:
    """log|F^-1| / 2 as a function of the parameters."""
    if isinstance(factor, Identity):
        return lambda parameters: 0.0
    if isinstance(factor, Stationary):
        return lambda parameters: -np.linalg.slogdet(factor.covariance(parameters.values))[1] / 2
    pattern = _precision(factor)
    graph = sparse.coo_array((np.ones(len(pattern.entries.rows)), (pattern.entries.rows, pattern.entries.columns)))
    elimination = Elimination(pattern.entries.lower(), np.ones(factor.size), minimum_degree(graph), np.zeros(1, int))
    if factor.unknown is None:
        constant = float(elimination.evaluate(np.ones((1, 1)))[0][0])
        return lambda parameters: constant
    return lambda parameters: elimination.evaluate(pattern.weights(parameters))[0]


def multiply_factors(factors: Sequence[Factor], kind: str, x: Array, parameters: Parameters) -> Array:
    """Multiply x, of shape (M, size, batch), by the 'covariance' F, by its 'root', by a root of its
    'precision', or by the transpose of that, to 'whiten' it. 'precision' takes `Term.noise_shape` numbers for each
    component, and 'whiten' gives them.
    """
    before = len(x)
    for factor in factors:
        if isinstance(factor, Markov):
            x = _multiply_markov(factor, kind == "whiten", x, before, parameters)
        elif isinstance(factor, Stationary):
            matrix = factor.covariance(parameters.values) if kind == "covariance" else factor.root(parameters.values)
            matrix = np.linalg.inv(matrix) if kind in ("precision", "whiten") else matrix
            matrix = matrix.transpose(0, 2, 1) if kind == "precision" else matrix
            if factor.size == 1:
                x = x * matrix[:, 0, 0]
            else:
                rows = x.reshape(before, factor.size, -1, parameters.batch).transpose(3, 1, 0, 2)
                product = matrix @ rows.reshape(parameters.batch, factor.size, -1)
                x = product.reshape(rows.shape).transpose(2, 1, 3, 0).reshape(len(x), -1, parameters.batch)
        before *= noise_size(factor) if kind == "whiten" else factor.size
    return x


def _multiply_markov(factor: Markov, forward: bool, x: Array, before: int, parameters: Parameters) -> Array:
    """By the differences D, or unless `forward` by their transpose."""
    base = factor.base if forward else factor.base.T
    front = x.reshape(before, base.shape[1], -1).transpose(1, 0, 2).reshape(base.shape[1], -1)
    result = (base @ front).reshape(-1, parameters.batch)
    if factor.slope is not None and factor.unknown is not None:
        slope = factor.slope if forward else factor.slope.T
        result += (slope @ front).reshape(-1, parameters.batch) * parameters.values[factor.unknown.key]
    return result.reshape(base.shape[0], before, -1).transpose(1, 0, 2).reshape(len(x), -1, parameters.batch)
