"""The windows of some frames, and the grey scale on which the classic formulas are read."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base import _arrays
from ..._base._arrays import Array
from ..._base._windows import Formula
from ..._dispatch._frames import Frames, Patch, Work
from .._inner_range import inner_bounds
from .._local import Windowed, finished, real, window
from .._remarks import Remarks

# Resampling overshoots below black, by up to this part of the maximum.
_OVERSHOOT = 0.2


class Grey(NamedTuple):
    """One frame's scale."""

    half: float  # half its length: Sauvola's R
    middle: float
    unit: float  # one grey level of 8 bits


class Windows:
    """Checks what all these methods take, and measures the frames if their scale needs it."""

    def __init__(self, frames: Frames, window_size: Any, objects: str, border: str) -> None:
        self.frames, self.size, self.border = frames, window(frames, window_size), border
        self.is_bright, self.halo = objects == "bright", tuple(w // 2 for w in self.size)
        # As in scikit-image, only narrow floats give a narrow surface.
        is_narrow = frames.dtype.kind == "f" and frames.dtype.itemsize <= 4
        self.dtype = np.float32 if is_narrow else np.float64
        self.is_empty = np.zeros(len(frames), bool)
        self._is_byte = frames.dtype_name == "uint8"
        if frames.is_masked or not self._is_byte:
            remarks = Remarks(frames)
            self.is_empty = remarks.of_bounds(self._measured)
            remarks.make()

    @functools.cached_property
    def _measured(self) -> np.ndarray:
        return self.frames.bounds()

    @functools.cached_property
    def bounds(self) -> list[list[float]]:
        """Each frame's minimum and maximum."""
        return self._listed(self._measured)

    @functools.cached_property
    def inner_bounds(self) -> list[list[float]]:
        """The same, without the far outliers of a deep frame."""
        if self.frames.dtype.itemsize == 1:
            return self.bounds
        return self._listed(inner_bounds(self.frames, self._measured))

    def _listed(self, bounds: np.ndarray) -> list[list[float]]:
        return np.where(self.is_empty[:, None], 0.0, bounds.astype(np.float64)).tolist()

    def grey(self, frame: int) -> Grey:
        """Return a frame's scale. That of a deep one takes a pass over the pixels."""
        low, high = (0.0, 255.0) if self._is_byte else self.inner_bounds[frame]
        half = 127.5 if self.frames.eight_bit else high / 2 - low / 2
        return Grey(half or 1.0, low / 2 + high / 2, half / 127.5)

    def need_black(self, method: str) -> None:
        """Refuse a frame whose scale does not start at 0."""
        if self.frames.dtype.kind == "u":
            return
        for low, high in self.bounds:
            if low < -_OVERSHOOT * max(high, 0):
                raise ValueError(
                    f"method {method!r} needs black at 0, and the image goes down to {low:g}: "
                    "subtract its minimum, or use 'wolf' or 'boundary'"
                )

    def by_formula(self, terms: Callable[[int], Formula], clipped: bool = False) -> Windowed:
        """Return the fit of each frame's formula, which is turned over for bright objects.

        If `clipped`, the windows see a far outlier as the nearest end of the rest.
        """
        formulas = [self._turned(terms(frame), frame) for frame in range(len(self.frames))]
        function = partial(_by_formula, *self._arguments(formulas, clipped))
        return Windowed(self.frames, function, self.halo, self.dtype, self.is_empty, True)

    def _arguments(self, formulas: list[Formula], clipped: bool) -> tuple[Any, ...]:
        limits = {}
        if clipped:
            ranges = enumerate(zip(self.inner_bounds, self.bounds, strict=True))
            limits = {frame: inner for frame, (inner, whole) in ranges if inner != whole}
        return self.size, self.border, self.dtype, self._conditioned(formulas), limits

    def _turned(self, formula: Formula, frame: int) -> Formula:
        if not self.is_bright or formula.flip is not None:
            return formula
        # A threshold that keeps its distance from the mean is the same about any middle.
        follows_mean = formula.mean == 1 and not (formula.product or formula.root or formula.decay)
        return replace(formula, flip=0.0 if follows_mean else 2 * self.grey(frame).middle)

    def _conditioned(self, formulas: list[Formula]) -> list[Formula]:
        """Give floats and wide integers an anchor and a scale, so that their sums stay finite."""
        if self.frames.dtype.kind != "f" and self.frames.dtype.itemsize <= 2:
            return formulas
        found, largest = [], 120 if self.dtype is np.float32 else 1020
        for formula, (low, high) in zip(formulas, self.bounds, strict=True):
            exponent = min(max(math.frexp(high / 2 - low / 2 or 1.0)[1], -120), largest)
            found.append(replace(formula, anchor=min(max(0.0, low), high), scale=2.0**-exponent))
        return found

    def by(self, function: Callable[..., Array], *arguments: Any) -> Windowed:
        """Return the fit of ``function(size, dtype, no_object, *arguments, patch, compare)``."""
        no_object = math.inf if self.is_bright else -math.inf
        function = partial(function, self.size, self.dtype, no_object, *arguments)
        return Windowed(self.frames, function, self.halo, self.dtype, self.is_empty)

    def greatest_deviations(self) -> list[float]:
        """Return each frame's greatest deviation in the clipped window of any counted pixel."""
        formulas = [Formula(deviation=1.0)] * len(self.frames)
        deviations = partial(_by_formula, *self._arguments(formulas, clipped=True))
        return self.frames.over_patches(Work(partial(_greatest, deviations), self.halo, True), max)


def _by_formula(
    size: tuple[int, ...],
    border: str,
    dtype: type,
    formulas: list[Formula],
    limits: dict[int, list[float]],
    patch: Patch,
    compare: bool,
) -> Array:
    arguments = patch.counted(), size, border, patch.core, formulas[patch.frame]
    if patch.frame not in limits:
        return patch.kernels["window_formula"](patch.values, *arguments, compare)
    xp, (low, high) = patch.xp, limits[patch.frame]
    values = xp.minimum(xp.maximum(_arrays.cast(patch.values, real(patch, np.float64)), low), high)
    return finished(
        patch, patch.kernels["window_formula"](values, *arguments, False), compare, dtype
    )


def _greatest(deviations: Callable[[Patch, bool], Array], patch: Patch) -> float:
    found, counted = deviations(patch, False), patch.counted()
    if counted is not None:
        found = patch.xp.where(counted[patch.core], found, 0.0)
    return float(patch.xp.max(found))
