"""What the loops need that Numba's Python has no words for. The IR suits any processor."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.extending import intrinsic

from . import _private

VECTOR = 64  # bytes: the widest that a processor has, and a line of its cache

_Definition: TypeAlias = tuple[Any, Callable[..., Any]]


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> _Definition:
    """Start to load a flat position of an array into the cache. One beyond it does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[ir.IntType(32)] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *map(ir.IntType(32), (0, 2, 1))])  # read, L2, data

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


@intrinsic
def trailing_zeros(_: Any, word: Any) -> _Definition:
    """Return the place of the lowest set bit of 64, of which one is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return numba.uint64(numba.uint64), generate


@intrinsic
def floats_at(_: Any, addresses: Any, samples: Any, position: Any) -> _Definition:
    """Load, as float32, an item of each array that begins at an address and is like a sample."""
    result = numba.types.UniTuple(numba.float32, len(addresses))

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = []
        for k, sample in enumerate(samples):
            pointer = context.get_data_type(sample.dtype).as_pointer()
            start = builder.inttoptr(builder.extract_value(given[0], k), pointer)
            value = builder.load(builder.gep(start, [given[2]]))
            values.append(context.cast(builder, value, sample.dtype, numba.float32))
        return context.make_tuple(builder, result, values)

    return result(addresses, samples, numba.uint64), generate


@intrinsic
def values_at(_: Any, arguments: Any, index: Any, dtype: Any) -> _Definition:
    """Return a tuple of each argument's value at an index, in a dtype.

    A number is the same everywhere, and an array with fewer axes goes by the first indices.
    """
    result = numba.types.UniTuple(dtype.instance_type, len(arguments))

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = []
        for position, kind in enumerate(arguments):
            value = builder.extract_value(given[0], position)
            if isinstance(kind, numba.types.Array):
                at = [builder.extract_value(given[1], axis) for axis in range(kind.ndim)]
                place = numba.types.UniTuple(index.dtype, kind.ndim)
                item = context.get_function(operator.getitem, kind.dtype(kind, place))
                value = item(builder, (value, context.make_tuple(builder, place, at)))
                kind = kind.dtype
            values.append(context.cast(builder, value, kind, dtype.instance_type))
        return context.make_tuple(builder, result, values)

    return result(arguments, index, dtype), generate


@intrinsic
def running_sum(_: Any, values: Any, out: Any) -> _Definition:
    """Write the sum up to and including each of some integers, which wraps around.

    Both arrays are contiguous and of one dtype, and `out` is one or more whole vectors long. A
    compiler adds one after the other. Here each vector is added to itself, shifted by 1, 2, 4 and
    so on.
    """
    lanes = 8 * VECTOR // values.dtype.bitwidth
    vector = ir.VectorType(ir.IntType(values.dtype.bitwidth), lanes)
    zeros = ir.Constant(vector, [0] * lanes)

    def order(places: Any) -> Any:
        return ir.Constant(ir.VectorType(ir.IntType(32), lanes), list(places))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source = context.make_array(values)(context, builder, arguments[0])
        target = context.make_array(out)(context, builder, arguments[1])
        vectors = builder.udiv(target.nitems, target.nitems.type(lanes))
        entry, body, end = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        k, before = builder.phi(vectors.type), builder.phi(vector)
        here, there = (
            builder.gep(builder.bitcast(array.data, vector.as_pointer()), [k])
            for array in (source, target)
        )
        sums = builder.load(here, align=1)
        for shift in (2**power for power in range(lanes.bit_length() - 1)):
            shifted = order(range(lanes - shift, 2 * lanes - shift))
            sums = builder.add(sums, builder.shuffle_vector(zeros, sums, shifted))
        builder.store(builder.add(sums, before), there, align=1)
        total = builder.shuffle_vector(sums, sums, order([lanes - 1] * lanes))
        k.add_incoming(k.type(0), entry)
        k.add_incoming(following := builder.add(k, k.type(1)), body)
        before.add_incoming(zeros, entry)
        before.add_incoming(builder.add(before, total), body)
        builder.cbranch(builder.icmp_unsigned("<", following, vectors), body, end)
        builder.position_at_end(end)

    return numba.void(values, out), generate


@intrinsic
def as_item(_: Any, array: Any, value: Any) -> _Definition:
    """Cast a number to an array's dtype. Numba's sums have 64 bits, so fewer fit a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[1], value, array.dtype)

    return array.dtype(array, value), generate


@intrinsic
def widest_vectors(_: Any) -> _Definition:
    """Let this function use 512-bit vectors where there are any, which LLVM shuns by default."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _private.add_attribute(builder.function, '"prefer-vector-width"="512"')

    return numba.void(), generate
