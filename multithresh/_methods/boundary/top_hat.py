"""The top-hat, which is the smoothed heights less their opening, and the pass that measures it."""

import math

import numpy as np

from ..._base import arrays
from ..._base.array_types import AnyArray, Array
from ..._base.blocks import Box, pad_box, relative_box
from ..._base.levels import Levels
from ..._base.per_frame import Math
from ..._dispatch.frames import Patch
from ...backends._records import GAP, TOP
from .fields import (
    CELL,
    Field,
    Gathered,
    Grid,
    Sizes,
    along,
    blocks_in,
    blocks_over,
    is_empty,
    split_by_frame,
)
from .reducing import Reduced

# Bins are even in the fourth root, so that a few of them resolve both noise and the steepest edge.
BINS = 256
BIN_EDGES = TOP * (np.arange(BINS + 1) / BINS) ** 4

_BYTES = np.dtype(np.uint8)
_SAMPLE = 2**17  # pixels: enough for a quartile
_MOST_STRIDE = 31  # rows: a line of print on a large page is higher, so none is missed
_LEAST_ROWS = 16  # in a sample


def smooth_and_top_hat(reduced: Reduced, scale: int, field: Field) -> tuple[Field, Field]:
    """Return a patch's heights under [1 2 1] / 4, and their top-hat as far as it is needed."""
    grid = reduced.grids[scale]
    patch = field.patch
    smooth = field.holding(patch.kernels.smooth(field.values, grid.axes, field.has_gaps))
    kept = reduced.kept.pop(_key(scale, patch), None) if reduced.kept else None
    if kept is not None:
        values, box = kept
        return smooth, smooth.holding(values, box)
    box = smooth.around(covering_box(field, grid), grid.reach)
    return smooth, _above_background(smooth, grid, box)


def _key(scale: int, patch: Patch) -> tuple:
    """Return the key under which a patch's top-hat is kept."""
    return scale, *((side.start, side.stop) for side in patch.place)


def covering_box(field: Field, grid: Grid) -> Box:
    """Return the reduced pixels from which those of a patch's core are interpolated."""
    blocks = blocks_over(field.patch.place, grid.factors)
    return field.around(blocks, [int(factor > 1) for factor in grid.factors])


def open_heights(patch: Patch, values: Array, window: Sizes, core: Box) -> AnyArray:
    """Return the opening over the core, by windows that may hang over the border."""
    # Beyond the length of an axis, no window is new.
    radii = [min(width // 2, n // 2) for width, n in zip(window, values.shape, strict=True)]
    size = [2 * radius + 1 for radius in radii]
    reach = pad_box(core, radii)
    eroded = patch.kernels.window_extreme(values, size, False, reach)
    return patch.kernels.window_extreme(eroded, size, True, relative_box(core, reach))


def _above_background(smooth: Field, grid: Grid, box: Box) -> Field:
    """Take the background, which is the opening, off a box of the smoothed heights."""
    patch = smooth.patch
    values = smooth.values
    own = smooth.over(box)
    if not smooth.has_gaps:
        return smooth.holding(
            own - open_heights(patch, values, grid.window, smooth.local(box)), box
        )
    values = patch.each(_raise_gaps, values, dtype=np.int16)
    background = open_heights(patch, values, grid.window, smooth.local(box))
    return smooth.holding(patch.each(_less_background, own, background, dtype=np.int16), box)


def _raise_gaps(xp: Math, smooth: Array) -> Array:
    """Put a gap at the greatest height, where an erosion does not see it."""
    return xp.where(smooth < 0, TOP, smooth)


def _less_background(xp: Math, smooth: Array, background: Array) -> Array:
    """Take the background off a height. A gap stays a gap."""
    return xp.where(smooth < 0, GAP, smooth - background)


def measure_patch(reduced: Reduced, patch: Patch) -> list[Gathered]:
    """Return each frame's histograms of contrast and of height, and the maps of its cells."""
    scales = patch.own(reduced.scales).tolist()
    found = {scale: _measure_at_scale(scale, reduced, patch) for scale in set(scales)}
    return [found[scale][frame] for frame, scale in enumerate(scales)]


def _measure_at_scale(scale: int, reduced: Reduced, patch: Patch) -> list[Gathered]:
    """Measure a patch as if all its frames had one scale."""
    grid = reduced.grids[scale]
    core = blocks_in(patch.place, grid.factors)
    if is_empty(core):
        return split_by_frame(np.zeros((patch.shape[0], 2, BINS), np.int64), [], core)
    smooth, top_hat = smooth_and_top_hat(reduced, scale, reduced.field(patch, scale))
    if reduced.kept is not None:
        reduced.kept[_key(scale, patch)] = top_hat.values, top_hat.box
    counts = _count_top_hat(top_hat, core, grid)
    return split_by_frame(counts, _cell_maps(smooth, grid), blocks_in(core, grid.cell))


def _count_top_hat(top_hat: Field, core: Box, grid: Grid) -> np.ndarray:
    """Return the (frames, 2, bins) histograms of a top-hat's contrast and height."""
    patch = top_hat.patch
    frames = top_hat.patch.shape[0]
    values, inside, axes = _sample_rows(top_hat, core, grid)
    if is_empty(inside):
        return np.zeros((frames, 2, BINS), np.int64)
    contrast = patch.kernels.squared_contrast(values, axes, top_hat.has_gaps, inside)
    valid = values[inside] != GAP if top_hat.has_gaps else None
    levels = Levels.of_dtype(_BYTES, frames)
    bins = (
        patch.each(_contrast_bin, contrast, TOP, BINS, dtype=np.uint8),
        patch.each(_height_bin, values[inside], TOP, BINS, dtype=np.uint8),
    )
    return np.stack([patch.histogram(own, valid, levels) for own in bins], axis=1)


def _sample_rows(top_hat: Field, core: Box, grid: Grid) -> tuple[Array, Box, list[bool]]:
    """Return every few rows of a large frame, the box that holds them, and its axes.

    Each row lies between its two neighbours along a new axis. Which rows are taken depends on the
    frame's shape alone, and so not on how the frame is cut.
    """
    shape = grid.shape
    inside = list(top_hat.local(core))
    axes = list(grid.axes)
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    axis = max(long_axes[:-1], key=shape.__getitem__, default=0)  # whole lines are read quickest
    stride = min(math.prod(shape) // _SAMPLE, _MOST_STRIDE, shape[axis] // _LEAST_ROWS)
    stride |= 1  # an even one would keep step with JPEG's blocks
    if stride == 1:
        return top_hat.values, tuple(inside), axes

    rows = np.arange(core[axis].start, core[axis].stop)
    rows = rows[rows % stride == stride // 2] - top_hat.box[axis].start

    xp = top_hat.patch.xp
    lengths = list(top_hat.values.shape)
    index = (rows[:, None] + np.arange(-1, 2)).clip(0, lengths[axis] - 1).ravel()
    values = xp.take(top_hat.values, arrays.to_library(index, top_hat.values), axis=axis)
    lengths[axis : axis + 1] = rows.size, 3
    inside[axis : axis + 1] = slice(0, rows.size), slice(1, 2)
    axes.insert(axis, False)
    return xp.reshape(values, tuple(lengths)), tuple(inside), axes


def _contrast_bin(xp: Math, squared: Array, top: Array, bins: Array) -> Array:
    """Return the bin of a squared contrast."""
    root = xp.sqrt(xp.sqrt(xp.sqrt(squared) / top))
    return xp.minimum(bins * root, bins - 1)


def _height_bin(xp: Math, height: Array, top: Array, bins: Array) -> Array:
    """Return the bin of a height."""
    root = xp.sqrt(xp.sqrt(xp.abs(height) / top))
    return xp.minimum(bins * root, bins - 1)


def _cell_maps(smooth: Field, grid: Grid) -> list[Field]:
    """Return each cell's lowest and highest value, and its greatest swing within a few pixels."""
    few = along(grid.axes, CELL)
    low = smooth.shrink(few, "min")
    peak = smooth.shrink(few, "max")
    swing = peak.holding(peak.values - low.values)
    rest = tuple(cell // part for cell, part in zip(grid.cell, few, strict=True))
    return [low.shrink(rest, "min"), peak.shrink(rest, "max"), swing.shrink(rest, "max")]
