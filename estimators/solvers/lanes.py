"""A Numba number type that holds one value for each of several problems.

The structured solver runs the same elimination for many parameter values, and the Gibbs sampler for several
chains. `lanes(array, width)` views a C-contiguous array of shape (n, len(width)) as n such numbers. Kernels then
read as scalar code, and each operation compiles to vector instructions on any processor. The view does not keep
its array alive, so take it only of an argument.

Numba's disk cache does not see edits to this file, or to any that a kernel calls into: after one, delete the
`__pycache__` folders.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from ...models.common.arrays import Array

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which its annotations do not say
compiled: Any = njit(cache=True, nogil=True, error_model="numpy")
# For small functions that allocate nothing: counting references to their arrays would cost more than their work.
leaf: Any = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
inlined: Any = njit(inline="always", error_model="numpy")

Width = tuple[int, ...]  # its length is the number of lanes, which is then known when a kernel is compiled
WIDTH = 16  # of a batch of parameter values: enough vectors at once to hide each one's latency
WIDE: Width = (0,) * WIDTH


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes{count}")
        self.count, self.vector = count, ir.VectorType(ir.DoubleType(), count)


class _View(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"LanesView{count}")
        self.item = _Lanes(count)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


@register_model(_View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.item.vector.as_pointer())


def empty_lanes(count: int, width: int = WIDTH) -> Array:
    """An array of lanes that starts on a cache line, so that no load straddles two."""
    raw = np.empty(count * width + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + count * width].reshape(count, width)


@intrinsic
def lanes(typing: Any, array: Any, width: Any) -> Any:
    view = _View(len(width))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, view.item.vector.as_pointer())

    return view(array, width), generate


def _as_vector(builder: Any, value: Any, kind: Any) -> Any:
    """A plain number stands for itself in every lane."""
    if value.type == kind.vector:
        return value
    first = builder.insert_element(ir.Constant(kind.vector, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _operand(given: Any) -> Any:
    return given if isinstance(given, _Lanes) else types.float64


@intrinsic
def _load(typing: Any, view: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(args[0], [args[1]]), align=8)

    return view.item(view, types.intp), generate


@intrinsic
def _store(typing: Any, view: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(_as_vector(builder, args[2], view.item), builder.gep(args[0], [args[1]]), align=8)
        return context.get_dummy_value()

    return types.void(view, types.intp, _operand(value)), generate


@intrinsic
def splat(typing: Any, value: Any, width: Any) -> Any:
    """The same number in every lane."""
    kind = _Lanes(len(width))
    return kind(types.float64, width), lambda context, builder, signature, args: _as_vector(builder, args[0], kind)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(value.vector, [value.vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{value.count}f64"), args)

    return value(value), generate


# Numba compares the signatures of the functions below with those that they return, so they have no annotations.
@overload(operator.getitem)
def _get(view, index):  # type: ignore[no-untyped-def]
    return (lambda view, index: _load(view, index)) if isinstance(view, _View) else None


@overload(operator.setitem)
def _set(view, index, value):  # type: ignore[no-untyped-def]
    return (lambda view, index, value: _store(view, index, value)) if isinstance(view, _View) else None


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, _Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*(_as_vector(builder, own, kind) for own in args), flags=["contract"])

        return kind(_operand(left), _operand(right)), generate

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]
        ours = isinstance(left, _Lanes) or isinstance(right, _Lanes)
        return (lambda left, right: apply(left, right)) if ours else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
