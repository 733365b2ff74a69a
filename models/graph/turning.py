"""Turn an effect's components to the combinations that the sources measure, the most precise first.

The data then speak of one turned component at a time, so each can be standardised with scalar arithmetic.
"""

import math
import operator
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..common.arrays import Array, csr
from ..factory.propriety.directions import along, measured_combinations
from ..factory.system import Group, System


def measured_basis(system: System, group: Group) -> Array:
    """T, whose rows are those combinations, completed by single components."""
    combinations = measured_combinations(group.observed)
    probe, variances = np.ones(group.observed[0].shape[1]), system.covariance.diagonal()
    loadings = np.column_stack([abs(part) @ probe for part in group.observed])
    information = [((loadings > 0) == (own != 0)).all(axis=1) @ (1 / variances) for own in combinations]
    rows: list[Array] = []
    for row in (*combinations[np.argsort(information)[::-1]], *np.eye(group.size)):
        if np.linalg.matrix_rank(np.array([*rows, row])) > len(rows):
            rows.append(row)
    return np.array(rows)


def turned_group(group: Group, basis: Array) -> Group:
    """With the columns of A and C for the turned components, T x."""
    back = np.linalg.inv(basis).T
    observed, outputs = (tuple(csr(along(parts, own)) for own in back) for parts in (group.observed, group.outputs))
    return replace(group, observed=observed, outputs=outputs)


def turned_root(root: list[list[Any]], basis: Array) -> list[list[Any]]:
    """The Cholesky factor of T tau T', entry by entry like `root`."""
    size = len(root)
    if np.array_equal(basis, np.eye(size)):
        return root
    rows = [[total(own[m] * root[m][j] for m in range(j, size) if own[m]) for j in range(size)] for own in basis]
    turned: list[list[Any]] = []
    for i in range(size):
        row: list[Any] = []
        for j in range(i):
            overlap = total(a * b for a, b in zip(rows[i], rows[j], strict=True) if a is not None and b is not None)
            row.append(_less(overlap, total(row[k] * turned[j][k] for k in range(j))) / turned[j][j])
        if i < size - 1:
            length = pt.sqrt(_less(total(a**2 for a in rows[i] if a is not None), total(a**2 for a in row)))
            (first, *others) = np.flatnonzero(basis[i])
            row.append(length if others else length * pt.sign(root[first][first]))  # smooth as a signed sd passes zero
        else:  # from the determinant, which loses no digits near perfect correlation
            determinant = abs(np.linalg.det(basis)) * math.prod(own[-1] for own in root)
            row.append(determinant / math.prod(own[-1] for own in turned))
        turned.append(row)
    return turned


def cholesky(matrix: list[list[Any]]) -> list[list[Any]]:
    """Of a matrix given, like the result, as rows of entries that end at the diagonal."""
    root: list[list[Any]] = []
    for given in matrix:
        row: list[Any] = []
        for entry, other in zip(given, root, strict=False):
            row.append(_less(entry, total(map(operator.mul, row, other))) / other[-1])
        root.append([*row, pt.sqrt(_less(given[-1], total(own**2 for own in row)))])
    return root


def total(terms: Iterable[Any]) -> Any:
    """The sum, or None for no terms. A literal zero over a variable can send PyTensor's rewrites round in a circle."""
    found = list(terms)
    return reduce(operator.add, found) if found else None


def _less(first: Any, second: Any) -> Any:
    return first if second is None else first - second
