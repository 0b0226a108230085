"""Each frame as heights, in which a picture is the same numbers in every dtype."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import _arrays
from ..._base._arrays import Array
from ..._base._levels import Levels
from ..._base._per_frame import PerFrame, operand
from ..._base._table import Table
from ..._dispatch._frames import Frames, Patch
from .._shared._remarks import Remarks

_GRAIN = 12  # grey levels of 8 bits


@dataclass(frozen=True)
class Heights:
    """The heights are ``(x - origin) / step``, from 0 to `span`, and the objects are high."""

    origin: PerFrame
    step: PerFrame
    span: PerFrame
    inner_span: PerFrame  # the same without far outliers
    unit: PerFrame  # the least difference between heights, or 0
    grain: PerFrame  # the most height that is put down to the grain of paper, or of JPEG
    is_rounded: PerFrame  # to a lattice

    def of(self, patch: Patch) -> Array:
        """Return a patch's pixels as heights, in float32. This is the table of its own frames."""
        xp, dtype = patch.xp, _arrays.host_dtype(patch.values)
        if dtype.kind != "f" and dtype.itemsize <= 2 and (abs(self.step) == 1).all():
            return patch.each(_above, patch.real(patch.values, np.float32), self.origin, self.step)
        values = patch.real(patch.values)  # halved, so that no difference overflows
        values = (values / 2 - operand(self.origin / 2, values)) / operand(self.step / 2, values)
        if self.is_rounded.any():
            values = patch.where(self.is_rounded, xp.round(values), values)
        return patch.real(values, np.float32)


def _above(xp: Any, value: Array, origin: Array, sign: Array) -> Array:
    return (value - origin) * sign


def measured(frames: Frames, levels: Levels, objects: str, remarks: Remarks) -> Heights:
    """Find the heights of frames whose `levels` span their values."""
    pitch, below, above = _steps(frames, levels, remarks)
    low, high = levels.bottom.astype(float), levels.top.astype(float)
    half, width, is_rounded = high / 2 - low / 2, np.ldexp(1.0, levels.exponent), pitch > 1
    # On a lattice, the true ends know the step better than their bins do.
    steps = np.maximum(np.rint(half / (pitch * width) * 2), 1)
    step = np.where(is_rounded, half / steps * 2, width)
    is_whole = frames.dtype.kind != "f" and frames.dtype_name != "bool"
    unit = np.where(is_rounded, 1.0, 1 / step if is_whole else 0.0)
    black, white = low + below * width, high - above * width
    span, inner_span = half / step * 2, (white / 2 - black / 2) / step * 2
    full_scale = np.maximum(inner_span, np.maximum(-black, white) / step)
    grey_level = np.where((unit == 1) & (span < 255.5), 1.0, full_scale / 255)
    origin, step = (low, step) if objects == "bright" else (high, -step)
    return Heights(origin, step, span, inner_span, unit, _GRAIN * grey_level, is_rounded)


def _steps(frames: Frames, levels: Levels, remarks: Remarks) -> np.ndarray:
    """Return, in levels, each frame's step, and how far outliers reach below and above the rest."""
    if levels.exact and levels.size <= 256:
        return np.tile([[1.0], [0.0], [0.0]], len(frames))

    def visit(group: slice, counted: np.ndarray) -> np.ndarray:
        table = Table(counted, levels[group], lattice_from=2)
        remarks.of_table(table, group.start)
        pitch, (low, high) = table.pitch, table.scale_ends()
        return np.column_stack([pitch, (low - table.first) * pitch, (table.last - high) * pitch])

    return np.concatenate(frames.each_table(levels, None, visit)).T
