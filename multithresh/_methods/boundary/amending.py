"""The last pass of `auto`: the local threshold, with what the second opinion has changed."""

from dataclasses import dataclass

import numpy as np

from ..._base.array_types import Array
from ..._base.messages import Argument, compose, warn
from ..._base.per_frame import as_operand
from ..._dispatch.frames import Frames, Patch
from ..common.local import finish_patch
from .fields import Field, along
from .height_scale import FRINGE, Heights
from .local_threshold import Known, from_margin, threshold_patch
from .second_opinion import Opinion
from .top_hat import open_heights

_SOLID = 9  # pixels: only what is so wide is filled, so that strokes keep their weight
_STROKE = 16  # pixels: print that stands on padding is kept so far from its outline
_SMOOTHINGS = 4  # of [1 2 1], for a deviation of 1.4 pixels


@dataclass(frozen=True)
class Amendment:
    """A second opinion, the heights in which it is given, and which frames are noisy."""

    opinion: Opinion
    heights: Heights
    mark_height: np.ndarray
    is_noisy: np.ndarray
    axes: tuple[bool, ...]

    @property
    def halo(self) -> tuple[int, ...]:
        """The halo that a patch needs for these changes."""
        if self.heights.padding_side.any():
            margin = max(_STROKE, _SOLID + _SMOOTHINGS + FRINGE)
            return 0, *[margin] * (len(self.axes) - 1)
        is_changed = (self.opinion.replaces | self.opinion.fills).any()
        margin = _SOLID + _SMOOTHINGS if is_changed else 0
        return tuple(margin if has_neighbours else 0 for has_neighbours in self.axes)


def threshold_with_amendment(
    known: Known, amendment: Amendment, patch: Patch, compare: bool
) -> Array:
    """Return the core's thresholds, or whether its pixels are above them."""
    opinion = patch.own(amendment.opinion)
    heights = patch.own(amendment.heights)
    xp = patch.xp
    is_changed = opinion.replaces | opinion.fills
    if not (is_changed.any() or heights.padding_side.any()):
        return threshold_patch(known, patch, compare)

    # The local threshold is computed only if some frame keeps it.
    is_local = ~(opinion.replaces | opinion.padding_is_background)
    pixels = patch.values[patch.core]
    if is_local.any():
        surface = threshold_patch(known, patch, False)
    else:
        surface = patch.real(pixels, known.dtype)

    # The rival's threshold takes its place, everywhere or on the objects' solid parts.
    if is_changed.any():
        margin = _margin(heights.of(patch), opinion, patch.own(amendment.is_noisy), amendment.axes)
        overall = patch.real(from_margin(patch, margin, heights), known.dtype)
        is_object = margin * as_operand(np.where(opinion.is_bright, 1, -1), margin) > 0
        surface = patch.where(opinion.fills, xp.where(is_object, overall, surface), surface)
        surface = patch.where(opinion.replaces, overall, surface)

    if heights.padding_side.any():
        surface = _threshold_padding(
            patch, surface, opinion, heights, patch.own(amendment.mark_height)
        )

    # What does not count is no object.
    no_object = as_operand(np.where(opinion.is_bright, np.inf, -np.inf), surface)
    valid = patch.find_valid()
    if valid is not None:
        surface = xp.where(valid[patch.core], surface, no_object)
    return finish_patch(patch, surface, compare, known.dtype)


def _threshold_padding(
    patch: Patch, surface: Array, opinion: Opinion, heights: Heights, mark_height: np.ndarray
) -> Array:
    """Give a threshold to the padding and to the pixels beside it, which have no local one.

    Padding on the objects' side has bled into its fringe. Other padding may bear print.
    """
    xp = patch.xp
    side = np.where(opinion.is_bright, 1, -1)

    # Print is cut at half the height of the frame's marks, or else where the padding itself begins.
    beyond_noise = abs(heights.padding_limit - heights.median)
    margin = np.where(mark_height > 0, mark_height * heights.step / 2, beyond_noise)
    of_print = heights.median + side * margin
    beside = as_operand(np.where(heights.padding_side == side, side * np.inf, of_print), surface)

    is_padding = heights.padding(patch, 0, patch.core) > 0
    is_fringe = heights.padding(patch, FRINGE, patch.core) > 0
    is_near = heights.padding(patch, _STROKE, patch.core) > 0
    keeps_more = (surface - beside) * as_operand(side, surface) > 0
    surface = xp.where(is_fringe | (is_near & keeps_more), beside, surface)

    # Padding inside the picture goes by its value. If it is the background, so does every pixel.
    by_value = xp.where(is_padding, as_operand(heights.padding_limit, surface), surface)
    surface = patch.where(opinion.padding_is_inside, by_value, surface)
    return patch.where(opinion.padding_is_background, heights.padding_limit, surface)


def _margin(field: Field, opinion: Opinion, is_noisy: np.ndarray, axes: tuple[bool, ...]) -> Array:
    """Return how far the core's heights lie above the one threshold, once they are smoothed."""
    patch = field.patch
    smooth = field.values
    if is_noisy.any():
        for _ in range(_SMOOTHINGS):
            smooth = patch.kernels.smooth(smooth, axes, field.has_gaps)
    smooth = patch.where(is_noisy, smooth, field.values)
    values = smooth[patch.core]

    # An opening on the objects' side leaves their solid parts.
    if opinion.fills.any():
        sign = as_operand(np.where(opinion.is_bright, 1, -1), smooth)
        solid = sign * open_heights(patch, sign * smooth, along(axes, _SOLID), patch.core)
        values = patch.where(opinion.fills, solid, values)
    values = patch.real(values, np.float32)
    return values - as_operand(np.nan_to_num(opinion.level), values)


_FINDINGS = {
    "unexplained": "the mask leaves much of the picture unexplained",
    "too_faint": "nothing was found, though there are signs of marks as faint as the grain",
    "only_ghosts": "all the marks are faint and soft, and may show through from the back",
}


@dataclass(frozen=True)
class Doubts:
    """Which frames each doubt is about."""

    is_skewed_away: np.ndarray  # from the side that was given
    left_out: np.ndarray
    unexplained: np.ndarray
    too_faint: np.ndarray
    only_ghosts: np.ndarray

    @property
    def any(self) -> np.ndarray:
        """Which frames have any doubt."""
        return np.any(list(vars(self).values()), axis=0)

    def warn(self, frames: Frames, objects: str) -> None:
        """Tell the first doubt about each frame."""
        other = "bright" if objects == "dark" else "dark"
        turned = f"what stands out is {other}, not {objects}. If the mask is wrong, use "
        sides = Argument(f'objects="{other}"'), " or ", Argument('objects="auto"')
        faint = "some faint marks were left out. Look at the mask, and if they matter, lower "
        messages = {
            "is_skewed_away": compose(turned, *sides),
            "left_out": compose(faint, Argument("strictness")),
        }
        messages |= {
            kind: compose(text, ", so look at the mask") for kind, text in _FINDINGS.items()
        }
        told: set[int] = set()
        for kind, is_about in vars(self).items():
            about = set(np.flatnonzero(is_about).tolist()) - told
            if about:
                warn(compose(f"in {frames.name(about)} ", messages[kind], "."))
                told |= about
