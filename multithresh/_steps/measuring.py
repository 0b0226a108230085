"""The table of the objects of some masks or label images, with scikit-image's names and values."""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._base import arrays, blocks
from .._base.array_types import Array
from .._base.messages import Argument, compose, warn
from .._dispatch.frames import Frames, Patch, Work
from .components import (
    Column,
    Columns,
    Components,
    LabelledPatch,
    Measure,
    Subject,
    measure_first_pixel,
    measure_highest,
    measure_intensity,
    measure_size,
    number_in_frames,
)
from .objects import find_rim

# The lines along which Crofton's formula counts crossings: two straight ones, and two diagonals.
_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)


def measure_objects(
    objects: Frames, image: Frames | None, subject: Subject, steps: Sequence[float], has_shape: bool
) -> Columns:
    """Return a row for each object of some masks or labels, with its intensities in any image."""
    ndim = len(objects.shape)
    if image is not None and image.caller.hidden is not None:
        objects = objects.masked(~image.caller.hidden)
    if not subject.is_numbered:
        _warn_if_numbered(objects)
    layer = _Layer(objects, subject)

    measures: list[Measure] = [
        measure_first_pixel,
        measure_size,
        partial(_measure_place, has_shape),
    ]
    if image is not None:
        measures.append(measure_intensity)
    has_perimeter = has_shape and ndim == 2
    components = layer.measure(image, *measures, will_paint=has_perimeter)
    order, frames = components.order()
    found = {name: column[order] for name, column in components.columns.items()}
    size = found["num_pixels"]

    table = {"frame": frames} if objects.is_batch else {}
    if subject.is_numbered:
        table["label"] = _check_numbers(found["number"])
    else:
        table["label"] = number_in_frames(frames, len(objects)).astype(np.int64)
    table["num_pixels"] = size.astype(int)
    table["area"] = size * math.prod(steps)
    for axis in range(ndim):
        table[f"centroid-{axis}"] = found[f"sum-{axis}"] / size * steps[axis]
    for end in range(2 * ndim):
        table[f"bbox-{end}"] = found[f"bbox-{end}"].astype(int)
    if image is not None:
        table["intensity_mean"] = found["intensity_sum"] / size
        table["intensity_min"] = found["intensity_min"]
        table["intensity_max"] = found["intensity_max"]

    table["touches_border"] = _touch_the_frame(table, objects)
    for source in (objects, image):
        if source is not None and _has_gaps(source):
            table["touches_border"] |= layer.touch(find_rim(source))

    table["equivalent_diameter_area"] = (2 * ndim * table["area"] / math.pi) ** (1 / ndim)
    if image is not None:
        table["intensity_std"] = np.sqrt(found["intensity_spread"] / size)
        table["intensity_sum"] = found["intensity_sum"]
    if has_shape:
        table |= _describe_ellipses(found, steps)
    if has_perimeter:
        table["perimeter_crofton"] = _find_perimeters(components, steps)[order]
    return table


class _Layer:
    """The objects of some frames, which can be laid over any image of the same shape."""

    def __init__(self, objects: Frames, subject: Subject) -> None:
        self._subject = subject
        self._frames = objects
        self._array = objects.caller.image
        if objects.is_masked:
            shown = objects.map(Work(_hide_masked), objects.dtype)
            self._frames = objects.holding(shown, is_masked=False)
            self._array = objects.caller.pixels(shown)

    def measure(
        self, image: Frames | None, *measures: Measure, will_paint: bool = False
    ) -> Components:
        """Return the objects with some measures, which see the image's values."""
        if image is None:
            return Components(self._frames, self._subject, *measures, will_paint=will_paint)
        if self._subject.is_numbered:
            both = image.beside(self._array, "labels")
        else:
            both = image.under(None).masked(self._array, "binary")
        subject = self._subject._replace(is_the_mask=True)
        return Components(both, subject, *measures, will_paint=will_paint)

    def touch(self, rim: Frames) -> np.ndarray:
        """Test each object, in the order of the labels, for having a pixel on a rim."""
        components = self.measure(rim, measure_first_pixel, measure_highest)
        order, _ = components.order()
        return components.columns["intensity_max"][order] > 0


def _hide_masked(patch: Patch) -> Array:
    """Return a patch with 0 where it is masked."""
    return patch.xp.where(patch.mask, patch.values, patch.xp.zeros_like(patch.values))


def _has_gaps(frames: Frames) -> bool:
    """Test whether any pixel may not count."""
    if frames.is_masked:
        return True
    return frames.dtype.kind == "f" and any(frames.reduce(Work(_has_no_number), operator.or_))


def _has_no_number(patch: Patch) -> list[bool]:
    """Test a patch of floats for NaN or an infinity, and say the same of all its frames."""
    valid = patch.find_valid()
    return [valid is not None and bool(patch.xp.any(~valid))] * patch.shape[0]


def _warn_if_numbered(masks: Frames) -> None:
    """Say so if a mask has several numbers, whose objects would be joined where they touch."""
    if masks.dtype.kind == "f" or masks.dtype_name == "bool":
        return
    # Only the nonzero pixels are looked at, so a mask of 0 and 255 has a range of one value.
    least, greatest = masks.masked(masks.caller.image, "binary").bounds().T
    if (least < greatest).any():
        finding = " has several numbers, as a label image does, and those that touch were joined. "
        warn(compose(Argument("binary"), finding, "To keep them apart, pass it as labels=."))


def _check_numbers(numbers: np.ndarray) -> np.ndarray:
    """Return the numbers of a label image as integers, which floats must stand for."""
    if numbers.dtype.kind == "f":
        is_whole = (numbers == np.round(numbers)) & (abs(numbers) < 2.0**63)
        if not is_whole.all():
            raise ValueError(f"labels must be whole numbers, got {numbers[~is_whole][0]}")
    return numbers if numbers.dtype == np.uint64 else numbers.astype(np.int64)


def _measure_place(has_spreads: bool, patch: LabelledPatch) -> Iterator[Column]:
    """Yield each piece's ends and the sum of its positions along each axis, and their spreads."""
    ndim = len(patch.shape) - 1
    middles = []
    sums = []
    for axis in range(ndim):
        start = patch.along(1 + axis)
        span = patch.lengths if axis == ndim - 1 else 1
        middles.append(start + (span - 1) / 2)
        sums.append(patch.fold(f"sum-{axis}", "add", middles[axis] * patch.lengths))
        yield patch.fold(f"bbox-{axis}", "minimum", start)
        yield patch.fold(f"bbox-{ndim + axis}", "maximum", start + span)
        yield sums[axis]
    if not has_spreads:
        return

    (sizes,) = measure_size(patch)
    means = [patch.xp.take(own.values / sizes.values, patch.runs.pieces) for own in sums]
    distances = [middle - mean for middle, mean in zip(middles, means, strict=True)]
    for first, second in itertools.combinations_with_replacement(range(ndim), 2):
        products = distances[first] * distances[second]
        if first == ndim - 1:  # the pixels of a run also spread about its middle
            products = products + (patch.lengths * patch.lengths - 1) / 12
        column = patch.fold(f"spread-{first}-{second}", "add", products * patch.lengths)
        yield column._replace(spread_of=(sums[first].name, sums[second].name))


def _touch_the_frame(table: Columns, frames: Frames) -> np.ndarray:
    """Test each object's box. An axis of one pixel has no border, unless the frame has no other."""
    touches = np.zeros(len(table["label"]), bool)
    for axis, length in enumerate(frames.shape):
        if length > 1 or not any(frames.is_long):
            touches |= table[f"bbox-{axis}"] == 0
            touches |= table[f"bbox-{len(frames.shape) + axis}"] == length
    return touches


def _describe_ellipses(found: Columns, steps: Sequence[float]) -> Columns:
    """Return the columns of the ellipse, or the ellipsoid, that has each object's moments."""
    ndim = len(steps)
    covariance = np.empty((len(found["num_pixels"]), ndim, ndim))
    for first, second in itertools.combinations_with_replacement(range(ndim), 2):
        scale = steps[first] * steps[second] / found["num_pixels"]
        covariance[:, first, second] = found[f"spread-{first}-{second}"] * scale
    variances = np.linalg.eigvalsh(covariance, "U").clip(0)
    least = variances[:, 0]
    greatest = variances[:, -1]

    # Along an axis of half-length a, a solid ellipsoid has the variance a² / (ndim + 2).
    columns = {
        "axis_major_length": 2 * np.sqrt((ndim + 2) * greatest),
        "axis_minor_length": 2 * np.sqrt((ndim + 2) * least),
    }
    if ndim == 2:
        roundness = np.divide(least, greatest, out=np.ones_like(least), where=greatest > 0)
        columns["eccentricity"] = np.sqrt(1 - roundness)
    return columns


def _find_perimeters(components: Components, steps: Sequence[float]) -> np.ndarray:
    """Return each object's perimeter by Crofton's formula, which needs square pixels."""
    if not math.isclose(*steps):
        return np.full(components.count, np.nan)
    numbers = components.paint(np.arange(1, components.count + 1, dtype=np.int32))
    painted = Frames(numbers, batch_axis=0, colour_warning=False)
    exits = np.zeros((components.count + 1, len(_DIRECTIONS)))
    for of_frame in painted.reduce(Work(_count_exits, (0, 1, 1)), operator.iadd):
        for direction, objects, counts in of_frame:
            exits[objects, direction] += counts

    # Neighbouring lines lie one step's inverse apart, and each leaves as often as it enters.
    line_gaps = [1 / math.hypot(*direction) for direction in _DIRECTIONS]
    return math.pi / len(_DIRECTIONS) * steps[0] * (exits[1:] @ line_gaps)


def _count_exits(patch: Patch) -> list[list[tuple[int, np.ndarray, np.ndarray]]]:
    """Count, in each direction, each object's pixels whose next pixel is not that object's."""
    padded = np.pad(arrays.to_host(patch.values), [(0, 0), (1, 1), (1, 1)])
    core = blocks.shift_box(patch.core, (0, 1, 1))
    own = padded[core]
    found = []
    for direction, step in enumerate(_DIRECTIONS):
        leaves = (own != padded[blocks.shift_box(core, (0, *step))]) & (own > 0)
        found.append((direction, *np.unique(own[leaves], return_counts=True)))
    return [found, *([] for _ in range(len(own) - 1))]  # its first frame stands for all
