"""What ``--measure`` says of a mask: how many of its pixels are white, and their size."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base._blocks import Box
from ..._base._stored import Pixels, boxes_of, read_box, watched
from ..._files import _units
from ..._files._model import Place, Raster, Series
from .._report import Record


class Measurer:
    """Counts a painted frame. One that is stored is counted as it is written, and not made twice.

    `counted` is where the frame counts, or None for everywhere.
    """

    def __init__(self, painted: Raster, counted: Pixels | None) -> None:
        self._painted, self._counted = painted, counted
        self._clear()

    def watched(self) -> Raster:
        """Return the frame for a writer, which reads each of its pixels once."""
        return replace(self._painted, pixels=watched(self._painted.pixels, self._count))

    def result(
        self, series: Series, place: Place, note: Callable[[str], None]
    ) -> tuple[Record, str]:
        """Return the frame's part of its row, and the same in words."""
        pixels = self._painted.pixels
        if self._seen != np.prod(pixels.shape):  # no writer has read it, or not yet
            self._clear()
            for box in boxes_of(pixels):
                self._count(box, read_box(pixels, box))
        white: float = int(self._white.sum())
        fraction = white / self._total if self._total else None
        facts: Record = {"pixels": white, "fraction": fraction}
        text = f"{white} white pixels" + (f", {fraction:.2%}" if self._total else "")
        one_pixel = _units.pixel_area(series.scale, self._painted)
        if one_pixel and None in place:
            one_pixel = _units.voxel_volume(series, series.axes[place.index(None)])
            if one_pixel is None:
                note("the distance between its slices is not known, so it gets no size")
            elif depths := series.scale.slice_depths:
                white = float(self._white @ depths) / series.scale.size["Z"]
        if one_pixel:
            facts |= {"size": white * one_pixel.size, "unit": one_pixel.unit}
            text += f", {facts['size']:.6g} {one_pixel.unit}"
        return facts, text

    def _clear(self) -> None:
        pixels = self._painted.pixels
        self._white = np.zeros(pixels.shape[0] if pixels.ndim == 3 else 1, np.int64)  # by slice
        self._total = self._seen = 0

    def _count(self, box: Box, block: np.ndarray) -> None:
        white = block
        if self._counted is None:
            self._total += block.size
        else:
            counted = np.broadcast_to(read_box(self._counted, box), block.shape)
            white = np.logical_and(block, counted)
            self._total += int(np.count_nonzero(counted))
        if block.ndim == 3:
            self._white[box[0]] += list(map(np.count_nonzero, white))
        else:
            self._white += np.count_nonzero(white)
        self._seen += block.size
