"""An image with its true mask, on which recipes are scored. It keeps what they have in common."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import arrays
from .._base.array_types import AnyArray, Array
from .._base.blocks import Box, ceil_div
from .._base.checks import DEFAULT_LEVELS
from .._base.messages import warn
from .._dispatch.frames import Frames
from .._methods.catalogue import BUILT_IN
from .._methods.common.running import try_methods
from .._steps import colour, smoothing
from .._steps.scoring import looks_numbered
from .fractions import smooth_frames
from .recipe import Recipe, run_recipe

_MOST_PIXELS = 2**21  # of an example, which is cut down if it has more
_MOSTLY = 0.75  # a truth that covers so much of the image and of its border marks the background
_RING = 4  # pixels: the deviation of the blur that weighs the objects' surroundings
_LEAST_WEIGHT = 1e-9  # of any pixel outside the objects, in case none of them lies near one
TRIED = [
    method for method in BUILT_IN.values() if method.kind != "local" and method.trials is not None
]


class SmoothedChannel(NamedTuple):
    """One channel of an example at one smoothing, and what global thresholds need of it."""

    frames: Frames
    thresholds: dict[str, np.ndarray]  # of each global method that is tried
    inside: np.ndarray  # the sorted values of the true objects
    outside: np.ndarray  # and those of the rest

    def dice(self, thresholds: AnyArray, side: str) -> AnyArray:
        """Return the score of each of many thresholds."""
        hits = np.searchsorted(self.inside, thresholds, "right")
        others = np.searchsorted(self.outside, thresholds, "right")
        if side == "bright":
            hits = self.inside.size - hits
            others = self.outside.size - others
        return 2 * hits / (hits + others + self.inside.size)

    def dice_between(self, lows: AnyArray, highs: AnyArray) -> AnyArray:
        """Return the score of each of many ranges, which hold what is above low and up to high."""
        hits, others = (
            np.searchsorted(values, highs, "right") - np.searchsorted(values, lows, "right")
            for values in (self.inside, self.outside)
        )
        return 2 * hits / (hits + others + self.inside.size)


class Example:
    """The part of an image that is learned from, on the host.

    Attributes
    ----------
    truth, scored : ndarray of bool
        The objects, and where that is known and the pixels count.
    numbers : ndarray of int, or None
        The true objects' numbers, from 1, if the truth is a label image.
    spacing : sequence of float, or None
        The sides of a pixel, by which objects are split.
    valid : ndarray of bool, or None
        The pixels that a method is given, which a file may limit.
    """

    def __init__(
        self,
        name: str,
        image: AnyArray,
        truth: AnyArray,
        mask: AnyArray | None,
        backend: str | None,
        valid: AnyArray | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        shape = tuple(np.shape(image))
        true_values = _to_host(truth)
        truth = _to_host_flags(true_values)
        if truth.shape not in (shape, shape[:-1]) or not truth.ndim:
            raise ValueError(f"the truth of {name} has shape {truth.shape}, and the image {shape}")
        if mask is not None and np.shape(mask) != truth.shape:
            raise ValueError(
                f"the mask of {name} has shape {np.shape(mask)}, and its truth {truth.shape}"
            )

        # Only the part that is learned from comes to the host.
        scored = np.ones_like(truth) if mask is None else _to_host_flags(mask)
        box = _choose_crop(truth & scored, scored)
        self.name = name
        self.backend = backend
        self.channels = shape[-1] if len(shape) > truth.ndim else 0
        image = image if hasattr(image, "shape") else np.asarray(image)
        self.image = arrays.widen_bfloat16(arrays.to_host(image[*box, ...]))
        self.valid = None if valid is None else _to_host_flags(valid)[box]
        arrays.host_dtype(self.image)  # which refuses what is no image

        is_finite = np.isfinite(self.image).reshape(*truth[box].shape, -1).all(axis=-1)
        self.scored = scored[box] & is_finite
        if self.valid is not None:
            self.scored &= self.valid
        self.truth = truth[box] & self.scored
        if not self.truth.any() or np.array_equal(self.truth, self.scored):
            lacks = "marks every pixel" if self.truth.any() else "is empty"
            raise ValueError(f"the truth of {name} {lacks}: it must be non-zero on objects alone")
        self.spacing = spacing
        self.numbers = None
        known_values = np.where(self.truth, true_values[box], 0)
        if looks_numbered(known_values):
            numbers = np.unique(known_values[self.truth])
            self.numbers = (np.searchsorted(numbers, known_values) + 1) * self.truth

        # The search asks for these many times.
        self.grey = functools.cache(self._grey)
        self.rise = functools.cache(self._rise)
        self.dice = functools.cache(self._dice)

    def warn_if_inverted(self, advice: str) -> None:
        """Say so if the truth seems to mark the background."""
        inner = np.zeros_like(self.scored)
        inner[tuple(slice(1, -1) if n > 2 else slice(None) for n in inner.shape)] = True
        regions = self.scored, self.scored & ~inner
        if all(self.truth[own].mean() > _MOSTLY for own in regions if own.any()):
            warn(f"the truth of {self.name} seems to mark the background: {advice}")

    def _rise(self, channel: colour.Channel | None) -> float:
        """Return how much brighter the objects are than their surroundings, in deviations."""
        values = np.where(self.scored, self.grey(channel, 0).frames.caller.image, 0)
        ring = self._ring
        step = values[self.truth].mean(dtype=float) - (values * ring).sum() / ring.sum()
        return float(step / (values[self.scored].std(dtype=float) or 1))

    def objects(self, recipe: Recipe) -> np.ndarray:
        """Return what a recipe finds, also where the truth is not known."""
        frames = self.grey(recipe.channel, recipe.smooth).frames
        result = run_recipe(recipe.replace(smooth=0), frames, spacing=self.spacing)
        return np.asarray(result.objects())

    @functools.cached_property
    def _ring(self) -> np.ndarray:
        """The weight of each pixel in the objects' surroundings."""
        near = smoothing.smooth_pixels(self.frames_of(self.truth.astype(np.float32)), _RING)
        return (arrays.to_host(near)[0] + _LEAST_WEIGHT) * (self.scored & ~self.truth)

    def frames_of(self, values: np.ndarray) -> Frames:
        """Take in an array of the truth's shape."""
        return Frames(values, self.valid, None, self.backend, colour_warning=False)

    def _grey(self, channel: colour.Channel | None, sigma: object) -> SmoothedChannel:
        """Take a channel, smooth it, and sort its values by the truth."""
        if sigma:
            (smooth,) = smooth_frames(self.grey(channel, 0).frames, sigma)
            values = smooth.caller.greys(smooth.image)
        elif channel is None:
            values = self.image
        else:
            values = colour.grey(self.image, channel, self.truth.ndim, self.backend)
        frames = self.frames_of(values)
        wide = values.astype(np.promote_types(values.dtype, np.float32))  # which sorts quickest
        inside = np.sort(wide[self.truth])
        outside = np.sort(wide[self.scored & ~self.truth])
        return SmoothedChannel(frames, try_methods(frames, TRIED, DEFAULT_LEVELS), inside, outside)

    def _dice(self, recipe: Recipe) -> float:
        """Return the Dice of a recipe on this example."""
        try:
            found = self.objects(recipe) & self.scored
        except ValueError:  # the method refuses this image, as Sauvola's does negative values
            return 0.0
        areas = np.count_nonzero(found) + np.count_nonzero(self.truth)
        return 2 * np.count_nonzero(found & self.truth) / areas


def _to_host(mask: Array) -> np.ndarray:
    """Return a mask or a label image as a NumPy array, with 0 for whatever is hidden."""
    return arrays.to_host(np.ma.filled(mask, 0) if arrays.is_masked(mask) else mask)


def _to_host_flags(mask: Array) -> np.ndarray:
    """Return a mask as NumPy's bools."""
    return np.asarray(arrays.to_bool(_to_host(mask)))


def _choose_crop(truth: np.ndarray, scored: np.ndarray) -> Box:
    """Return the whole of a small example, and of a large one a box with the most of its truth."""
    box = [slice(0, length) for length in truth.shape]
    while truth[*box].size > _MOST_PIXELS:
        # The longest axis is cut down to two thirds.
        shape = truth[*box].shape
        axis = int(np.argmax(shape))
        length = ceil_div(2 * shape[axis], 3)
        objects = _sum_runs(truth[*box], axis, length)
        known = _sum_runs(scored[*box], axis, length)

        # The rarer class counts, so that the box holds both.
        start = box[axis].start + int(np.minimum(objects, known - objects).argmax())
        box[axis] = slice(start, start + length)
    return tuple(box)


def _sum_runs(mask: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Count a mask's pixels in every run of so many slices along an axis."""
    other_axes = tuple(other for other in range(mask.ndim) if other != axis)
    before = np.cumsum([0, *mask.sum(axis=other_axes)])
    return before[length:] - before[:-length]
