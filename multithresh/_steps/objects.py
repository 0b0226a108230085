"""From masks that have their frames first to their objects: filled, split, sorted and numbered."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._base import arrays, checks
from .._base.array_types import Array
from .._base.messages import Argument, about, compose, warn
from .._dispatch.frames import Frames, Patch, Work
from .components import (
    Components,
    Measure,
    Subject,
    measure_border,
    measure_first_pixel,
    measure_highest,
    measure_size,
    number_in_frames,
)
from .splitting import split_masks

_SPECK = 10  # pixels: what is smaller, and lies in a hole, is taken for noise and not for an object


class Cleaning(NamedTuple):
    """What `clean` is to do."""

    min_size: int = 0
    max_size: int | None = None
    fill_holes: int | bool = 0
    clear_border: bool = False
    keep_largest: int | None = None

    @classmethod
    def from_arguments(
        cls,
        min_size: object,
        max_size: object,
        fill_holes: object,
        clear_border: object,
        keep_largest: object,
    ) -> Self:
        """Check the arguments of `clean`, and return them in their plain form."""
        least = checks.integer("min_size", min_size, 0)
        most = None if max_size is None else checks.integer("max_size", max_size, 0)
        if most is not None and most < least:
            below = compose("is below ", Argument(f"min_size={least}"))
            raise ValueError(about(f"max_size={most}", below))
        clears = checks.flag("clear_border", clear_border)
        kept = None if keep_largest is None else checks.integer("keep_largest", keep_largest, 1)
        return cls(least, most, _check_holes(fill_holes), clears, kept)

    @property
    def drops_objects(self) -> bool:
        """Whether any object can be dropped."""
        sorts_by_size = self.min_size > 1 or self.max_size is not None
        return sorts_by_size or self.clear_border or self.keep_largest is not None


def _check_holes(fill_holes: object) -> int | bool:
    """Check the argument ``fill_holes``."""
    if isinstance(fill_holes, bool | np.bool):
        return bool(fill_holes) or 0
    holes = checks.integer("fill_holes", fill_holes, 0)
    if holes != 1:
        return holes
    advice = "To fill them all, use ", Argument("fill_holes=True")
    nothing = " fills nothing, since no hole has fewer pixels than that. "
    warn(compose(Argument("fill_holes=1"), nothing, *advice))
    return 0


def check_connectivity(ndim: int, connectivity: object, name: str = "connectivity") -> int:
    """Check along how many axes neighbours may differ, for which None means all."""
    return ndim if connectivity is None else checks.integer(name, connectivity, 1, ndim)


def check_spacing(ndim: int, spacing: object) -> list[float]:
    """Check the size of a pixel, and return it for each axis."""
    given = checks.for_each_axis("spacing", 1 if spacing is None else spacing, ndim, "number")
    return [checks.number("spacing", checks.finite("spacing", s), 0, above=True) for s in given]


class Objects:
    """The objects of some masks. Each step is taken when its result is first wanted.

    Holes are filled first. Given the `steps` of a pixel, the objects are then split. Last they are
    sorted by size, those at the border are dropped, and the largest are kept.
    """

    def __init__(
        self,
        masks: Frames,
        cleaning: Cleaning,
        connectivity: int,
        steps: Sequence[float] | None = None,
    ) -> None:
        self._given = masks
        self._cleaning = cleaning
        self._connectivity = connectivity
        self._steps = steps

    @functools.cached_property
    def mask(self) -> Array:
        """The objects as one mask. If no step changes any pixel, that is the one that was given."""
        if self._cleaning.drops_objects:
            components, is_kept = self._selection
            return components.paint(is_kept)
        if self._cleaning.fill_holes and self._filled.is_masked:  # a hole may be masked
            return copy_flags(self._filled)
        return self._filled.image

    @functools.cached_property
    def labels(self) -> Array:
        """The objects, numbered in each frame in the order of their first pixels."""
        if self._steps is None:
            return label_objects(self._given.holding(self.mask, False), self._connectivity)
        if not self._cleaning.drops_objects:
            return self._parts[0]
        return _paint_labels(*self._selection, len(self._given))

    def count(self) -> int:
        """Return the number of objects in all frames."""
        if self._cleaning.drops_objects:
            return int(self._selection[1].sum())
        if self._steps is None:
            return Components(self._filled, Subject(self._connectivity)).count
        return self._parts[1]

    @functools.cached_property
    def _filled(self) -> Frames:
        """The masks with their holes filled."""
        if not self._cleaning.fill_holes:
            return self._given
        filled, largest_hole = fill_holes(self._given, self._cleaning.fill_holes)
        least = max(self._cleaning.min_size, _SPECK)
        if largest_hole >= least:  # a smaller one is a crack in an object, whatever it surrounds
            _warn_if_swallowed(self._given, filled, least)
        return filled

    @functools.cached_property
    def _parts(self) -> tuple[Array, int]:
        """The labels of the parts into which the objects are split, and their number."""
        assert self._steps is not None
        return split_masks(self._filled, self._connectivity, self._steps)

    @functools.cached_property
    def _selection(self) -> tuple[Components, np.ndarray]:
        """The objects or their parts, and which of them are kept."""
        cleaning = self._cleaning
        is_split = self._steps is not None
        frames = self._filled
        subject = Subject(self._connectivity, is_numbered=is_split)
        if is_split:
            frames = frames.holding(self._parts[0], is_masked=False)
        measures: list[Measure] = [measure_size]
        if is_split or cleaning.keep_largest:
            measures.append(measure_first_pixel)
        if cleaning.clear_border:
            measures.append(measure_border)

        # Where a mask may have cut objects, they are laid over its rim as if that were an image.
        if cleaning.clear_border and self._given.is_masked:
            objects = frames.image if is_split else copy_flags(frames)
            frames = find_rim(self._given).under(objects)
            subject = subject._replace(is_the_mask=True)
            measures.append(measure_highest)
        components = Components(frames, subject, *measures, will_paint=True)
        return components, _choose_objects(components, cleaning, len(frames))


def _choose_objects(components: Components, cleaning: Cleaning, frame_count: int) -> np.ndarray:
    """Return which objects are kept."""
    columns = components.columns
    sizes = columns["num_pixels"]
    most = math.inf if cleaning.max_size is None else cleaning.max_size
    is_kept = (sizes >= cleaning.min_size) & (sizes <= most)
    if cleaning.clear_border:
        is_kept &= (columns["touches_border"] == 0) & (columns.get("intensity_max", 0) == 0)
    if cleaning.keep_largest is not None:
        order, frames = components.order()
        # In each frame, those that are left come first, by size. Among equals the earlier wins.
        ranking = order[np.lexsort((-sizes[order], ~is_kept[order], frames))]
        is_kept[ranking] &= number_in_frames(frames, frame_count) <= cleaning.keep_largest
    return is_kept


def label_objects(masks: Frames, connectivity: int) -> Array:
    """Label each frame's objects from 1, in the order of their first pixels."""
    components = Components(masks, Subject(connectivity), measure_first_pixel, will_paint=True)
    return _paint_labels(components, np.ones(components.count, bool), len(masks))


def _paint_labels(components: Components, is_kept: np.ndarray, frame_count: int) -> Array:
    """Paint the objects that are kept with numbers from 1 in each frame, and the rest with 0."""
    order, frames = components.order()
    labels = number_in_frames(frames[is_kept[order]], frame_count)
    table = np.zeros(components.count, labels.dtype)
    table[order[is_kept[order]]] = labels
    return components.paint(table)


def copy_flags(masks: Frames) -> Array:
    """Return a new array of the pixels that are set and not masked."""
    return masks.map(Work(_copy_flags), bool)


def _copy_flags(patch: Patch) -> Array:
    """Return which pixels of a patch are set."""
    return patch.flags() | False  # a copy, since those flags may be the caller's own array


def fill_holes(masks: Frames, below: int | bool) -> tuple[Frames, int]:
    """Fill the holes of fewer pixels than `below`, or all. Return the size of the largest too."""
    background = Subject(1, value=False)
    gaps = Components(masks, background, measure_size, measure_border, will_paint=True)
    sizes = gaps.columns["num_pixels"]
    is_small = sizes < (math.inf if below is True else below)
    is_filled = is_small & (gaps.columns["touches_border"] == 0)
    filled = masks.holding(gaps.paint(is_filled, background=1), masks.is_masked)
    return filled, int(sizes[is_filled].max(initial=0))


def _warn_if_swallowed(masks: Frames, filled: Frames, least: int) -> None:
    """Say so if objects of some size lay in holes that were filled, as colonies in a dish do."""
    subject = Subject(len(masks.shape))
    before = Components(masks, subject, measure_first_pixel, measure_size).columns
    after = Components(filled, subject, measure_first_pixel).columns

    # An object that lies inside another never has the first pixel of the two.
    is_swallowed = (before["num_pixels"] >= least) & ~np.isin(before["first"], after["first"])
    if not is_swallowed.any():
        return
    frames = before["first"][is_swallowed].astype(np.int64) // math.prod(masks.shape)
    count = int(is_swallowed.sum())
    swallowed = "1 object that lay" if count == 1 else f"{count:,} objects that lay"
    where = f"in {masks.name(set(frames.tolist()))}, "
    finding = f" has swallowed {swallowed} inside another, as colonies do inside a dish's rim. "
    advice = "To fill only small holes, give it a number of pixels."
    warn(compose(where, Argument("fill_holes"), finding, advice))


def find_rim(frames: Frames) -> Frames:
    """Return frames that are True at the pixels that do not count, and beside them."""
    halo = 0, *(1 for _ in frames.shape)
    return frames.holding(frames.map(Work(_find_rim, halo), bool), is_masked=False)


def _find_rim(patch: Patch) -> Array:
    """Spread the pixels of a patch that do not count by one pixel."""
    xp = patch.xp
    valid = patch.find_valid()
    if valid is None:
        return xp.zeros_like(patch.values[patch.core], dtype=xp.bool)
    window = 1, *(3 for _ in patch.shape[1:])
    return patch.kernels.window_extreme(xp.astype(valid, xp.int16), window, False, patch.core) == 0


def threshold_by_hysteresis(frames: Frames, low: Array, high: Array, connectivity: int) -> Array:
    """Return the objects above the low thresholds of which any pixel is above the high ones."""
    weak = frames.compare_given("low", low)
    strong = frames.compare_given("high", high)
    with arrays.on_its_device(weak):
        seeds = frames.holding(strong, is_masked=False).under(weak | strong)
    subject = Subject(connectivity, is_the_mask=True)
    components = Components(seeds, subject, measure_highest, will_paint=True)
    return components.paint(components.columns["intensity_max"] > 0)
