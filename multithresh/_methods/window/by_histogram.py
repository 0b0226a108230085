"""The two methods that read the whole histogram of each window: its median, and Otsu's split."""

from functools import partial

import numpy as np

from ..._base.array_types import Array
from ..._base.levels import Bins, Levels
from ..._base.per_frame import as_operand
from ..._dispatch.frames import Frames, Patch
from ..classic.shared import COARSE, coarse_edges
from ..common.frame_warnings import FrameWarnings
from ..common.inner_range import count_past_outliers
from ..common.local import Windowed, finish_patch
from ..common.table import LevelTable
from .statistics import Windows, WindowSpec

WEIGHT = 16  # a window's histogram takes at least so many times as long as its mean


def median(
    frames: Frames,
    max_levels: int,
    window_size: object,
    offset: float,
    objects: str,
    border: str = "reflect",
) -> Windowed:
    """T = the window's median - offset. Of an even count it is the lower one."""
    windows = Windows(frames, window_size, objects, border)
    scale = _choose_scale(frames, max_levels, is_coarse=frames.dtype.kind == "f")
    return windows.fit_function(_threshold, scale, False, windows.shift(offset))._replace(
        weight=WEIGHT
    )


def fit_fine_median(windows: Windows, max_levels: int) -> Windowed:
    """Return each window's median on all the levels, where `median` takes 256 for floats."""
    scale = _choose_scale(windows.frames, max_levels, is_coarse=False)
    return windows.fit_function(_threshold, scale, False, 0.0)


def otsu(frames: Frames, max_levels: int, window_size: object, objects: str) -> Windowed:
    """T = Otsu's threshold of the window."""
    windows = Windows(frames, window_size, objects, "mirror")
    scale = _choose_scale(frames, max_levels, is_coarse=frames.dtype.itemsize > 1)
    return windows.fit_function(_threshold, scale, True, 0.0)._replace(weight=WEIGHT)


def _choose_scale(frames: Frames, max_levels: int, is_coarse: bool) -> Levels | np.ndarray:
    """Return the frames' levels, or else the (frames, 256) upper edges of their coarse bins."""
    levels = frames.levels(max_levels)
    if levels.exact and not is_coarse:
        return levels
    return count_past_outliers(frames, levels, max_levels, partial(_count_scale, frames, is_coarse))


def _count_scale(
    frames: Frames, is_coarse: bool, levels: Levels, warnings: FrameWarnings
) -> Levels | np.ndarray:
    """Count the frames on some levels, and return the scale that `_choose_scale` describes."""

    def visit(group: slice, counts: np.ndarray) -> np.ndarray:
        table = LevelTable(counts, levels[group], frames.rows_for, group.start)
        warnings.check_table(table)
        return table.thresholds(np.atleast_2d(table.unfold(coarse_edges(table))))

    edges = np.concatenate(frames.each_table(levels, None, visit))
    warnings.frames.pop("empty", None)  # of which the windows have told
    return edges if is_coarse else levels


def _threshold(
    window: WindowSpec,
    scale: Levels | np.ndarray,
    splits: bool,
    shift: float,
    patch: Patch,
    compare: bool,
) -> Array:
    """Threshold a patch at each window's median, or if it `splits` at Otsu's threshold."""
    xp = patch.xp
    frames = patch.shape[0]
    own = scale[patch.place[0]]
    bins: Bins
    if isinstance(own, Levels):
        bins = own
        count = own.size
    else:
        bins = own[:, :-1]
        count = COARSE

    # The kernel takes each pixel's bin, and one past the last for a pixel that does not count.
    numbers = np.broadcast_to(np.arange(count, dtype=np.int32), (frames, count))
    levels = patch.kernels.lookup(patch.values, bins, numbers, False)
    valid = patch.find_valid()
    if valid is not None:
        levels = xp.where(valid, levels, count)
    level = patch.kernels.window_level(
        levels, count, window.size, window.border, patch.core, splits
    )

    # Each window's bin is turned back into the threshold at its upper edge.
    if count <= COARSE:
        edges = own.upper(numbers) if isinstance(own, Levels) else own
        table = np.column_stack([edges.astype(float) + shift, np.full(frames, window.no_object)])
        each = Levels.spanning(np.array([[0, count]] * frames, np.int32), count + 1)
        surface = patch.kernels.lookup(level, each, table, False)
    else:  # such a table for each frame could be larger than the patch
        assert isinstance(own, Levels)
        real = patch.real(level)
        width = 2.0**own.exponent
        lowest_edge = own.origin * width if patch.is_float else own.origin + (width - 1)
        edge = real * as_operand(width, real) + as_operand(lowest_edge, real)
        surface = xp.minimum(edge, as_operand(own.top.astype(float), real)) + shift
        surface = xp.where(level < count, surface, window.no_object)
    return finish_patch(patch, surface, compare, window.dtype)
