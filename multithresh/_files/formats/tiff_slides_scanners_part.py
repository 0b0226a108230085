"""What slide scanners do their own way: tiles that they leave out, and Aperio's colours."""

import numpy as np
from tifffile import TiffPage

from ..._base.blocks import Box
from .. import units_geo_part

_APERIO_YCBCR = 33003  # a compression: JPEG 2000 of luma and chroma
_NDPI_LENS = (
    65421  # the tag of the magnification, which is negative for the macro image and the map
)
_CODESTREAM, _CODING_STYLE = b"\xff\x4f\xff\x51", b"\xff\x52"  # JPEG 2000's markers
_CHROMA_STEPS = slice(46, 48)  # of the second component, in a codestream
_TRANSFORM = 8  # bytes from the coding style's marker to the flag of a colour transform
_RGB_OF_YCBCR = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)


def is_overview(page: TiffPage) -> bool:
    """Test for the picture of the whole glass in an NDPI file, or its map of scanned regions."""
    return bool(page.parent.is_ndpi and page.tags.valueof(_NDPI_LENS, 0) < 0)


def has_unscanned_tiles(page: TiffPage) -> bool:
    """Test for a slide that lacks tiles. In a map or a mask, a missing tile stands for zeros."""
    key, tiff = page.keyframe, page.parent
    is_of_a_scanner = tiff.is_svs or tiff.is_philips or tiff.is_scn or tiff.is_bif or tiff.is_qpi
    is_slide = is_of_a_scanner or (is_bright_field(key) and not units_geo_part.is_map(key.tags))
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
        grid = -(-key.imagelength // key.tilelength), -(-key.imagewidth // key.tilewidth)
        is_there = np.logical_and(page.dataoffsets, page.databytecounts)
        self._is_there = is_there[: grid[0] * grid[1]].reshape(grid)

    def read(self, box: Box) -> np.ndarray:
        """Return that for a box of rows and columns."""
        rows, columns = (
            np.arange(s.start, s.stop) // n for s, n in zip(box, self._tile, strict=True)
        )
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
    """Convert bytes of full range, along the last axis."""
    centred = ycbcr - np.array([0, 128, 128], np.float32)
    return np.rint(centred @ _RGB_OF_YCBCR).clip(0, 255).astype(np.uint8)
