"""The arguments with which `_check.py` calls each kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base import _blocks
from .._base._arrays import Array
from .._base._blocks import Box, Edges
from .._base._edges import GAP, TOP, EdgeRule
from .._base._levels import Levels
from .._base._per_frame import Named
from .._base._surface import Surface
from .._base._windows import BORDERS, Formula
from ._executors._interface import Batch
from ._portable._counting import value_range

Calls: TypeAlias = Iterator[tuple[Any, ...]]

_AXES = False, True, True
_WINDOW, _TOO_WIDE = (1, 7, 11), (1, 3, 151)  # the second is wider than a frame
_TAPS = [np.ones(1), np.array([0.25, 0.5, 0.25]), np.array([0.1, 0.2, 0.4, 0.2, 0.1])]


class Pixels(NamedTuple):
    """A batch as a backend holds it, the same on the host, and the way from there to here."""

    image: Array
    mask: Array | None
    host: Batch
    put: Callable[[np.ndarray], Array]

    @property
    def levels(self) -> Levels:
        """Those of bytes, or more than a GPU holds in shared memory."""
        image = self.host.image
        if image.itemsize == 1:
            return Levels.of_dtype(image.dtype, len(image))
        return Levels.spanning(value_range(*self.host), 65536)

    @property
    def tilings(self) -> list[Edges]:
        """One tile, and several."""
        rows, columns = shape = self.host.image.shape[1:]
        return [_blocks.single_tile(shape), ((0, 9, rows), (0, 20, columns))]

    @property
    def cuts(self) -> np.ndarray:
        """Two thresholds for each frame."""
        return np.quantile(self.host.image, [0.3, 0.6], axis=(1, 2), method="lower").T.copy()

    @property
    def core(self) -> Box:
        """A box that touches two borders."""
        frames, rows, columns = self.host.image.shape
        return slice(0, frames), slice(2, rows), slice(0, columns - 3)

    @property
    def heights(self) -> Array:
        """The batch as heights, with a gap wherever it is masked."""
        image, mask = self.host
        heights = (image / image.max() * TOP).astype(np.int16)
        return self.put(heights if mask is None else np.where(mask, heights, np.int16(GAP)))

    @property
    def has_gaps(self) -> bool:
        """Whether those heights have any."""
        return self.mask is not None


def _value_range(p: Pixels) -> Calls:
    yield p.image, p.mask


def _histogram(p: Pixels) -> Calls:
    for edges in p.tilings:
        yield p.image, p.mask, p.levels, edges


def _pair_counts(p: Pixels) -> Calls:
    for connectivity, edges in enumerate(p.tilings, 1):
        yield p.image, p.mask, p.levels, edges, _blocks.neighbours((True, True), connectivity)


def _moments(p: Pixels) -> Calls:
    anchors = np.column_stack([p.host.image.min(axis=(1, 2)), p.cuts])  # each bin's lower end
    yield p.image, p.mask, p.cuts, anchors, np.full(anchors.shape, 0.5)


def _compare(p: Pixels) -> Calls:
    yield p.image, p.cuts[:, 0].copy()


def _lookup(p: Pixels) -> Calls:
    for bins, count in ((p.cuts, 3), (p.levels, p.levels.size)):
        entries = np.arange(len(p.cuts) * count) % 251
        yield p.image, bins, entries.astype(np.uint8).reshape(-1, count), False


def _surface(p: Pixels) -> Calls:
    if p.host.image.max() > np.finfo(np.float32).tiny:  # surfaces take what is less for 0
        corners = p.cuts[:, [[0, 1], [1, 0]]].astype(np.float32)
        yield p.image, Surface(corners, (np.array([4.5, 30]), np.array([8, 33.5])))


def _window_sums(p: Pixels) -> Calls:
    for border in BORDERS:
        yield p.put(p.host.image.astype(np.float32)), _WINDOW, border, p.core


def _window_extreme(p: Pixels) -> Calls:
    yield p.image, _WINDOW, True, p.core
    yield p.image, _TOO_WIDE, False, p.core


def _window_filter(p: Pixels) -> Calls:
    yield p.put(p.host.image.astype(float)), _TAPS, "reflect", p.core


def _compare_filter(p: Pixels) -> Calls:
    if p.host.image.dtype.kind != "f":
        yield p.image, _TAPS, "reflect", p.core, -0.51


def _window_formula(p: Pixels) -> Calls:
    sauvola = Formula(mean=0.95, product=0.1 / p.host.image.max(axis=(1, 2)))
    for compare in (False, True):
        yield p.image, p.mask, _WINDOW, "mirror", p.core, sauvola, compare
    niblack = Formula(mean=1.0, deviation=-0.2, flip=0.0)
    yield p.image, p.mask, _TOO_WIDE, "reflect", p.core, niblack, True


def _elementwise(p: Pixels) -> Calls:
    yield Named(_some_formula), [p.image, p.heights], [p.cuts[:, 0]], np.float32


def _some_formula(xp: Any, value: Array, height: Array, cut: Array) -> Array:
    return xp.where(value > cut, xp.sqrt(value), height / 2 - cut)


def _block_reduce(p: Pixels) -> Calls:
    for how, factor in (("mean", 2), ("mean", 3), ("min", 4), ("max", 4)):
        yield p.heights, (1, factor, factor), how, p.has_gaps


def _smooth(p: Pixels) -> Calls:
    yield p.heights, _AXES, p.has_gaps


def _band_sums(p: Pixels) -> Calls:
    tapers = [np.linspace(0.1, 1, length) for length in _blocks.box_shape(p.core[1:])]
    yield p.heights, _AXES, p.has_gaps, p.core, tapers


def _squared_contrast(p: Pixels) -> Calls:
    yield p.heights, _AXES, p.has_gaps, p.core


def _edge_level(p: Pixels) -> Calls:
    rule = EdgeRule(_WINDOW, (1, 3, 3), wide_gain=1.5, near_gain=0.8, prior=0.01, first_guess=3)
    yield p.heights, np.linspace(2000, 3000, len(p.cuts)), rule, p.has_gaps, p.core


CALLS: dict[str, Callable[[Pixels], Calls]] = {
    "value_range": _value_range,
    "histogram": _histogram,
    "pair_counts": _pair_counts,
    "moments": _moments,
    "compare": _compare,
    "lookup": _lookup,
    "interpolate": _surface,
    "compare_surface": _surface,
    "window_sums": _window_sums,
    "window_extreme": _window_extreme,
    "window_filter": _window_filter,
    "compare_filter": _compare_filter,
    "window_formula": _window_formula,
    "elementwise": _elementwise,
    "block_reduce": _block_reduce,
    "smooth": _smooth,
    "band_sums": _band_sums,
    "squared_contrast": _squared_contrast,
    "edge_level": _edge_level,
}
