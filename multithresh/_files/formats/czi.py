"""Reading Zeiss's CZI, through BioIO. Its colours start with blue, and its mosaics have gaps."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import bioio_czi  # noqa: F401  # so that its absence is told as that of the extra
import numpy as np

from ..._base.blocks import Box, box_shape
from ..model import Reading, Series
from .bioio import scenes


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open each scene as a series, whatever the file is called."""
    yield scenes(path, ".czi", reading, _with_gaps, is_bgr=True)


def _with_gaps(image: Any, series: Series) -> Series:
    """Say where a mosaic has tiles. Elsewhere the plugin makes up black pixels."""
    tile = image.reader.mosaic_tile_dims
    array = series.array
    if tile is None or array is None or image.reader.dims.M < 2:
        return series
    corners = np.array(image.reader.get_mosaic_tile_positions())
    corners -= corners.min(axis=0)
    ends = corners + np.array([tile.Y, tile.X])

    def scanned(box: Box) -> np.ndarray:
        start = (box[-2].start, box[-1].start)
        stop = (box[-2].stop, box[-1].stop)
        plane = np.zeros(box_shape(box[-2:]), bool)
        meets = ((corners < stop) & (ends > start)).all(axis=1)
        for (top, left), (bottom, right) in zip(
            corners[meets] - start, ends[meets] - start, strict=True
        ):
            plane[max(top, 0) : bottom, max(left, 0) : right] = True
        return np.broadcast_to(plane, box_shape(box))

    series = replace(series, scanned=replace(array, dtype=np.dtype(bool), read=scanned))
    if "S" not in image.dims.order or array.dtype.kind != "u":
        return series
    white = np.iinfo(array.dtype).max  # a picture in colour is of a bright field
    on_glass = replace(array, read=lambda box: np.where(scanned(box), array.read(box), white))
    return replace(series, array=on_glass, is_on_glass=True)
