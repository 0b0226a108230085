"""The windows of some frames, and the grey scale on which the classic formulas are read."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base._arrays import Array
from ..._base._windows import Formula
from ..._dispatch._frames import Frames, Patch, Work
from .._local import Windowed, window
from .._remarks import Remarks


class Grey(NamedTuple):
    """One frame's scale."""

    frame: int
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
        is_byte = frames.dtype_name == "uint8"
        ends = np.tile([0.0, 255.0], (len(frames), 1))
        if frames.is_masked or not is_byte:
            remarks = Remarks(frames)
            self.is_empty = remarks.of_bounds(self.bounds)
            remarks.make()
            ends = ends if is_byte else np.where(self.is_empty[:, None], 0.0, self.bounds)
        self.ends: list[list[float]] = ends.tolist()

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """Each frame's minimum and maximum."""
        return self.frames.bounds().astype(np.float64)

    @property
    def greys(self) -> list[Grey]:
        """Each frame's scale."""
        halves = [127.5 if self.frames.eight_bit else high / 2 - low / 2 for low, high in self.ends]
        return [
            Grey(frame, half or 1.0, low / 2 + high / 2, half / 127.5)
            for frame, (half, (low, high)) in enumerate(zip(halves, self.ends, strict=True))
        ]

    def need_black(self, method: str) -> None:
        """Refuse dark objects on a scale that does not start at 0."""
        if not self.is_bright and (lowest := min(low for low, _ in self.ends)) < 0:
            raise ValueError(
                f"method {method!r} needs black at 0, and the image goes down to {lowest:g}: "
                "subtract its minimum, or use 'wolf' or 'boundary'"
            )

    def formulas(self, terms: Callable[[Grey], Formula]) -> list[Formula]:
        """Return each frame's formula, turned over for bright objects."""
        found = []
        for grey, (low, high) in zip(self.greys, self.ends, strict=True):
            formula = replace(terms(grey), flip=2 * grey.middle if self.is_bright else None)
            if self.frames.dtype.kind == "f" or self.frames.dtype.itemsize > 2:
                exponent = min(
                    max(math.frexp(grey.half)[1], -120), 120 if self.dtype is np.float32 else 1020
                )
                formula = replace(formula, anchor=min(max(0.0, low), high), scale=2.0**-exponent)
            found.append(formula)
        return found

    def by_formula(self, terms: Callable[[Grey], Formula]) -> Windowed:
        """Return the fit of a formula of each window's mean and deviation."""
        function = partial(_by_formula, self.size, self.border, self.formulas(terms))
        return Windowed(self.frames, function, self.halo, self.dtype, self.is_empty, True)

    def by(self, function: Callable[..., Array], *arguments: Any) -> Windowed:
        """Return the fit of ``function(size, dtype, no_object, *arguments, patch, compare)``."""
        no_object = math.inf if self.is_bright else -math.inf
        function = partial(function, self.size, self.dtype, no_object, *arguments)
        return Windowed(self.frames, function, self.halo, self.dtype, self.is_empty)

    def greatest_deviations(self) -> list[float]:
        """Return the greatest deviation of the window of any counted pixel, in each frame."""
        formulas = [replace(f, flip=None) for f in self.formulas(lambda _: Formula(deviation=1.0))]
        function = partial(_greatest, self.size, self.border, formulas)
        return self.frames.over_patches(Work(function, self.halo, True), max)


def _by_formula(
    size: tuple[int, ...], border: str, formulas: list[Formula], patch: Patch, compare: bool
) -> Array:
    return patch.kernels["window_formula"](
        patch.values, patch.counted(), size, border, patch.core, formulas[patch.frame], compare
    )


def _greatest(size: tuple[int, ...], border: str, formulas: list[Formula], patch: Patch) -> float:
    deviations, counted = _by_formula(size, border, formulas, patch, False), patch.counted()
    if counted is not None:
        deviations = patch.xp.where(counted[patch.core], deviations, 0.0)
    return float(patch.xp.max(deviations))
