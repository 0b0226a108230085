"""A second opinion, which judges masks where the survey has judged the image.

The rival of the local mask is that of one threshold, which is Otsu's of the thumbnail. It sees what
the local one cannot: objects of any width, whatever the texture or the lettering beside them. But
it also explains noise, stains and shadows, so it must first show that its classes are real.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .height_scale import COARSEST_BLOCK, Heights
from .thumbnails import Explained, Split, Thumbnails, filling, share, total

_LEAST_SIDE = 12  # pixels of a thumbnail: in fewer, any two masks may correlate by chance

# Whether a thumbnail hides print
_SHOWS_PRINT = 4  # pixels: a thumbnail that takes more into each of its own blurs print away
_SKEWNESS_OF_PRINT = 0.15  # the texture of wide objects is less skewed,
_DETAIL_OF_PRINT = 0.8  # and its mask explains less of the finest octave

# Whether the rival's classes are real
_DETAIL = 0.5  # of the finest octave: a mask that explains less has no sharp outline in the image
_PLAINLY_APART = 6  # pooled deviations: the halves of a shading lie 3.5 apart
_FAIRLY_APART = 4.5  # the same, as far as is needed to fill objects
_DEEP = 20  # grey levels of 8 bits: the texture of blank paper is shallower
_AS_DEEP = 0.35  # as the local mask's objects: stains beside print are shallower

# Whether its dark class is only a surround
_RIM = 0.25  # a class whose share of the border exceeds that of the area by this is a rim
_LEAST_COVER = 0.005  # of what a rim surrounds: specks cover less,
_MOST_COVER = 1 / 3  # and the mottle of one large object more
_PAPER = 2 / 3  # of white: a class that is so light,
_SHEET = 0.9  # and fills so much of its bounding box, is a sheet

# By which the rival must explain more. It knows nothing of uneven light, nor of dim objects.
_MARGIN = 0.15
_MARGIN_IF_PLAIN = 0.05

# Whether the local mask is hollow
_SOLID = 5  # pixels of a thumbnail: a line of small print is less high
_EMPTY = 0.2  # of such a pixel: print covers more
_LEAST_MISSED = 0.01  # of the rival's objects
_MOST_HOLES = 0.25  # of their solid parts: a stain or a highlight that bears print has more
_BARE = 0.03  # of what is missed: a shadow that bears print has more that is object
_EQUAL = 0.02  # masks that explain this much more or less are as good

# What padding is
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
    padding_is_background: np.ndarray  # so all else is the objects
    padding_is_inside: np.ndarray  # so it goes by its value, and may be an object
    explained: np.ndarray  # by the mask that results, or NaN if that was not judged
    is_in_doubt: np.ndarray

    @classmethod
    def none(cls, is_bright: np.ndarray) -> Self:
        """Return the opinion that leaves every frame as it is."""
        no = np.zeros_like(is_bright)
        nothing = np.full(len(is_bright), np.nan)
        return cls(nothing, nothing, no, no, is_bright, no, no, nothing, no)

    def only_where(self, is_open: np.ndarray, other: Self) -> Self:
        """Return this opinion for the frames that are open, and another for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(np.where(is_open, *pair) for pair in pairs))


class LocalMasks(NamedTuple):
    """The local masks that are to be judged."""

    above: np.ndarray  # the share of each thumbnail's pixel that is above its threshold
    is_bright: np.ndarray
    may_turn: bool  # that side was not given
    mark_height: np.ndarray  # how far their objects stand out, or 0 if they have none
    is_page: np.ndarray  # thin, dark marks on a light background
    skewness: np.ndarray  # the survey's


def can_judge(thumbnails: Thumbnails) -> bool:
    """Test whether thumbnails are large enough to judge by. A thin volume goes as a plane."""
    longest = sorted(np.compress(thumbnails.axes, thumbnails.field.values.shape))[-2:]
    return bool(min(longest, default=0) >= _LEAST_SIDE)


@dataclass(frozen=True)
class Evidence:
    """What the thumbnails show of each frame's local mask, and of its rival.

    Attributes
    ----------
    split : Split
        The rival's threshold.
    is_high : ndarray of bool
        The pixels above that threshold.
    ours : ndarray
        The share of each pixel that the local mask takes for an object.
    theirs, cores : ndarray of bool
        The rival's objects, and those of their pixels that lie in a solid part.
    local_explains, rival_explains, filled_explains : Explained
        How much of the image each mask explains. The last is the local mask with the rival's solid
        parts added.
    dark_on_border : ndarray
        The share of each frame's border that lies below the rival's threshold.
    """

    thumbnails: Thumbnails
    heights: Heights
    local: LocalMasks
    split: Split
    is_high: np.ndarray
    ours: np.ndarray
    theirs: np.ndarray
    cores: np.ndarray
    local_explains: Explained
    rival_explains: Explained
    filled_explains: Explained
    dark_on_border: np.ndarray


def judge_masks(thumbnails: Thumbnails, heights: Heights, local: LocalMasks) -> Opinion:
    """Set each local mask against its rival, and against itself with the rival's solid parts."""
    evidence = _gather_evidence(thumbnails, heights, local)

    # The rival has a say only if its classes are real, and neither is a mere surround.
    is_surround = _is_surround(evidence)
    is_eligible = _has_real_classes(evidence) & ~is_surround

    # It then replaces the local mask, or else may fill that mask's objects.
    hides_print = _hides_print(evidence)
    replaces = is_eligible & _is_rival_better(evidence) & ~hides_print
    missed = evidence.cores & (evidence.ours < _EMPTY)
    misses_some = is_eligible & ~replaces & (share(missed, evidence.theirs) > _LEAST_MISSED)
    lacks_a_figure = misses_some & _is_filled_better(evidence)
    is_hollow = misses_some & _are_holes(evidence, missed)
    adds_a_figure = lacks_a_figure & ~(hides_print & _bears_print(evidence, missed))
    fills = (is_hollow | adds_a_figure) & (evidence.split.apart > _FAIRLY_APART)

    # The mask that results is in doubt if it explains little. Where the thumbnail hides print
    # that cannot be told, and the doubt is about a figure that has been left out.
    padding_is_background = _is_padding_the_background(evidence)
    rooted, plain = _explained_by_result(evidence, replaces, fills)
    is_blank = (local.mark_height == 0) & ~replaces & ~fills
    is_judged = ~(padding_is_background | is_surround | is_blank)
    explains_little = (rooted < _DOUBT_ROOTED) & (plain < _DOUBT_PLAIN)
    is_in_doubt = np.where(hides_print, lacks_a_figure & ~fills, explains_little)

    return Opinion(
        level=np.floor(evidence.split.level) + 0.5,  # which no height equals
        step=evidence.split.step,
        replaces=replaces & ~padding_is_background,
        fills=fills & ~padding_is_background,
        is_bright=_choose_side(evidence, replaces, padding_is_background),
        padding_is_background=padding_is_background,
        padding_is_inside=_is_padding_inside(evidence),
        explained=np.where(is_judged, rooted, np.nan),
        is_in_doubt=is_judged & is_in_doubt,
    )


def _gather_evidence(thumbnails: Thumbnails, heights: Heights, local: LocalMasks) -> Evidence:
    """Make the rival's mask and the filled one, and measure all three against the image."""
    valid = thumbnails.valid
    split = thumbnails.split()
    is_high = thumbnails.field.values > thumbnails.by_frame(split.level)

    is_bright = thumbnails.by_frame(local.is_bright)
    ours = np.where(is_bright, local.above, 1 - local.above) * valid
    theirs = (is_high == is_bright) & valid

    # An opening of the rival's objects leaves their solid parts.
    cores = thumbnails.erode(theirs, _SOLID)
    is_solid = ~thumbnails.erode(~cores, _SOLID)
    filled = np.where(is_solid, is_bright, local.above)

    by_local, by_rival, by_filled = thumbnails.explain(local.above, is_high, filled)
    return Evidence(
        thumbnails=thumbnails,
        heights=heights,
        local=local,
        split=split,
        is_high=is_high,
        ours=ours,
        theirs=theirs,
        cores=cores,
        local_explains=by_local,
        rival_explains=by_rival,
        filled_explains=by_filled,
        dark_on_border=share(~is_high, thumbnails.border(valid)),
    )


def _has_real_classes(evidence: Evidence) -> np.ndarray:
    """Test for classes with a sharp outline, that lie far apart for their spread or in depth."""
    split = evidence.split
    heights = evidence.heights
    mark_height = evidence.local.mark_height

    depth = split.step / heights.grey_level
    is_as_deep_as_marks = (split.step > _AS_DEEP * mark_height) & (depth > _DEEP / 2)
    is_deep = np.where(mark_height > 0, is_as_deep_as_marks, depth > _DEEP)
    is_apart = (split.apart > _PLAINLY_APART) & (split.step > COARSEST_BLOCK * heights.unit)
    return (evidence.rival_explains.finest > _DETAIL) & (is_deep | is_apart)


def _is_surround(evidence: Evidence) -> np.ndarray:
    """Test whether the rival's dark class is a well's wall or a scanner's lid, and no object."""
    wants_dark = ~evidence.local.is_bright
    dark_in_frame = share(~evidence.is_high, evidence.thumbnails.valid)
    excess_on_border = evidence.dark_on_border - dark_in_frame

    is_rim = wants_dark & (excess_on_border > _RIM)
    surrounds_objects = is_rim & _holds_something(evidence, is_rim)
    surrounds_sheet = wants_dark & (excess_on_border > 0) & _is_sheet(evidence)
    return surrounds_objects | surrounds_sheet


def _holds_something(evidence: Evidence, is_rim: np.ndarray) -> np.ndarray:
    """Test for objects inside a dark rim.

    A strong rim fills the finest octave, so that faint objects explain little of it. They then show
    by covering a small part of what it surrounds, where one large object is blank or mottled.
    """
    explains_detail = evidence.local_explains.finest > _DETAIL
    if not (is_rim & ~explains_detail).any():
        return explains_detail
    inside = evidence.thumbnails.erode(evidence.is_high, _SOLID)
    covered = total(evidence.ours * inside) / np.maximum(total(inside), 1)
    return explains_detail | ((covered > _LEAST_COVER) & (covered < _MOST_COVER))


def _is_sheet(evidence: Evidence) -> np.ndarray:
    """Test whether the rival's light class is a white sheet, which may be blank."""
    split = evidence.split
    light_mean = evidence.heights.value_at(split.level + split.step / 2)
    is_paper = light_mean > _PAPER * evidence.heights.white
    return is_paper & (filling(evidence.is_high) > _SHEET)


def _hides_print(evidence: Evidence) -> np.ndarray:
    """Test for a page whose print is too fine for its thumbnail to show."""
    local = evidence.local
    is_skewed_like_print = -local.skewness > _SKEWNESS_OF_PRINT
    is_like_print = is_skewed_like_print | (evidence.local_explains.finest > _DETAIL_OF_PRINT)
    is_coarse = max(evidence.thumbnails.factors) > _SHOWS_PRINT
    return local.is_page & is_like_print & is_coarse


def _is_rival_better(evidence: Evidence) -> np.ndarray:
    """Test whether the rival explains clearly more. Plain, deep classes need a smaller margin."""
    split = evidence.split
    is_apart = split.apart > _PLAINLY_APART
    is_deep = split.step > _DEEP * evidence.heights.grey_level
    finds_more = total(evidence.theirs) > total(evidence.ours)
    margin = np.where(is_apart & is_deep & finds_more, _MARGIN_IF_PLAIN, _MARGIN)
    return evidence.rival_explains.gain_over(evidence.local_explains) > margin


def _is_filled_better(evidence: Evidence) -> np.ndarray:
    """Test whether the filled mask explains more than the local one, and loses no detail."""
    filled = evidence.filled_explains
    local = evidence.local_explains
    return (filled.finest > local.finest - _EQUAL) & (filled.gain_over(local) > _EQUAL)


def _are_holes(evidence: Evidence, missed: np.ndarray) -> np.ndarray:
    """Test whether what the local mask has missed is a small part of the solid objects."""
    return share(missed, evidence.cores) < _MOST_HOLES


def _bears_print(evidence: Evidence, missed: np.ndarray) -> np.ndarray:
    """Test whether the local mask has marks in what it has missed, as in a shadow over print."""
    return total(evidence.ours * missed) > _BARE * total(missed)


def _is_padding_the_background(evidence: Evidence) -> np.ndarray:
    """Test for wide padding around pieces that are objects themselves, and no picture of any."""
    is_wide = evidence.heights.padding_share > _WIDE_PADDING
    if not is_wide.any():
        return is_wide
    compactness = filling(evidence.thumbnails.valid)
    has_classes = evidence.split.apart > _PLAINLY_APART
    shows_objects = (evidence.local_explains.finest > _DETAIL) & (compactness > _SCATTERED)
    is_picture = has_classes | shows_objects | (compactness > _SHEET)
    return is_wide & ~is_picture


def _is_padding_inside(evidence: Evidence) -> np.ndarray:
    """Test for padding that hardly touches the frame's border."""
    thumbnails = evidence.thumbnails
    if not thumbnails.field.has_gaps:
        return np.ones_like(evidence.local.is_bright)
    border = thumbnails.border(np.ones_like(thumbnails.valid))
    return share(~thumbnails.valid, border) < _OUTSIDE


def _choose_side(
    evidence: Evidence, replaces: np.ndarray, padding_is_background: np.ndarray
) -> np.ndarray:
    """Return which frames have bright objects, once the local mask has been overruled."""
    is_bright = evidence.local.is_bright
    if not evidence.local.may_turn:
        return is_bright
    # The background is the class that holds more of the border.
    is_bright = np.where(replaces, evidence.dark_on_border > 1 / 2, is_bright)
    return np.where(padding_is_background, evidence.heights.padding_side < 0, is_bright)


def _explained_by_result(evidence: Evidence, replaces: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """Return how much each frame's final mask explains over all octaves, by both measures."""
    explained = np.where(fills, evidence.filled_explains, evidence.local_explains)
    return np.where(replaces, evidence.rival_explains, explained).mean(axis=1)
