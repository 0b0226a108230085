"""The steps in their order. Each pass over the pixels has a file of its own.

1. `_heights.py` counts the values, to put every dtype on one scale, and to find any padding.
2. `_survey.py` finds the objects' side and width, by which `_reducing.py` reduces each frame.
3. `_top_hat.py` measures contrasts and cells, of which `_settling.py` makes what an edge is, and
   where the threshold needs limits.
4. `_threshold.py` writes the result.
5. If the scale is ours to choose, `_judging/` sets that result against a rival, and amends it.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import arrays, blocks
from ..._base.arrays import Array
from ..._base.levels import Levels
from ..._base.per_frame import Math, joined_frames, of_frames
from ..._dispatch.frames import Frames, Patch, Work
from ...backends._records import TOP
from ..common.inner_range import past_outliers
from ..common.local import Windowed, window
from ..common.method import Chosen, Verdict
from .amending import Amendment, Doubts, amended
from .fields import Field, Gathered, Sizes, blocks_in, for_each_frame, joined, whole_maps
from .local_threshold import Known
from .reducing import Reduced, Spool
from .scaling import Heights, measured
from .second_opinion import Local, Opinion, can_judge, judged
from .settling import Asked, Measured, settled, sides
from .survey import surveyed

_PIXELS_AT_ONCE = 2**24  # the maps of so many are held together, or those of one frame
_FRAMES_AT_ONCE = 2**12
_CLEAN = 100  # classes that are so many times the noise's contrast apart need no smoothing
_SURE = 5  # chance errors: blank paper leans by less


class _Group(NamedTuple):
    """What is known of some frames."""

    reduced: Reduced
    measured: Measured
    opinion: Opinion
    doubts: Doubts
    mask: Array | None  # if it has been judged, and stands


def fit(
    frames: Frames,
    max_levels: int,
    window_size: object,
    objects: str,
    strictness: float,
    scale: int | str,
) -> Windowed:
    """Take every pass but the last, which is made when a surface or a mask is wanted."""
    asked = Asked(window(frames, window_size), objects, scale, strictness)
    bounds = frames.bounds()
    is_empty = bounds[:, 0] > bounds[:, 1]
    levels = Levels.spanning(bounds, max_levels)
    with np.errstate(all="ignore"):
        count = partial(measured, frames, asked.adapts)
        heights = past_outliers(frames, levels, max_levels, count)
        spool = Spool()
        at_once = min(max(_PIXELS_AT_ONCE // math.prod(frames.shape), 1), _FRAMES_AT_ONCE)
        groups = [
            _of_group(frames[some], of_frames(heights, some), is_empty[some], asked, spool)
            for (some,) in blocks.cut((len(frames),), at_once)
        ]
    reduced, found, opinions, doubts, masks = zip(*groups, strict=True)
    measures = joined_frames(found)
    opinion = joined_frames(opinions)
    whole = _Group(Reduced.joined(reduced), measures, opinion, joined_frames(doubts), None)
    whole.doubts.warn(frames, objects)
    result = _windowed(frames, heights, is_empty, asked, whole.reduced, measures, opinion)
    if all(mask is not None for mask in masks):
        if len(masks) == 1:
            mask = masks[0]
        else:
            mask = arrays.namespace(masks[0]).concat(masks)
        result = result._replace(made=[mask])
    return result._replace(chosen=_chosen(whole, asked), verdict=_verdict(whole, asked))


def _of_group(
    frames: Frames, heights: Heights, is_empty: np.ndarray, asked: Asked, spool: Spool
) -> _Group:
    """Survey, measure and judge some frames, which know nothing of the others."""
    survey, thumbnails = surveyed(frames, heights, asked.axes)
    is_bright, leans_away = sides(survey, heights, asked.objects)
    reduced, found = settled(frames, heights.turned(is_bright), survey, asked, spool)
    is_open = ~is_empty & np.isnan(heights.bilevel_split) & (heights.span > 0)
    opinion = Opinion.none(is_bright)
    mask = None
    if asked.adapts and thumbnails is not None and can_judge(thumbnails):
        mask = _windowed(frames, heights, is_empty, asked, reduced, found, opinion).above()
        above = _shares(frames.holding(mask, is_masked=False), thumbnails.factors)
        may_turn = asked.objects == "auto"
        lean = survey.lean(heights.unit)
        local = Local(above, is_bright, may_turn, found.mark_height, found.is_page, lean)
        opinion = judged(thumbnails, heights, local).only_where(is_open, opinion)
        is_changed = opinion.replaces | opinion.fills | (heights.padding_side != 0)
        if is_changed.any() or arrays.sample_of(mask) is not mask:  # a lazy one saves nothing
            mask = None

    stands = is_open & ~(opinion.replaces | opinion.padding_is_ground)
    has_signs = survey.sureness(is_bright, heights.unit, frames.shape) > _SURE
    doubts = Doubts(
        leans_away=leans_away & is_open,
        left_out=found.has_marks_left_out & stands & ~opinion.fills,
        unexplained=opinion.is_in_doubt,
        too_faint=(found.mark_height == 0) & has_signs & stands & asked.adapts,
        only_ghosts=found.has_only_ghosts & stands,
    )
    return _Group(reduced, found, opinion, doubts, mask)


def _windowed(
    frames: Frames,
    heights: Heights,
    is_empty: np.ndarray,
    asked: Asked,
    reduced: Reduced,
    found: Measured,
    opinion: Opinion,
) -> Windowed:
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    # Bright objects have noise of their own, which a dark ground does not show.
    is_noisy = opinion.is_bright | (opinion.step < _CLEAN * found.noise)
    amendment = Amendment(opinion, heights, found.mark_height, is_noisy, asked.axes)
    halo = tuple(map(max, reduced.halo, amendment.halo))
    function = partial(amended, Known(reduced, found, dtype), amendment)
    return Windowed(frames, function, halo, dtype, is_empty)


def _chosen(whole: _Group, asked: Asked) -> Chosen:
    if "auto" not in (asked.objects, asked.scale):
        return {}
    is_overall = whole.opinion.replaces | whole.opinion.padding_is_ground
    scales = np.where(is_overall, 1, whole.reduced.scales)
    objects = np.where(whole.opinion.is_bright, "bright", "dark")
    return {"objects": objects.tolist(), "scale": scales.tolist()}


def _verdict(whole: _Group, asked: Asked) -> Verdict:
    if not asked.adapts:
        return {}
    explained = [None if math.isnan(e) else round(e, 2) for e in whole.opinion.explained.tolist()]
    return {"explained": explained, "doubt": whole.doubts.any.tolist()}


def _shares(masks: Frames, factors: Sizes) -> np.ndarray:
    """Return the share of each block of some masks that is True."""
    work = Work(partial(_shrunk, factors), tuple(factor - 1 for factor in factors))
    shape = blocks.box_shape(blocks_in(blocks.whole_box(masks.shape), factors[1:]))
    return whole_maps(masks.reduce(work, joined), 1, shape)[0] / np.float32(TOP)


def _shrunk(factors: Sizes, patch: Patch) -> list[Gathered]:
    field = Field.of(patch, patch.each(_as_height, patch.values, dtype=np.int16), False)
    sums = np.zeros(patch.shape[0])
    return for_each_frame(sums, [field.shrunk(factors)], blocks_in(patch.place, factors))


def _as_height(xp: Math, flag: Array) -> Array:
    return flag * TOP
