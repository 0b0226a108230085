"""The windows of some frames, and the grey scale on which the classic formulas are read."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import arrays
from ..._base.arrays import Array
from ..._base.per_frame import PerFrame, operand
from ..._dispatch.frames import Frames, Patch, Work
from ...backends._records import Formula
from ..common.frame_warnings import Remarks
from ..common.inner_range import inner_bounds
from ..common.local import Windowed, finished, window

_OVERSHOOT = 0.2  # resampling overshoots below black, by up to this part of the maximum
_MOST_EXPONENT: dict[type, int] = {np.float32: 120, np.float64: 1020}  # safely a normal float
_HUGE_POWER = (
    0.3  # of the greatest float: below that, squares neither overflow nor crowd others out
)
_LEAST_HUGE = float(np.finfo(np.float32).max) ** _HUGE_POWER  # on a device with only float32


class Grey(NamedTuple):
    """Each frame's scale."""

    half: PerFrame  # half its length: Sauvola's R
    middle: PerFrame
    unit: PerFrame  # one grey level of 8 bits


@dataclass(frozen=True)
class Window:
    """What the work on a patch needs to know of the window."""

    size: tuple[int, ...]
    border: str
    dtype: type  # of the surface
    no_object: float  # the threshold of a window in which nothing counts


class Windows:
    """Checks what all these methods take, and measures the frames if their scale needs it."""

    def __init__(self, frames: Frames, window_size: object, objects: str, border: str) -> None:
        self.frames = frames
        self.is_bright = objects == "bright"
        # As in scikit-image, only narrow floats give a narrow surface.
        is_narrow = frames.dtype.kind == "f" and frames.dtype.itemsize <= 4
        size = window(frames, window_size)
        dtype = np.float32 if is_narrow else np.float64
        self.window = Window(size, border, dtype, math.inf if self.is_bright else -math.inf)
        self.halo = tuple(w // 2 for w in size)
        self.is_empty = np.zeros(len(frames), bool)
        if frames.is_masked or frames.dtype_name != "uint8":
            remarks = Remarks(frames)
            self.is_empty = remarks.of_bounds(self._measured)
            remarks.make()

    @functools.cached_property
    def _measured(self) -> np.ndarray:
        return self.frames.bounds()

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The minimum of each frame, and the maximum of each."""
        return np.where(self.is_empty, 0.0, self._measured.T.astype(np.float64))

    @functools.cached_property
    def inner_bounds(self) -> np.ndarray:
        """The same, without the far outliers of a deep frame."""
        if self.frames.dtype.itemsize == 1:
            return self.bounds
        return np.where(self.is_empty, 0.0, inner_bounds(self.frames, self._measured).T)

    @functools.cached_property
    def grey(self) -> Grey:
        """The frames' scale. That of deep ones takes a pass over the pixels."""
        if self.frames.dtype_name == "uint8":
            low = 0.0
            high = 255.0
        else:
            low, high = self.inner_bounds
        half = 127.5 if self.frames.eight_bit else high / 2 - low / 2
        return Grey(np.where(half > 0, half, 1.0)[()], low / 2 + high / 2, half / 127.5)

    def shift(self, offset: float) -> float:
        """Return what an offset adds to the thresholds: it moves them towards the objects."""
        return offset if self.is_bright else -offset

    def need_black(self, method: str) -> None:
        """Refuse a frame whose scale does not start at 0."""
        if self.frames.dtype.kind == "u":
            return
        low, high = self.bounds
        too_low = low[low < -_OVERSHOOT * np.maximum(high, 0)]
        if too_low.size:
            raise ValueError(
                f"method {method!r} needs black at 0, and the image goes down to {too_low[0]:g}: "
                "subtract its minimum, or use 'wolf' or 'boundary'"
            )

    def by(self, function: Callable[..., Array], *arguments: object) -> Windowed:
        """Return the fit of ``function(window, *arguments, patch, compare)``."""
        function = partial(function, self.window, *arguments)
        return Windowed(self.frames, function, self.halo, self.window.dtype, self.is_empty)

    def by_formula(self, formula: Formula, clipped: bool = False) -> Windowed:
        """Return the fit of a formula, which is turned over for bright objects.

        If `clipped`, the windows see a far outlier as the nearest end of the rest.
        """
        if self.is_bright and formula.flip is None:
            # A threshold that keeps its distance from the mean is the same about any middle.
            others = formula.mean - 1, formula.product, formula.root, formula.decay
            follows_mean = not any(map(np.any, others))
            formula = replace(formula, flip=0.0 if follows_mean else 2 * self.grey.middle)
        return self._as_it_is(formula, clipped)

    def greatest_deviations(self) -> np.ndarray:
        """Return each frame's greatest deviation in the clipped window of any counted pixel."""
        deviations = self._as_it_is(Formula(deviation=1.0), clipped=True).function
        return np.array(self.frames.reduce(Work(partial(_greatest, deviations), self.halo), max))

    def _as_it_is(self, formula: Formula, clipped: bool) -> Windowed:
        if clipped and (self.inner_bounds != self.bounds).any():
            low, high = self.inner_bounds
            return self.by(_by_clipped_formula, self._scaled(formula, low, high), low, high)
        if self.frames.is_small_integer:
            return self.by(_by_formula, formula)
        formula = self._scaled(formula, *self.bounds)
        largest = np.abs(self.bounds).max(axis=0)
        if self.frames.dtype.kind == "f" and largest.max() > _LEAST_HUGE:
            return self.by(_by_formula_at_two_scales, formula, largest)
        return self.by(_by_formula, formula)

    def _scaled(self, formula: Formula, low: np.ndarray, high: np.ndarray) -> Formula:
        """Give a formula the anchor and the scale that keep sums of such values finite."""
        if self.frames.is_small_integer:
            return formula
        exponent: PerFrame = np.frexp(np.where(high > low, high / 2 - low / 2, 1.0))[1]
        exponent = exponent.clip(-_MOST_EXPONENT[np.float32], _MOST_EXPONENT[self.window.dtype])
        return replace(formula, anchor=np.clip(0.0, low, high), scale=2.0**-exponent)


def _by_formula(
    window: Window, formula: Formula, patch: Patch, compare: bool, values: Array | None = None
) -> Array:
    if values is None:
        values = patch.values
        out = patch.out
    else:
        values = values
        out = None
    arguments = patch.counted(), window.size, window.border, patch.core, patch.own(formula)
    return patch.kernels.window_formula(values, *arguments, compare, out)


def _by_formula_at_two_scales(
    window: Window, formula: Formula, largest: np.ndarray, patch: Patch, compare: bool
) -> Array:
    """Sum the windows that have no huge pixel apart from those that have.

    On a scale that fits a no-data value at the end of the floats, the squares of ordinary pixels
    would vanish.
    """
    xp = patch.xp
    values = patch.real(patch.values)
    huge = float(xp.finfo(values.dtype).max) ** _HUGE_POWER
    has_huge = largest > huge
    found = _by_formula(window, formula, patch, compare)
    if not patch.own(has_huge).any():
        return found
    is_huge = xp.abs(values) > huge
    counted = patch.counted()
    is_huge = is_huge if counted is None else is_huge & counted
    extreme = patch.kernels.window_extreme
    sees_huge = extreme(xp.astype(is_huge, xp.float32), window.size, True, patch.core) > 0
    anchor: PerFrame = np.where(has_huge, 0.0, formula.anchor)
    scale: PerFrame = np.where(has_huge, 1.0, formula.scale)
    ordinary = xp.where(is_huge, xp.zeros_like(patch.values), patch.values)
    unscaled = replace(formula, anchor=anchor, scale=scale)
    return xp.where(sees_huge, found, _by_formula(window, unscaled, patch, compare, ordinary))


def _by_clipped_formula(
    window: Window, formula: Formula, low: PerFrame, high: PerFrame, patch: Patch, compare: bool
) -> Array:
    xp = patch.xp
    values = patch.real(patch.values)
    dtype = arrays.host_dtype(patch.values)
    low = operand(patch.own(low), values)
    high = operand(patch.own(high), values)
    values = xp.minimum(xp.maximum(values, low), high)
    if dtype.itemsize <= 2 or dtype == np.float32:  # so that no other frame's sums change
        values = arrays.cast(values, patch.values.dtype)
    threshold = _by_formula(window, formula, patch, False, values)
    return finished(patch, threshold, compare, window.dtype)


def _greatest(deviations: Callable[[Patch, bool], Array], patch: Patch) -> list[float]:
    xp = patch.xp
    found = deviations(patch, False)
    counted = patch.counted()
    if counted is not None:
        found = xp.where(counted[patch.core], found, 0.0)
    return arrays.to_host(xp.max(found, axis=tuple(range(1, found.ndim)))).tolist()
