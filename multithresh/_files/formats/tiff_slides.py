"""Whole slides in TIFF: pages that are read and written by tiles, and the scanners' own ways."""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike
from tifffile import TiffPage

from ..._base.blocks import Box, box_shape, ceil_div
from ..._base.stored import Stored
from .. import units
from ..model import HELD, Reading, decoding

_APERIO_YCBCR = 33003  # a compression: JPEG 2000 of luma and chroma
_NDPI_LENS = 65421  # the tag of the magnification, which is negative for an overview
# JPEG 2000's markers
_CODESTREAM = b"\xff\x4f\xff\x51"
_CODING_STYLE = b"\xff\x52"
_CHROMA_STEPS = slice(46, 48)  # of the second component, in a codestream
_TRANSFORM = 8  # bytes from the coding style's marker to the flag of a colour transform
_RGB_OF_YCBCR = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)


def is_overview(page: TiffPage) -> bool:
    """Test for the picture of the whole glass in an NDPI file, or its map of scanned regions."""
    return bool(page.parent.is_ndpi and page.tags.valueof(_NDPI_LENS, 0) < 0)


def has_unscanned_tiles(page: TiffPage) -> bool:
    """Test for a slide that lacks tiles. In a map or a mask, a missing tile stands for zeros."""
    key = page.keyframe
    tiff = page.parent
    is_of_a_scanner = tiff.is_svs or tiff.is_philips or tiff.is_scn or tiff.is_bif or tiff.is_qpi
    is_slide = is_of_a_scanner or (is_bright_field(key) and not units.is_map(key.tags))
    is_whole = all(page.databytecounts) and all(page.dataoffsets)
    return bool(key.is_tiled and key.imagedepth == 1 and is_slide and not is_whole)


def is_bright_field(page: TiffPage) -> bool:
    """Test for a picture in colour, where a fluorescent slide has grey channels."""
    return getattr(page.photometric, "name", "") in ("RGB", "YCBCR")


class Scanned:
    """Says of any box of a page which of its pixels lie in a tile that is there."""

    def __init__(self, page: TiffPage) -> None:
        key = page.keyframe
        self._tile = key.tilelength, key.tilewidth
        grid = ceil_div(key.imagelength, key.tilelength), ceil_div(key.imagewidth, key.tilewidth)
        is_there = np.logical_and(page.dataoffsets, page.databytecounts)
        self._is_there = is_there[: grid[0] * grid[1]].reshape(grid)

    def read(self, box: Box) -> np.ndarray:
        """Return which pixels of a box of rows and columns were scanned."""
        height, width = self._tile
        rows = np.arange(box[0].start, box[0].stop) // height
        columns = np.arange(box[1].start, box[1].stop) // width
        return self._is_there[rows][:, columns]


def decodes_to_ycbcr(page: TiffPage) -> bool:
    """Test for Aperio's luma and chroma. The decoder converts them only if they are subsampled."""
    starts = (
        start for start, count in zip(page.dataoffsets, page.databytecounts, strict=True) if count
    )
    if page.keyframe.compression != _APERIO_YCBCR or page.keyframe.samplesperpixel != 3:
        return False
    file = page.parent.filehandle
    file.seek(next(starts, 0))
    head = file.read(256)
    if not head.startswith(_CODESTREAM) or _CODING_STYLE not in head:
        return False
    is_transformed_rgb = head[head.index(_CODING_STYLE) + _TRANSFORM]
    return head[_CHROMA_STEPS] == b"\1\1" and not is_transformed_rgb


def as_rgb(ycbcr: np.ndarray) -> np.ndarray:
    """Convert bytes of full-range luma and chroma, along the last axis, to RGB."""
    centred = ycbcr - np.array([0, 128, 128], np.float32)
    return np.rint(centred @ _RGB_OF_YCBCR).clip(0, 255).astype(np.uint8)


# --- Reading and writing a few tiles at a time ---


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
    """A tiled page, of which any box can be read. The latest tiles are kept decoded."""

    def __init__(self, page: TiffPage) -> None:
        self._page = page
        self._key = page.keyframe
        self._size = self._key.tilelength, self._key.tilewidth
        self.shape = self._key.imagelength, self._key.imagewidth
        self.dtype = self._key.dtype
        with _seeking:
            self._is_ycbcr = decodes_to_ycbcr(page)
        self._grid = [ceil_div(n, side) for n, side in zip(self.shape, self._size, strict=True)]
        tile_bytes = math.prod(self._size) * self._key.shaped[-1] * self.dtype.itemsize
        self._tile = functools.lru_cache(max(_KEPT // tile_bytes, 1))(self._decode)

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
            row, in_tile_rows, in_box_rows = down
            column, in_tile, in_box = across
            number = (sample * self._grid[0] + row) * self._grid[1] + column
            with decoding("TIFF"):
                tile = self._tile(number)
                if tile is not None:
                    block[sample, 0, in_box_rows, in_box] = tile[0, in_tile_rows, in_tile]
        return block

    def _decode(self, number: int) -> np.ndarray | None:
        """Decode a tile, or return None if the file leaves it out."""
        start = self._page.dataoffsets[number]
        count = self._page.databytecounts[number]
        if not (start and count):
            return None
        with _seeking:
            file = self._key.parent.filehandle
            file.seek(start)
            data = file.read(count)
        tables = {"jpegtables": self._page.jpegtables, "jpegheader": self._key.jpegheader}
        tile = self._key.decode(data, number, **tables)[0]
        return as_rgb(tile) if self._is_ycbcr else tile


def _overlaps(side: slice, length: int) -> list[tuple[int, slice, slice]]:
    """Return each tile along a side of a box, and where their overlap lies in each of them."""
    found = []
    for tile in range(side.start // length, (side.stop - 1) // length + 1):
        origin = tile * length
        start = max(side.start, origin)
        stop = min(side.stop, origin + length)
        in_tile = slice(start - origin, stop - origin)
        in_box = slice(start - side.start, stop - side.start)
        found.append((tile, in_tile, in_box))
    return found


def tiles_of(pixels: Stored) -> Iterator[np.ndarray]:
    """Yield whole tiles row by row, reading each pixel once."""
    height, width = pixels.shape
    rows = TILE * max(min(max(pixels.chunks[0]), _BAND // width) // TILE, 1)
    for top in range(0, height, rows):
        band = pixels[slice(top, min(top + rows, height)), slice(0, width)].gather()
        for y, x in itertools.product(range(0, len(band), TILE), range(0, width, TILE)):
            tile = np.zeros((TILE, TILE), band.dtype)
            part = band[y : y + TILE, x : x + TILE]
            tile[: part.shape[0], : part.shape[1]] = part
            yield tile
        del band, part  # before the next band is made
