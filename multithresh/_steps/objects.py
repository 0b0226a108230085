"""Cleaning, labelling, measuring and scoring the objects of masks that have their frames first."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from .._base import arrays, blocks, checks
from .._base.array_types import AnyArray, Array
from .._base.messages import Argument, NothingToCountError, about, compose, warn
from .._dispatch.frames import Frames, Patch, Work
from .components import Column, Columns, Components, LabelledPatch, Subject


class Cleaning(NamedTuple):
    """What `clean` is to do."""

    min_size: int
    max_size: int | None
    fill_holes: int | bool

    @classmethod
    def from_arguments(cls, min_size: object, max_size: object, fill_holes: object) -> Self:
        """Check the arguments of `clean`, and return them in their plain form."""
        least = checks.integer("min_size", min_size, 0)
        most = None if max_size is None else checks.integer("max_size", max_size, 0)
        if most is not None and most < least:
            below = compose("is below ", Argument(f"min_size={least}"))
            raise ValueError(about(f"max_size={most}", below))
        if isinstance(fill_holes, bool | np.bool):
            return cls(least, most, bool(fill_holes) or 0)
        holes = checks.integer("fill_holes", fill_holes, 0)
        if holes == 1:
            advice = "To fill them all, use ", Argument("fill_holes=True")
            nothing = " fills nothing, since no hole has fewer pixels than that. "
            warn(compose(Argument("fill_holes=1"), nothing, *advice))
            holes = 0
        return cls(least, most, holes)

    @property
    def does_anything(self) -> bool:
        """Whether any mask can change."""
        return bool(self.fill_holes) or self.sorts_by_size

    @property
    def sorts_by_size(self) -> bool:
        """Whether any object can be dropped."""
        return self.min_size > 1 or self.max_size is not None


def check_connectivity(frames: Frames, connectivity: object) -> int:
    """Check the argument ``connectivity``, for which None means all neighbours."""
    ndim = len(frames.shape)
    if connectivity is None:
        return ndim
    return checks.integer("connectivity", connectivity, 1, ndim)


def clean_masks(masks: Frames, cleaning: Cleaning, connectivity: int) -> Array:
    """Fill the holes, and then sort by size. What is masked is never set."""
    if cleaning.fill_holes:
        masks = masks.holding(_fill_holes(masks, cleaning.fill_holes), masks.is_masked)
    if not cleaning.sorts_by_size:
        return masks.map(Work(_copy_flags), bool)
    components = Components(masks, Subject(connectivity), _measure_size, will_paint=True)
    sizes = components.columns["num_pixels"]
    most = cleaning.max_size
    is_too_large = sizes > (math.inf if most is None else most)
    return components.paint((sizes >= cleaning.min_size) & ~is_too_large)


def _copy_flags(patch: Patch) -> Array:
    """Return which pixels of a patch are set."""
    return patch.flags() | False  # a copy, since those flags may be the caller's own array


def _fill_holes(masks: Frames, below: int | bool) -> Array:
    """Fill the holes that have fewer pixels than `below`, or if that is True, all holes."""
    gaps = Components(
        masks, Subject(1, value=False), _measure_size, _measure_border, will_paint=True
    )
    is_small = gaps.columns["num_pixels"] < (math.inf if below is True else below)
    return gaps.paint(is_small & (gaps.columns["touches_border"] == 0), background=1)


def threshold_by_hysteresis(frames: Frames, low: Array, high: Array, connectivity: int) -> Array:
    """Return the objects above the low thresholds of which any pixel is above the high ones."""
    weak = frames.compare_given("low", low)
    strong = frames.compare_given("high", high)
    with arrays.on_its_device(weak):
        seeds = frames.holding(strong, is_masked=False).under(weak | strong)
    components = Components(
        seeds, Subject(connectivity, is_the_mask=True), _measure_intensity, will_paint=True
    )
    return components.paint(components.columns["intensity_max"] > 0)


def count_objects(masks: Frames, connectivity: int) -> int:
    """Return the number of objects in all frames."""
    return Components(masks, Subject(connectivity)).count


def label_objects(masks: Frames, connectivity: int) -> Array:
    """Label each frame's objects from 1, in the order of their first pixels."""
    components = Components(masks, Subject(connectivity), _measure_first_pixel, will_paint=True)
    order, _, labels = _number_objects(components, masks)
    table = np.empty(components.count, np.int32 if labels.max(initial=0) < 2**31 else np.int64)
    table[order] = labels
    return components.paint(table)


def measure_objects(frames: Frames, subject: Subject, spacing: object) -> Columns:
    """Return a row for each object, and its intensities if the frames have those."""
    ndim = len(frames.shape)
    given = checks.for_each_axis("spacing", 1 if spacing is None else spacing, ndim, "number")
    steps = [checks.number("spacing", checks.finite("spacing", s), 0, above=True) for s in given]
    intensity = [_measure_intensity] if subject.is_the_mask else []
    components = Components(
        frames, subject, _measure_first_pixel, _measure_size, _measure_extent, *intensity
    )
    order, frame, labels = _number_objects(components, frames)
    found = {name: column[order] for name, column in components.columns.items()}
    size = found["num_pixels"]

    table = {"frame": frame} if frames.is_batch else {}
    table["label"] = labels
    table["num_pixels"] = size.astype(int)
    table["area"] = size * math.prod(steps)
    for axis in range(ndim):
        table[f"centroid-{axis}"] = found[f"sum-{axis}"] / size * steps[axis]
    for end in range(2 * ndim):
        table[f"bbox-{end}"] = found[f"bbox-{end}"].astype(int)
    if intensity:
        table["intensity_mean"] = found["intensity_sum"] / size
        table["intensity_min"] = found["intensity_min"]
        table["intensity_max"] = found["intensity_max"]

    # An axis of one pixel has no border, unless the frame has no other.
    touches_border = np.zeros(len(size), bool)
    for axis, length in enumerate(frames.shape):
        if length > 1 or not any(frames.is_long):
            touches_border |= table[f"bbox-{axis}"] == 0
            touches_border |= table[f"bbox-{ndim + axis}"] == length
    table["touches_border"] = touches_border
    return table


def _number_objects(
    components: Components, frames: Frames
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the objects in the order of their first pixels, and then their frames and labels."""
    order = np.argsort(components.columns["first"], kind="stable")
    frame = components.columns["first"][order].astype(np.int64) // math.prod(frames.shape)
    first_of_frame = np.searchsorted(frame, np.arange(len(frames)))
    return order, frame, np.arange(1, components.count + 1) - first_of_frame[frame]


def _measure_first_pixel(patch: LabelledPatch) -> Iterator[Column]:
    """Yield each run's flat position, of which the least puts the objects in order."""
    strides = blocks.flat_strides(patch.shape)[:-1].astype(float)
    row_starts = patch.by_row(lambda rows: (strides[:, None] * rows).sum(axis=0))
    yield Column("first", "minimum", row_starts + patch.along(len(strides)))


def _measure_size(patch: LabelledPatch) -> Iterator[Column]:
    """Yield each run's length."""
    yield Column("num_pixels", "add", patch.lengths)


def _measure_border(patch: LabelledPatch) -> Iterator[Column]:
    """Yield whether each run touches the border of its frame."""
    yield Column("touches_border", "maximum", patch.real(patch.at_faces(are_seams=False)))


def _measure_extent(patch: LabelledPatch) -> Iterator[Column]:
    """Yield each run's ends, and the sum of its positions, along each axis."""
    ndim = len(patch.shape) - 1
    for k in range(ndim):
        start = patch.along(1 + k)
        span = patch.lengths if k == ndim - 1 else 1
        yield Column(f"bbox-{k}", "minimum", start)
        yield Column(f"bbox-{ndim + k}", "maximum", start + span)
        yield Column(f"sum-{k}", "add", (start + (span - 1) / 2) * patch.lengths)


def _measure_intensity(patch: LabelledPatch) -> Iterator[Column]:
    """Yield the value of each pixel of an object."""
    xp = patch.xp
    numbers = np.arange(patch.runs.piece_count, dtype=np.int32)
    pieces = patch.patch.kernels.paint_runs(patch.runs, numbers, -1)
    is_inside = pieces >= 0
    values = arrays.widen_bfloat16(arrays.to_library(patch.patch.values, pieces))[is_inside]
    values = xp.astype(values, xp.float64)
    pieces = pieces[is_inside]
    for name, fold in (("sum", "add"), ("min", "minimum"), ("max", "maximum")):
        yield Column(f"intensity_{name}", fold, values, pieces)


_Share = TypeVar("_Share", float, np.ndarray)


class Score(NamedTuple, Generic[_Share]):
    """What `score` returns. Each is a float from 0 to 1, or in a batch an array of them.

    Attributes
    ----------
    dice, iou : float
        The overlap, over the mean of the two areas and over their union.
    precision, recall : float
        The overlap, over the area that was found and over the true one.

    Examples
    --------
    >>> mt.score([1, 1, 0, 0], [0, 1, 0, 0]).iou
    0.5
    """

    dice: _Share
    iou: _Share
    precision: _Share
    recall: _Share


def score_masks(found: Frames, true: Frames, truth: Array) -> Score:
    """Return each frame's scores, given a truth as frames and as the caller's own array."""
    if true.caller.hidden is not None:
        found = found.masked(~true.caller.hidden)
    found_area = _count_in_frames(found, _count_set)
    overlap, true_area = _count_in_frames(found.masked(truth, "truth"), _count_set_and_unmasked).T
    both_areas = found_area + true_area

    # Two empty masks agree, unless there was no pixel to look at.
    has_objects = both_areas > 0
    if_empty = np.ones(len(found))
    if found.is_masked and not has_objects.all():
        if_empty[_check_for_pixels(found)] = np.nan

    def overlap_over(area: np.ndarray) -> np.ndarray:
        return np.where(has_objects, overlap / np.where(area > 0, area, 1), if_empty)

    return Score(
        dice=overlap_over(both_areas / 2),
        iou=overlap_over(both_areas - overlap),
        precision=overlap_over(found_area),
        recall=overlap_over(true_area),
    )


def _check_for_pixels(frames: Frames) -> np.ndarray:
    """Return the frames that a mask hides wholly, and name them. If all are hidden, refuse them."""
    is_hidden = _count_in_frames(frames, _count_unmasked) == 0
    cause = "no pixel to score: all are hidden by the mask (which counts where it is True)"
    if is_hidden.all():
        raise NothingToCountError(f"image has {cause}")
    if is_hidden.any():
        hidden = set(np.flatnonzero(is_hidden).tolist())
        warn(f"{frames.name(hidden)} has {cause}. It scores NaN.")
    return is_hidden


def _count_in_frames(frames: Frames, count: Callable[[Patch], np.ndarray]) -> np.ndarray:
    """Add up, for each frame, what a function counts in its patches."""
    return np.array(frames.reduce(Work(count), operator.add))


def _count_unmasked(patch: Patch) -> np.ndarray:
    """Count the pixels that no mask hides, in each frame of a patch."""
    return _count_flags(patch, patch.mask)[:, 0]


def _count_set(patch: Patch) -> np.ndarray:
    """Count the pixels that are set, in each frame of a patch."""
    return _count_flags(patch, patch.flags())[:, 0]


def _count_set_and_unmasked(patch: Patch) -> np.ndarray:
    """Count the pixels that are set, and those that no mask hides, in each frame of a patch."""
    return _count_flags(patch, patch.flags(), patch.mask)


def _count_flags(patch: Patch, *masks: AnyArray) -> np.ndarray:
    """Return the (frames, masks) counts of what is True. A device hands all over at once."""
    xp = patch.xp
    if xp is np:  # which counts many times as quickly without an axis
        return np.array([[np.count_nonzero(frame) for frame in flags] for flags in masks]).T
    axes = tuple(range(1, len(patch.shape)))
    counts = xp.stack([xp.count_nonzero(flags, axis=axes) for flags in masks], axis=1)
    return arrays.to_host(counts).astype(np.int64)
