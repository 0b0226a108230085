"""What the methods that look at a window around each pixel share."""

import math
from collections.abc import Callable
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..._base import checks
from ..._base.array_types import Array
from ..._base.messages import about
from ..._dispatch.frames import Frames, Patch, Work
from .method import Chosen, Option, Verdict

OBJECTS = ("dark", "bright")
MAX_WINDOW = 32767  # or twice the axis, if that is more


OBJECTS_OPTION = Option("dark", "what stands out from the background", choices=OBJECTS)


def check_sizes(name: str, value: object) -> list[int]:
    """Check one positive integer, or a tuple of them, and return them as a list."""
    each = value if isinstance(value, tuple) and value else [value]
    return [checks.integer(name, size, 1) for size in each]


def _check_odd_sizes(name: str, value: object) -> None:
    """Check the sides of a window, as far as that needs no image."""
    if not all(size % 2 for size in check_sizes(name, value)):
        raise ValueError(about(name, f"must be odd, so that a window has a centre, got {value!r}"))


def window_option(default: Any, hint: str = "") -> Option:
    """Describe the option ``window_size``."""
    for_each_axis = partial(checks.for_each_axis, kind="odd integer")
    summary = f"odd side of the window: N, or ROWS,COLUMNS{hint}"
    return Option(default, summary, step=2, screen=_check_odd_sizes, check_axes=for_each_axis)


def check_window(frames: Frames, size: object, name: str = "window_size") -> tuple[int, ...]:
    """Check a window's size, and return its width along each axis of a patch.

    That is 1 across the frames, and along an axis of one pixel.
    """
    most = max(MAX_WINDOW, 2 * max(frames.shape) + 1)
    given = checks.for_each_axis(name, size, len(frames.shape), "odd integer")
    widths = [checks.integer(name, width, 1, most) for width in given]
    if not all(width % 2 for width in widths):
        raise ValueError(about(name, f"must be odd, so that a window has a centre, got {size!r}"))
    sides = zip(widths, frames.is_long, strict=True)
    return 1, *(width if is_long else 1 for width, is_long in sides)


class Windowed(NamedTuple):
    """A local method's `Fit`: a function of a patch, and of whether to compare its pixels."""

    frames: Frames
    function: Callable[[Patch, bool], Array]
    halo: tuple[int, ...]
    dtype: type
    is_empty: np.ndarray  # the frames with nothing to count, which get no foreground
    chosen: Chosen = MappingProxyType({})
    verdict: Verdict = MappingProxyType({})
    made: list[Array] | None = None  # its mask, if that has been made already and not yet taken
    weight: int = 1  # of its `Work`
    tiles: None = None

    def surface(self) -> Array:
        """Return each pixel's threshold."""
        function = partial(_unless_empty, self.function, self.is_empty, False)
        return self.frames.map(Work(function, self.halo, weight=self.weight), self.dtype)

    def above(self) -> Array:
        """Return where the image is above its threshold, without storing that."""
        if self.made:
            return self.made.pop()
        function = partial(_unless_empty, self.function, self.is_empty, True)
        return self.frames.map(Work(function, self.halo, weight=self.weight), bool)


def describe_choices(chosen: Chosen) -> str:
    """Say what a fit chose for its first frame, as in "dark objects, scale 2"."""
    words = []
    for name, values in chosen.items():
        option = name.replace("_", " ")
        value = values[0]
        words.append(f"{value} {option}" if isinstance(value, str) else f"{option} {value:g}")
    return ", ".join(words)


def finish_patch(patch: Patch, threshold: Array, compare: bool, dtype: type) -> Array:
    """Return the core's thresholds in the surface's dtype, or which pixels are above them."""
    threshold = patch.real(threshold, dtype)
    if compare:
        return patch.comparable(dtype)[patch.core] > threshold
    return threshold


def _unless_empty(
    function: Callable[[Patch, bool], Array], is_empty: np.ndarray, compare: bool, patch: Patch
) -> Array:
    """Apply a method's function to a patch, and give its empty frames no foreground."""
    nothing = False if compare else math.inf
    return patch.where(patch.own(is_empty), nothing, function(patch, compare))
