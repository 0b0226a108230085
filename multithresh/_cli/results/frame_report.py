"""One frame's result as the command gives it out: painted, drawn, measured, and in rows."""

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._api.steps import score
from ..._base.blocks import Box
from ..._base.messages import NothingToCountError, warn
from ..._base.stored import Pixels, boxes_of, map_pixels, read_box, watch_reads
from ..._files import units
from ..._files.model import Raster
from ..._methods.catalogue import LOCAL
from ..._methods.common.local import describe_choices
from ..._recipes.recipe import side_of
from ..._recipes.result import Result
from ..jobs.masks import find_valid_in
from ..jobs.workers import save_plot
from ..report import Record
from ..settings import DECIMAL_POINT
from .object_table import Scene, make_table
from .painting import Painter


class Tally:
    """Counts a mask, or labels. One that is stored is counted as it is written, and not made twice.

    `valid` is where the frame counts, or None for everywhere.
    """

    def __init__(self, pixels: Pixels, valid: Pixels | None, classes: int) -> None:
        self._pixels = pixels
        self._valid = valid
        self._classes = classes
        self._clear()

    def watch(self) -> Pixels:
        """Return the pixels for a writer, which reads each of them once."""
        return watch_reads(self._pixels, self._count)

    def counts(self) -> np.ndarray:
        """Return the pixels of each (slice, class). A plane has one slice."""
        if self._seen != np.prod(self._pixels.shape):  # no writer has read it, or not yet
            self._clear()
            for box in boxes_of(self._pixels):
                self._count(box, read_box(self._pixels, box))
        return self._counts

    def _clear(self) -> None:
        """Forget all that has been counted."""
        slices = self._pixels.shape[0] if self._pixels.ndim == 3 else 1
        self._counts = np.zeros((slices, self._classes), np.int64)
        self._seen = 0

    def _count(self, box: Box, block: np.ndarray) -> None:
        """Add a block to the counts."""
        valid = None
        if self._valid is not None:
            valid = np.broadcast_to(read_box(self._valid, box), block.shape)
        self._seen += block.size

        # Anything but a volume is counted as one slice.
        is_volume = block.ndim == 3
        first_slice = box[0].start if is_volume else 0
        for k, plane in enumerate(block if is_volume else [block]):
            if valid is not None:
                plane = plane[valid[k] if is_volume else valid]
            if self._classes > 2:
                self._counts[first_slice + k] += np.bincount(plane.ravel(), minlength=self._classes)
            else:
                marked = np.count_nonzero(plane)
                self._counts[first_slice + k] += plane.size - marked, marked


class Ruler(NamedTuple):
    """Turns the counts of a frame's slices into sizes."""

    one_pixel: units.Extent | None
    depths: np.ndarray | None  # of unevenly spaced slices, in usual ones

    def measure(
        self, counts: np.ndarray, total: int, noun: str, prefix: str = ""
    ) -> tuple[Record, str]:
        """Return a part of a row, and the same in words, given counts with the slices first."""
        pixels = counts.sum(axis=0)
        facts: Record = {
            f"{prefix}pixels": pixels.tolist(),
            f"{prefix}fraction": (pixels / total).tolist() if total else None,
        }
        text = f"{_format_numbers(pixels, 'd')} {noun}"
        if total:
            text += f", {_format_numbers(pixels / total, '.2%')}"
        if self.one_pixel:
            weighted = pixels if self.depths is None else self.depths @ counts
            size = weighted * self.one_pixel.size
            facts |= {f"{prefix}size": size.tolist(), "unit": self.one_pixel.unit}
            text += f", {_format_numbers(size, '.6g')} {self.one_pixel.unit}"
        return facts, text


def _format_numbers(numbers: np.ndarray, form: str) -> str:
    """Format some numbers, with spaces between them."""
    return " ".join(format(number, form) for number in np.ravel(numbers))


def warn_if_unsplit(frame: Raster, mask: Pixels | None, thresholds: Sequence[float]) -> None:
    """Look for thresholds outside a frame's values. A stored one is read only until none is."""
    pixels = frame.pixels
    valid = find_valid_in(frame, mask)
    first = thresholds[0]
    last = thresholds[-1]
    least = math.inf
    greatest = -math.inf
    for box in boxes_of(pixels):
        values = read_box(pixels, box)
        if valid is not None:
            values = values[..., read_box(valid, box)]
        if values.size:
            least = min(least, values.min().item())
            greatest = max(greatest, values.max().item())
        if least <= first and last < greatest:
            return
    if least > greatest:  # nothing counts
        return
    if greatest <= last:
        finding = f"no pixel is above {last}"
    else:
        finding = f"every pixel is above {first}"
    is_pair_of_whole_numbers = len(thresholds) == 2 and all(t % 1 == 0 for t in thresholds)
    advice = f". {DECIMAL_POINT}" if is_pair_of_whole_numbers else ""
    warn(f"{finding}, so that threshold splits nothing{advice}")


class FrameReport:
    """Reads everything from one `Result`, which is None if no pixel of the frame counts."""

    def __init__(self, result: Result | None, scene: Scene, painter: Painter) -> None:
        self.scene = scene
        self._result = result
        self._frame = scene.entry.frame
        self._mask = scene.mask
        self._painter = painter
        self._note = scene.note
        self._classes = painter.request.classes.number

    def describe(self) -> tuple[Record, str]:
        """Return what the method found, as a part of a row and in words."""
        request = self._painter.request
        if self._result is None and request.recipe.method in LOCAL:
            return {}, "none"
        if self._result is None:
            return {"thresholds": []}, "none"

        fit = self._result.fit
        if fit is None:
            thresholds = list(request.fixed_thresholds() or self._result.thresholds[0])
            listed = [t.item() if isinstance(t, np.generic) else t for t in thresholds]
            return {"thresholds": listed}, " ".join(map(str, thresholds)) or "none"

        facts: Record = {name: value for name, (value,) in {**fit.chosen, **fit.verdict}.items()}
        if fit.tiles is None:
            return facts, describe_choices(fit.chosen) or "a threshold for each pixel"
        _, bimodal = fit.tiles
        facts |= {"tiles": bimodal.size, "bimodal": int(bimodal.sum())}
        return facts, f"{bimodal.sum()} of {bimodal.size} tiles are bimodal"

    def paint(self, is_one_of_many: bool) -> Raster:
        """Return the frame that is written, which may have to be of the same type as others."""
        painter = self._painter
        if painter.settings.label_objects:
            count = None if is_one_of_many else self.count()
            return painter.numbers(self._frame, self.labels, count)
        if painter.settings.labels:
            return painter.labels(self._frame, self._result)
        if not painter.paints_masks:
            return painter.means(self._frame, self._result)
        if painter.settings.measure:
            marked = self._tally.watch()
        else:
            marked = self._objects
        if self._fills_blank:
            marked = map_pixels(np.ones_like, bool, marked)
            if self._mask is not None:
                marked = map_pixels(np.logical_and, bool, marked, self._mask)
        return painter.mask(self._frame, marked, self._is_bright)

    def plot(self, path: Path, title: str, image: np.ndarray) -> None:
        """Draw the image, the thresholds that were used, and the objects that were found."""
        from ...plot._figures import draw_result

        if self._result is None:
            self._note("nothing counts in its first frame, so that was not drawn")
            return
        recipe, classes, _ = self._painter.request
        are_white = self._painter.objects_are_white(self._is_bright)
        figure = draw_result(image, recipe, classes, self._result, title, are_white)
        save_plot(path, figure)

    def measure(self) -> tuple[Record, str]:
        """Return the sizes of the classes, or else of the objects and of what is white."""
        ruler = Ruler(self.scene.extent(), self.scene.slice_depths())
        counts = self._tally.counts()
        total = int(counts.sum())
        if self._classes > 2:
            return ruler.measure(counts, total, "pixels")

        # White is what the picture shows, which may be the objects or their background.
        objects = counts[:, 1]
        marked = counts.sum(axis=1) if self._fills_blank else objects
        are_white = self._painter.objects_are_white(self._is_bright)
        white = marked if are_white else counts.sum(axis=1) - marked
        noun = "white pixels" if np.array_equal(white, objects) else "object pixels"
        of_white, _ = ruler.measure(white, total, noun)
        of_objects, text = ruler.measure(objects, total, noun, prefix="object_")
        return of_white | of_objects, text

    def count(self) -> int:
        """Return the number of objects."""
        return self._result.count() if self._result else 0

    def table(self, markers: Mapping[str, Raster]) -> dict[str, np.ndarray]:
        """Return a row for each object, with the intensities of some other channels too."""
        if self._result is None:
            return {"label": np.zeros(0)}
        recipe = self._painter.request.recipe
        objects = self.labels if recipe.split else self._objects
        return make_table(self.scene, objects, recipe.object_connectivity, markers)

    def score(self, truth: Pixels) -> Record | None:
        """Return how well the objects overlap the true ones, if any pixel counts."""
        if self._result is None:
            return None
        valid = find_valid_in(self._frame, self._mask)
        try:
            scores = score(self._objects, truth, mask=valid, backend=self._result.frames.backend)
        except NothingToCountError:
            self._note("where no pixel counts, as under an empty --mask, there is no score")
            return None
        return scores._asdict()

    @functools.cached_property
    def labels(self) -> Pixels:
        """The objects, numbered."""
        if self._result is None:
            return map_pixels(lambda x: np.zeros(x.shape, np.int32), np.int32, self._frame.pixels)
        return self._result.labels()

    @functools.cached_property
    def _objects(self) -> Pixels:
        """The mask of the objects."""
        if self._result is None:
            return map_pixels(lambda x: np.zeros(x.shape, bool), bool, self._frame.pixels)
        return self._result.objects()

    @functools.cached_property
    def _is_bright(self) -> bool:
        """Whether the objects lie above the threshold."""
        if self._result is None:
            return side_of(self._painter.request.recipe) != "dark"
        return bool(self._result.is_bright[0])

    @functools.cached_property
    def _fills_blank(self) -> bool:
        """Whether the frame is blank, and is painted in the objects' colour all the same."""
        return self._result is not None and self._painter.fills_blank(self._frame, self._is_bright)

    @functools.cached_property
    def _tally(self) -> Tally:
        """The counter of the objects' pixels, or of each class's."""
        valid = find_valid_in(self._frame, self._mask)
        if self._classes == 2:
            return Tally(self._objects, valid, self._classes)
        return Tally(self._painter.labels(self._frame, self._result).pixels, valid, self._classes)
