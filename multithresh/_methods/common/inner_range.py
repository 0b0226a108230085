"""The range that stands for 0 to 255 in a deep image: its own, less any far outliers."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ..._base import arrays
from ..._base.annotations import Integer
from ..._base.levels import Levels
from ..._dispatch.frames import Frames, Patch, Work
from .frame_warnings import Remarks
from .method import Source
from .table import HEADROOM, is_inflated, outlier_count

T = TypeVar("T")

_FEW_LEVELS = 256  # enough to clear nearly every frame that has no outliers


def inner_bounds(frames: Frames, bounds: np.ndarray) -> np.ndarray:
    """Return each frame's (minimum, maximum) in float64, without its outliers if it has any.

    A histogram says where the rest ends. Only if its bins leave that in doubt are pixels sorted.
    """
    is_worth_exact = frames.dtype.itemsize <= 2 and math.prod(frames.shape) >= 65536
    levels = Levels.spanning(bounds, 65536 if is_worth_exact else _FEW_LEVELS)
    parts = frames.each_table(levels, None, lambda _, counts: _ends(counts))
    first, low, high, last, left_out = np.concatenate(parts).T
    found = bounds.astype(np.float64)
    is_exact = levels.exact_frames

    has_outliers = is_exact & is_inflated(last - first, high - low)
    found[has_outliers] = (found[:, :1] + np.stack([low, high], axis=1))[has_outliers]
    # A value may lie anywhere in its bin, so a span of bins is only known to within one.
    may_have_outliers = ~is_exact & (last - first + 1 > 2 * (high - low - 1)) & (last > first)
    for frame in np.flatnonzero(may_have_outliers).tolist():
        inner = _by_sorting(frames[frame : frame + 1], int(left_out[frame]))
        if is_inflated(np.ptp(found[frame] / 2), inner[1] / 2 - inner[0] / 2):
            found[frame] = inner
    return found


def past_outliers(
    source: Source, levels: Levels, max_levels: Integer, count: Callable[[Levels, Remarks], T]
) -> T:
    """Return what is counted on some levels, and make the remarks on it.

    If far outliers have squeezed the rest of a frame into a few bins, all is counted again on
    levels that end nearer to that rest. The outliers then lie in the outermost bins.
    """
    remarks = Remarks(source)
    found = count(levels, remarks)
    closer = closer_levels(source, levels, remarks, max_levels)
    if closer is not None:
        levels = closer
        remarks = Remarks(source)
        found = count(levels, remarks)
    remarks.make(levels)
    return found


def closer_levels(
    source: Source, levels: Levels, remarks: Remarks, max_levels: Integer
) -> Levels | None:
    """Return those nearer levels, given the remarks on a first count, if any frame needs them."""
    if not (remarks.stretched and isinstance(source, Frames)):
        return None
    bounds = np.stack([levels.bottom, levels.top], axis=1)
    closer = bounds.copy()
    for frame in remarks.stretched:
        closer[frame] = _with_headroom(source[frame : frame + 1], bounds[frame])
    if (closer != bounds).any():
        return Levels.spanning(closer, int(max_levels))
    return None


def _with_headroom(frame: Frames, bounds: np.ndarray) -> tuple[float, float]:
    """Return one frame's bounds, but no further from its inner range than the headroom."""
    least, greatest = bounds.tolist()
    low, high = inner_bounds(frame, bounds[None])[0].tolist()
    headroom = HEADROOM * (high - low)
    return max(least, low - headroom), min(greatest, high + headroom)


def _ends(counts: np.ndarray) -> np.ndarray:
    """Return each row's first level, its two inner ends, its last, and the pixels left out."""
    below = counts.cumsum(axis=1)
    total = below[:, -1:]
    left_out = outlier_count(np, total)
    ranks = np.zeros_like(total), left_out, total - left_out - 1, total - 1
    return np.stack([*((below > rank).argmax(axis=1) for rank in ranks), left_out[:, 0]], axis=1)


def _by_sorting(frame: Frames, left_out: int) -> tuple[float, float]:
    """Return one frame's least and greatest value once so many are left out at each end."""
    kept = left_out + 1

    def merged(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        both = np.sort(np.concatenate([a, b]), kind="stable")  # which merges sorted runs
        if len(both) <= 2 * kept:
            return both
        return np.concatenate([both[:kept], both[-kept:]])

    (outermost,) = frame.reduce(Work(partial(_outermost, kept)), merged)
    return float(outermost[left_out]), float(outermost[-kept])


def _outermost(count: int, patch: Patch) -> list[np.ndarray]:
    """Return a patch's `count` lowest and `count` highest values, in order."""
    xp = patch.xp
    counted = patch.counted()
    values = xp.reshape(patch.real(patch.values), (-1,))
    if counted is not None:
        values = values[xp.reshape(counted, (-1,))]
    values = xp.sort(values, stable=False)
    if values.shape[0] > 2 * count:
        values = xp.concat([values[:count], values[-count:]])
    return [arrays.to_host(values)]
