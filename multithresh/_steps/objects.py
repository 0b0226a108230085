"""Cleaning, labelling and measuring the objects of a mask. Results have the frames first."""

import math
import operator
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from .._base import arrays, blocks, checks
from .._base.arrays import Array
from .._base.messages import Argument, NothingToCountError, about, warn, worded
from .._base.per_frame import PerFrame
from .._dispatch.frames import Frames, Patch, Work
from .components import Census, Column, Columns, Labelled, Subject


class Cleaning(NamedTuple):
    """What `clean` is to do."""

    min_size: int
    max_size: int | None
    fill_holes: int | bool

    @classmethod
    def checked(cls, min_size: object, max_size: object, fill_holes: object) -> Self:
        """Return the arguments of those names."""
        least = checks.integer("min_size", min_size, 0)
        most = None if max_size is None else checks.integer("max_size", max_size, 0)
        if most is not None and most < least:
            below = worded("is below ", Argument(f"min_size={least}"))
            raise ValueError(about(f"max_size={most}", below))
        if isinstance(fill_holes, bool | np.bool):
            return cls(least, most, bool(fill_holes) or 0)
        holes = checks.integer("fill_holes", fill_holes, 0)
        if holes == 1:
            advice = "To fill them all, use ", Argument("fill_holes=True")
            nothing = " fills nothing, since no hole has fewer pixels than that. "
            warn(worded(Argument("fill_holes=1"), nothing, *advice))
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


def connectivity_of(frames: Frames, connectivity: object) -> int:
    """Check the argument of that name, for which None means all neighbours."""
    ndim = len(frames.shape)
    if connectivity is None:
        return ndim
    return checks.integer("connectivity", connectivity, 1, ndim)


def cleaned(masks: Frames, cleaning: Cleaning, connectivity: int) -> Array:
    """Fill the holes, and then sort by size. What is masked is never set."""
    if cleaning.fill_holes:
        masks = masks.holding(_filled(masks, cleaning.fill_holes), masks.is_masked)
    if not cleaning.sorts_by_size:
        return masks.map(Work(_flags), bool)
    census = Census(masks, Subject(connectivity), _size, will_paint=True)
    sizes = census.columns["num_pixels"]
    most = cleaning.max_size
    is_too_large = sizes > (math.inf if most is None else most)
    return census.painted((sizes >= cleaning.min_size) & ~is_too_large)


def _flags(patch: Patch) -> Array:
    return patch.flags() | False  # a copy, since those flags may be the caller's own array


def _filled(masks: Frames, below: int | bool) -> Array:
    """Fill the holes that have fewer pixels, or all of them."""
    gaps = Census(masks, Subject(1, value=False), _size, _border, will_paint=True)
    is_small = gaps.columns["num_pixels"] < (math.inf if below is True else below)
    return gaps.painted(is_small & (gaps.columns["touches_border"] == 0), ground=1)


def by_hysteresis(frames: Frames, low: Array, high: Array, connectivity: int) -> Array:
    """Return the objects above the low thresholds of which any pixel is above the high ones."""
    weak = frames.compare_given("low", low)
    strong = frames.compare_given("high", high)
    with arrays.on_its_device(weak):
        seeds = frames.holding(strong, is_masked=False).under(weak | strong)
    census = Census(seeds, Subject(connectivity, is_the_mask=True), _intensity, will_paint=True)
    return census.painted(census.columns["intensity_max"] > 0)


def counted(masks: Frames, connectivity: int) -> int:
    """Return the number of objects in all frames."""
    return Census(masks, Subject(connectivity)).count


def labelled(masks: Frames, connectivity: int) -> Array:
    """Label each frame's objects from 1, in the order of their first pixels."""
    census = Census(masks, Subject(connectivity), _first, will_paint=True)
    order, _, labels = _numbered(census, masks)
    table = np.empty(census.count, np.int32 if labels.max(initial=0) < 2**31 else np.int64)
    table[order] = labels
    return census.painted(table)


def measured(frames: Frames, subject: Subject, spacing: object) -> Columns:
    """Return a row for each object, and its intensities if the frames have those."""
    ndim = len(frames.shape)
    given = checks.for_each_axis("spacing", 1 if spacing is None else spacing, ndim, "number")
    steps = [checks.number("spacing", checks.finite("spacing", s), 0, above=True) for s in given]
    intensity = [_intensity] if subject.is_the_mask else []
    census = Census(frames, subject, _first, _size, _extent, *intensity)
    order, frame, labels = _numbered(census, frames)
    found = {name: column[order] for name, column in census.columns.items()}
    size = found["num_pixels"]
    is_flat = [not n and any(frames.is_long) for n in frames.is_long]
    table = {"frame": frame} if frames.is_batch else {}
    table |= {"label": labels, "num_pixels": size.astype(int), "area": size * math.prod(steps)}
    table |= {f"centroid-{k}": found[f"sum-{k}"] / size * steps[k] for k in range(ndim)}
    table |= {f"bbox-{k}": found[f"bbox-{k}"].astype(int) for k in range(2 * ndim)}
    if intensity:
        table["intensity_mean"] = found["intensity_sum"] / size
        table |= {name: found[name] for name in ("intensity_min", "intensity_max")}
    table["touches_border"] = np.zeros(len(size), bool)
    for k, length in enumerate(frames.shape):
        is_at_an_end = (table[f"bbox-{k}"] == 0) | (table[f"bbox-{ndim + k}"] == length)
        table["touches_border"] |= is_at_an_end & (not is_flat[k])
    return table


def _numbered(census: Census, frames: Frames) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the objects in the order of their first pixels, and then their frames and labels."""
    order = np.argsort(census.columns["first"], kind="stable")
    frame = census.columns["first"][order].astype(np.int64) // math.prod(frames.shape)
    first_of_frame = np.searchsorted(frame, np.arange(len(frames)))
    return order, frame, np.arange(1, census.count + 1) - first_of_frame[frame]


def _first(patch: Labelled) -> Iterator[Column]:
    strides = blocks.flat_strides(patch.shape)[:-1].astype(float)
    row_starts = patch.by_row(lambda rows: (strides[:, None] * rows).sum(axis=0))
    yield Column("first", "minimum", row_starts + patch.along(len(strides)))


def _size(patch: Labelled) -> Iterator[Column]:
    yield Column("num_pixels", "add", patch.lengths)


def _border(patch: Labelled) -> Iterator[Column]:
    yield Column("touches_border", "maximum", patch.real(patch.at_faces(are_seams=False)))


def _extent(patch: Labelled) -> Iterator[Column]:
    ndim = len(patch.shape) - 1
    for k in range(ndim):
        start = patch.along(1 + k)
        span = patch.lengths if k == ndim - 1 else 1
        yield Column(f"bbox-{k}", "minimum", start)
        yield Column(f"bbox-{ndim + k}", "maximum", start + span)
        yield Column(f"sum-{k}", "add", (start + (span - 1) / 2) * patch.lengths)


def _intensity(patch: Labelled) -> Iterator[Column]:
    xp = patch.xp
    numbers = np.arange(patch.runs.piece_count, dtype=np.int32)
    pieces = patch.patch.kernels.paint_runs(patch.runs, numbers, -1)
    is_inside = pieces >= 0
    values = arrays.widen_bfloat16(arrays.to_library(patch.patch.values, pieces))[is_inside]
    values = xp.astype(values, xp.float64)
    pieces = pieces[is_inside]
    for name, fold in (("sum", "add"), ("min", "minimum"), ("max", "maximum")):
        yield Column(f"intensity_{name}", fold, values, pieces)


# How well a mask overlaps the true one.


class Score(NamedTuple):
    """What `score` returns. Each is a float from 0 to 1, or in a batch an array of them.

    Attributes
    ----------
    dice, iou : float
        The overlap, over the mean of the two areas and over their union.
    precision, recall : float
        The overlap, over the area that was found and over the true one.
    """

    dice: PerFrame
    iou: PerFrame
    precision: PerFrame
    recall: PerFrame


def scored(found: Frames, true: Frames, truth: Array) -> Score:
    """Return each frame's scores, given a truth as frames and as the caller's own array."""
    overlap = _area(found.masked(truth, "truth"))
    areas = (_area(found), _area(true))
    has_objects = np.add(*areas) > 0
    if_empty = np.ones(len(found))  # two empty masks agree
    if found.is_masked and not has_objects.all():
        if_empty[_check_for_pixels(found)] = np.nan
    wholes = sum(areas) / 2, sum(areas) - overlap, *areas
    return Score(*(np.where(has_objects, overlap / np.maximum(n, 0.5), if_empty) for n in wholes))


def _check_for_pixels(frames: Frames) -> np.ndarray:
    """Return the frames that a mask hides wholly, and name them. If all are hidden, refuse them."""
    is_hidden = np.array(frames.reduce(Work(_shown), operator.add)) == 0
    cause = "no pixel to score: all are hidden by the mask (which counts where it is True)"
    if is_hidden.all():
        raise NothingToCountError(f"image has {cause}")
    if is_hidden.any():
        warn(f"{frames.name(set(np.flatnonzero(is_hidden).tolist()))} has {cause}. It scores NaN.")
    return is_hidden


def _shown(patch: Patch) -> list[int]:
    return _count_each(patch, patch.mask)


def _area(masks: Frames) -> np.ndarray:
    return np.array(masks.reduce(Work(_areas), operator.add))


def _areas(patch: Patch) -> list[int]:
    return _count_each(patch, patch.flags())


def _count_each(patch: Patch, flags: Array) -> list[int]:
    return [int(patch.xp.count_nonzero(flags[k, ...])) for k in range(patch.shape[0])]
