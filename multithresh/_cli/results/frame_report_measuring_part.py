"""What ``--measure`` says: the pixels and the size of the objects, or of each class."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.blocks import Box
from ..._base.stored import Pixels, boxes_of, read_box, watched
from ..._files import units
from ..._files.model import Place, Raster, Series
from ..report import Record


class Tally:
    """Counts a mask, or labels. One that is stored is counted as it is written, and not made twice.

    `counted` is where the frame counts, or None for everywhere.
    """

    def __init__(self, pixels: Pixels, counted: Pixels | None, classes: int) -> None:
        self._pixels = pixels
        self._counted = counted
        self._classes = classes
        self._clear()

    def watched(self) -> Pixels:
        """Return the pixels for a writer, which reads each of them once."""
        return watched(self._pixels, self._count)

    def counts(self) -> np.ndarray:
        """Return the pixels of each (slice, class). A plane has one slice."""
        if self._seen != np.prod(self._pixels.shape):  # no writer has read it, or not yet
            self._clear()
            for box in boxes_of(self._pixels):
                self._count(box, read_box(self._pixels, box))
        return self._counts

    def _clear(self) -> None:
        slices = self._pixels.shape[0] if self._pixels.ndim == 3 else 1
        self._counts = np.zeros((slices, self._classes), np.int64)
        self._seen = 0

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
                marked = np.count_nonzero(plane)
                self._counts[at] += plane.size - marked, marked
        self._seen += block.size


class Ruler(NamedTuple):
    """Turns the counts of a frame's slices into sizes."""

    one_pixel: units.Extent | None
    depths: np.ndarray | None  # of unevenly spaced slices, in usual ones

    @classmethod
    def of(
        cls, series: Series, place: Place, frame: Raster, note: Callable[[str], None]
    ) -> "Ruler":
        """Return the ruler of a frame."""
        one_pixel = units.extent(series, place, frame, note)
        if one_pixel and None in place and series.scale.slice_depths:
            return cls(one_pixel, np.array(series.scale.slice_depths) / series.scale.size["Z"])
        return cls(one_pixel, None)

    def measure(
        self, counts: np.ndarray, total: int, noun: str, prefix: str = ""
    ) -> tuple[Record, str]:
        """Return a part of a row, and the same in words, given counts with the slices first."""
        pixels = counts.sum(axis=0)
        facts: Record = {
            f"{prefix}pixels": pixels.tolist(),
            f"{prefix}fraction": (pixels / total).tolist() if total else None,
        }
        text = f"{_joined(pixels, 'd')} {noun}"
        if total:
            text += f", {_joined(pixels / total, '.2%')}"
        if self.one_pixel:
            weighted = pixels if self.depths is None else self.depths @ counts
            size = weighted * self.one_pixel.size
            facts |= {f"{prefix}size": size.tolist(), "unit": self.one_pixel.unit}
            text += f", {_joined(size, '.6g')} {self.one_pixel.unit}"
        return facts, text


def _joined(numbers: np.ndarray, form: str) -> str:
    return " ".join(format(number, form) for number in np.ravel(numbers))
