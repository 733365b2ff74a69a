"""A structure bound to domains is a sum of terms, which no step needs to hold as a K x K matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Sparse, csr, diagonal, identity, row_products
from .factors import Factor, Identity, Unknown, Values, colour, noise_size

_NEGLIGIBLE = 1e-7  # of the largest singular value, so 1e-14 of the largest variance


@dataclass
class Term:
    """The covariance Z F Z', where F is the Kronecker product of the factors.

    Z = loading - spread @ average. The low-rank part subtracts averages, as a constraint to sum to
    zero does; it is kept apart so that the loading stays sparse.
    """

    loading: Sparse
    factors: tuple[Factor, ...]
    spread: Sparse
    average: Sparse

    @classmethod
    def of(cls, loading: Any, *factors: Factor) -> "Term":
        domains, size = loading.shape
        return cls(csr(loading), factors or (Identity(size),), csr((domains, 0)), csr((0, size)))

    @property
    def size(self) -> int:
        return int(self.loading.shape[1])

    @property
    def centred(self) -> bool:
        return bool(self.average.shape[0])

    @property
    def white(self) -> bool:
        """Whether F is the identity."""
        return all(isinstance(factor, Identity) for factor in self.factors)

    @property
    def unknowns(self) -> list[Unknown]:
        return [factor.unknown for factor in self.factors if factor.unknown is not None]

    def full_loading(self) -> Sparse:
        return csr(self.loading - self.spread @ self.average)

    def scaled(self, rows: Array) -> "Term":
        return replace(self, loading=diagonal(rows) @ self.loading, spread=diagonal(rows) @ self.spread)

    def summing_to_zero(self, shares: Array) -> "Term":
        """P Z with P = I - 1 shares'."""
        average = shares @ self.loading - (shares @ self.spread) @ self.average
        if np.abs(average).max() <= 1e-12 * np.abs(shares @ abs(self.loading)).max():
            return self
        return replace(
            self,
            spread=csr(sparse.hstack([self.spread, csr(np.ones((len(shares), 1)))])),
            average=csr(sparse.vstack([self.average, csr(average[None])])),
        )

    def __mul__(self, other: "Term") -> "Term":
        """The elementwise product of the two covariances."""
        if other.centred and not self.centred:
            return other * self
        theirs = other.full_loading()
        product = Term(
            row_products(self.loading, theirs),
            self.factors + other.factors,
            row_products(self.spread, theirs),
            csr(sparse.kron(self.average, identity(other.size))),
        )
        if not product.white or product.centred:
            return product
        entries = product.loading.tocoo()
        used, columns = np.unique(entries.col, return_inverse=True)
        return Term.of(sparse.coo_array((entries.data, (entries.row, columns)), (entries.shape[0], len(used))))

    def factor_root(self, values: Values) -> Array:
        """A dense root of F, for small problems."""
        return reduce(np.kron, [factor.root(values) for factor in self.factors])

    def root(self, values: Values) -> Array:
        """A dense root of the covariance, for small problems."""
        loading = self.full_loading()
        return loading.toarray() if self.white else loading @ self.factor_root(values)

    def noise_shape(self) -> tuple[int, ...]:
        return tuple(noise_size(factor) for factor in self.factors)

    def sample(self, noise: Array, values: Values) -> Array:
        """Draws over the domains, from noise of shape (*noise_shape, draws)."""
        for axis, factor in enumerate(self.factors):
            front = np.moveaxis(noise, axis, 0)
            coloured = colour(factor, front.reshape(len(front), -1), values)
            noise = np.moveaxis(coloured.reshape(-1, *front.shape[1:]), 0, axis)
        latent = noise.reshape(math.prod(noise.shape[:-1]), -1)
        return self.loading @ latent - self.spread @ (self.average @ latent)


def merged(terms: Sequence[Term]) -> tuple[Term, ...]:
    """The same covariance, with its constant terms as one whose size is their rank."""
    constant = [term for term in terms if not term.unknowns]
    if not constant:
        return tuple(terms)
    first = constant[0]
    if len(constant) == 1 and not first.centred and first.size <= first.loading.shape[0]:
        return tuple(terms)
    roots = [term.root({}) for term in constant]
    whole = Term.of(_narrowest_root(np.hstack(roots)))
    return (whole, *(term for term in terms if term.unknowns))


def _narrowest_root(root: Array) -> Array:
    """Another root of root root', with as many columns as its rank. It is triangular, which halves the work with it."""
    lengths = np.linalg.norm(root, axis=1, keepdims=True)
    left, values, _ = np.linalg.svd(root / np.where(lengths > 0, lengths, 1), full_matrices=False)
    kept = values > _NEGLIGIBLE * values[0]
    return lengths * np.transpose(np.linalg.qr((left[:, kept] * values[kept]).T, mode="r"))
