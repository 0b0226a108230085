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

_FLAT = np.s_[..., 4:22, 4:30]  # which is wider than a window, so that pixels tie with thresholds
_NEAR_TIE = 1e-8  # which doubles resolve, and float32 does not
_POISON = True  # a result starts as this, which a tie must not be
_TAPS = np.array([0.3, 0.4, 0.3]), np.array([0.25, 0.5, 0.25]), np.array([0.1, 0.2, 0.4, 0.2, 0.1])


def with_flat_area(image: np.ndarray) -> np.ndarray:
    """Return a batch in which a part of each frame has one of that frame's values."""
    flat, by_frame = image.copy(), (-1, *[1] * (image.ndim - 1))
    flat[_FLAT] = image[_FLAT].reshape(len(image), -1)[:, -1].reshape(by_frame)
    return flat


class Pixels(NamedTuple):
    """A batch as a backend holds it, the same on the host, and the way from there to here."""

    image: Array
    mask: Array | None
    host: Batch
    put: Callable[[np.ndarray], Array]

    def along(self, depth: int, down: int, across: int) -> tuple[int, ...]:
        """Return a number for each axis of the batch, which is 1 across its frames."""
        return (1, depth, down, across) if self.host.image.ndim == 4 else (1, down, across)

    @property
    def by_frame(self) -> np.ndarray:
        """The pixels on the host, with a row for each frame."""
        return self.host.image.reshape(len(self.host.image), -1)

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
        shape = self.host.image.shape[1:]
        cuts = zip(self.along(2, 9, 20)[1:], shape, strict=True)
        return [_blocks.single_tile(shape), tuple((0, cut, length) for cut, length in cuts)]

    @property
    def cuts(self) -> np.ndarray:
        """Two thresholds for each frame, which some of its pixels equal."""
        return np.quantile(self.by_frame, [0.3, 0.6], axis=1, method="lower").T.copy()

    @property
    def flat_value(self) -> np.ndarray:
        """That of each frame's flat area."""
        return self.host.image[_FLAT].reshape(len(self.by_frame), -1)[:, -1].astype(float)

    @property
    def core(self) -> Box:
        """A box that touches some borders."""
        frames, *sides = self.host.image.shape
        starts, left_off = self.along(1, 2, 0)[1:], self.along(0, 0, 3)[1:]
        ends = zip(starts, sides, left_off, strict=True)
        return slice(0, frames), *(slice(start, length - cut) for start, length, cut in ends)

    @property
    def window(self) -> tuple[int, ...]:
        """One that has another width along each axis."""
        return self.along(3, 7, 11)

    @property
    def too_wide(self) -> tuple[int, ...]:
        """One that is wider than most frames."""
        return self.along(1, 3, 151)

    @property
    def taps(self) -> list[np.ndarray]:
        """A filter for each axis."""
        return [np.ones(1), *_TAPS[-len(self.axes[1:]) :]]

    @property
    def axes(self) -> tuple[bool, ...]:
        """Those along which pixels are neighbours."""
        return False, *[True] * (self.host.image.ndim - 1)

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
    narrow = Levels.spanning(p.cuts[[0] * len(p.cuts)], 300)  # beyond whose ends many pixels lie
    yield p.image, p.mask, narrow, edges


def _pair_counts(p: Pixels) -> Calls:
    for connectivity, edges in enumerate(p.tilings, 1):
        yield p.image, p.mask, p.levels, edges, _blocks.neighbours(p.axes[1:], connectivity)


def _moments(p: Pixels) -> Calls:
    anchors = np.column_stack([p.by_frame.min(axis=1), p.cuts])  # each bin's lower end
    yield p.image, p.mask, p.cuts, anchors, np.full(anchors.shape, 0.5)


def _compare(p: Pixels) -> Calls:
    yield p.image, p.cuts[:, 0].copy()


def _lookup(p: Pixels) -> Calls:
    for bins, count in ((p.cuts, 3), (p.levels, p.levels.size)):
        entries = (np.arange(count) + p.flat_value[:, None]) % 251
        yield p.image, bins, entries.astype(np.uint8), False


def _surface(p: Pixels) -> Calls:
    if p.host.image.max() > np.finfo(np.float32).tiny:  # surfaces take what is less for 0
        ndim = len(p.axes[1:])
        centres = (np.array([0.5, 3]), np.array([4.5, 30]), np.array([8, 33.5]))[-ndim:]
        corners = p.cuts[:, np.indices((2,) * ndim).sum(axis=0) % 2].astype(np.float32)
        yield p.image, Surface(corners, centres)
        level = np.broadcast_to(p.flat_value, corners.T.shape).T.astype(np.float32, order="C")
        yield p.image, Surface(level, centres)


def _window_sums(p: Pixels) -> Calls:
    for border in BORDERS:
        yield p.put(p.host.image.astype(np.float32)), p.window, border, p.core


def _window_extreme(p: Pixels) -> Calls:
    yield p.image, p.window, True, p.core
    yield p.image, p.too_wide, False, p.core


def _window_filter(p: Pixels) -> Calls:
    yield p.put(p.host.image.astype(float)), p.taps, "reflect", p.core


def _compare_filter(p: Pixels) -> Calls:
    if p.host.image.dtype.kind != "f":
        for shift in (-0.51, 0.0, -_NEAR_TIE):
            yield p.image, p.taps, "reflect", p.core, shift


def _window_formula(p: Pixels) -> Calls:
    def masked_by(formula: Formula, size: tuple[int, ...], border: str) -> tuple[Any, ...]:
        is_host = isinstance(p.image, np.ndarray)  # a device's kernel allocates for itself
        out = np.full(_blocks.box_shape(p.core), _POISON) if is_host else None
        return p.image, p.mask, size, border, p.core, formula, True, out

    sauvola = Formula(mean=0.95, product=0.1 / p.by_frame.max(axis=1))
    yield p.image, p.mask, p.window, "mirror", p.core, sauvola, False
    yield masked_by(sauvola, p.window, "mirror")
    yield masked_by(Formula(mean=1.0, deviation=-0.2, flip=0.0), p.too_wide, "reflect")
    # In the flat area, these thresholds equal the pixels, and then lie just below and just above.
    yield masked_by(Formula(mean=1.0, deviation=-0.2), p.window, "mirror")
    for gap in (-_NEAR_TIE, _NEAR_TIE):
        nearly = Formula(constant=0.3 * p.flat_value + gap, mean=0.7, deviation=-0.2)
        yield masked_by(nearly, p.window, "mirror")


def _elementwise(p: Pixels) -> Calls:
    yield Named(_some_formula), [p.image, p.heights], [p.cuts[:, 0]], np.float32


def _some_formula(xp: Any, value: Array, height: Array, cut: Array) -> Array:
    return xp.where(value > cut, xp.sqrt(value), height / 2 - cut)


def _block_reduce(p: Pixels) -> Calls:
    for how, factor in (("mean", 2), ("mean", 3), ("min", 4), ("max", 4)):
        yield p.heights, p.along(2, factor, factor), how, p.has_gaps


def _smooth(p: Pixels) -> Calls:
    yield p.heights, p.axes, p.has_gaps


def _band_sums(p: Pixels) -> Calls:
    tapers = [np.linspace(0.1, 1, length) for length in _blocks.box_shape(p.core[1:])]
    yield p.heights, p.axes, p.has_gaps, p.core, tapers


def _squared_contrast(p: Pixels) -> Calls:
    yield p.heights, p.axes, p.has_gaps, p.core


def _edge_level(p: Pixels) -> Calls:
    rule = EdgeRule(
        p.window, p.along(3, 3, 3), wide_gain=1.5, near_gain=0.8, prior=0.01, first_guess=3
    )
    yield p.heights, 2000 + p.flat_value % 100 * 10, rule, p.has_gaps, p.core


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
