"""What the loops need that Numba's Python has no words for. The IR suits any processor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_Definition: TypeAlias = tuple[Any, Callable[..., Any]]


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> _Definition:
    """Start to load a flat position of an array into the cache. One beyond it does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])  # read, L2, data

    return numba.void(array, numba.intp), generate


@intrinsic
def item_bits(_: Any, array: Any) -> _Definition:
    """Return the bits in an array's items, as a constant that the compiler can unroll by."""
    return numba.uint64(array), lambda *_: ir.IntType(64)(array.dtype.bitwidth)


@intrinsic
def word_at(_: Any, array: Any, position: Any) -> _Definition:
    """Load 64 bits from a position of a contiguous array, the first item in the low bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    return numba.uint64(array, numba.uint64), generate
