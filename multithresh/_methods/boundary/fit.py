"""The steps in their order. Each pass over the pixels has a file of its own.

1. `height_scale.py` counts the values, to put every dtype on one scale, and to find any padding.
2. `survey.py` finds the objects' side and width, by which `reducing.py` reduces each frame.
3. `top_hat.py` measures contrasts and cells, of which `settling.py` makes what an edge is, and
   where the threshold needs limits.
4. `local_threshold.py` writes the result.
5. If the scale is ours to choose, `second_opinion.py` sets that result against a rival, and
   `amending.py` changes it.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import Array
from ..._base.levels import Levels
from ..._base.per_frame import Math, concat_frames, select_frames
from ..._dispatch.frames import Frames, Patch, Work
from ...backends._records import TOP
from ..common.inner_range import count_past_outliers
from ..common.local import Windowed, check_window
from ..common.method import Chosen, Verdict
from .amending import Amendment, Doubts, threshold_with_amendment
from .fields import (
    Field,
    Gathered,
    Sizes,
    assemble_maps,
    blocks_in,
    join_gathered,
    shrunk_shape,
    split_by_frame,
)
from .height_scale import Heights, measure_heights
from .local_threshold import Known
from .reducing import Reduced, Spool
from .second_opinion import LocalMasks, Opinion, can_judge, judge_masks
from .settling import Asked, Measured, choose_sides, settle_frames
from .survey import survey_frames

_PIXELS_AT_ONCE = 2**24  # the maps of so many are held together, or those of one frame
_FRAMES_AT_ONCE = 2**12
_CLEAN = 100  # classes that are so many times the noise's contrast apart need no smoothing
_SURE = 5  # chance errors: blank paper is less skewed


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
    asked = Asked(check_window(frames, window_size), objects, scale, strictness)
    bounds = frames.bounds()
    is_empty = bounds[:, 0] > bounds[:, 1]
    levels = Levels.spanning(bounds, max_levels)

    # The frames are taken in groups, since the maps of their cells are held on the host.
    group_size = min(max(_PIXELS_AT_ONCE // math.prod(frames.shape), 1), _FRAMES_AT_ONCE)
    spool = Spool()
    groups = []
    with np.errstate(all="ignore"):
        count = partial(measure_heights, frames, asked.adapts)
        heights = count_past_outliers(frames, levels, max_levels, count)
        for (some,) in blocks.cut((len(frames),), group_size):
            own_heights = select_frames(heights, some)
            groups.append(_fit_group(frames[some], own_heights, is_empty[some], asked, spool))

    whole = _join_groups(groups)
    whole.doubts.warn(frames, objects)
    result = _make_fit(
        frames, heights, is_empty, asked, whole.reduced, whole.measured, whole.opinion
    )
    return result._replace(
        chosen=_list_choices(whole, asked),
        verdict=_give_verdict(whole, asked),
        made=None if whole.mask is None else [whole.mask],
    )


def _join_groups(groups: list[_Group]) -> _Group:
    """Put groups of frames together. The whole has a mask only if every group has one."""
    masks = [group.mask for group in groups if group.mask is not None]
    if len(masks) < len(groups):
        mask = None
    elif len(masks) == 1:
        mask = masks[0]
    else:
        mask = arrays.namespace(masks[0]).concat(masks)
    return _Group(
        reduced=Reduced.concat([group.reduced for group in groups]),
        measured=concat_frames([group.measured for group in groups]),
        opinion=concat_frames([group.opinion for group in groups]),
        doubts=concat_frames([group.doubts for group in groups]),
        mask=mask,
    )


def _fit_group(
    frames: Frames, heights: Heights, is_empty: np.ndarray, asked: Asked, spool: Spool
) -> _Group:
    """Survey, measure and judge some frames, which know nothing of the others."""
    survey, thumbnails = survey_frames(frames, heights, asked.axes)
    is_bright, is_skewed_away = choose_sides(survey, heights, asked.objects)
    reduced, found = settle_frames(frames, heights.turn(is_bright), survey, asked, spool)

    # An empty, bilevel or constant frame leaves nothing to judge or to doubt.
    is_open = ~is_empty & np.isnan(heights.bilevel_split) & (heights.span > 0)
    opinion = Opinion.none(is_bright)
    mask = None
    if asked.adapts and thumbnails is not None and can_judge(thumbnails):
        mask = _make_fit(frames, heights, is_empty, asked, reduced, found, opinion).above()
        above = _shrink_masks(frames.holding(mask, is_masked=False), thumbnails.factors)
        may_turn = asked.objects == "auto"
        skewness = survey.skewness(heights.unit)
        local = LocalMasks(above, is_bright, may_turn, found.mark_height, found.is_page, skewness)
        opinion = judge_masks(thumbnails, heights, local).only_where(is_open, opinion)

        # The mask that was judged is kept for the caller, if it stands as it is.
        is_changed = opinion.replaces | opinion.fills | (heights.padding_side != 0)
        if is_changed.any() or arrays.chunk_prototype(mask) is not mask:  # a lazy one saves nothing
            mask = None

    stands = is_open & ~(opinion.replaces | opinion.padding_is_background)
    has_signs = survey.sureness(is_bright, heights.unit, frames.shape) > _SURE
    doubts = Doubts(
        is_skewed_away=is_skewed_away & is_open,
        left_out=found.has_marks_left_out & stands & ~opinion.fills,
        unexplained=opinion.is_in_doubt,
        too_faint=(found.mark_height == 0) & has_signs & stands & asked.adapts,
        only_ghosts=found.has_only_ghosts & stands,
    )
    return _Group(reduced, found, opinion, doubts, mask)


def _make_fit(
    frames: Frames,
    heights: Heights,
    is_empty: np.ndarray,
    asked: Asked,
    reduced: Reduced,
    found: Measured,
    opinion: Opinion,
) -> Windowed:
    """Return the last pass, which writes the thresholds or the mask."""
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    # Bright objects have noise of their own, which a dark background does not show.
    is_noisy = opinion.is_bright | (opinion.step < _CLEAN * found.noise)
    amendment = Amendment(opinion, heights, found.mark_height, is_noisy, asked.axes)
    halo = tuple(map(max, reduced.halo, amendment.halo))
    function = partial(threshold_with_amendment, Known(reduced, found, dtype), amendment)
    return Windowed(frames, function, halo, dtype, is_empty)


def _list_choices(whole: _Group, asked: Asked) -> Chosen:
    """Return each frame's side and scale, if either was ours to choose."""
    if "auto" not in (asked.objects, asked.scale):
        return {}
    is_overall = whole.opinion.replaces | whole.opinion.padding_is_background
    scales = np.where(is_overall, 1, whole.reduced.scales)
    objects = np.where(whole.opinion.is_bright, "bright", "dark")
    return {"objects": objects.tolist(), "scale": scales.tolist()}


def _give_verdict(whole: _Group, asked: Asked) -> Verdict:
    """Return how much each frame's mask explains, and whether it is in doubt."""
    if not asked.adapts:
        return {}
    explained = [None if math.isnan(e) else round(e, 2) for e in whole.opinion.explained.tolist()]
    return {"explained": explained, "doubt": whole.doubts.any.tolist()}


def _shrink_masks(masks: Frames, factors: Sizes) -> np.ndarray:
    """Return the share of each block of some masks that is True."""
    work = Work(partial(_shrink_patch, factors), tuple(factor - 1 for factor in factors))
    shape = shrunk_shape(masks.shape, factors[1:])
    return assemble_maps(masks.reduce(work, join_gathered), 1, shape)[0] / np.float32(TOP)


def _shrink_patch(factors: Sizes, patch: Patch) -> list[Gathered]:
    """Reduce a patch of a mask to the share of each block that is True, in heights."""
    field = Field.of(patch, patch.each(_as_height, patch.values, dtype=np.int16), False)
    sums = np.zeros(patch.shape[0])
    return split_by_frame(sums, [field.shrink(factors)], blocks_in(patch.place, factors))


def _as_height(xp: Math, flag: Array) -> Array:
    """Return the greatest height for True, and 0 for False."""
    return flag * TOP
