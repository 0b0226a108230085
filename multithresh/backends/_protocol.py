"""What a backend is, and the signatures of its kernels.

Every array, window and box has the frames on its first axis. Images, masks and blocks are on the
backend's device, and all else is on the host. A pixel *counts* if it is finite and not masked. The
portable kernels are the definition, and the docstrings here are the contract of all versions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._base.array_types import AnyArray, Array
from .._base.blocks import Box, Edges, Offsets
from .._base.levels import Bins, Levels
from .._base.per_frame import PerFrame, PixelFormula
from .._base.rows import RowsFor, rows_for
from ._basins import ObjectRuns, SplitRule
from ._records import EdgeRule, Formula, Mixing, Surface
from ._run_lengths import Runs


class PixelKernels(Protocol):
    """The kernels that are handed a whole batch, even one that is larger than memory."""

    def value_range(self, image: AnyArray, mask: AnyArray | None) -> Array:
        """Return the minimum and maximum of the valid pixels of each frame."""

    def histogram(
        self, image: AnyArray, mask: AnyArray | None, levels: Levels, edges: Edges
    ) -> Array:
        """Count the pixels of each frame, tile and level."""

    def pair_counts(
        self, image: AnyArray, mask: AnyArray | None, levels: Levels, edges: Edges, offsets: Offsets
    ) -> Array:
        """Count the pixels and the pairs of neighbours of each frame and tile."""

    def moments(
        self,
        image: AnyArray,
        mask: AnyArray | None,
        bins: Bins,
        anchors: np.ndarray,
        scales: np.ndarray,
    ) -> Array:
        """Sum 1, d and d² over each bin, where d = (x - anchor) * scale."""

    def compare(self, image: AnyArray, thresholds: AnyArray) -> Array:
        """Return ``image > threshold``, with a threshold for each frame."""

    def lookup(
        self, image: AnyArray, bins: Bins, table: np.ndarray, keep_non_finite: bool
    ) -> Array:
        """Replace each pixel by its bin's entry in the table of its frame."""

    def interpolate(self, image: AnyArray, surface: Surface) -> Array:
        """Return the surface at every pixel."""

    def compare_surface(self, image: AnyArray, surface: Surface) -> Array:
        """Return ``image > surface``, without storing the surface."""


class Kernels(PixelKernels, Protocol):
    """All kernels. Those below are handed a patch in memory, and give a result over its `core`."""

    def elementwise(
        self,
        formula: PixelFormula,
        arrays: Sequence[AnyArray],
        numbers: Sequence[PerFrame],
        dtype: type,
    ) -> Array:
        """Return ``formula(xp, *arrays, *numbers)`` in `dtype`, for like arrays read as float32."""

    def evaluate(
        self, formula: PixelFormula, arrays: Sequence[AnyArray], numbers: Sequence[float]
    ) -> Array:
        """Return ``formula(xp, *arrays, *numbers)``, all in the widest floats of the device."""

    def window_sums(self, block: AnyArray, size: Sequence[int], border: str, core: Box) -> Array:
        """Return the sum over the window around each pixel."""

    def window_extreme(
        self, block: AnyArray, size: Sequence[int], highest: bool, core: Box
    ) -> Array:
        """Return each window's maximum, or else its minimum. The core may reach past the block."""

    def window_filter(
        self, block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box
    ) -> Array:
        """Filter each axis by its symmetric taps, which add up to 1. Integers give floats."""

    def compare_filter(
        self, block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box, shift: float
    ) -> Array:
        """Return whether each whole number is above its filtered value and a shift."""

    def rounded_filter(
        self, block: AnyArray, taps: Sequence[np.ndarray], border: str, core: Box
    ) -> Array:
        """Return the filtered values in the block's own dtype, rounded to the nearest."""

    def window_formula(
        self,
        block: AnyArray,
        mask: AnyArray | None,
        size: Sequence[int],
        border: str,
        core: Box,
        formula: Formula,
        compare: bool,
        out: np.ndarray | None = None,
    ) -> Array:
        """Return the formula's threshold at each pixel, or whether the pixel is above it.

        A window with no valid pixel gives -inf, or +inf if the formula is flipped. The result may
        be written into `out`, and is returned in either case.
        """

    def window_level(
        self,
        levels: AnyArray,
        count: int,
        size: Sequence[int],
        border: str,
        core: Box,
        splits: bool,
    ) -> Array:
        """Return the lower median of each window's int32 levels, or its best split if it `splits`.

        That has the most variance between its classes, and takes at most 256 levels. A pixel of the
        level `count` is left out, and a window with no other gives that level.
        """

    def luma(self, channels: AnyArray, out: np.ndarray | None = None) -> Array:
        """Return the luma of the first three frames, red, green and blue, in their dtype."""

    def mix_colours(
        self, channels: AnyArray, mixing: Mixing, out: np.ndarray | None = None
    ) -> Array:
        """Return a float32 formula of the first three frames: red, green and blue.

        It is worked out in float32 for up to 16 bits, and else in the device's widest floats.
        """

    def label_runs(self, flags: AnyArray, value: bool, connectivity: int) -> Runs:
        """Return the runs of the flags that have a value, and the connected piece of each."""

    def number_runs(self, labels: AnyArray) -> tuple[Runs, np.ndarray]:
        """Return the runs of equal numbers other than 0, and the number of each piece.

        A piece is all that has one number in one frame, whether or not it is connected.
        """

    def paint_runs(
        self, runs: Runs, table: np.ndarray, background: int, out: np.ndarray | None = None
    ) -> Array:
        """Paint each piece with its entry in a table, and the rest with the `background`."""

    def fold_groups(self, how: str, values: AnyArray, groups: AnyArray, count: int) -> Array:
        """Return the "add", "minimum" or "maximum" of the float64 values in each of some groups.

        The arrays lie where the runs of `label_runs` do. No group is empty, and NaN spreads.
        """

    def run_intensities(self, values: AnyArray, runs: Runs) -> Array:
        """Return the (4, pieces) float64 sum, minimum, maximum and spread of each piece's values.

        The spread is the sum of the squared distances from the piece's mean. NaN spreads.
        """

    def split_objects(self, runs: ObjectRuns, rule: SplitRule) -> np.ndarray:
        """Return a number for each pixel of some objects, which is the same just within a part.

        All of this is on the host, and `_basins.py` describes it.
        """

    # These work on heights, which `_records.py` describes.

    def block_reduce(
        self, heights: AnyArray, factors: Sequence[int], how: str, has_gaps: bool
    ) -> Array:
        """Return the rounded "mean", the "min" or the "max" of what counts in each block.

        The last block along an axis repeats the last pixel.
        """

    def smooth(self, heights: AnyArray, axes: Sequence[bool], has_gaps: bool) -> Array:
        """Return the rounded mean of what counts, weighted by [1 2 1] along each of `axes`."""

    def band_sums(
        self,
        heights: AnyArray,
        axes: Sequence[bool],
        has_gaps: bool,
        core: Box,
        tapers: Sequence[np.ndarray],
    ) -> Array:
        """Return each frame's sums of d·|d|, d² and 1 over what counts, as (frames, 3, 2).

        The band d is a pixel less the mean of a box of 5 along `axes`. Each sum is given plain, and
        then weighted by a taper for each axis of a frame.
        """

    def squared_contrast(
        self, heights: AnyArray, axes: Sequence[bool], has_gaps: bool, core: Box
    ) -> Array:
        """Return the sum of the squared central differences in float32, or 0 in a gap.

        A neighbour that is missing, or does not count, is replaced by the pixel itself.
        """

    def edge_level(
        self,
        heights: AnyArray,
        least_contrasts: np.ndarray,
        rule: EdgeRule,
        has_gaps: bool,
        core: Box,
    ) -> Array:
        """Return the float32 level of the edges around each pixel.

        An edge is a pixel with more than its frame's least contrast.
        """


PIXEL_KERNELS = tuple(name for name in vars(PixelKernels) if not name.startswith("_"))
KERNELS = *PIXEL_KERNELS, *(name for name in vars(Kernels) if not name.startswith("_"))


class BackendUnavailableError(RuntimeError):
    """A backend was asked for that cannot run here. The message says why, and what to install.

    Examples
    --------
    >>> try:
    ...     t = mt.threshold_kohler([10, 10, 30], backend="cuda")
    ... except mt.BackendUnavailableError:
    ...     t = mt.threshold_kohler([10, 10, 30])
    >>> int(t)
    20
    """


@dataclass(frozen=True)
class Backend:
    """A full set of kernels for arrays in memory, and how they like to be called."""

    kernels: Kernels
    adopt: Callable[..., Array]  # (array, like=None) as the kernels take it, on the device of like
    patch_size: Callable[[Array], int]  # the pixels in a patch of an image, with its halo
    is_threaded: bool = False  # its kernels gain from being called on several threads at once
    rows_for: RowsFor = rows_for  # the arithmetic on its tables
