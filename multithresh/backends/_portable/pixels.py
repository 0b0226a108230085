"""The kernels that write a value for each pixel."""

from collections.abc import Sequence

import numpy as np

from ..._base.array_types import Array
from ..._base.arrays import cast, host_dtype, namespace, round_to_dtype, to_library, widest_float
from ..._base.blocks import Box
from ..._base.levels import Bins
from ..._base.per_frame import PerFrame, PixelFormula
from .. import _records
from .._records import Mixing, Surface
from .slabs import SlabReader


def compare(image: Array, thresholds: Array) -> Array:
    """Return which pixels are above their frame's threshold."""
    reader = SlabReader(image)
    limits = reader.comparable(thresholds)
    return reader.assemble(lambda box: reader.values(box) > limits[box[0]])


def lookup(image: Array, bins: Bins, table: np.ndarray, keep_non_finite: bool) -> Array:
    """Replace each pixel by its bin's entry in a table."""
    reader = SlabReader(image)
    xp = reader.xp
    # Not every library can gather wide unsigned types, so they travel as signed.
    signed = table
    if table.dtype.kind == "u":
        signed = table.view(f"i{table.itemsize}")

    def replace(box: Box) -> Array:
        values = reader.flat(reader.values(box))
        result = xp.take(reader.put(signed[box[0].start]), reader.bin(values, bins[box[0]]))
        if keep_non_finite:
            return xp.where(xp.isfinite(values), result, xp.astype(values, result.dtype))
        return result

    result = reader.assemble(replace)
    return result if signed is table else reader.astype(result, table.dtype)


def interpolate(image: Array, surface: Surface) -> Array:
    """Return the surface at every pixel."""
    reader = SlabReader(image)
    return reader.assemble(lambda box: reader.surface(surface, box))


def compare_surface(image: Array, surface: Surface) -> Array:
    """Return which pixels are above the surface, of which only a slab is held at a time."""
    reader = SlabReader(image)

    def above(box: Box) -> Array:
        threshold = reader.surface(surface, box)
        values = image[box][0, ...]
        if reader.dtype.itemsize <= 8:
            values = reader.xp.astype(values, threshold.dtype)
        return values > threshold

    return reader.assemble(above)


def elementwise(
    formula: PixelFormula, arrays: Sequence[Array], numbers: Sequence[PerFrame], dtype: type
) -> Array:
    """Apply a formula to each pixel of some arrays, and to each frame's numbers, in float32."""
    xp = namespace(arrays[0])
    like = arrays[0]
    arrays = [cast(array, xp.float32) for array in arrays]
    columns = np.array(np.broadcast_arrays(0, *numbers), np.float32)[1:]  # in one upload
    constants = to_library(columns.reshape(*columns.shape, *[1] * (like.ndim - 1)), like)
    result = formula(xp, *arrays, *(constants[k, ...] for k in range(len(numbers))))
    return cast(result, getattr(xp, np.dtype(dtype).name))


def evaluate(formula: PixelFormula, arrays: Sequence[Array], numbers: Sequence[float]) -> Array:
    """Apply a formula to each pixel of some arrays, and to some numbers, in the widest floats."""
    like = arrays[0]
    real = widest_float(like)
    host_real = np.float32 if real == namespace(like).float32 else np.float64
    constants = to_library(np.array(numbers, host_real), like)  # in one upload
    scalars = (constants[k] for k in range(len(numbers)))
    return formula(namespace(like), *(cast(array, real) for array in arrays), *scalars)


def luma(channels: Array, out: np.ndarray | None = None) -> Array:
    """Return the luma of some channels. Small integers are weighed exactly, in 32 bits."""
    xp = namespace(channels)
    dtype = host_dtype(channels)
    is_small = dtype.kind == "u" and dtype.itemsize <= 2
    wide = xp.int32 if is_small else widest_float(channels)
    red, green, blue = (xp.astype(channels[k, ...], wide) for k in range(3))
    if is_small:
        change = (red - green) * _records.WHOLE_RED + (blue - green) * _records.WHOLE_BLUE
        return xp.astype(green + ((change + _records.HALF) >> _records.BITS), channels.dtype)
    grey = green + _records.RED * (red - green) + _records.BLUE * (blue - green)
    return round_to_dtype(grey, channels)


def mix_colours(channels: Array, mixing: Mixing, out: np.ndarray | None = None) -> Array:
    """Return a formula of the red, green and blue of each pixel, in float32."""
    xp = namespace(channels)
    real = xp.float32 if host_dtype(channels).itemsize <= 2 else widest_float(channels)
    colours = [xp.astype(channels[k, ...], real) for k in range(3)]
    if mixing.curve is not None:
        colours = [mixing.curve(xp, colour, *mixing.curve_numbers) for colour in colours]
    return cast(mixing.formula(xp, *colours, *mixing.numbers), xp.float32)
