"""What ``--measure`` says: the pixels and the size of what is white, or of each class."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base._blocks import Box
from ..._base._stored import Pixels, boxes_of, read_box, watched
from ..._files import _units
from ..._files._model import Place, Raster, Series
from .._report import Record


class Measurer:
    """Counts a mask, or labels. One that is stored is counted as it is written, and not made twice.

    `counted` is where the frame counts, or None for everywhere.
    """

    def __init__(self, painted: Raster, counted: Pixels | None, classes: int) -> None:
        self._painted, self._counted, self._classes = painted, counted, classes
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
        counts = self._counts if self._classes > 2 else self._counts[:, 1]
        pixels, total = counts.sum(axis=0), int(self._counts.sum())
        facts: Record = {
            "pixels": pixels.tolist(),
            "fraction": (pixels / total).tolist() if total else None,
        }
        text = f"{_joined(pixels, 'd')} {'pixels' if self._classes > 2 else 'white pixels'}"
        text += f", {_joined(pixels / total, '.2%')}" if total else ""
        if one_pixel := _units.extent(series, place, self._painted, note):
            if None in place and (depths := series.scale.slice_depths):
                pixels = np.array(depths) @ counts / series.scale.size["Z"]
            facts |= {"size": (pixels * one_pixel.size).tolist(), "unit": one_pixel.unit}
            text += f", {_joined(pixels * one_pixel.size, '.6g')} {one_pixel.unit}"
        return facts, text

    def _clear(self) -> None:
        pixels = self._painted.pixels
        slices = pixels.shape[0] if pixels.ndim == 3 else 1
        self._counts, self._seen = np.zeros((slices, self._classes), np.int64), 0

    def _count(self, box: Box, block: np.ndarray) -> None:
        counted = None if self._counted is None else read_box(self._counted, box)
        counted = None if counted is None else np.broadcast_to(counted, block.shape)
        slices = range(box[0].start, box[0].stop) if block.ndim == 3 else [0]
        for k, at in enumerate(slices):
            plane = block[k] if block.ndim == 3 else block
            if counted is not None:
                plane = plane[counted[k] if block.ndim == 3 else counted]
            if self._classes > 2:
                self._counts[at] += np.bincount(plane.ravel(), minlength=self._classes)
            else:
                white = np.count_nonzero(plane)
                self._counts[at] += plane.size - white, white
        self._seen += block.size


def _joined(numbers: np.ndarray, form: str) -> str:
    return " ".join(format(number, form) for number in np.ravel(numbers))
