"""A second opinion, which judges masks where the survey has judged the image.

The rival of the local mask is that of one threshold, which is Otsu's of the thumbnail. It sees what
the local one cannot: objects of any width, whatever the texture or the lettering beside them. But
it also explains noise, stains and shadows, so it must first show that its classes are real.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .scaling import COARSEST_BLOCK, Heights
from .thumbnails import Explained, Split, Thumbnails, filling, share, total

_SHOWS_PRINT = 4  # pixels: a thumbnail that takes more into each of its own blurs print away
# the texture of wide objects has less of both
_LEAN_OF_PRINT = 0.15
_DETAIL_OF_PRINT = 0.8
_LEAST_SIDE = 12  # pixels of a thumbnail: in fewer, any two masks may correlate by chance

_DETAIL = 0.5  # of the finest octave: a mask that explains less has no sharp outline in the image
# pooled deviations: the halves of a shading lie 3.5 apart
_PLAINLY_APART = 6
_FAIRLY_APART = 4.5
_DEEP = 20  # grey levels of 8 bits: the texture of blank paper is shallower
_AS_DEEP = 0.35  # as the local mask's objects: stains beside print are shallower

_RIM = 0.25  # a class whose share of the border exceeds that of the area by this is a rim
# of what a rim surrounds: specks cover less, mottle more
_LEAST_COVER = 0.005
_MOST_COVER = 1 / 3
# a class so white, that fills so much of its bounding box, is a sheet
_PAPER = 2 / 3
_SHEET = 0.9

# By which the rival must explain more. It knows nothing of uneven light, nor of dim objects.
_MARGIN = 0.15
_MARGIN_IF_PLAIN = 0.05

_SOLID = 5  # pixels of a thumbnail: a line of small print is less high
_EMPTY = 0.2  # of such a pixel: print covers more
_LEAST_MISSED = 0.01  # of the rival's objects
_MOST_HOLES = 0.25  # of their solid parts: a stain or a highlight that bears print has more
_BARE = 0.03  # of what is missed: a shadow that bears print has more that is object
_EQUAL = 0.02  # masks that explain this much more or less are as good

_WIDE_PADDING = 0.25  # of the frame
_SCATTERED = 0.4  # of their bounding box: pieces that fill less are objects, and no picture
_OUTSIDE = 0.1  # of the border: padding that holds this lies around the picture, and seams do not

# A mask that explains less, by both measures, is in doubt.
_DOUBT_ROOTED = 0.7
_DOUBT_PLAIN = 0.8


@dataclass(frozen=True)
class Opinion:
    """What is to be done about each frame's local threshold."""

    level: np.ndarray  # the one threshold, in heights where bright is high
    step: np.ndarray  # between the means of its classes
    replaces: np.ndarray  # it takes the place of the local threshold
    fills: np.ndarray  # or it adds the objects' solid parts
    is_bright: np.ndarray
    padding_is_ground: np.ndarray  # so all else is the objects
    padding_is_inside: np.ndarray  # so it goes by its value, and may be an object
    explained: np.ndarray  # by the mask that results, or NaN if that was not judged
    is_in_doubt: np.ndarray

    @classmethod
    def none(cls, is_bright: np.ndarray) -> Self:
        """Return that which leaves every frame as it is."""
        no = np.zeros_like(is_bright)
        nothing = np.full(len(is_bright), np.nan)
        return cls(nothing, nothing, no, no, is_bright, no, no, nothing, no)

    def only_where(self, is_open: np.ndarray, other: Self) -> Self:
        """Return this for some frames, and another for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(np.where(is_open, *pair) for pair in pairs))


class Local(NamedTuple):
    """The local masks that are to be judged."""

    above: np.ndarray  # the share of each thumbnail's pixel that is above its threshold
    is_bright: np.ndarray
    may_turn: bool  # that side was not given
    mark_height: np.ndarray  # how far their objects stand out, or 0 if they have none
    is_page: np.ndarray  # thin, dark marks on a light ground
    lean: np.ndarray  # the survey's


def can_judge(thumbnails: Thumbnails) -> bool:
    """Test for thumbnails that are large enough. Those of a thin volume go as planes."""
    longest = sorted(np.compress(thumbnails.axes, thumbnails.field.values.shape))[-2:]
    return bool(min(longest, default=0) >= _LEAST_SIDE)


def judged(thumbnails: Thumbnails, heights: Heights, local: Local) -> Opinion:
    """Set each local mask against its rival, and against itself with the rival's solid parts."""
    counted = thumbnails.counted
    split = thumbnails.split()
    is_high = thumbnails.field.values > thumbnails.by_frame(split.level)
    is_bright = thumbnails.by_frame(local.is_bright)
    ours = np.where(is_bright, local.above, 1 - local.above) * counted
    theirs = (is_high == is_bright) & counted
    cores = thumbnails.eroded(theirs, _SOLID)
    filled = np.where(thumbnails.eroded(~cores, _SOLID), local.above, is_bright)
    own, rival, when_filled = thumbnails.explained(local.above, is_high, filled)

    dark_on_border = share(~is_high, thumbnails.border(counted))
    dark_excess = dark_on_border - share(~is_high, counted)
    is_rim = ~local.is_bright & (dark_excess > _RIM)
    is_surround = is_rim & _holds_something(thumbnails, is_high, ours, own, is_rim)
    is_surround |= ~local.is_bright & (dark_excess > 0) & _is_sheet(heights, split, is_high)
    is_eligible = _has_classes(heights, split, rival, local.mark_height) & ~is_surround
    is_apart = split.apart > _PLAINLY_APART
    is_deep = split.step > _DEEP * heights.grey_level
    is_plain = is_apart & is_deep & (total(theirs) > total(ours))
    is_better = _gain(rival, own) > np.where(is_plain, _MARGIN_IF_PLAIN, _MARGIN)
    is_like_print = (-local.lean > _LEAN_OF_PRINT) | (own.rooted[0] > _DETAIL_OF_PRINT)
    hides_print = local.is_page & is_like_print & (max(thumbnails.factors) > _SHOWS_PRINT)
    replaces = is_eligible & is_better & ~hides_print

    missed = cores & (ours < _EMPTY)
    misses_some = is_eligible & ~replaces & (share(missed, theirs) > _LEAST_MISSED)
    has_holes = share(missed, cores) < _MOST_HOLES
    loses_no_detail = when_filled.rooted[0] > own.rooted[0] - _EQUAL
    lacks_a_figure = misses_some & loses_no_detail & (_gain(when_filled, own) > _EQUAL)
    may_bear_print = hides_print & (total(ours * missed) > _BARE * total(missed))
    is_hollow = (misses_some & has_holes) | (lacks_a_figure & ~may_bear_print)
    fills = is_hollow & (split.apart > _FAIRLY_APART)

    compactness = filling(counted)
    shows_objects = (own.rooted[0] > _DETAIL) & (compactness > _SCATTERED)
    is_picture = is_apart | shows_objects | (compactness > _SHEET)
    padding_is_ground = (heights.padding_share > _WIDE_PADDING) & ~is_picture
    side = local.is_bright
    if local.may_turn:  # the ground is the class that holds more of the border
        side = np.where(replaces, dark_on_border > 1 / 2, side)
        side = np.where(padding_is_ground, heights.padding_side < 0, side)

    rooted, plain = np.select([replaces, fills], [rival, when_filled], own).mean(axis=1)
    is_blank = (local.mark_height == 0) & ~replaces & ~fills
    is_unjudged = padding_is_ground | is_surround | is_blank
    explains_little = (rooted < _DOUBT_ROOTED) & (plain < _DOUBT_PLAIN)
    return Opinion(
        level=np.floor(split.level) + 0.5,  # which no height equals
        step=split.step,
        replaces=replaces & ~padding_is_ground,
        fills=fills & ~padding_is_ground,
        is_bright=side,
        padding_is_ground=padding_is_ground,
        padding_is_inside=share(~counted, thumbnails.border(np.ones_like(counted))) < _OUTSIDE,
        explained=np.where(is_unjudged, np.nan, rooted),
        is_in_doubt=~is_unjudged & np.where(hides_print, lacks_a_figure & ~fills, explains_little),
    )


def _gain(mask: Explained, other: Explained) -> np.ndarray:
    return (mask.rooted - other.rooted).mean(axis=0)


def _has_classes(
    heights: Heights, split: Split, rival: Explained, mark_height: np.ndarray
) -> np.ndarray:
    """Test for classes with a sharp outline, that lie far apart for their spread or in depth."""
    depth = split.step / heights.grey_level
    is_as_deep = (split.step > _AS_DEEP * mark_height) & (depth > _DEEP / 2)
    is_deep = np.where(mark_height > 0, is_as_deep, depth > _DEEP)
    is_apart = (split.apart > _PLAINLY_APART) & (split.step > COARSEST_BLOCK * heights.unit)
    return (rival.rooted[0] > _DETAIL) & (is_deep | is_apart)


def _holds_something(
    thumbnails: Thumbnails,
    is_high: np.ndarray,
    ours: np.ndarray,
    own: Explained,
    is_rim: np.ndarray,
) -> np.ndarray:
    """Test for objects inside a dark rim, which is then a well's wall or a lid, and no object.

    A strong rim fills the finest octave, so that faint objects explain little of it. They then show
    by covering a small part of what it surrounds, where one large object is blank or mottled.
    """
    explains_detail = own.rooted[0] > _DETAIL
    if not (is_rim & ~explains_detail).any():
        return explains_detail
    inside = thumbnails.eroded(is_high, _SOLID)
    covered = total(ours * inside) / np.maximum(total(inside), 1)
    return explains_detail | ((covered > _LEAST_COVER) & (covered < _MOST_COVER))


def _is_sheet(heights: Heights, split: Split, is_high: np.ndarray) -> np.ndarray:
    """Test for a light class that is a white sheet, which may be blank."""
    is_paper = heights.value_at(split.level + split.step / 2) > _PAPER * heights.white
    return is_paper & (filling(is_high) > _SHEET)
