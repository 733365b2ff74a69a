"""The two ways in which a term enters the structured solver's matrix.

A local term adds its covariance to the blocks of observations. A latent term gets nodes of its
own, w with precision F^-1 for each component, which enter the observations through Z L. Neither
inverts tau, so variances of zero and correlations of one are ordinary values.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from ...models.common.arrays import Array, Sparse, csr, identity
from ...models.factory.system import Group
from ...models.factory.tails import Tails
from ...models.structures.terms import Term
from .elimination import Entries
from .parameters import Parameters
from .patterns import covariance_pattern, half_logdet_precision, multiply_factors, precision_pattern
from .scaling import NO_LEVEL, Scaling, Split


def compact(matrix: Sparse) -> Sparse | Array:
    """The form in which a matrix multiplies fastest."""
    return matrix.toarray() if matrix.nnz > 0.12 * math.prod(matrix.shape) else csr(matrix)


def mix(roots: Array, x: Array) -> Array:
    """L x along the components, for L (batch, M, M) and x (M, size, batch)."""
    if roots.shape[1] == 1:
        return roots[:, 0, 0] * x
    return np.einsum("mkb,knb->mnb", np.ascontiguousarray(roots.transpose(1, 2, 0)), x)


class Lift:
    """The linear map from a term's effects, (M, size, batch), to the observations or the outputs.

    With tails, the matrices have the rows of `split`.
    """

    def __init__(self, parts: Sequence[Sparse], term: Term, tails: Tails | None = None) -> None:
        self.split = Split.of(parts, tails.levels) if tails else None
        parts = self.split.parts if self.split else parts
        self.parts = [csr(part @ term.loading) for part in parts]
        self.spreads = [csr(part @ term.spread) for part in parts]
        self.main, self.spread = compact(sparse.hstack(self.parts)), compact(sparse.hstack(self.spreads))
        self.average = csr(sparse.block_diag([term.average] * len(parts)))

    def __call__(self, x: Array, scales: Array | None = None) -> Array:
        flat = x.reshape(-1, x.shape[-1])
        result = self.main @ flat
        if self.average.shape[0]:
            result -= self.spread @ (self.average @ flat)
        if self.split and scales is not None:
            return self.split.gather @ (result * scales[self.split.levels])
        return result


class Piece:
    count: int  # of its coefficients, once `entries` has been called

    def __init__(self, index: int, group: Group, term: Term) -> None:
        self.index, self.group, self.term = index, group, term
        self.observed, self.outputs = (Lift(parts, term, group.tails) for parts in (group.observed, group.outputs))
        self.scaling: Scaling | None = None

    def lifted(self, lift: Lift, w: Array, parameters: Parameters) -> Array:
        return lift(mix(parameters.roots[self.index], w), parameters.scales.get(self.index))

    def _scaled_entries(self, entries: Entries, first: Array, second: Array) -> Entries:
        self.scaling, entries = Scaling.of(entries, first, second)
        self.count = len(self.scaling.which)
        return entries

    def _scaled(self, coefficients: Array, parameters: Parameters) -> Array:
        return self.scaling(coefficients, parameters.scales[self.index]) if self.scaling else coefficients

    def white(self, rng: np.random.Generator, batch: int) -> Array:
        return rng.standard_normal((self.group.size, math.prod(self.term.noise_shape()), batch))

    def noise(self, rng: np.random.Generator, kind: str, parameters: Parameters) -> Array:
        return multiply_factors(self.term.factors, kind, self.white(rng, parameters.batch), parameters)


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
        entries, split = Entries.join(found), self.observed.split
        if split is None:
            return entries
        rows, columns = split.rows[entries.rows], split.rows[entries.columns]
        twice = (rows == columns) & (entries.rows != entries.columns)  # two parts of one row, in either order
        whole = Entries(rows, columns, entries.which, entries.values * (1 + twice))
        return self._scaled_entries(whole, split.levels[entries.rows], split.levels[entries.columns])

    def coefficients(self, parameters: Parameters) -> Array:
        root = parameters.roots[self.index]
        tau = (root[:, self.pairs[0]] * root[:, self.pairs[1]]).sum(axis=2).T
        return self._scaled((tau[:, None] * self.pattern.weights(parameters)).reshape(-1, parameters.batch), parameters)

    def regress(self, pull: Array, parameters: Parameters) -> Array:
        """The conditional mean of w, from P y."""
        if split := self.observed.split:
            pull = pull[split.rows] * parameters.scales[self.index][split.levels]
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
        seen = sum(len(own.rows) for own in found)
        precision = self.pattern.entries.lower()
        for corner in range(start, exact, size):
            found.append(precision.moved(corner, corner, len(self.pairs[0]), sign=-1.0))
        found.append(Entries.of(self.observed.average, self.count - 1).moved(exact, start))
        found.append(Entries.of(-identity(self.constraints), self.count - 1).moved(exact, flat))
        entries, split = Entries.join(found), self.observed.split
        if split is None:
            return entries
        parts, none = entries.rows[:seen], np.full(len(entries.rows), NO_LEVEL)
        whole = replace(entries, rows=np.append(split.rows[parts], entries.rows[seen:]))
        return self._scaled_entries(whole, np.append(split.levels[parts], none[seen:]), none)

    def coefficients(self, parameters: Parameters) -> Array:
        root = parameters.roots[self.index][:, self.pairs[0], self.pairs[1]].T
        return self._scaled(np.vstack([root, self.pattern.weights(parameters), np.ones(parameters.batch)]), parameters)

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
