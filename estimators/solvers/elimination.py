"""Factorise a family of sparse symmetric matrices K(c) = sum_t c_t K_t that share one pattern."""

import copy
import itertools
import threading
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...models.common.arrays import Array, Sparse, csr
from . import kernels
from .lanes import WIDE, WIDTH, empty_lanes

MOST_ENTRIES = 8_000_000  # of the factor; each takes 128 bytes in each thread


class Unstructured(Exception):
    """The model has no structure that sparse elimination can use. The message completes 'because ...'."""


@dataclass
class Entries:
    """Entry (rows[e], columns[e]) gains values[e] times coefficient which[e]."""

    rows: Array
    columns: Array
    which: Array
    values: Array

    @classmethod
    def of(cls, matrix: Sparse, which: int = 0) -> "Entries":
        entries = sparse.coo_array(matrix)
        rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        return cls(rows, columns, np.full(entries.nnz, which), entries.data.astype(float))

    @classmethod
    def join(cls, parts: list["Entries"]) -> "Entries":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.__annotations__))

    def moved(self, row: int = 0, column: int = 0, which: int = 0, sign: float = 1.0) -> "Entries":
        return Entries(self.rows + row, self.columns + column, self.which + which, sign * self.values)

    def lower(self) -> "Entries":
        return self.where(self.rows >= self.columns)

    def where(self, kept: Array) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept], self.which[kept], self.values[kept])


def chunked(batch: Array) -> Array:
    """(n, batch) as (chunks, n, WIDTH), padded by repeating the last column."""
    size, count = batch.shape
    if count % WIDTH:
        batch = batch[:, np.minimum(np.arange(count + -count % WIDTH), count - 1)]
    chunks = empty_lanes(batch.size // WIDTH).reshape(-1, size, WIDTH)
    chunks[:] = batch.reshape(size, -1, WIDTH).transpose(1, 0, 2)
    return chunks


class Elimination:
    """The pattern of the factor, worked out once, and the numerical steps on it.

    Args:
        entries: One triangle of K, without the right-hand side.
        signs: The sign that each node's pivot must have.
        order: The nodes in the order of elimination.
        blocks: Boundaries, in that order, of leading blocks that have no entry in common.
        sides: How many of the first nodes the right-hand side covers.
        whole: Give all of a block's columns one pattern, so that the inverse is known throughout it.

    Coefficient 0 must be one. Coefficients are (count, batch).
    """

    def __init__(
        self, entries: Entries, signs: Array, order: Array, blocks: Array, sides: int = 0, whole: bool = False
    ) -> None:
        size = self.size = len(signs)
        self.order, self.position = order, np.append(np.argsort(order), size)
        side = Entries(np.full(sides, size), np.arange(sides), np.zeros(sides, dtype=int), np.zeros(sides))
        entries = Entries.join([side, entries])
        i, j = self.position[entries.rows], self.position[entries.columns]
        i, j = np.maximum(i, j), np.minimum(i, j)
        # In larger blocks each four columns are given one pattern, which the kernel takes in one pass.
        lead, lengths = np.arange(size + 1), np.diff(blocks)
        inside = lead[: blocks[-1]] - np.repeat(blocks[:-1], lengths)
        lead[: blocks[-1]] -= inside if whole else inside % 4 * (inside < np.repeat(lengths - lengths % 4, lengths))
        self._trace(sparse.csr_array((np.ones(len(i), dtype=bool), (i, lead[j])), shape=(size + 1, size + 1)))
        counts = np.diff(self.ptr)
        self.cost = float((counts.astype(float) ** 2).sum() / 2 + len(i))

        keys = np.repeat(np.arange(size + 1), counts) * (size + 1) + self.row
        by_column = np.argsort(j, kind="stable")
        slots = np.searchsorted(keys, j * (size + 1) + i) - self.ptr[j]
        first = np.searchsorted(j[by_column], np.arange(size + 2))
        self.assembly = (first, slots[by_column].astype(np.int32), entries.which[by_column].astype(np.int32))
        self.values, self.side = entries.values[by_column], np.argsort(by_column)[:sides]
        self.signs = np.append(signs[order], 1.0)

        tail = blocks[-1]
        middle = np.column_stack([blocks[:-1], blocks[1:]] * 2)
        self.stages = np.vstack([[tail, size + 1, 0, 0], middle, [0, 0, tail, size]]).astype(np.int64)
        # When the factor is not kept, every block reuses the same space, after that of the tail.
        self.reused = self.ptr[:-1] - self.ptr[tail]
        self.reused[:tail] += self.ptr[-1] - np.repeat(self.ptr[blocks[:-1]], np.diff(blocks))
        self.reused_size = int((self.reused + counts).max())
        self.space = threading.local()

    def _trace(self, lower: Sparse) -> None:
        rows = (lower.indptr.astype(np.int64), lower.indices.astype(np.int64))
        parent, seen, counts = np.zeros((3, self.size + 1), dtype=np.int64)
        kernels.trace_pattern(*rows, parent, seen, counts, np.empty(0, dtype=np.int32))
        if counts.sum() > MOST_ENTRIES:
            raise Unstructured(f"its sparse factor has {counts.sum():,} entries, over the limit of {MOST_ENTRIES:,}")
        self.ptr = np.append(0, np.cumsum(counts))
        self.row = np.empty(self.ptr[-1], dtype=np.int32)
        kernels.trace_pattern(*rows, parent, seen, self.ptr[:-1].copy(), self.row)

    def with_side(self, side: Array) -> "Elimination":
        other = copy.copy(self)
        other.values, other.space = self.values.copy(), threading.local()
        other.values[self.side] = side
        return other

    def recipe(self, keep: bool = True) -> tuple[Array, ...]:
        """The leading arguments of `kernels.factorise`. Unless the factor is kept, blocks share their space."""
        start = self.ptr[:-1] if keep else self.reused
        return (self.ptr, self.row, start, self.signs, self.stages, *self.assembly, self.values)

    def _factorise(self, chunks: Array, keep: bool, counted: int = 0) -> tuple[Array, Array]:
        size = int(self.ptr[-1]) if keep else self.reused_size
        if len(getattr(self.space, "work", ())) < size:
            self.space.work = empty_lanes(size)
        results = np.empty((len(chunks), 2, WIDTH))
        kernels.factorise(*self.recipe(keep), chunks, self.space.work, counted, results, WIDE)
        return self.space.work, results

    def evaluate(self, coefficients: Array, counted: int | None = None) -> tuple[Array, Array]:
        """Half the log of |det| over the first `counted` nodes, and r' K^-1 r."""
        results = self._factorise(chunked(coefficients), False, self.size if counted is None else counted)[1]
        half_logdet, pivot = results.transpose(1, 0, 2).reshape(2, -1)[:, : coefficients.shape[1]]
        return half_logdet, -pivot

    def pivots(self, coefficients: Array) -> Array:
        """Each node's pivot times its expected sign, for one set of coefficients."""
        work = self._factorise(chunked(coefficients), True)[0]
        return (work[self.ptr[:-1], 0] * self.signs)[self.position[:-1]]

    def factors(self, coefficients: Array, space: list[Array] | None = None) -> tuple[list[Array], Array, Array]:
        """A factor for each chunk of the batch, in `space` if that is given, and what `evaluate` gives."""
        chunks = chunked(coefficients)
        factors, results = space or [empty_lanes(int(self.ptr[-1])) for _ in chunks], np.empty((len(chunks), 2, WIDTH))
        for k, factor in enumerate(factors):
            kernels.factorise(*self.recipe(), chunks[k : k + 1], factor, self.size, results[k : k + 1], WIDE)
        half_logdet, pivot = results.transpose(1, 0, 2).reshape(2, -1)[:, : coefficients.shape[1]]
        return factors, half_logdet, -pivot

    def solve(self, coefficients: Array, right: Array) -> Array:
        """K^-1 right, with one set of coefficients for each column or one for them all."""
        each = (self._factorise(chunk[None], True)[0] for chunk in chunked(coefficients))
        return self.substitute(itertools.repeat(next(each)) if coefficients.shape[1] == 1 else each, right)

    def substitute(self, factors: Iterable[Array], right: Array) -> Array:
        """K^-1 right, given a factor for each chunk of its columns."""
        right = np.ascontiguousarray(right, dtype=float)
        result, x = np.empty_like(right), empty_lanes(self.size + 1)
        for start, factor in zip(range(0, right.shape[1], WIDTH), factors, strict=False):
            count = min(WIDTH, right.shape[1] - start)
            x[:, count:] = x[-1] = 0
            kernels.reorder(right, self.order, start, x, 0, count)
            kernels.substitute(self.ptr, self.row, factor, x, WIDE)
            kernels.reorder(x, self.position[:-1], 0, result, start, count)
        return result

    def _invert(self, chunk: Array) -> Array:
        work = self._factorise(chunk[None], True)[0]
        kernels.invert(self.ptr, self.row, work, empty_lanes(int(np.diff(self.ptr).max())), WIDE)
        return work

    def inverse_diagonal(self, coefficients: Array) -> Array:
        diagonals = [self._invert(chunk)[self.ptr[self.position[:-1]]] for chunk in chunked(coefficients)]
        return np.hstack(diagonals)[:, : coefficients.shape[1]]

    def bilinear(self, coefficients: Array, left: Sparse, right: Sparse) -> Array:
        """left[t] K^-1 right[t]' for each row t, for one set of coefficients."""
        inverse = self._invert(chunked(coefficients)[0])[: self.ptr[-1], 0].copy()
        left, right, results = csr(left), csr(right), np.empty(left.shape[0])
        sides = [(m.indptr.astype(np.int64), self.position[m.indices], m.data) for m in (left, right)]
        kernels.bilinear(self.ptr, self.row, inverse, sides[0], sides[1], results)
        missing, step = np.flatnonzero(np.isnan(results)), max(WIDTH, 20_000_000 // self.size)
        for start in range(0, len(missing), step):
            rows = missing[start : start + step]
            solved = self.solve(coefficients, right[rows].T.toarray())
            results[rows] = left[rows].multiply(solved.T).sum(axis=1)
        return results
