"""What can be measured of small pictures of the frames, on the host. Masks have their shape."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._base import blocks
from ..._base.levels import Levels
from ...backends._portable.windows import window_sums  # a loop is not worth compiling for these
from ...backends._records import BAND, GAP, TOP
from .fields import Field, Sizes, along

_OCTAVES = 3
_BINS = 256


class Split(NamedTuple):
    """Each thumbnail's Otsu threshold, in heights."""

    level: np.ndarray
    step: np.ndarray  # between the means of its classes
    apart: np.ndarray  # the same, in their pooled deviations


class Explained(NamedTuple):
    """How far a mask's band correlates with the image's, in each of the (octaves, frames)."""

    rooted: np.ndarray  # of the image's root, in which a little strong lettering does not rule
    plain: np.ndarray


@dataclass(frozen=True)
class Thumbnails:
    """The frames' tamed heights, and the pixels along each axis in one of these."""

    field: Field
    factors: Sizes

    @cached_property
    def axes(self) -> list[bool]:
        """Along which axes pixels are neighbours."""
        return [factor > 1 for factor in self.factors]

    @cached_property
    def counted(self) -> np.ndarray:
        """Where there is no gap."""
        return self.field.values != GAP

    def by_frame(self, numbers: np.ndarray) -> np.ndarray:
        """Return a number for each frame in a shape that broadcasts."""
        return numbers.reshape(-1, *[1] * (len(self.factors) - 1))

    def split(self) -> Split:
        """Find Otsu's threshold, as the level midway between the means of its classes."""
        values = self.field.values
        frames = len(self.field.values)
        low = np.where(self.counted, values, TOP).reshape(frames, -1).min(axis=1)
        width = np.maximum(values.reshape(frames, -1).max(axis=1) - low + 1.0, _BINS) / _BINS
        bins = ((values - self.by_frame(low)) / self.by_frame(width)).astype(np.uint8)
        counted = self.counted if self.field.has_gaps else None
        counts = self.field.patch.histogram(bins, counted, Levels.of_dtype(bins.dtype, frames))
        n, sums, squares = (np.cumsum(counts * np.arange(_BINS) ** k, 1, float) for k in range(3))
        n_high = n[:, -1:] - n
        mean = sums / np.maximum(n, 1)
        high_mean = (sums[:, -1:] - sums) / np.maximum(n_high, 1)
        between = n * n_high * (high_mean - mean) ** 2
        best = np.arange(frames), between.argmax(axis=1)
        errors = squares[:, -1] - (n * mean**2 + n_high * high_mean**2)[best]
        step = np.where(between[best] > 0, (high_mean - mean)[best], 0)
        deviation = np.sqrt(errors / np.maximum(n[:, -1], 1) + 1 / 12)  # with a bin's own
        return Split(low + (mean[best] + step / 2 + 0.5) * width, step * width, step / deviation)

    def explained(self, *masks: np.ndarray) -> list[Explained]:
        """Set some masks, which may hold shares from 0 to 1, against the image's finest octaves."""
        image = self.field
        kernels = self.field.patch.kernels
        as_heights = (np.where(self.counted, TOP * mask, GAP).astype(np.int16) for mask in masks)
        stack = np.concatenate([image.values, *as_heights])
        field = image.holding(stack, blocks.whole_box(stack.shape))
        octaves = []
        for _ in range(_OCTAVES):
            smooth = kernels.smooth(field.values, self.axes, field.has_gaps).astype(np.float32)
            stacked = self._band(field.holding(smooth))
            own, bands = np.split(stacked.reshape(1 + len(masks), len(image.values), -1), [1])
            root = np.copysign(np.sqrt(abs(own)), own)
            octaves.append(_correlations(bands, np.concatenate([root, own])))
            field = field.shrunk(along(self.axes, 2))
        return [Explained(*own) for own in np.transpose(octaves, (1, 2, 0, 3))]

    def eroded(self, mask: np.ndarray, width: int) -> np.ndarray:
        """Return where all of a box is in a mask."""
        flags = mask.astype(np.int16)
        size = along(self.axes, width)
        return self.field.patch.kernels.window_extreme(flags, size, False, self.field.box) > 0

    def border(self, mask: np.ndarray) -> np.ndarray:
        """Return the pixels of a mask that lie at its outline, or at the frame's."""
        inner = self.eroded(mask, 3)
        for axis in np.flatnonzero(self.axes):
            np.moveaxis(inner, axis, 0)[[0, -1]] = False
        return mask & ~inner

    def _band(self, smooth: Field) -> np.ndarray:
        """Return each pixel less the mean of what counts in a box around it, or 0 in a gap."""
        size = along(self.axes, BAND)
        values = smooth.values

        sums = partial(window_sums, size=size, border="nearest", core=smooth.box)
        if not smooth.has_gaps:
            return values - sums(values) / np.float32(np.prod(size))
        counted = (values != GAP).astype(np.float32)
        return counted * (values - sums(counted * values) / np.maximum(sums(counted), 1))


def total(mask: np.ndarray) -> np.ndarray:
    """Return each frame's sum."""
    return mask.reshape(len(mask), -1).sum(axis=1)


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return how much of one mask another holds."""
    return total(part & whole) / np.maximum(total(whole), 1)


def filling(mask: np.ndarray) -> np.ndarray:
    """Return how much of its bounding box a mask fills."""
    box = np.ones(len(mask))
    for axis in range(1, mask.ndim):
        is_used = np.asarray(mask.any(axis=tuple(set(range(1, mask.ndim)) - {axis})))
        box *= mask.shape[axis] - is_used.argmax(axis=1) - is_used[:, ::-1].argmax(axis=1)
    return total(mask) / box


def _correlations(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the (some, others, frames) correlations of two stacks of (frames, pixels) bands."""
    products = np.einsum("sfk,ofk->sof", some, others).astype(float)
    a, b = (np.einsum("sfk,sfk->sf", stack, stack).astype(float) for stack in (some, others))
    return products / np.maximum(np.sqrt(a[:, None] * b), 1)
