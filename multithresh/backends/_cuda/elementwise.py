"""A formula of each pixel as one launch. Its C comes from running the Python function on names.

`cupy.fuse` traces in the same way, but only on a device, where the tests cannot follow it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import cupy
import numpy as np

from ..._base.array_types import AnyArray, Array
from ..._base.per_frame import Math, PerFrame, PixelFormula
from .._portable.pixels import luma as portable_luma
from .._records import BITS, HALF, WHOLE_BLUE, WHOLE_GREEN, WHOLE_RED, Mixing
from .launch import C_TYPES, THREADS, launch_with, packed, upload

_MOST_ARRAYS = 6  # as in elementwise.cu


class _Value:
    """A float or a bool in the formula. Operators add a line to its body, and name the result."""

    def __init__(self, body: list[str], code: str) -> None:
        self.body = body
        self.name = f"v{len(body)}"
        body.append(f"const auto {self.name} = {code};")

    def __invert__(self) -> "_Value":
        return _Value(self.body, f"!{self.name}")

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a pixel: use xp.where")


def _step(pattern: str) -> Callable[..., _Value]:
    """Return an operation that adds one line of C, made from a pattern and its operands."""

    def step(*operands: _Value | float) -> _Value:
        body = next(operand.body for operand in operands if isinstance(operand, _Value))
        return _Value(body, pattern.format(*map(_code, operands)))

    return step


def _code(operand: _Value | float) -> str:
    """Return the C for an operand."""
    if isinstance(operand, _Value):
        return operand.name
    bits = np.float64(operand).view(np.uint64)
    return f"Real(from_word<double>(Index({bits}ull)))"  # which is exact, for infinity too


_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
for _name, _sign in (_ARITHMETIC | _COMPARISONS).items():
    setattr(_Value, f"__{_name}__", _step(f"{{0}} {_sign} {{1}}"))
for _name, _sign in _ARITHMETIC.items():
    setattr(_Value, f"__r{_name}__", _step(f"{{1}} {_sign} {{0}}"))


class _Namespace:
    """The ``xp`` that a formula is handed."""

    where = staticmethod(_step("{} ? {} : {}"))
    # The Array API passes a NaN on, and C's fmin and fmax would drop it. `x != x` tests for NaN.
    minimum = staticmethod(_step("{0} != {0} || {0} < {1} ? {0} : {1}"))
    maximum = staticmethod(_step("{0} != {0} || {0} > {1} ? {0} : {1}"))
    abs = staticmethod(_step("fabs({})"))
    round = staticmethod(_step("rint({})"))
    hypot = staticmethod(_step("hypot({}, {})"))
    pow = staticmethod(_step("pow({}, {})"))


# C has the same names for these.
for _name in ("sqrt", "exp", "log", "log1p", "log2", "log10", "tanh", "floor", "ceil"):
    setattr(_Namespace, _name, staticmethod(_step(f"{_name}({{}})")))


def elementwise(
    formula: PixelFormula, arrays: Sequence[AnyArray], numbers: Sequence[PerFrame], dtype: type
) -> AnyArray:
    """Apply a formula to each pixel of some arrays, and to each frame's numbers, in float32."""
    return _launch(formula, arrays, numbers, dtype, np.float32)


def evaluate(
    formula: PixelFormula, arrays: Sequence[AnyArray], numbers: Sequence[float]
) -> AnyArray:
    """Apply a formula to each pixel of some arrays, and to some numbers, in float64."""
    return _launch(formula, arrays, numbers, np.float64, np.float64)


def _launch(
    formula: PixelFormula,
    arrays: Sequence[AnyArray],
    numbers: Sequence[PerFrame],
    dtype: type,
    real: type,
) -> AnyArray:
    """Run a formula in floats of the type `real`, and return its result in `dtype`."""
    with arrays[0].device:
        out = cupy.empty(arrays[0].shape, dtype)
        frames = out.shape[0]
        columns = [np.broadcast_to(number, frames) for number in numbers]
        table = upload(np.stack(columns, axis=1), real) if numbers else None

        # The kernel always takes the most arrays, and those that are missing are null.
        missing = _MOST_ARRAYS - len(arrays)
        dtypes = [np.dtype(real), out.dtype, *(array.dtype for array in arrays)]
        types = [C_TYPES[own.name] for own in dtypes] + ["Flag"] * missing
        pointers = [*map(packed, arrays), *[None] * missing]
        sizes = frames, out.size // frames, np.int32(len(numbers))

        code = source(formula, len(arrays), len(numbers))
        blocks = math.ceil(out.size / THREADS)
        launch_with(code, f"elementwise<{', '.join(types)}>", blocks, *pointers, *sizes, table, out)
    return out


def mix_colours(channels: AnyArray, mixing: Mixing, out: np.ndarray | None = None) -> AnyArray:
    """Return a formula of the red, green and blue of each pixel, in float32."""
    real = np.float32 if channels.dtype.itemsize <= 2 else np.float64
    formula = _after_curve(mixing.formula, mixing.curve, len(mixing.curve_numbers))
    numbers = *mixing.curve_numbers, *mixing.numbers
    return _launch_on_colours(formula, channels, numbers, np.dtype(np.float32), real)


@functools.cache
def _after_curve(formula: PixelFormula, curve: PixelFormula | None, count: int) -> PixelFormula:
    """Return a formula that puts each colour through a curve, which takes the first numbers."""
    if curve is None:
        return formula

    def both(xp: Math, red: AnyArray, green: AnyArray, blue: AnyArray, *numbers: AnyArray) -> Array:
        colours = [curve(xp, colour, *numbers[:count]) for colour in (red, green, blue)]
        return formula(xp, *colours, *numbers[count:])

    return both


def luma(channels: AnyArray, out: np.ndarray | None = None) -> AnyArray:
    """Return the luma of some channels: in one launch, if they are 8 or 16 bits without a sign."""
    if channels.dtype.name not in ("uint8", "uint16"):
        return portable_luma(channels)
    real = np.float32 if channels.dtype.itemsize == 1 else np.float64  # in which the sum is exact
    return _launch_on_colours(_whole_luma, channels, (), channels.dtype, real)


def _whole_luma(xp: Math, red: Array, green: Array, blue: Array) -> Array:
    """Weigh whole numbers as the portable kernel does. The half rounds what is then cut off."""
    total = red * WHOLE_RED + green * WHOLE_GREEN + blue * WHOLE_BLUE
    return (total + HALF) * 2.0**-BITS


def _launch_on_colours(
    formula: PixelFormula, channels: AnyArray, numbers: Sequence[float], dtype: np.dtype, real: type
) -> AnyArray:
    """Run a formula of the first three frames, which are read where they lie."""
    image, axis = _as_stored(channels)
    out = cupy.empty(channels.shape[1:], dtype)
    table = upload(np.array(numbers), real) if numbers else None
    sizes = out.size, image.shape[axis], math.prod(image.shape[axis + 1 :])
    types = ", ".join(C_TYPES[own.name] for own in (np.dtype(real), dtype, image.dtype))
    code = source(formula, 3, len(numbers))
    blocks = math.ceil(out.size / THREADS)
    launch_with(code, f"of_colours<{types}>", blocks, image, *sizes, table, out)
    return out


def _as_stored(channels: AnyArray) -> tuple[AnyArray, int]:
    """Return an image with no strides, and the axis of its channels. That seldom takes a copy."""
    for axis in range(channels.ndim):
        image = cupy.moveaxis(channels, 0, axis)
        if image.flags.c_contiguous:
            return image, axis
    return packed(channels[:3]), 0


@functools.cache
def source(formula: PixelFormula, arrays: int, numbers: int) -> str:
    """Return a formula as the C function that ``elementwise.cu`` calls."""
    body: list[str] = []
    pixels = [_Value(body, f"pixels[{k}]") for k in range(arrays)]
    constants = [_Value(body, f"numbers[{k}]") for k in range(numbers)]
    result: Any = formula(cast(Math, _Namespace), *pixels, *constants)
    template = "template <typename Real>"
    head = "__device__ Real formula(const Real* pixels, const Real* numbers) {"
    return "\n".join([template, head, *body, f"return {result.name};", "}"])
