"""What can be measured of small pictures of the frames, on the host. Masks have their shape."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._base import blocks
from ..._base.array_types import AnyArray
from ..._base.levels import Levels
from ..._base.per_frame import along_frames
from ...backends._portable.windows import window_sums  # a loop is not worth compiling for these
from ...backends._records import BAND, GAP, TOP
from .fields import Field, Sizes, along

_OCTAVES = 3  # the finest of a thumbnail, in which a mask is set against the image
_BINS = 256  # of a thumbnail's histogram
_BIN_VARIANCE = 1 / 12  # of values that are spread evenly over one bin


class Split(NamedTuple):
    """Each thumbnail's Otsu threshold, in heights."""

    level: np.ndarray
    step: np.ndarray  # between the means of its classes
    apart: np.ndarray  # the same, in their pooled deviations


class Explained(NamedTuple):
    """How far a mask's band correlates with the image's, in each of the (octaves, frames)."""

    rooted: np.ndarray  # of the image's root, in which a little strong lettering does not rule
    plain: np.ndarray

    @property
    def finest(self) -> np.ndarray:
        """The rooted correlation of the finest octave, which shows a sharp outline."""
        return self.rooted[0]

    def gain_over(self, other: "Explained") -> np.ndarray:
        """Return how much more this mask explains than another, in the mean of the octaves."""
        return (self.rooted - other.rooted).mean(axis=0)


@dataclass(frozen=True)
class Thumbnails:
    """The frames' clipped heights, reduced by `factors` along each axis."""

    field: Field
    factors: Sizes

    @cached_property
    def axes(self) -> tuple[bool, ...]:
        """Along which axes pixels are neighbours."""
        return tuple(factor > 1 for factor in self.factors)

    @cached_property
    def valid(self) -> np.ndarray:
        """Where there is no gap."""
        return self.field.values != GAP

    def by_frame(self, numbers: np.ndarray) -> np.ndarray:
        """Return a number for each frame in a shape that broadcasts."""
        return along_frames(numbers, len(self.factors))

    def split(self) -> Split:
        """Find Otsu's threshold, as the level midway between the means of its classes."""
        values = self.field.values
        frames = len(values)
        low = np.where(self.valid, values, TOP).reshape(frames, -1).min(axis=1)
        high = values.reshape(frames, -1).max(axis=1)
        width = np.maximum(high - low + 1.0, _BINS) / _BINS
        bins = ((values - self.by_frame(low)) / self.by_frame(width)).astype(np.uint8)
        valid = self.valid if self.field.has_gaps else None
        counts = self.field.patch.histogram(bins, valid, Levels.of_dtype(bins.dtype, frames))

        # The classes' sizes and means, for a split above every bin.
        level = np.arange(_BINS)
        low_count = counts.cumsum(axis=1, dtype=float)
        low_sum = (counts * level).cumsum(axis=1, dtype=float)
        high_count = low_count[:, -1:] - low_count
        low_mean = low_sum / np.maximum(low_count, 1)
        high_mean = (low_sum[:, -1:] - low_sum) / np.maximum(high_count, 1)
        between = low_count * high_count * (high_mean - low_mean) ** 2
        best = np.arange(frames), between.argmax(axis=1)

        squares = (counts * level**2).sum(axis=1, dtype=float)
        errors = squares - (low_count * low_mean**2 + high_count * high_mean**2)[best]
        deviation = np.sqrt(errors / np.maximum(low_count[:, -1], 1) + _BIN_VARIANCE)
        step = np.where(between[best] > 0, (high_mean - low_mean)[best], 0)
        midway = low_mean[best] + step / 2 + 0.5
        return Split(level=low + midway * width, step=step * width, apart=step / deviation)

    def explain(self, *masks: np.ndarray) -> list[Explained]:
        """Set some masks, which may hold shares from 0 to 1, against the image's finest octaves."""
        image = self.field
        kernels = self.field.patch.kernels

        # The image and the masks are stacked as frames, so that each kernel runs once for all.
        as_heights = (np.where(self.valid, TOP * mask, GAP).astype(np.int16) for mask in masks)
        stack = np.concatenate([image.values, *as_heights])
        field = image.holding(stack, blocks.whole_box(stack.shape))

        octaves = []
        for _ in range(_OCTAVES):
            smooth = np.array(kernels.smooth(field.values, self.axes, field.has_gaps), np.float32)
            stacked = self._band(field.holding(smooth))
            bands = stacked.reshape(1 + len(masks), len(image.values), -1)
            of_image = bands[:1]
            root = np.copysign(np.sqrt(abs(of_image)), of_image)
            octaves.append(_correlations(bands[1:], np.concatenate([root, of_image])))
            field = field.shrink(along(self.axes, 2))
        return [Explained(*own) for own in np.transpose(octaves, (1, 2, 0, 3))]

    def erode(self, mask: np.ndarray, width: int) -> np.ndarray:
        """Return where all of a box is in a mask."""
        flags = mask.astype(np.int16)
        size = along(self.axes, width)
        return self.field.patch.kernels.window_extreme(flags, size, False, self.field.box) > 0

    def border(self, mask: np.ndarray) -> np.ndarray:
        """Return the pixels of a mask that lie at its outline, or at the frame's."""
        inner = self.erode(mask, 3)
        for axis in np.flatnonzero(self.axes):
            inner.swapaxes(0, axis)[[0, -1]] = False
        return mask & ~inner

    def _band(self, smooth: Field) -> AnyArray:
        """Return each pixel less the mean of what counts in a box around it, or 0 in a gap."""
        size = along(self.axes, BAND)
        values = smooth.values

        sums = partial(window_sums, size=size, border="nearest", core=smooth.box)
        if not smooth.has_gaps:
            return values - sums(values) / np.float32(math.prod(size))
        valid = (values != GAP).astype(np.float32)
        return valid * (values - sums(valid * values) / np.maximum(sums(valid), 1))


def total(mask: np.ndarray) -> np.ndarray:
    """Return each frame's sum of a mask."""
    return mask.reshape(len(mask), -1).sum(axis=1)


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return the share of the mask `whole` that also lies in `part`, for each frame."""
    return total(part & whole) / np.maximum(total(whole), 1)


def filling(mask: np.ndarray) -> np.ndarray:
    """Return how much of its bounding box a mask fills."""
    box = np.ones(len(mask))
    for axis in range(1, mask.ndim):
        other_axes = tuple(other for other in range(1, mask.ndim) if other != axis)
        is_used = np.asarray(mask.any(axis=other_axes))
        unused_before = is_used.argmax(axis=1)
        unused_after = is_used[:, ::-1].argmax(axis=1)
        box *= mask.shape[axis] - unused_before - unused_after
    return total(mask) / box


def _correlations(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the (some, others, frames) correlations of two stacks of (frames, pixels) bands."""
    products = np.einsum("sfk,ofk->sof", some, others).astype(float)
    energy = np.einsum("sfk,sfk->sf", some, some).astype(float)
    other_energy = np.einsum("ofk,ofk->of", others, others).astype(float)
    return products / np.maximum(np.sqrt(energy[:, None] * other_energy), 1)
