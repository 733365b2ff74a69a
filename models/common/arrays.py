"""Array types, and the square root of a covariance matrix taken block by block."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .errors import InputError

Array = NDArray[Any]
Sparse = Any  # a scipy.sparse array; SciPy ships no types

_NEGLIGIBLE = 1e-11  # eigenvalues of a correlation matrix below this share of the largest are zero
_ROUNDING = 1e-7  # and negative ones down to this share are rounding in the user's file


def csr(matrix: Any) -> Sparse:
    return sparse.csr_array(matrix, dtype=float)


def identity(size: int) -> Sparse:
    return sparse.eye_array(size, format="csr")


def diagonal(values: Any) -> Sparse:
    return sparse.diags_array(np.asarray(values, dtype=float), format="csr")


def indicators(codes: Array, levels: int, values: Any = 1.0) -> Sparse:
    """One row per code, holding its value in that column."""
    data = np.broadcast_to(values, len(codes)).astype(float)
    return sparse.csr_array((data, (np.arange(len(codes)), codes)), shape=(len(codes), levels))


def row_products(left: Sparse, right: Sparse) -> Sparse:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    entries = left.tocoo()
    pairs = csr(right)[entries.row].tocoo()
    columns = entries.col[pairs.row].astype(np.int64) * right.shape[1] + pairs.col
    return sparse.csr_array(
        (entries.data[pairs.row] * pairs.data, (entries.row[pairs.row], columns)),
        shape=(left.shape[0], left.shape[1] * right.shape[1]),
    )


@dataclass
class Decomposition:
    """For a covariance S: S = root root', whiten S whiten' = I, and null S = 0."""

    root: Sparse
    whiten: Sparse
    null: Sparse


def decompose(covariance: Any, what: str = "The matrix") -> Decomposition:
    """Decompose a positive semidefinite matrix, keeping its independent blocks apart."""
    matrix = csr(covariance)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{what} has missing or infinite entries.")
    variances = matrix.diagonal()
    if (variances < 0).any():
        raise InputError(f"{what} is not positive semidefinite: it has a negative variance.")
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    scaled = (diagonal(1 / sd) @ matrix @ diagonal(1 / sd)).tocsr()
    if abs(scaled - scaled.T).max() > _ROUNDING * 10:
        raise InputError(f"{what} is not symmetric.")
    vectors, values, largest = eigenvectors(scaled)
    if (values < -_ROUNDING * largest).any():
        raise InputError(
            f"{what} is not positive semidefinite: as a correlation matrix its smallest eigenvalue is "
            f"{values.min():.3g}. Check its off-diagonal entries."
        )
    kept = values > _NEGLIGIBLE * largest
    basis, length = vectors[:, kept], np.sqrt(values[kept])
    return Decomposition(
        root=csr(diagonal(sd) @ basis @ diagonal(length)),
        whiten=csr(diagonal(1 / length) @ basis.T @ diagonal(1 / sd)),
        null=csr(vectors[:, ~kept].T @ diagonal(1 / sd)),
    )


def eigenvectors(matrix: Sparse) -> tuple[Sparse, Array, Array]:
    """Eigenvectors, eigenvalues, and the largest eigenvalue of the block that each belongs to."""
    _, block = connected_components(matrix, directed=False)
    sizes = np.bincount(block)[block]
    values, largest = np.empty(len(block)), np.empty(len(block))
    rows, columns, data = [], [], []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        members = members[np.argsort(block[members], kind="stable")]
        entries = matrix[members][:, members].tocoo()
        stack = np.zeros((len(members) // size, size, size))
        stack[entries.row // size, entries.row % size, entries.col % size] = entries.data
        spectrum, vectors = np.linalg.eigh(stack)
        values[members], largest[members] = spectrum.ravel(), np.repeat(spectrum[:, -1], size)
        rows.append(np.repeat(members, size))
        columns.append(np.repeat(members.reshape(-1, size), size, axis=0).ravel())
        data.append(vectors.ravel())
    where = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_array((np.concatenate(data), where), shape=matrix.shape), values, largest


@cache
def lower_triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of the entries below the diagonal. NumPy's function is slow for an inner loop."""
    rows, columns = np.tril_indices(size, -1)
    return rows, columns
