"""The luma of 8- and 16-bit pixels whose samples lie side by side."""

import functools
from collections.abc import Callable

import numpy as np
from numba import uint32

from .._portable import pixels as pixels_module
from .._records_luma_part import BITS, HALF, WHOLE_BLUE, WHOLE_GREEN, WHOLE_RED
from .intrinsics import pointer
from .jit import loop


def luma(channels: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    pixels = channels.transpose(*range(1, channels.ndim), 0)
    if pixels.dtype not in (np.uint8, np.uint16) or not pixels.flags.c_contiguous:
        return pixels_module.luma(channels)
    out = np.empty(pixels.shape[:-1], pixels.dtype) if out is None else out
    _compiled(len(channels))(pixels.reshape(-1), out.reshape(-1))
    return out


@functools.cache
def _compiled(samples: int) -> Callable[..., None]:
    """Return the loop for so many samples, which it must know to read them in vectors."""

    def weigh(pixels: np.ndarray, out: np.ndarray) -> None:
        line, grey = pointer(pixels, (0,)), pointer(out, (0,))
        for j in range(len(out)):
            red, green, blue = line[samples * j], line[samples * j + 1], line[samples * j + 2]
            total = red * WHOLE_RED + green * WHOLE_GREEN + blue * WHOLE_BLUE
            grey[j] = uint32(total + HALF) >> BITS

    weigh.__qualname__ += str(samples)
    return loop(weigh)
