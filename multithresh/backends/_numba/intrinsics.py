"""What the loops need that Numba's Python has no words for. The IR suits any processor."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba.extending import intrinsic

from . import cache

VECTOR = 64  # bytes: the widest that a processor has, and a line of its cache
_PREFIX_BITS = 256  # of a moving sum: wider vectors take more steps than they save
_SHUFFLE_BITS = 128  # within which a shuffle is cheapest

Pointer: TypeAlias = Any
Type: TypeAlias = Any  # one of Numba's
_Context: TypeAlias = Any  # whose class is private to Numba
_Values: TypeAlias = Sequence[Value]
_Definition: TypeAlias = tuple[object, Callable[..., Value]]  # a signature, and its code


@intrinsic
def prefetch(_: object, array: Type, position: Type) -> _Definition:
    """Start to load a flat position of an array into the cache. One beyond it does no harm."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[ir.IntType(32)] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *map(ir.IntType(32), (0, 2, 1))])  # read, L2, data

    return numba.void(array, numba.intp), generate


@intrinsic
def item_bits(_: object, array: Type) -> _Definition:
    """Return the bits in an array's or a pointer's items, as a constant for the compiler."""
    return numba.uint64(array), lambda *_: ir.IntType(64)(array.dtype.bitwidth)


@intrinsic
def word_at(_: object, array: Type, position: Type) -> _Definition:
    """Load 64 bits from a position of a contiguous array, the first item in the low bits."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> Value:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    return numba.uint64(array, numba.uint64), generate


@intrinsic
def nonzero_bits(_: object, start: Type) -> _Definition:
    """Return a bit for each of the 64 bytes at a pointer, the first lowest: whether it is not 0."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> Value:
        vector = ir.VectorType(ir.IntType(8), 64)
        values = builder.load(builder.bitcast(arguments[0], vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", values, vector(None)), ir.IntType(64))

    return numba.uint64(start), generate


@intrinsic
def trailing_zeros(_: object, word: Type) -> _Definition:
    """Return the place of the lowest set bit of 64, of which one is set."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> Value:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return numba.uint64(numba.uint64), generate


@intrinsic
def column_at(_: object, table: Type, column: Type, like: Type) -> _Definition:
    """Return a column of a contiguous table as a tuple, which is as long as another."""
    result = numba.types.Tuple([table.dtype] * len(like))

    def generate(context: _Context, builder: IRBuilder, _: object, given: _Values) -> Value:
        held = context.make_array(table)(context, builder, given[0])
        width = builder.extract_value(held.shape, 1)
        places = (
            builder.add(builder.mul(width, width.type(k)), given[1]) for k in range(len(like))
        )
        items = [builder.load(builder.gep(held.data, [place])) for place in places]
        return context.make_tuple(builder, result, items)

    return result(table, numba.intp, like), generate


@intrinsic
def floats_at(_: object, addresses: Type, samples: Type, position: Type) -> _Definition:
    """Load, as float32, an item of each array that begins at an address and is like a sample."""
    result = numba.types.UniTuple(numba.float32, len(addresses))

    def generate(context: _Context, builder: IRBuilder, _: object, given: _Values) -> Value:
        values = []
        for k, sample in enumerate(samples):
            pointer = context.get_data_type(sample).as_pointer()
            start = builder.inttoptr(builder.extract_value(given[0], k), pointer)
            value = builder.load(builder.gep(start, [given[2]]))
            values.append(context.cast(builder, value, sample, numba.float32))
        return context.make_tuple(builder, result, values)

    return result(addresses, samples, numba.uint64), generate


@intrinsic
def values_at(_: object, arguments: Type, index: Type, dtype: Type) -> _Definition:
    """Return a tuple of each argument's value at an index, in a dtype.

    A number is the same everywhere, and an array with fewer axes goes by the first indices.
    """
    result = numba.types.UniTuple(dtype.instance_type, len(arguments))

    def generate(context: _Context, builder: IRBuilder, _: object, given: _Values) -> Value:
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
def pointer(_: object, array: Type, index: Type) -> _Definition:
    """Return a pointer to an array's item at a tuple of indices, which may be left short.

    A loop that walks pointers compiles several times sooner than one that slices arrays, and
    starts on a row sooner too.
    """

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> Value:
        held = context.make_array(array)(context, builder, arguments[0])
        address = builder.ptrtoint(held.data, held.nitems.type)
        for axis, kind in enumerate(index):
            at = context.cast(builder, builder.extract_value(arguments[1], axis), kind, numba.intp)
            step = builder.mul(at, builder.extract_value(held.strides, axis))
            address = builder.add(address, step)
        return builder.inttoptr(address, held.data.type)

    if array == numba.none:
        return numba.none(array, index), lambda context, *_: context.get_dummy_value()
    item = numba.uint8 if array.dtype == numba.boolean else array.dtype
    return numba.types.CPointer(item)(array, index), generate


@intrinsic
def ahead(_: object, start: Type, items: Type) -> _Definition:
    """Return a pointer that is so many items further on. None stays None, as in `pointer`."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> Value:
        if start == numba.none:
            return arguments[0]
        return builder.gep(arguments[0], [arguments[1]])

    return start(start, numba.intp), generate


@intrinsic
def moving_sum(_: object, line: Type, width: Type, count: Type, out: Type) -> _Definition:
    """Write the sum of the `width` whole numbers that end at each of `count` places in a line.

    Both are pointers to one dtype. The line has `width` zeros before it, and both have room for a
    vector more. A compiler would add one item after the other. Here each vector of changes is
    added to itself, shifted by 1, 2, 4 and so on.
    """

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> None:
        line_at, width, count, out_at = arguments
        lanes = _PREFIX_BITS // line.dtype.bitwidth
        vector = ir.VectorType(context.get_data_type(line.dtype), lanes)
        is_real = isinstance(line.dtype, numba.types.Float)
        zeros = ir.Constant(vector, None)
        if is_real:
            add = builder.fadd
            subtract = builder.fsub
        else:
            add = builder.add
            subtract = builder.sub

        def at(start: Value, place: Value) -> Value:
            return builder.bitcast(builder.gep(start, [place]), vector.as_pointer())

        def shuffle(values: Value, places: list[int]) -> Value:
            order = ir.Constant(ir.VectorType(ir.IntType(32), lanes), places)
            return builder.shuffle_vector(values, zeros, order)

        entry = builder.block
        body = builder.append_basic_block()
        end = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        j = builder.phi(count.type)
        before = builder.phi(vector)

        # The changes from each window to the next are summed within the vector, and onto the last
        # sum.
        entering = builder.load(at(line_at, j), align=1)
        leaving = builder.load(at(line_at, builder.sub(j, width)), align=1)
        sums = subtract(entering, leaving)
        for places in _prefix_steps(lanes, _SHUFFLE_BITS // line.dtype.bitwidth):
            sums = add(sums, shuffle(sums, places))
        builder.store(add(sums, before), at(out_at, j), align=1)

        # Close the loop.
        j.add_incoming(j.type(0), entry)
        following = builder.add(j, j.type(lanes))
        j.add_incoming(following, body)
        before.add_incoming(zeros, entry)
        before.add_incoming(add(before, shuffle(sums, [lanes - 1] * lanes)), body)
        builder.cbranch(builder.icmp_signed("<", following, count), body, end)
        builder.position_at_end(end)

    return numba.void(line, numba.intp, numba.intp, out), generate


def _prefix_steps(lanes: int, group: int) -> Iterator[list[int]]:
    """Yield the lane that each lane adds in each step. One beyond the vector stands for 0.

    Shifts are cheapest within a group, so the groups are summed first and then joined in halves.
    """
    for power in range(lanes.bit_length() - 1):
        reach = 2**power
        if reach < group:
            yield [k - reach if k % group >= reach else lanes for k in range(lanes)]
        else:
            yield [k // reach * reach - 1 if k & reach else lanes for k in range(lanes)]


@intrinsic
def as_item(_: object, array: Type, value: Type) -> _Definition:
    """Cast a number to an array's or pointer's dtype, since Numba widens all sums to 64 bits."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> Value:
        return context.cast(builder, arguments[1], value, array.dtype)

    return array.dtype(array, value), generate


@intrinsic
def widest_vectors(_: object) -> _Definition:
    """Let this function use 512-bit vectors where there are any, which LLVM shuns by default."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> None:
        cache.add_attribute(builder.function, '"prefer-vector-width"="512"')

    return numba.void(), generate


@intrinsic
def no_overlap(_: object) -> _Definition:
    """Promise that what this function writes through one pointer, it reaches through no other."""

    def generate(context: _Context, builder: IRBuilder, _: object, arguments: _Values) -> None:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")

    return numba.void(), generate
