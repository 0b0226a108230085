"""An image with its true mask, on which recipes are scored. It keeps what they have in common."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._base import arrays
from .._base.arrays import Array
from .._base.blocks import Box
from .._base.messages import warn
from .._dispatch.frames import Frames
from .._methods.catalogue import GLOBAL
from .._methods.common.deciding import every_threshold
from .._steps import colour, smoothing
from .fractions import smooth_frames
from .recipe import Recipe, run_recipe

_MOST_PIXELS = 2**21  # of an example, which is cut down if it has more
_MOSTLY = 0.75  # a truth that covers so much of the image and of its border marks the background
_RING = 4  # pixels: the deviation of the blur that weighs the objects' surroundings
TRIED = [method for method in GLOBAL.values() if method.trials is not None]


class Grey(NamedTuple):
    """A channel, smoothed."""

    frames: Frames
    thresholds: dict[str, np.ndarray]  # of each global method that is tried
    inside: np.ndarray  # the sorted values of the true objects
    outside: np.ndarray  # and those of the rest

    def dice(self, thresholds: Array, side: str) -> Array:
        """Return the score of each of many thresholds."""
        hits = np.searchsorted(self.inside, thresholds, "right")
        others = np.searchsorted(self.outside, thresholds, "right")
        if side == "bright":
            hits = self.inside.size - hits
            others = self.outside.size - others
        return 2 * hits / (hits + others + self.inside.size)


class Example:
    """The part of an image that is learned from, on the host.

    Attributes
    ----------
    truth, scored : ndarray of bool
        The objects, and where that is known and the pixels count.
    counted : ndarray of bool, or None
        The pixels that a method is given, which a file may limit.
    """

    def __init__(
        self,
        name: str,
        image: Array,
        truth: Array,
        mask: Array | None,
        backend: str | None,
        counted: Array | None = None,
    ) -> None:
        shape = tuple(np.shape(image))
        truth = _flags(truth)
        if truth.shape not in (shape, shape[:-1]) or not truth.ndim:
            raise ValueError(f"the truth of {name} has shape {truth.shape}, and the image {shape}")
        if mask is not None and (own := np.shape(mask)) != truth.shape:
            raise ValueError(f"the mask of {name} has shape {own}, and its truth {truth.shape}")
        scored = np.ones_like(truth) if mask is None else _flags(mask)
        box = _around(truth & scored, scored)
        self.name = name
        self.backend = backend
        self.channels = shape[-1] if len(shape) > truth.ndim else 0
        image = image if hasattr(image, "shape") else np.asarray(image)
        self.image = arrays.widen_bfloat16(arrays.to_host(image[*box, ...]))
        self.counted = None if counted is None else _flags(counted)[box]
        arrays.host_dtype(self.image)  # which refuses what is no image
        is_finite = np.isfinite(self.image).reshape(*truth[box].shape, -1).all(axis=-1)
        self.scored = scored[box] & is_finite & (True if self.counted is None else self.counted)
        self.truth = truth[box] & self.scored
        if not self.truth.any() or np.array_equal(self.truth, self.scored):
            lacks = "marks every pixel" if self.truth.any() else "is empty"
            raise ValueError(f"the truth of {name} {lacks}: it must be non-zero on objects alone")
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
        return np.asarray(run_recipe(recipe.replace(smooth=0), frames).objects())

    @functools.cached_property
    def _ring(self) -> np.ndarray:
        near = smoothing.smoothed(self.frames_of(self.truth.astype(np.float32)), _RING)
        return (arrays.to_host(near)[0] + 1e-9) * (self.scored & ~self.truth)

    def frames_of(self, values: np.ndarray) -> Frames:
        """Take in an array of the truth's shape."""
        return Frames(values, self.counted, None, self.backend, colour_warning=False)

    def _grey(self, channel: colour.Channel | None, sigma: object) -> Grey:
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
        return Grey(frames, every_threshold(frames, TRIED, 2**16), inside, outside)

    def _dice(self, recipe: Recipe) -> float:
        try:
            found = self.objects(recipe) & self.scored
        except ValueError:  # the method refuses this image, as Sauvola's does negative values
            return 0.0
        areas = np.count_nonzero(found) + np.count_nonzero(self.truth)
        return 2 * np.count_nonzero(found & self.truth) / areas


def _flags(mask: Array) -> np.ndarray:
    on_host = arrays.to_host(np.ma.filled(mask, 0) if arrays.is_masked(mask) else mask)
    return np.asarray(arrays.as_flags(on_host))


def _around(truth: np.ndarray, scored: np.ndarray) -> Box:
    """Return the whole of a small example, and of a large one a box with the most of its truth."""
    box = [slice(0, length) for length in truth.shape]
    while math.prod(shape := truth[*box].shape) > _MOST_PIXELS:
        axis = int(np.argmax(shape))
        rest = tuple(k for k in range(truth.ndim) if k != axis)
        length = -(-2 * shape[axis] // 3)
        # The rarer class counts, so that the box holds both.
        objects, known = (np.cumsum([0, *own[*box].sum(axis=rest)]) for own in (truth, scored))
        objects = objects[length:] - objects[:-length]
        known = known[length:] - known[:-length]
        start = box[axis].start + int(np.minimum(objects, known - objects).argmax())
        box[axis] = slice(start, start + length)
    return tuple(box)
