"""The steps in their order. Each of the four passes over the pixels has a file of its own.

1. `_heights.py` counts the values, to put every dtype on one scale.
2. `_survey.py` finds the objects' side and width, by which `_reducing.py` reduces each frame.
3. `_top_hat.py` measures contrasts and cells. From those, `_least_contrast.py` finds what an edge
   is, and `_wide_ink.py` and `_writing.py` where the threshold needs limits.
4. `_threshold.py` writes the result.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import _blocks
from ..._base._levels import Levels
from ..._base._messages import Argument, warn, worded
from ..._base._per_frame import of_frames
from ..._dispatch._frames import Frames, Work
from ...backends._kernels._edges import TOP
from .._shared._inner_range import past_outliers
from .._shared._local import Windowed, window
from . import _wide_ink, _writing
from ._cells import Cells
from ._field import Sizes, shrunk_shape
from ._gathering import Gathered, joined, whole_maps
from ._grid import Grid
from ._heights import Heights, measured
from ._least_contrast import contrasts
from ._reducing import Reduced
from ._spool import Spool
from ._survey import Survey, surveyed
from ._threshold import NO_LIMIT, Known, reach_of_threshold, threshold
from ._top_hat import measures, reach_of_measures

MAX_SCALE = 64

_PIXELS_AT_ONCE = 2**24  # the maps of so many are held together, or those of one frame
_FRAMES_AT_ONCE = 2**12
# Noise and JPEG make a frame lean a little, and a scan's frame makes a page lean to bright.
_CLEAR_LEAN, _CLEAR_LEAN_OF_PAPER = 0.03, 0.08
_PAPER_RIPPLE = 3  # steps: JPEG's flat blocks give a band of less, to either side
_WRITING_SCALE = 2  # dark objects that need no greater one are writing


class _Asked(NamedTuple):
    window: Sizes
    objects: str
    scale: int | str
    strictness: float


class _Settled(NamedTuple):
    """What the survey and the measures have settled, as arrays with an item for each frame."""

    is_bright: np.ndarray
    scales: np.ndarray
    least_contrasts: np.ndarray
    limits: np.ndarray  # of objects, as in `Known`
    leans_away: np.ndarray  # from the side that was given
    has_faint_marks: np.ndarray


def fit(
    frames: Frames,
    max_levels: int,
    window_size: object,
    objects: str,
    strictness: float,
    scale: int | str,
) -> Windowed:
    """Take every pass but the last, which is made when a surface or a mask is wanted."""
    asked = _Asked(window(frames, window_size), objects, scale, strictness)
    bounds = frames.bounds()
    is_empty, levels = bounds[:, 0] > bounds[:, 1], Levels.spanning(bounds, max_levels)
    with np.errstate(all="ignore"):
        heights = past_outliers(frames, levels, max_levels, partial(measured, frames))
        at_once = min(max(_PIXELS_AT_ONCE // math.prod(frames.shape), 1), _FRAMES_AT_ONCE)
        groups, spool = [group for (group,) in _blocks.cut((len(frames),), at_once)], Spool()
        parts = [_settle(frames[g], of_frames(heights, g), asked, spool) for g in groups]
    found = _Settled(*map(np.concatenate, zip(*(settled for settled, _ in parts), strict=True)))
    _warn(frames, found, objects, is_settled=is_empty | np.isfinite(heights.bilevel_split))

    grids = {scale: grid for _, part in parts for scale, grid in part.grids.items()}
    spooled = [read for _, part in parts for read in part.spooled]
    reduced = Reduced(heights.turned(found.is_bright), found.scales, grids, spooled)
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    known = Known(reduced, found.least_contrasts, list(found.limits), dtype)
    halo, chosen = reduced.halo(reach_of_threshold), {}
    if "auto" in (objects, scale):
        sides = np.where(found.is_bright, "bright", "dark")
        chosen = {"objects": sides.tolist(), "scale": found.scales.tolist()}
    return Windowed(frames, partial(threshold, known), halo, dtype, is_empty, chosen)


def _settle(
    frames: Frames, heights: Heights, asked: _Asked, spool: Spool
) -> tuple[_Settled, Reduced]:
    """Survey and measure a group of frames, which knows nothing of the others."""
    survey = surveyed(frames, heights, tuple(width > 1 for width in asked.window))
    is_bright, leans_away = _sides(survey, heights, asked.objects)
    heights, widths = heights.turned(is_bright), survey.scale(is_bright)
    is_writing = ~is_bright & (widths <= _WRITING_SCALE)
    wanted = widths if asked.scale == "auto" else np.full_like(widths, asked.scale)
    scales = np.minimum(wanted, max(Grid.of(frames.shape, asked.window, MAX_SCALE).factors))

    reduced = Reduced.of(frames, heights, scales, asked.window, spool)
    work = Work(partial(measures, reduced), reduced.halo(reach_of_measures))
    gathered: list[Gathered] = frames.reduce(work, joined)
    least, limits = np.empty(len(frames)), np.full(len(frames), None)
    has_faint_marks = np.zeros(len(frames), bool)
    for scale, grid in reduced.grids.items():
        alike = scales == scale
        own = list(itertools.compress(gathered, alike))
        counts = np.stack([one.sums for one in own])
        own_survey = Survey(*(a[alike] for a in survey))
        found = contrasts(counts, of_frames(heights, alike), own_survey, grid, asked.strictness)
        maps = whole_maps(own, 3, shrunk_shape(grid.shape, grid.cell)[1:])
        cells = Cells(maps, frames.on_host(maps[0]), grid, found.edge)
        least[alike], limits[alike] = found.edge, _limits(cells, is_writing[alike])
        if is_writing[alike].any():
            has_faint_marks[alike] = is_writing[alike] & _writing.has_faint_marks(cells, found)
    return _Settled(is_bright, scales, least, limits, leans_away, has_faint_marks), reduced


def _sides(survey: Survey, heights: Heights, objects: str) -> tuple[np.ndarray, np.ndarray]:
    """Return which frames have bright objects, and which clearly lean the other way."""
    lean = survey.lean(heights.unit)
    paper_leans_bright = survey.lean(_PAPER_RIPPLE * heights.unit) > _CLEAR_LEAN_OF_PAPER
    leans_bright = np.where(heights.is_light, paper_leans_bright, lean > _CLEAR_LEAN)
    leans_dark = lean < -_CLEAR_LEAN
    if objects == "auto":  # a frame that leans neither way is a blank page, or an empty well
        return leans_bright | ~(leans_dark | heights.is_light), np.zeros(len(lean), bool)
    if objects == "bright":
        return np.ones(len(lean), bool), leans_dark
    return np.zeros(len(lean), bool), leans_bright


def _limits(cells: Cells, is_writing: np.ndarray) -> np.ndarray:
    """Return, for each frame, the least and the most threshold of each cell, or None."""
    found = np.full(len(is_writing), None)
    least = _writing.above_highlights(cells) if is_writing.any() else None
    most = _wide_ink.ceiling(cells)
    if least is None and most is None:
        return found
    limits = np.full((2, *cells.ground.shape), NO_LIMIT, np.int16)
    if least is not None:
        limits[0, is_writing] = least[is_writing].clip(NO_LIMIT, TOP)
    if most is not None:
        limits[1] = np.where(most < TOP, np.maximum(most, 0), NO_LIMIT)
    has_limits = (limits.reshape(2, len(is_writing), -1) != NO_LIMIT).any(axis=(0, 2))
    for frame in np.flatnonzero(has_limits):
        found[frame] = limits[:, frame].copy()
    return found


def _warn(frames: Frames, found: _Settled, objects: str, is_settled: np.ndarray) -> None:
    if away := set(np.flatnonzero(found.leans_away & ~is_settled).tolist()):
        other = "bright" if objects == "dark" else "dark"
        finding = f"in {frames.name(away)} what stands out is {other}, not {objects}. If the mask"
        advice = Argument(f'objects="{other}"'), " or ", Argument('objects="auto"')
        warn(worded(finding, " is wrong, use ", *advice, "."))
    if faint := set(np.flatnonzero(found.has_faint_marks & ~is_settled).tolist()):
        finding = f"in {frames.name(faint)} many faint marks were taken for show-through"
        warn(worded(finding, ". To keep them, lower ", Argument("strictness"), "."))
