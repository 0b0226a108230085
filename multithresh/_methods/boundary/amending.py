"""The last pass of `auto`: the local threshold, with what the second opinion has changed."""

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..._base.messages import Argument, warn, worded
from ..._base.per_frame import operand
from ..._dispatch.frames import Frames, Patch
from ..common.local import finished
from .fields import Field, along
from .local_threshold import Known, from_margin, threshold
from .scaling import FRINGE, Heights
from .second_opinion import Opinion
from .top_hat import opened

_SOLID = 9  # pixels: only what is so wide is filled, so that strokes keep their weight
_STROKE = 16  # pixels: print that stands on padding is kept so far from its outline
_SMOOTHINGS = 4  # of [1 2 1], for a deviation of 1.4 pixels


@dataclass(frozen=True)
class Amendment:
    """An opinion, the heights that it is in, and which frames must be smoothed for it."""

    opinion: Opinion
    heights: Heights
    mark_height: np.ndarray
    is_noisy: np.ndarray
    axes: tuple[bool, ...]

    @property
    def halo(self) -> tuple[int, ...]:
        """That which the changes need."""
        if self.heights.padding_side.any():
            return 0, *[max(_STROKE, _SOLID + _SMOOTHINGS + FRINGE)] * (len(self.axes) - 1)
        is_changed = bool((self.opinion.replaces | self.opinion.fills).any())
        return tuple(_SOLID + _SMOOTHINGS if is_changed and on else 0 for on in self.axes)


def amended(known: Known, amendment: Amendment, patch: Patch, compare: bool) -> Array:
    """Return the core's thresholds, or whether its pixels are above them."""
    opinion = patch.own(amendment.opinion)
    heights = patch.own(amendment.heights)
    xp = patch.xp
    is_changed = opinion.replaces | opinion.fills
    if not (is_changed.any() or heights.padding_side.any()):
        return threshold(known, patch, compare)

    is_local = ~(opinion.replaces | opinion.padding_is_ground)
    pixels = patch.values[patch.core]
    if is_local.any():
        surface = threshold(known, patch, False)
    else:
        surface = patch.real(pixels, known.dtype)
    if is_changed.any():
        margin = _margin(heights.of(patch), opinion, patch.own(amendment.is_noisy), amendment.axes)
        overall = patch.real(from_margin(patch, margin, heights), known.dtype)
        is_object = margin * operand(np.where(opinion.is_bright, 1, -1), margin) > 0
        surface = patch.where(opinion.fills, xp.where(is_object, overall, surface), surface)
        surface = patch.where(opinion.replaces, overall, surface)

    if heights.padding_side.any():
        surface = _with_padding(patch, surface, opinion, heights, patch.own(amendment.mark_height))
    no_object = operand(np.where(opinion.is_bright, np.inf, -np.inf), surface)
    counted = patch.counted()
    if counted is not None:
        surface = xp.where(counted[patch.core], surface, no_object)
    return finished(patch, surface, compare, known.dtype)


def _with_padding(
    patch: Patch, surface: Array, opinion: Opinion, heights: Heights, mark_height: np.ndarray
) -> Array:
    """Give a threshold to the padding and to the pixels beside it, which have no local one.

    Padding on the objects' side has bled into its fringe. Other padding may bear print.
    """
    xp = patch.xp
    side = np.where(opinion.is_bright, 1, -1)
    beyond_noise = abs(heights.padding_limit - heights.median)
    margin = np.where(mark_height > 0, mark_height * heights.step / 2, beyond_noise)
    of_print = heights.median + side * margin
    beside = operand(np.where(heights.padding_side == side, side * np.inf, of_print), surface)
    reaches = 0, FRINGE, _STROKE
    padding, fringe, near = (heights.padding(patch, n, patch.core) > 0 for n in reaches)
    keeps_more = (surface - beside) * operand(side, surface) > 0
    surface = xp.where(fringe | (near & keeps_more), beside, surface)
    by_value = xp.where(padding, operand(heights.padding_limit, surface), surface)
    surface = patch.where(opinion.padding_is_inside, by_value, surface)
    return patch.where(opinion.padding_is_ground, heights.padding_limit, surface)


def _margin(field: Field, opinion: Opinion, is_noisy: np.ndarray, axes: tuple[bool, ...]) -> Array:
    """Return how far the core's heights lie above the one threshold, once they are smoothed."""
    patch = field.patch
    smooth = field.values
    for _ in range(_SMOOTHINGS if is_noisy.any() else 0):
        smooth = patch.kernels.smooth(smooth, axes, field.has_gaps)
    smooth = patch.where(is_noisy, smooth, field.values)
    values = smooth[patch.core]
    if opinion.fills.any():
        sign = operand(np.where(opinion.is_bright, 1, -1), smooth)
        solid = sign * opened(patch, sign * smooth, along(axes, _SOLID), patch.core)
        values = patch.where(opinion.fills, solid, values)
    values = patch.real(values, np.float32)
    return values - operand(np.nan_to_num(opinion.level), values)


# What the caller is told of a mask that may be wrong.


_FINDINGS = {
    "unexplained": "the mask leaves much of the picture unexplained",
    "too_faint": "nothing was found, though there are signs of marks as faint as the grain",
    "only_ghosts": "all the marks are faint and soft, and may show through from the back",
}


@dataclass(frozen=True)
class Doubts:
    """Which frames each doubt is about."""

    leans_away: np.ndarray  # from the side that was given
    left_out: np.ndarray
    unexplained: np.ndarray
    too_faint: np.ndarray
    only_ghosts: np.ndarray

    @property
    def any(self) -> np.ndarray:
        """Which frames have one."""
        return np.any(list(vars(self).values()), axis=0)

    def warn(self, frames: Frames, objects: str) -> None:
        """Tell the first doubt about each frame."""
        other = "bright" if objects == "dark" else "dark"
        turned = f"what stands out is {other}, not {objects}. If the mask is wrong, use "
        sides = Argument(f'objects="{other}"'), " or ", Argument('objects="auto"')
        faint = "some faint marks were left out. Look at the mask, and if they matter, lower "
        messages = {
            "leans_away": worded(turned, *sides),
            "left_out": worded(faint, Argument("strictness")),
        }
        messages |= {
            kind: worded(text, ", so look at the mask") for kind, text in _FINDINGS.items()
        }
        told: set[int] = set()
        for kind, is_about in vars(self).items():
            about = set(np.flatnonzero(is_about).tolist()) - told
            if about:
                warn(worded(f"in {frames.name(about)} ", messages[kind], "."))
                told |= about
