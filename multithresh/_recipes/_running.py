"""A recipe's steps in their order, on one image or batch."""

import functools
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._base import _checks, _convert
from .._base._arrays import Array
from .._base._levels import cuts_at
from .._base._per_frame import operand
from .._base._typing import Integers
from .._dispatch._frames import Frames, Patch, Work
from .._methods._catalogue import METHODS
from .._methods._shared._model import Fit
from .._methods._shared._outcome import Outcome
from .._steps import _colour, _objects, _smoothing
from ._choices import Choices


def grey_frames(
    channel: _colour.Channel | None,
    image: Array,
    mask: Array | None,
    batch_axis: Integers | None,
    backend: str | None,
) -> Frames:
    """Take an image in. With a channel its last axis is colour, which the mask lacks."""
    if channel is None:
        return Frames(image, mask, batch_axis, backend)
    ndim = np.ndim(image)
    if batch_axis is not None:
        named = batch_axis if isinstance(batch_axis, Sequence) else [batch_axis]
        batch_axis = [_checks.integer("batch_axis", axis, -ndim, ndim - 1) % ndim for axis in named]
        if ndim - 1 in batch_axis:
            raise ValueError("batch_axis cannot be the last axis, from which the channel is taken")
    grey = _colour.grey(image, channel, -1, backend)
    return Frames(grey, mask, batch_axis, backend, colour_warning=False)


class Run:
    """Smooths and thresholds some grey frames, and gives what follows from that when it is wanted.

    Attributes
    ----------
    fit : Fit or None
        That of a local method.
    thresholds : ndarray
        For any other recipe, the one or two thresholds of each frame.
    is_bright : ndarray
        Whether each frame's objects lie above its threshold.
    """

    def __init__(self, recipe: Choices, frames: Frames) -> None:
        if recipe.smooth:
            frames = frames.holding(_smoothing.smoothed(frames, recipe.smooth, "smooth"))
        self.recipe, self.frames = recipe, frames
        self.cleaning = _objects.Cleaning(recipe.min_size, recipe.max_size, recipe.fill_holes)
        self.fit: Fit | None = None
        side: object = recipe.objects or "bright"
        if recipe.method is None:
            self.thresholds = np.array([recipe.range or (recipe.threshold,)])
        else:
            method, options = METHODS[recipe.method], recipe.options
            if "objects" in method.options:
                side = options["objects"] = recipe.objects or method.defaults["objects"]
            max_levels = _checks.max_levels(options.pop("max_levels"))
            outcome = Outcome(method, frames, method.checked(options), max_levels, several=False)
            if (fit := outcome.fit) is None:
                self.thresholds = adjusted(recipe, _convert.to_host(outcome.thresholds)[:, None])
            else:
                self.fit, side = fit, fit.chosen.get("objects", side)
        self.is_bright = np.broadcast_to(np.asarray(side) == "bright", len(frames))

    def pixels(self) -> Array:
        """Return the image that was thresholded."""
        return self.frames.caller.greys(self.frames.image)

    def above(self) -> Array:
        """Return the pixels above the threshold, or inside the range, as `binarize` does."""
        return self.frames.caller.pixels(self._above())

    def objects(self) -> Array:
        """Return the recipe's result."""
        return self.frames.caller.pixels(self.masks.image)

    def count(self) -> int:
        """Return the number of objects in all frames."""
        return _objects.counted(self.masks, len(self.frames.shape))

    @functools.cached_property
    def masks(self) -> Frames:
        """The objects, as frames."""
        frames, recipe, is_dark = self.frames, self.recipe, ~self.is_bright
        masks, is_blank = frames.holding(self._above()), np.zeros_like(is_dark)
        if is_dark.any() and recipe.method and not recipe.bounds:  # a blank page is not all ink
            is_blank = is_dark & np.equal(*frames.bounds().T)
        if is_dark.any() or masks.is_masked:
            objects = masks.map(Work(partial(_on_their_side, is_dark, is_blank)), bool)
            masks = masks.holding(objects, masks.is_masked)
        if self.cleaning.does_anything:
            cleaned = _objects.cleaned(masks, self.cleaning, len(frames.shape))
            return masks.holding(cleaned, is_masked=False)
        return masks

    def _above(self) -> Array:
        if self.fit is not None:
            return self.fit.above()
        cuts, passed = cuts_at(self.thresholds, self.frames.dtype, len(self.frames))
        if cuts.shape[1] == 1 and not passed.any():
            return self.frames.compare(cuts[:, 0])
        return self.frames.lookup(cuts, passed[:, None] + np.arange(cuts.shape[1] + 1) == 1)


def adjusted(recipe: Choices, thresholds: np.ndarray) -> np.ndarray:
    """Return a method's thresholds after the factor and the bounds."""
    if recipe.factor == 1 and recipe.bounds is None:
        return thresholds
    return np.clip(thresholds.astype(float) * recipe.factor, *(recipe.bounds or (-np.inf, None)))


def _on_their_side(is_dark: np.ndarray, is_blank: np.ndarray, patch: Patch) -> Array:
    above = patch.flags()
    objects = patch.where(patch.own(is_blank), False, above ^ operand(patch.own(is_dark), above))
    return objects if patch.mask is None else objects & patch.mask
