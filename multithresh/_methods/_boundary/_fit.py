"""The steps in their order. Each of the four passes over the pixels has a file of its own.

1. `_heights.py` counts the values, to put every dtype on one scale.
2. `_survey.py` finds the objects' side and width, by which `_reducing.py` reduces each frame.
3. `_relief.py` measures contrasts and cells, from which `_floor.py` finds what an edge is, and
   `_wide_ink.py` and `_writing.py` where the threshold needs limits.
4. `_threshold.py` writes the result.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base import _blocks
from ..._base._edges import TOP
from ..._base._levels import Levels
from ..._base._messages import Argument, warn, worded
from ..._base._per_frame import of_frames
from ..._base._spool import Spool
from ..._dispatch._frames import Frames, Work
from .._shared._inner_range import past_outliers
from .._shared._local import Windowed, window
from . import _wide_ink, _writing
from ._cells import Cells
from ._field import Sizes, shrunk_shape
from ._floor import floors
from ._gathering import Gathered, joined, whole_maps
from ._grid import Grid
from ._heights import Heights, measured
from ._reducing import Reduced
from ._relief import measures, reach_of_measures
from ._survey import Survey, surveyed
from ._threshold import NO_LIMIT, Plan, reach_of_threshold, threshold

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


class _Found(NamedTuple):
    """What the survey and the measures have settled for each of some frames."""

    is_bright: np.ndarray
    scales: np.ndarray
    floors: np.ndarray
    leans_away: np.ndarray  # from the side that was given
    has_faint_marks: np.ndarray


def fit(
    frames: Frames,
    max_levels: int,
    window_size: Any,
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
        parts: list[_Found] = []
        limits: dict[int, np.ndarray] = {}
        spool = Spool(np.int16)
        at_once = min(max(_PIXELS_AT_ONCE // math.prod(frames.shape), 1), _FRAMES_AT_ONCE)
        for (group,) in _blocks.cut((len(frames),), at_once):
            part, own_limits = _settle(
                frames[group], of_frames(heights, group), asked, spool, group.start
            )
            parts.append(part)
            limits |= {group.start + frame: own for frame, own in own_limits.items()}
    found = _Found(*map(np.concatenate, zip(*parts, strict=True)))
    _warn(frames, found, objects, is_settled=is_empty | np.isfinite(heights.bilevel_split))

    grids = _grids(frames, asked.window, found.scales)
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    reduced = Reduced(heights.turned(found.is_bright), found.scales, grids, spool)
    plan = Plan(reduced, found.floors, limits, dtype)
    halo, chosen = reduced.halo(reach_of_threshold), None
    if "auto" in (objects, scale):
        sides = np.where(found.is_bright, "bright", "dark")
        chosen = {"objects": sides.tolist(), "scale": found.scales.tolist()}
    return Windowed(frames, partial(threshold, plan), halo, dtype, is_empty, chosen)


def _settle(
    frames: Frames, heights: Heights, asked: _Asked, spool: Spool, first: int
) -> tuple[_Found, dict[int, np.ndarray]]:
    """Survey and measure some frames. Return also the limits of those that have any."""
    survey = surveyed(frames, heights, tuple(width > 1 for width in asked.window))
    is_bright, leans_away = _sides(survey, heights, asked.objects)
    heights, widths = heights.turned(is_bright), survey.scale(is_bright)
    is_writing = ~is_bright & (widths <= _WRITING_SCALE)
    most = max(Grid.of(frames.shape, asked.window, MAX_SCALE).factors)
    scales = np.minimum(
        widths if asked.scale == "auto" else np.full_like(widths, asked.scale), most
    )

    grids = _grids(frames, asked.window, scales)
    reduced = Reduced(heights, scales, grids, spool, first)
    reduced.fill_spool(frames)
    gathered = frames.reduce(
        Work(partial(measures, reduced), reduced.halo(reach_of_measures)), joined
    )
    found = _Found(is_bright, scales, np.empty(len(frames)), leans_away, np.zeros_like(is_bright))
    limits: dict[int, np.ndarray] = {}
    for scale, grid in grids.items():
        rows = np.flatnonzero(scales == scale)
        own: list[Gathered] = [gathered[row] for row in rows]
        counts, own_survey = np.stack([one.sums for one in own]), Survey(*(a[rows] for a in survey))
        floor = floors(counts, of_frames(heights, rows), own_survey, grid, asked.strictness)
        maps = whole_maps(own, 3, shrunk_shape(grid.shape, grid.cell)[1:])
        cells = Cells(maps, frames.on_host(maps[0]), grid, floor.edge)
        found.floors[rows] = floor.edge
        if is_writing[rows].any():
            found.has_faint_marks[rows] = is_writing[rows] & _writing.has_faint_marks(cells, floor)
        limits |= {int(rows[k]): one for k, one in _limits(cells, is_writing[rows]).items()}
    return found, limits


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


def _limits(cells: Cells, is_writing: np.ndarray) -> dict[int, np.ndarray]:
    """Return the least and the most threshold of each cell, for the frames that have any limit."""
    least = _writing.above_highlights(cells) if is_writing.any() else None
    most = _wide_ink.ceiling(cells)
    if least is None and most is None:
        return {}
    limits = np.full((2, *cells.ground.shape), NO_LIMIT, np.int16)
    if least is not None:
        limits[0, is_writing] = least[is_writing].clip(NO_LIMIT, TOP)
    if most is not None:
        limits[1] = np.where(most < TOP, np.maximum(most, 0), NO_LIMIT)
    has_limits = (limits.reshape(2, len(is_writing), -1) != NO_LIMIT).any(axis=(0, 2))
    return {frame: limits[:, frame].copy() for frame in np.flatnonzero(has_limits).tolist()}


def _grids(frames: Frames, window: Sizes, scales: np.ndarray) -> dict[int, Grid]:
    return {scale: Grid.of(frames.shape, window, scale) for scale in np.unique(scales).tolist()}


def _warn(frames: Frames, found: _Found, objects: str, is_settled: np.ndarray) -> None:
    if away := set(np.flatnonzero(found.leans_away & ~is_settled).tolist()):
        other = "bright" if objects == "dark" else "dark"
        finding = f"in {frames.name(away)} what stands out is {other}, not {objects}. If the mask"
        advice = Argument(f'objects="{other}"'), " or ", Argument('objects="auto"')
        warn(worded(finding, " is wrong, use ", *advice, "."))
    if faint := set(np.flatnonzero(found.has_faint_marks & ~is_settled).tolist()):
        finding = f"in {frames.name(faint)} many faint marks were taken for show-through"
        warn(worded(finding, ". To keep them, lower ", Argument("strictness"), "."))
