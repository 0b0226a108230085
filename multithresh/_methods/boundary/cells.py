"""Frames as maps with a value for each cell, which the steps that look far away work on."""

import math

import numpy as np

from ..._base.array_types import AnyArray
from ..._base.per_frame import along_frames
from ..._dispatch.frames import Patch
from ...backends._portable.windows import window_sums  # a loop is not worth compiling for these
from ...backends._records import GAP, TOP
from .fields import Grid, Sizes, along
from .top_hat import open_heights

_NOTHING = -TOP  # stands for -inf among whole heights
_FAR = 3  # windows: print is looked for within so wide a box
_SWING = 1.4  # an edge changes about so many times more across a cell than across two pixels


class Cells:
    """The float32 maps of some frames, on the host.

    Attributes
    ----------
    peak, background : ndarray
        Each cell's highest value and its background, or -inf where no pixel counts.
    height, contrast : ndarray
        How far its peak stands above the background nearby, and about its greatest contrast.
    least_contrast : ndarray
        Each frame's least contrast, in a shape that broadcasts.
    is_edge : ndarray
        Which cells have more contrast than that.
    window, far : tuple of int
        The cells along each axis in one window, and in a few.
    """

    def __init__(
        self, maps: np.ndarray, host: Patch, grid: Grid, least_contrast: np.ndarray
    ) -> None:
        self.grid = grid
        self._host = host
        self.window = grid.in_cells(1, least=3)
        self.far = grid.in_cells(_FAR, least=9)
        self.least_contrast = self.per_frame(least_contrast)

        lowest, highest, swing = maps
        self.is_gap = lowest == GAP
        self._low = np.where(self.is_gap, TOP, lowest)
        self.peak = highest.astype(np.float32)
        self.peak[self.is_gap] = -np.inf
        self.background = self.open(self.window)
        # A step of the background runs through a cell, and is neither height nor contrast.
        above_background = self.peak - self.highest(self.background, 3)
        self.height = np.where(self.is_gap, 0, above_background).clip(0)
        self.contrast = np.minimum(swing.astype(np.float32) / _SWING, self.height)
        self.is_edge = self.contrast > self.least_contrast

    def per_frame(self, numbers: np.ndarray) -> np.ndarray:
        """Return a number for each frame in a shape that broadcasts."""
        return along_frames(numbers.astype(np.float32), len(self.window))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Return each frame's sum."""
        return values.reshape(len(values), -1).sum(axis=1, dtype=float)

    def open(self, window: Sizes) -> np.ndarray:
        """Return the level of what is at least as wide as a window."""
        level = open_heights(self._host, self._low, window, self._host.core).astype(np.float32)
        level[self.is_gap] = -np.inf
        return level

    def highest(self, values: np.ndarray, window: Sizes | int) -> np.ndarray:
        """Return the maximum of the window around each cell, in whole heights or -inf."""
        size = along(self.grid.axes, window) if isinstance(window, int) else window
        heights = np.clip(values, _NOTHING, TOP, dtype=np.float32).astype(np.int16)
        most = self._host.kernels.window_extreme(heights, size, True, self._host.core)
        highest = np.array(most, np.float32)
        highest[most == _NOTHING] = -np.inf
        return highest

    def mean(self, values: np.ndarray, window: Sizes) -> AnyArray:
        """Return the mean of the window around each cell."""
        values = values.astype(np.float32, copy=False)
        sums = window_sums(values, window, "nearest", self._host.core)
        return sums / math.prod(window)
