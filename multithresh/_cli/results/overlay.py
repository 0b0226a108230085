"""Drawing the outlines and the numbers of a frame's objects over it."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._api.steps import measure
from ..._base.blocks import ceil_div
from ..._base.stored import Pixels, boxes_of, read_box
from ..._files.mark import OVERLAY
from ..._files.model import RefusedError
from ..jobs.listing import identity
from ..jobs.replacing import Guard
from ..settings import Job
from .object_table import Scene

_MOST_PIXELS = 2**25  # a larger image is drawn at every few of its pixels
_PERCENTILES = 0.2, 99.8  # of the values, which are shown as black and as white
# Neighbours seldom share a colour, and each shows on both black and white.
_COLOURS = np.array([(255, 190, 0), (0, 200, 255), (255, 70, 200), (60, 220, 60), (255, 80, 50)])
_TYPE_SIZES = 8, 32  # pixels, between which the numbers are half as high as a usual object


class Overlays:
    """Writes the pictures of ``--overlay``, given where each job's first goes."""

    def __init__(
        self, targets: Mapping[Path, Path], named: str | None, guard: Guard, kept: Sequence[Path]
    ) -> None:
        self._targets = targets
        self._is_one_file = named is not None and Path(named) in targets.values()
        self._guard = guard
        self._kept = set(map(identity, kept)) if targets else set()  # inputs and other outputs

    def write(self, job: Job, scene: Scene, labels: Pixels, is_only_frame: bool) -> None:
        """Draw one frame. In a folder, each of several frames gets its number in its name."""
        from ..._files.formats.pillow import write_colour

        target = self._targets[job.sources[0]]
        number = scene.entry.number
        if self._is_one_file and number > 0:
            scene.note("--overlay shows only its first frame: name a folder to see them all")
            return
        if labels.ndim < 2:
            raise RefusedError("--overlay cannot draw a 1-D signal")
        if not (is_only_frame or self._is_one_file):
            target = target.with_stem(f"{target.stem}_{number}")
        if identity(target) in self._kept:
            raise RefusedError(f"its overlay would replace {target}")
        self._guard.check(target, scene.note)
        if labels.ndim > 2:
            scene.note("--overlay shows the middle slice of a volume")
        image = _take_plane(scene.entry.frame.pixels)
        picture = _draw(image, _take_plane(labels), scene.backend)
        write_colour(target, picture, OVERLAY)


def _take_plane(pixels: Pixels) -> np.ndarray:
    """Return a plane, or a volume's middle one, at few enough pixels to be drawn."""
    *depth, height, width = pixels.shape
    step = math.ceil(math.sqrt(height * width / _MOST_PIXELS))
    middle = [slice(length // 2, length // 2 + 1) for length in depth]
    part = pixels[*middle, slice(0, height), slice(0, width)]
    plane = np.empty((ceil_div(height, step), ceil_div(width, step)), pixels.dtype)
    for box in boxes_of(part):
        rows, columns = box[-2:]
        block = read_box(part, box).reshape(rows.stop - rows.start, -1)
        taken = block[-rows.start % step :: step, -columns.start % step :: step]
        top = ceil_div(rows.start, step)
        left = ceil_div(columns.start, step)
        plane[top : top + len(taken), left : left + taken.shape[1]] = taken
    return plane


def _draw(image: np.ndarray, labels: np.ndarray, backend: str | None) -> np.ndarray:
    """Return a grey image in colour, with each object's outermost pixels and its number."""
    from PIL import Image, ImageDraw, ImageFont

    picture = np.repeat(_stretch(image)[..., None], 3, axis=-1)
    padded = np.pad(labels, 1)
    is_outline = np.zeros(labels.shape, bool)
    for neighbours in padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]:
        is_outline |= neighbours != labels
    is_outline &= np.nan_to_num(labels) != 0
    picture[is_outline] = _COLOURS[labels[is_outline].astype(np.int64) % len(_COLOURS)]

    drawn = Image.fromarray(picture)
    table = measure(labels=labels, backend=backend)
    if not len(table["label"]):
        return picture
    diameters = table["equivalent_diameter_area"]
    font = ImageFont.load_default(int(np.clip(np.median(diameters) / 2, *_TYPE_SIZES)))
    style: dict[str, Any] = {
        "fill": "white",
        "anchor": "mm",
        "stroke_width": 1,
        "stroke_fill": "black",
    }
    pen = ImageDraw.Draw(drawn)
    for number, y, x in zip(table["label"], table["centroid-0"], table["centroid-1"], strict=True):
        pen.text((round(x), round(y)), str(number), font=font, **style)
    return np.asarray(drawn)


def _stretch(image: np.ndarray) -> np.ndarray:
    """Return an image as bytes that span its usual values. What is no number is black."""
    values = image.astype(np.float32)
    finite = values[np.isfinite(values)]
    black, white = np.percentile(finite, _PERCENTILES) if finite.size else (0, 0)
    if white <= black:  # nearly all is one value
        black, white = finite.min(initial=black), finite.max(initial=white)
    shares = (np.nan_to_num(values, nan=black).clip(black, white) - black) / ((white - black) or 1)
    return np.asarray(np.round(255 * shares), np.uint8)
