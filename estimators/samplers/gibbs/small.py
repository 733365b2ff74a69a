"""Algebra on matrices of a few rows, for compiled code. LAPACK's overhead would exceed the work."""

import numpy as np

from ....models.common.arrays import Array
from ...solvers.lanes import compiled, leaf


@compiled
def product(left: Array, right: Array) -> Array:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result


@compiled
def transposed(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@compiled
def cholesky(matrix: Array) -> Array:
    """The lower factor. It has NaN unless the matrix is positive definite."""
    root = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
    return root


@compiled
def lower_inverse(root: Array) -> Array:
    inverse = np.zeros(root.shape)
    for i in range(len(root)):
        for j in range(i + 1):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= root[i, k] * inverse[k, j]
            inverse[i, j] = rest / root[i, i]
    return inverse


@leaf
def triangulate(matrix: Array, root: Array, rows: Array) -> None:
    """Write the Cholesky factor of matrix matrix' to `root`, by Gram-Schmidt, which keeps its digits near singularity.

    `rows` is work space.
    """
    size = len(matrix)
    for i in range(size):
        for k in range(size):
            rows[i, k], root[i, k] = matrix[i, k], 0.0
        for j in range(i + 1):
            overlap = 0.0
            for k in range(size):
                overlap += rows[i, k] * rows[j, k]
            root[i, j] = overlap if j < i else np.sqrt(overlap)
            for k in range(size):
                rows[i, k] = rows[i, k] - overlap * rows[j, k] if j < i else rows[i, k] / root[i, i]


@compiled
def triangular(matrix: Array) -> Array:
    root = np.empty(matrix.shape)
    triangulate(matrix, root, np.empty(matrix.shape))
    return root
