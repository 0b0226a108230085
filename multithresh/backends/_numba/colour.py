"""The kernels that make grey of colour. They are compiled for interleaved 8 or 16 bits."""

import functools
from collections.abc import Callable

import numpy as np
from numba import uint32

from ..._base.array_types import AnyArray
from ..._base.per_frame import PixelFormula
from .._portable import pixels as portable
from .._records import BITS, HALF, WHOLE_BLUE, WHOLE_GREEN, WHOLE_RED, Mixing
from . import colour_math
from .intrinsics import no_overlap, pointer, widest_vectors
from .jit import helper, loop, loop_around


def luma(channels: np.ndarray, out: np.ndarray | None = None) -> AnyArray:
    """Return the luma of some channels."""
    pixels = _interleaved(channels)
    if pixels is None:
        return portable.luma(channels)
    if out is None:
        out = np.empty(pixels.shape[:-1], pixels.dtype)
    _compile_luma(len(channels))(pixels.reshape(-1), out.reshape(-1))
    return out


def mix_colours(channels: np.ndarray, mixing: Mixing, out: np.ndarray | None = None) -> AnyArray:
    """Return a formula of the red, green and blue of each pixel. Their curve is looked up."""
    pixels = _interleaved(channels)
    if pixels is None:
        return portable.mix_colours(channels, mixing)
    if out is None:
        out = np.empty(pixels.shape[:-1], np.float32)
    curve = None
    if mixing.curve is not None:
        curve = _tabulate(mixing.curve, mixing.curve_numbers, pixels.dtype)
    numbers = tuple(map(np.float32, mixing.numbers))
    # Look-ups are slower in vectors than one by one, which only a costly formula makes up for.
    in_vectors = curve is None or not mixing.is_cheap
    mix = _compile_mixing(mixing.formula, len(channels), in_vectors)
    mix(pixels.reshape(-1), curve, numbers, out.reshape(-1))
    return out


def _interleaved(channels: np.ndarray) -> np.ndarray | None:
    """Return some channels as pixels of several samples, if the loops can read them so."""
    pixels = channels.transpose(*range(1, channels.ndim), 0)
    is_readable = pixels.dtype in (np.uint8, np.uint16) and pixels.flags.c_contiguous
    return pixels if is_readable else None


@functools.lru_cache(maxsize=4)
def _tabulate(curve: PixelFormula, numbers: tuple[float, ...], dtype: np.dtype) -> np.ndarray:
    """Return a curve's result for each value of a dtype."""
    values = np.arange(np.iinfo(dtype).max + 1, dtype=np.float32)
    return np.asarray(curve(np, values, *numbers), np.float32)


@functools.cache
def _compile_luma(samples: int) -> Callable[..., None]:
    """Return the loop for so many samples, which it must know to read them in vectors."""

    def weigh(pixels: np.ndarray, out: np.ndarray) -> None:
        line = pointer(pixels, (0,))
        grey = pointer(out, (0,))
        for j in range(len(out)):
            red = line[samples * j]
            green = line[samples * j + 1]
            blue = line[samples * j + 2]
            total = red * WHOLE_RED + green * WHOLE_GREEN + blue * WHOLE_BLUE
            grey[j] = uint32(total + HALF) >> BITS

    weigh.__qualname__ += str(samples)
    return loop(weigh)


@functools.cache
def _compile_mixing(formula: PixelFormula, samples: int, in_vectors: bool) -> Callable[..., None]:
    """Return the loop that applies a formula to pixels of so many samples."""

    def mix(pixels: np.ndarray, curve: np.ndarray | None, numbers: tuple, out: np.ndarray) -> None:
        if in_vectors:
            widest_vectors()
            no_overlap()
        line = pointer(pixels, (0,))
        grey = pointer(out, (0,))
        for j in range(len(out)):
            red = _light(line[samples * j], curve)
            green = _light(line[samples * j + 1], curve)
            blue = _light(line[samples * j + 2], curve)
            grey[j] = formula(colour_math, red, green, blue, *numbers)

    mix.__name__ += f"{samples}_{in_vectors}"
    return loop_around(formula, mix)


@helper
def _light(sample: int, curve: np.ndarray | None) -> np.float32:
    """Return a sample as float32, by way of any table."""
    if curve is None:
        return np.float32(sample)
    return curve[sample]
