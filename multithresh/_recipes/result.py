"""What a recipe finds in some frames. Every count, table, score and figure is read from this."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base import arrays
from .._base.array_types import AnyArray, Array
from .._base.levels import cuts_at
from .._base.messages import warn
from .._base.per_frame import as_operand
from .._dispatch.frames import Frames, Patch, Work
from .._methods.common.method import Fit
from .._steps.objects import Objects
from .fractions import measure_moments

_PROBE = 32  # pixels along each axis of the part that is looked at first for a second value

# An optical density of 0.1, in the unit of the stains, which is a density of 6. It lies below the
# weakest staining that is scored as positive, and above what parts unstained tissue from glass.
_FAINT_STAIN = 0.1 / 6


@dataclass(frozen=True)
class Result:
    """The thresholds of some frames, and their objects, which are made when they are wanted.

    Attributes
    ----------
    frames : Frames
        What was thresholded, and so after any smoothing.
    thresholds : sequence of ndarray
        Each frame's thresholds as they were used, or the ends of the range. A local method has
        none.
    fit : Fit or None
        What a local method made of the frames.
    is_bright : ndarray
        Whether each frame's objects lie above its threshold.
    make_masks : callable
        Returns the pixels on the objects' side of the thresholds, as frames.
    find_objects : callable
        Takes those to the objects.
    """

    frames: Frames
    thresholds: Sequence[np.ndarray]
    fit: Fit | None
    is_bright: np.ndarray
    make_masks: Callable[[], Frames]
    find_objects: Callable[[Frames], Objects]

    @functools.cached_property
    def _found(self) -> Objects:
        """The objects, in whichever form is wanted."""
        return self.find_objects(self.make_masks())

    def objects(self) -> AnyArray:
        """Return the objects as a mask, in the caller's array type."""
        return self.frames.caller.pixels(self._found.mask)

    def labels(self) -> AnyArray:
        """Return the objects as a label image, in the caller's array type."""
        return self.frames.caller.pixels(self._found.labels)

    def pixels(self) -> Array:
        """Return the image that was thresholded, in the caller's array type."""
        return self.frames.caller.greys(self.frames.image)

    def count(self) -> int:
        """Return the number of objects in all frames."""
        return self._found.count()


def join_results(frames: Frames, parts: Sequence[Result]) -> Result:
    """Return the result of a batch, given those of its parts in their order."""

    def make_masks() -> Frames:
        masks = [part.make_masks().image for part in parts]
        with arrays.on_its_device(masks[0]):
            return frames.holding(arrays.namespace(masks[0]).concat(masks))

    thresholds = [row for part in parts for row in part.thresholds]
    is_bright = np.concatenate([part.is_bright for part in parts])
    return Result(frames, thresholds, None, is_bright, make_masks, parts[0].find_objects)


def compare(frames: Frames, thresholds: np.ndarray) -> Array:
    """Return the pixels above each frame's first threshold, and not above any second one."""
    cuts, passed = cuts_at(thresholds, frames.dtype, len(frames))
    if cuts.shape[1] == 1 and not passed.any():
        return frames.compare(cuts[:, 0])
    classes = passed[:, None] + np.arange(cuts.shape[1] + 1)
    return frames.lookup(cuts, classes == 1)


def take_side(frames: Frames, above: Array, is_dark: np.ndarray, by_method: bool) -> Frames:
    """Return the pixels that count and lie on the objects' side of the threshold."""
    masks = frames.holding(above)
    if not (is_dark.any() or masks.is_masked):
        return masks
    # A method's threshold of a blank page is the paper's own value, which would make it all ink.
    is_blank = np.zeros_like(is_dark)
    if by_method and is_dark.any():
        is_blank = is_dark & _has_one_value(frames)
    objects = masks.map(Work(partial(_on_their_side, is_dark, is_blank)), bool)
    return masks.holding(objects, masks.is_masked)


def _has_one_value(frames: Frames) -> np.ndarray:
    """Test each frame for being constant. A small part of it usually shows that it is not."""
    middle = [slice(length // 2, min(length // 2 + _PROBE, length)) for length in frames.shape]
    least, greatest = frames.bounds((slice(0, len(frames)), *middle)).T
    if (least < greatest).all():
        return np.zeros(len(frames), bool)
    least, greatest = frames.bounds().T
    return least == greatest


def _on_their_side(is_dark: np.ndarray, is_blank: np.ndarray, patch: Patch) -> Array:
    """Turn a patch of what is above the threshold into a patch of the objects."""
    above = patch.flags()
    objects = above ^ as_operand(patch.own(is_dark), above)
    objects = patch.where(patch.own(is_blank), False, objects)
    return objects if patch.mask is None else objects & patch.mask


def warn_if_unstained(frames: Frames, masks: Frames) -> None:
    """Name the frames of DAB whose objects are hardly more stained than the rest.

    A method splits any image, so in a negative control it sets the tissue apart from the glass.
    """
    origin = np.zeros(len(frames))
    whole = measure_moments(frames, origin)
    objects = measure_moments(frames.under(masks.image), origin)
    with np.errstate(invalid="ignore", divide="ignore"):  # the objects may be all there is
        step = (objects.mean - whole.mean) * whole.pixels / (whole.pixels - objects.pixels)
    unstained = set(np.flatnonzero(abs(step) < _FAINT_STAIN).tolist())
    if unstained:
        warn(
            f"in {frames.name(unstained)} the objects have hardly more DAB than the rest, as in a "
            "negative control. Take a fixed threshold from a section that is stained."
        )
