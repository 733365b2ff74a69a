"""Products of a constant matrix with a vector in the graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from scipy import sparse

from ..common.arrays import Array, Sparse, csr

Times = Callable[[Sparse, Any], Any]
_DENSE = 0.25  # of the entries; above it BLAS beats a loop over the nonzero ones
_FEW = 2000  # entries, below which the call to BLAS costs more than it saves


def times(matrix: Sparse, vector: Any) -> Any:
    """By whichever of a gather, a dense product or a scatter suits the matrix. Every backend of PyMC has these."""
    matrix = sparse.csr_matrix(matrix)
    counts = np.diff(matrix.indptr)
    if matrix.nnz > _DENSE * np.prod(matrix.shape):
        return pt.dot(matrix.toarray(), vector)
    if counts.max() <= 1:
        columns, weights = np.zeros(len(counts), dtype=int), np.zeros(len(counts))
        columns[counts > 0], weights[counts > 0] = matrix.indices, matrix.data
        return weights * vector[columns]
    # PyTensor's own sparse product cannot be applied to a batch of draws.
    rows = np.repeat(np.arange(len(counts)), counts)
    return pt.zeros(len(counts))[rows].inc(matrix.data * vector[matrix.indices.astype(int)])


def fast_times(matrix: Sparse, vector: Any) -> Any:
    """As one node, whose gradient is one more. Only Numba and plain Python can run it."""
    matrix = csr(matrix).copy()
    matrix.eliminate_zeros()
    if matrix.nnz > max(_DENSE * np.prod(matrix.shape), _FEW):
        return pt.dot(matrix.toarray(), vector)
    vector = pt.specify_shape(vector, (matrix.shape[1],))
    return _SparseTimes()(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data, vector)


class _SparseTimes(Op):
    """The inputs are a matrix's compressed rows, which are constants, and the vector. Python also takes a batch."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        first, column, value, vector = map(pt.as_tensor, inputs)
        result = pt.tensor(dtype="float64", shape=(*vector.type.shape[:-1], first.type.shape[0] - 1))
        return Apply(self, [first, column, value, vector], [result])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        storage[0][0] = (_matrix(inputs[:3], inputs[3].shape[-1]) @ inputs[3].T).T

    def infer_shape(self, *arguments: Any) -> list[Any]:
        node, shapes = arguments[-2:]  # they come last in every version
        return [(*shapes[3][:-1], node.outputs[0].type.shape[-1])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [False], [False], [True]]

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        matrix = _matrix([constant.data for constant in inputs[:3]], inputs[3].type.shape[0])
        return [*(DisconnectedType()() for _ in range(3)), fast_times(matrix.T, gradients[0])]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op: Any = pullback


def _matrix(rows: Sequence[Array], columns: int) -> Sparse:
    first, column, value = rows
    return sparse.csr_array((value, column.astype(np.int64), first.astype(np.int64)), shape=(len(first) - 1, columns))


@_vectorize_node.register(_SparseTimes)
def _for_a_batch(op: Op, node: Apply, *inputs: Any) -> Apply:
    return op.make_node(*inputs)


@register_funcify_default_op_cache_key(_SparseTimes)
def _for_numba(op: Op, **context: Any) -> Any:
    @numba_njit(fastmath=True)
    def sparse_times(first: Array, column: Array, value: Array, vector: Array) -> Array:
        result = np.empty(len(first) - 1)
        for row in range(len(result)):
            total = 0.0
            for p in range(first[row], first[row + 1]):
                total += value[p] * vector[column[p]]
            result[row] = total
        return result

    return sparse_times
