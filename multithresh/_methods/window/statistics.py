"""The windows of some frames, and the grey scale on which the classic formulas are read."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import arrays
from ..._base.array_types import Array
from ..._base.per_frame import PerFrame, as_operand
from ..._dispatch.frames import Frames, Patch, Work
from ...backends._records import Formula
from ..common.frame_warnings import FrameWarnings
from ..common.inner_range import inner_bounds
from ..common.local import Windowed, check_window, finish_patch

_OVERSHOOT = 0.2  # resampling overshoots below black, by up to this part of the maximum
_MOST_EXPONENT: dict[type, int] = {np.float32: 120, np.float64: 1020}  # safely a normal float
# Below this power of the greatest float, squares neither overflow nor crowd others out.
_HUGE_POWER = 0.3
_LEAST_HUGE = float(np.finfo(np.float32).max) ** _HUGE_POWER  # on a device with only float32


class GreyRange(NamedTuple):
    """The grey scale of each frame."""

    half: PerFrame  # half its length: Sauvola's R
    middle: PerFrame
    unit: PerFrame  # one grey level of 8 bits


@dataclass(frozen=True)
class WindowSpec:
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
        size = check_window(frames, window_size)
        dtype = np.float32 if is_narrow else np.float64
        no_object = math.inf if self.is_bright else -math.inf
        self.window = WindowSpec(size, border, dtype, no_object)
        self.halo = tuple(w // 2 for w in size)

        # Only unmasked bytes are known to have pixels that count, without a look at them.
        self.is_empty = np.zeros(len(frames), bool)
        if frames.is_masked or frames.dtype_name != "uint8":
            warnings = FrameWarnings(frames)
            self.is_empty = warnings.check_bounds(self._raw_bounds)
            warnings.issue()

    @functools.cached_property
    def _raw_bounds(self) -> np.ndarray:
        """Each frame's (minimum, maximum) in its own dtype, crossed if it has no pixel."""
        return self.frames.bounds()

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The minimum of each frame, and the maximum of each."""
        return np.where(self.is_empty, 0.0, self._raw_bounds.T.astype(np.float64))

    @functools.cached_property
    def inner_bounds(self) -> np.ndarray:
        """The minimum of each frame and the maximum of each, without any far outliers."""
        if self.frames.dtype.itemsize == 1:
            return self.bounds
        return np.where(self.is_empty, 0.0, inner_bounds(self.frames, self._raw_bounds).T)

    @functools.cached_property
    def grey(self) -> GreyRange:
        """The frames' grey scale. That of deep frames takes a pass over the pixels."""
        if self.frames.dtype_name == "uint8":
            low = 0.0
            high = 255.0
        else:
            low, high = self.inner_bounds
        half = 127.5 if self.frames.eight_bit else high / 2 - low / 2
        return GreyRange(
            half=np.where(half > 0, half, 1.0)[()],
            middle=low / 2 + high / 2,
            unit=half / 127.5,
        )

    def shift(self, offset: float) -> float:
        """Return what an offset adds to the thresholds: it moves them towards the objects."""
        return offset if self.is_bright else -offset

    def require_black(self, method: str) -> None:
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

    def fit_function(self, function: Callable[..., Array], *arguments: object) -> Windowed:
        """Return the fit of ``function(window, *arguments, patch, compare)``."""
        function = partial(function, self.window, *arguments)
        return Windowed(self.frames, function, self.halo, self.window.dtype, self.is_empty)

    def fit_formula(self, formula: Formula, clipped: bool = False) -> Windowed:
        """Return the fit of a formula, which is turned over for bright objects.

        If `clipped`, the windows see a far outlier as the nearest end of the rest.
        """
        if self.is_bright and formula.flip is None:
            # A threshold that keeps its distance from the mean is the same about any middle.
            others = formula.mean - 1, formula.product, formula.root, formula.decay
            follows_mean = not any(map(np.any, others))
            formula = replace(formula, flip=0.0 if follows_mean else 2 * self.grey.middle)
        return self.fit_unturned(formula, clipped)

    def greatest_deviations(self) -> np.ndarray:
        """Return each frame's greatest deviation in the clipped window of any valid pixel."""
        deviations = self.fit_unturned(Formula(deviation=1.0), clipped=True).function
        work = Work(partial(_find_greatest_deviations, deviations), self.halo)
        return np.array(self.frames.reduce(work, max))

    def fit_unturned(self, formula: Formula, clipped: bool = False) -> Windowed:
        """Return the fit of a formula as it is, by the function that suits the frames' values."""
        if clipped and (self.inner_bounds != self.bounds).any():
            low, high = self.inner_bounds
            return self.fit_function(
                _by_clipped_formula, self._scale_formula(formula, low, high), low, high
            )
        if self.frames.is_small_integer:
            return self.fit_function(_by_formula, formula)
        formula = self._scale_formula(formula, *self.bounds)
        largest = np.abs(self.bounds).max(axis=0)
        if self.frames.dtype.kind == "f" and largest.max() > _LEAST_HUGE:
            return self.fit_function(_by_formula_at_two_scales, formula, largest)
        return self.fit_function(_by_formula, formula)

    def _scale_formula(self, formula: Formula, low: np.ndarray, high: np.ndarray) -> Formula:
        """Give a formula the anchor and the scale that keep sums of such values finite."""
        if self.frames.is_small_integer:
            return formula
        exponent: PerFrame = np.frexp(np.where(high > low, high / 2 - low / 2, 1.0))[1]
        exponent = exponent.clip(-_MOST_EXPONENT[np.float32], _MOST_EXPONENT[self.window.dtype])
        return replace(formula, anchor=np.clip(0.0, low, high), scale=2.0**-exponent)


def find_extreme(
    window: WindowSpec, patch: Patch, values: Array, valid: Array | None, is_highest: bool
) -> Array:
    """Return each window's maximum or minimum. A pixel that does not count is never an extreme."""
    if valid is not None:
        values = patch.xp.where(valid, values, -math.inf if is_highest else math.inf)
    return patch.kernels.window_extreme(values, window.size, is_highest, patch.core)


def _by_formula(
    window: WindowSpec, formula: Formula, patch: Patch, compare: bool, values: Array | None = None
) -> Array:
    """Apply a formula to a patch's windows, or to those of other `values` in its place."""
    out = None
    if values is None:
        values = patch.values
        out = patch.out
    valid = patch.find_valid()
    return patch.kernels.window_formula(
        values, valid, window.size, window.border, patch.core, patch.own(formula), compare, out
    )


def _by_formula_at_two_scales(
    window: WindowSpec, formula: Formula, largest: np.ndarray, patch: Patch, compare: bool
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
    valid = patch.find_valid()
    if valid is not None:
        is_huge = is_huge & valid
    extreme = patch.kernels.window_extreme
    sees_huge = extreme(xp.astype(is_huge, xp.float32), window.size, True, patch.core) > 0

    # The other windows are summed again without the huge pixels, and unscaled.
    anchor: PerFrame = np.where(has_huge, 0.0, formula.anchor)
    scale: PerFrame = np.where(has_huge, 1.0, formula.scale)
    ordinary = xp.where(is_huge, xp.zeros_like(patch.values), patch.values)
    unscaled = replace(formula, anchor=anchor, scale=scale)
    return xp.where(sees_huge, found, _by_formula(window, unscaled, patch, compare, ordinary))


def _by_clipped_formula(
    window: WindowSpec, formula: Formula, low: PerFrame, high: PerFrame, patch: Patch, compare: bool
) -> Array:
    """Apply a formula to windows that see far outliers as the ends of the rest."""
    xp = patch.xp
    values = patch.real(patch.values)
    dtype = arrays.host_dtype(patch.values)
    low = as_operand(patch.own(low), values)
    high = as_operand(patch.own(high), values)
    values = xp.minimum(xp.maximum(values, low), high)
    if dtype.itemsize <= 2 or dtype == np.float32:  # so that no other frame's sums change
        values = arrays.cast(values, patch.values.dtype)
    threshold = _by_formula(window, formula, patch, False, values)
    return finish_patch(patch, threshold, compare, window.dtype)


def _find_greatest_deviations(
    deviations: Callable[[Patch, bool], Array], patch: Patch
) -> list[float]:
    """Return the greatest deviation in each frame of a patch."""
    xp = patch.xp
    found = deviations(patch, False)
    valid = patch.find_valid()
    if valid is not None:
        found = xp.where(valid[patch.core], found, 0.0)
    return arrays.to_host(xp.max(found, axis=tuple(range(1, found.ndim)))).tolist()
