"""A slide's page, read and written a few tiles at a time."""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike
from tifffile import TiffPage

from ..._base.blocks import Box, box_shape
from ..._base.stored import Stored
from ..model import HELD, Reading, decoding
from . import tiff_slides_scanners_part

TILE = 512  # the side of those that we write
_BLOCK = 2048  # the side of what is worked on at a time: small, but large beside a window
_KEPT = 2**26  # bytes of decoded tiles, since the next block's halo needs some again
_BAND = 2**27  # most pixels in the rows of blocks that wait to be written as rows of tiles

_seeking = threading.Lock()


def is_slide(page: TiffPage, reading: Reading) -> bool:
    """Test for a tiled page that is too large to hold."""
    pixels = page.imagewidth * page.imagelength
    is_large = pixels > min(reading.max_pixels, HELD)
    return bool(page.is_tiled and page.imagedepth == page.tiledepth == 1 and is_large)


class Tiles:
    """Reads boxes of a page."""

    def __init__(self, page: TiffPage) -> None:
        self._page, self._key = page, page.keyframe
        self._size = self._key.tilelength, self._key.tilewidth
        self.shape = self._key.imagelength, self._key.imagewidth
        self.dtype = self._key.dtype
        with _seeking:
            self._is_ycbcr = tiff_slides_scanners_part.decodes_to_ycbcr(page)
        self._grid = [-(-n // side) for n, side in zip(self.shape, self._size, strict=True)]
        tile_bytes = math.prod(self._size) * self._key.shaped[-1] * self.dtype.itemsize
        self._tile = functools.lru_cache(max(_KEPT // tile_bytes, 1))(self._decoded)

    def stored(
        self, read: Callable[[Box], np.ndarray], dtype: DTypeLike, reading: Reading
    ) -> Stored:
        """Describe something of the page's size, which `read` makes from boxes of it."""
        side = min(_BLOCK, math.isqrt(reading.max_pixels))
        block = [max(side // length, 1) * length for length in self._size]
        return Stored.of(self.shape, dtype, read, block, 1)

    def read(self, box: Box) -> np.ndarray:
        """Return (separate samples, 1, rows, columns, samples). A missing tile is no-data, or 0."""
        separate, *_, samples = self._key.shaped
        block = np.full((separate, 1, *box_shape(box), samples), self._key.nodata, self.dtype)
        rows, columns = map(_overlaps, box, self._size)
        for sample, down, across in itertools.product(range(separate), rows, columns):
            (row, in_tile_rows, in_box_rows), (column, in_tile, in_box) = down, across
            number = (sample * self._grid[0] + row) * self._grid[1] + column
            with decoding("TIFF"):
                if (tile := self._tile(number)) is not None:
                    block[sample, 0, in_box_rows, in_box] = tile[0, in_tile_rows, in_tile]
        return block

    def _decoded(self, number: int) -> np.ndarray | None:
        start, count = self._page.dataoffsets[number], self._page.databytecounts[number]
        if not (start and count):
            return None
        with _seeking:
            file = self._key.parent.filehandle
            file.seek(start)
            data = file.read(count)
        tables = {"jpegtables": self._page.jpegtables, "jpegheader": self._key.jpegheader}
        tile = self._key.decode(data, number, **tables)[0]
        return tiff_slides_scanners_part.as_rgb(tile) if self._is_ycbcr else tile


def _overlaps(side: slice, length: int) -> list[tuple[int, slice, slice]]:
    """Return each tile along a side of a box, and where their overlap lies in each of them."""
    found = []
    for tile in range(side.start // length, (side.stop - 1) // length + 1):
        origin = tile * length
        start, stop = max(side.start, origin), min(side.stop, origin + length)
        in_tile, in_box = (slice(start - at, stop - at) for at in (origin, side.start))
        found.append((tile, in_tile, in_box))
    return found


def tiles_of(pixels: Stored) -> Iterator[np.ndarray]:
    """Yield whole tiles row by row, reading each pixel once."""
    height, width = pixels.shape
    rows = TILE * max(min(max(pixels.chunks[0]), _BAND // width) // TILE, 1)
    for top in range(0, height, rows):
        band = pixels[slice(top, min(top + rows, height)), slice(0, width)].gather()
        for y, x in itertools.product(range(0, len(band), TILE), range(0, width, TILE)):
            tile, part = np.zeros((TILE, TILE), band.dtype), band[y : y + TILE, x : x + TILE]
            tile[: part.shape[0], : part.shape[1]] = part
            yield tile
        del band, part  # before the next band is made
