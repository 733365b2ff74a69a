"""The two ways in which a term enters the structured solver's matrix.

A local term adds its covariance to the blocks of observations. A latent term gets nodes of its
own, w with precision F^-1 for each component, which enter the observations through Z L. Neither
inverts tau, so variances of zero and correlations of one are ordinary values.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import sparse

from ...models.common.arrays import Array, Sparse, csr, identity
from ...models.factory.system import Group
from ...models.structures.terms import Term
from .elimination import Entries
from .parameters import Parameters
from .patterns import covariance_pattern, half_logdet_precision, multiply_factors, precision_pattern


def compact(matrix: Sparse) -> Sparse | Array:
    """The form in which a matrix multiplies fastest."""
    return matrix.toarray() if matrix.nnz > 0.12 * math.prod(matrix.shape) else csr(matrix)


def mix(roots: Array, x: Array) -> Array:
    """L x along the components, for L (batch, M, M) and x (M, size, batch)."""
    return np.einsum("mkb,knb->mnb", np.ascontiguousarray(roots.transpose(1, 2, 0)), x)


class Lift:
    """The linear map from a term's effects, (M, size, batch), to the observations or the outputs."""

    def __init__(self, parts: Sequence[Sparse], term: Term) -> None:
        self.parts = [csr(part @ term.loading) for part in parts]
        self.spreads = [csr(part @ term.spread) for part in parts]
        self.main, self.spread = compact(sparse.hstack(self.parts)), compact(sparse.hstack(self.spreads))
        self.average = csr(sparse.block_diag([term.average] * len(parts)))

    def __call__(self, x: Array) -> Array:
        flat = x.reshape(-1, x.shape[-1])
        result = self.main @ flat
        return result - self.spread @ (self.average @ flat) if self.average.shape[0] else result


class Piece:
    def __init__(self, index: int, group: Group, term: Term) -> None:
        self.index, self.group, self.term = index, group, term
        self.observed, self.outputs = Lift(group.observed, term), Lift(group.outputs, term)

    def noise(self, rng: np.random.Generator, kind: str, parameters: Parameters) -> Array:
        white = rng.standard_normal((self.group.size, math.prod(self.term.noise_shape()), parameters.batch))
        return multiply_factors(self.term.factors, kind, white, parameters)


class Local(Piece):
    def __init__(self, index: int, group: Group, term: Term) -> None:
        super().__init__(index, group, term)
        self.pattern = covariance_pattern(term.factors)
        self.pairs = np.tril_indices(group.size)
        self.count = len(self.pairs[0]) * self.pattern.count
        self.back = compact(sparse.hstack(self.observed.parts).T)

    def entries(self) -> Entries:
        bases, parts = ([self.pattern.combined(unit) for unit in np.eye(self.pattern.count)], self.observed.parts)
        found = []
        for which, ((m, k), basis) in enumerate(product(zip(*self.pairs, strict=True), bases)):
            block = parts[m] @ basis @ parts[k].T
            found.append(Entries.of(block if m == k else block + block.T, which).lower())
        return Entries.join(found)

    def coefficients(self, parameters: Parameters) -> Array:
        root = parameters.roots[self.index]
        tau = (root[:, self.pairs[0]] * root[:, self.pairs[1]]).sum(axis=2).T
        return (tau[:, None] * self.pattern.weights(parameters)).reshape(-1, parameters.batch)

    def regress(self, pull: Array, parameters: Parameters) -> Array:
        """The conditional mean of w, from P y."""
        back = (self.back @ pull).reshape(self.group.size, self.term.size, -1)
        mixed = mix(parameters.roots[self.index].transpose(0, 2, 1), back)
        return multiply_factors(self.term.factors, "covariance", mixed, parameters)

    def output_moments(self, parameters: Parameters) -> tuple[Sparse, Array]:
        """The outputs' prior covariance with the observations, and their prior variance, at one value."""
        root = parameters.roots[self.index][0]
        covariance = sparse.kron(csr(root @ root.T), self.pattern.combined(self.pattern.weights(parameters)[:, 0]))
        outputs = csr(sparse.hstack(self.outputs.parts))
        half = csr(outputs @ covariance)
        return half @ sparse.hstack(self.observed.parts).T, half.multiply(outputs).sum(axis=1)


class Latent(Piece):
    """Its nodes are w, then for a centred term an exact observation 0 = average w - s, then the flat s."""

    def __init__(self, index: int, group: Group, term: Term) -> None:
        super().__init__(index, group, term)
        self.pattern = precision_pattern(term.factors)
        self.logdets = [(half_logdet_precision(f), group.size * term.size // f.size) for f in term.factors]
        rows, columns = np.indices((group.size,) * 2).reshape(2, -1)
        self.pairs = np.tril_indices(group.size) if group.estimated else (rows, columns)
        self.count = len(self.pairs[0]) + self.pattern.count + 1
        self.width, self.constraints = group.size * term.size, self.observed.average.shape[0]
        self.nodes = self.width + 2 * self.constraints

    def entries(self, start: int) -> Entries:
        size, averages, found = self.term.size, self.term.average.shape[0], []
        exact, flat = start + self.width, start + self.width + self.constraints
        for which, (m, k) in enumerate(zip(*self.pairs, strict=True)):
            found.append(Entries.of(self.observed.parts[m], which).moved(column=start + k * size))
            found.append(Entries.of(-self.observed.spreads[m], which).moved(column=flat + k * averages))
        precision = self.pattern.entries.lower()
        for corner in range(start, exact, size):
            found.append(precision.moved(corner, corner, len(self.pairs[0]), sign=-1.0))
        found.append(Entries.of(self.observed.average, self.count - 1).moved(exact, start))
        found.append(Entries.of(-identity(self.constraints), self.count - 1).moved(exact, flat))
        return Entries.join(found)

    def coefficients(self, parameters: Parameters) -> Array:
        root = parameters.roots[self.index][:, self.pairs[0], self.pairs[1]].T
        return np.vstack([root, self.pattern.weights(parameters), np.ones(parameters.batch)])

    def half_logdet(self, parameters: Parameters) -> Array | float:
        return sum(repeats * logdet(parameters) for logdet, repeats in self.logdets)

    def output_columns(self, parameters: Parameters) -> Sparse:
        """The outputs as a function of this term's nodes, at one value."""
        root = csr(parameters.roots[self.index][0])
        main, spread = (
            sparse.hstack(parts) @ sparse.kron(root, identity(parts[0].shape[1]))
            for parts in (self.outputs.parts, self.outputs.spreads)
        )
        return sparse.hstack([main, csr((main.shape[0], self.constraints)), -spread])
