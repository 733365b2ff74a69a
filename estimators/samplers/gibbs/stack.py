"""All the effects as one vector with a lane for each chain, and the sparse maps from it that a sweep needs.

A group's effects are x = L w. The stack holds w group by group, and within a group component by component. Each
component has its terms' levels, and then the averages that centred terms subtract.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....models.common.arrays import Array, Sparse, csr
from ....models.factory.system import System
from ...solvers.lanes import Width, compiled, empty_lanes, lanes, splat

CHAINS: Width = (0,) * 4  # the usual number of chains fills the vectors of most processors


class SparseRows(NamedTuple):
    """Compressed sparse rows, as Numba takes them."""

    first: Array
    column: Array
    value: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "SparseRows":
        own = csr(matrix).copy()
        own.sum_duplicates()
        own.eliminate_zeros()
        return cls(own.indptr.astype(np.uint64), own.indices.astype(np.uint32), own.data)


class Layout(NamedTuple):
    """For each group: its number of components, where it starts, and the length of each component."""

    sizes: Array
    starts: Array
    lengths: Array


class Stack:
    def __init__(self, system: System) -> None:
        self.groups = system.groups
        sizes = np.array([group.size for group in self.groups], dtype=np.int64)
        lengths = [sum(term.size + term.average.shape[0] for term in group.terms) for group in self.groups]
        ends = np.cumsum([0, *(sizes * lengths)], dtype=np.int64)
        self.layout, self.size = Layout(sizes, ends[:-1], np.array(lengths, dtype=np.int64)), int(ends[-1])
        self.most_components = int(sizes.max(initial=1))
        # For each term in the solver's order, the places of its w, (M, levels).
        self.places = []
        for index, group in enumerate(self.groups):
            edges = np.cumsum([0, *(term.size for term in group.terms)])
            self.places += [self.component_starts(index)[:, None] + np.arange(*own) for own in pairwise(edges)]

    def component_starts(self, index: int) -> Array:
        return self.layout.starts[index] + self.layout.lengths[index] * np.arange(self.layout.sizes[index])

    def loading(self, index: int) -> Sparse:
        """From one component of a group to the domains."""
        terms = self.groups[index].terms
        return csr(sparse.hstack([*(term.loading for term in terms), *(-term.spread for term in terms)]))

    def placed(self, block: Sparse, start: int) -> Sparse:
        """The same rows over the whole stack, with the block's columns from `start` on."""
        own = csr(block)
        return sparse.csr_array((own.data, own.indices + start, own.indptr), shape=(own.shape[0], self.size))

    def lifted(self, parts: Sequence[Sequence[Sparse]], rows: int) -> Sparse:
        """From the stack of x to the observations or the outputs, given each group's columns of A or C."""
        blocks = [part @ self.loading(index) for index, own in enumerate(parts) for part in own]
        return csr(sparse.hstack([csr((rows, 0)), *blocks]))

    def averaging(self) -> Sparse:
        """What must be added to a stack whose averages are zero to fill them in."""
        blocks = [csr((0, 0))]
        for group in self.groups:
            averages = sparse.block_diag([term.average for term in group.terms])
            count, levels = averages.shape
            own = sparse.block_array([[csr((levels, levels)), csr((levels, count))], [averages, csr((count, count))]])
            blocks += [own] * group.size
        return csr(sparse.block_diag(blocks))


@compiled
def add_product(matrix: SparseRows, x: Array, sign: float, result: Array) -> None:
    """result += sign matrix x."""
    first, column, value = matrix
    source, target = lanes(x, CHAINS), lanes(result, CHAINS)
    for row in range(len(result)):
        p, end = first[row], first[row + 1]
        even = odd = splat(0.0, CHAINS)  # two sums, since each addition waits for the one before
        while p + np.uint64(1) < end:
            even = even + value[p] * source[column[p]]
            odd = odd + value[p + np.uint64(1)] * source[column[p + np.uint64(1)]]
            p += np.uint64(2)
        if p < end:
            even = even + value[p] * source[column[p]]
        target[row] = target[row] + sign * (even + odd)


@compiled
def add_mixed(layout: Layout, mixers: Array, transpose: bool, w: Array, result: Array) -> None:
    """result += L w along each group's components, for `mixers` of shape (groups, M, M, chains)."""
    source, target = lanes(w, CHAINS), lanes(result, CHAINS)
    for g in range(len(layout.sizes)):
        start, length = layout.starts[g], layout.lengths[g]
        for m in range(layout.sizes[g]):
            for k in range(layout.sizes[g]):
                weight = lanes(mixers[g, k], CHAINS)[m] if transpose else lanes(mixers[g, m], CHAINS)[k]
                to, of = start + m * length, start + k * length
                for i in range(length):
                    target[to + i] = target[to + i] + weight * source[of + i]


@compiled
def clear(array: Array) -> None:
    view = lanes(array, CHAINS)
    for row in range(len(array)):
        view[row] = 0.0


def zero_lanes(count: int) -> Array:
    array = empty_lanes(count, len(CHAINS))
    array.fill(0)
    return array
