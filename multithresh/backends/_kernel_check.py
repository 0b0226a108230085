"""A row for each kernel, which calls it on a sample in every way that is to be checked."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import arrays, blocks
from .._base.arrays import Array, to_host
from .._base.blocks import Box, Edges
from .._base.levels import Levels
from .._base.per_frame import Math
from . import _portable, _registry
from ._executors.in_memory import InMemory
from ._executors.interface import Batch, Executor
from ._patch import Patch, Work
from ._portable import counting
from ._portable import runs as runs_module
from ._protocol import KERNELS, PIXEL_KERNELS, Kernels
from ._records import BORDERS, GAP, TOP, EdgeRule, Formula, Surface, gaussian_taps
from ._run_lengths import Runs

Results: TypeAlias = Iterator[Array]

_FLAT = np.s_[..., 4:22, 4:30]  # which is wider than a window, so that pixels tie with thresholds
_NEAR_TIE = 1e-8  # which doubles resolve, and float32 does not
_POISON = True  # a result starts as this, which a tie must not be
_TAPS = np.array([0.3, 0.4, 0.3]), np.array([0.25, 0.5, 0.25]), np.array([0.1, 0.2, 0.4, 0.2, 0.1])


def with_flat_area(image: np.ndarray) -> np.ndarray:
    """Return a batch in which a part of each frame has one of that frame's values."""
    flat = image.copy()
    by_frame = (-1, *[1] * (image.ndim - 1))
    flat[_FLAT] = image[_FLAT].reshape(len(image), -1)[:, -1].reshape(by_frame)
    return flat


class Sample(NamedTuple):
    """A batch as a backend holds it, the same on the host, and the way from there to here."""

    image: Array
    mask: Array | None
    host: Batch
    put: Callable[[np.ndarray], Array]

    def along(self, depth: int, down: int, across: int) -> tuple[int, ...]:
        """Return a number for each axis of the batch, which is 1 across its frames."""
        if self.host.image.ndim == 4:
            return (1, depth, down, across)
        return (1, down, across)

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
        return Levels.spanning(counting.value_range(*self.host), 65536)

    @property
    def tilings(self) -> list[Edges]:
        """One tile, and several."""
        shape = self.host.image.shape[1:]
        cuts = zip(self.along(2, 9, 20)[1:], shape, strict=True)
        return [blocks.single_tile(shape), tuple((0, cut, length) for cut, length in cuts)]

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
        starts = self.along(1, 2, 0)[1:]
        left_off = self.along(0, 0, 3)[1:]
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
    def flags(self) -> Array:
        """The batch as a mask."""
        is_high = self.by_frame > self.by_frame.mean(axis=1, keepdims=True)
        return self.put(is_high.reshape(self.host.image.shape))

    @property
    def has_gaps(self) -> bool:
        """Whether those heights have any."""
        return self.mask is not None


Row: TypeAlias = Callable[[Kernels, Sample], Results]
ROWS: dict[str, Row] = {}


def _row(row: Row) -> Row:
    """Enter a function as the row of the kernel whose name it has."""
    ROWS[row.__name__] = row
    return row


@_row
def value_range(kernels: Kernels, p: Sample) -> Results:
    yield kernels.value_range(p.image, p.mask)


@_row
def histogram(kernels: Kernels, p: Sample) -> Results:
    for edges in p.tilings:
        yield kernels.histogram(p.image, p.mask, p.levels, edges)
    narrow = Levels.spanning(p.cuts[[0] * len(p.cuts)], 300)  # beyond whose ends many pixels lie
    yield kernels.histogram(p.image, p.mask, narrow, edges)


@_row
def pair_counts(kernels: Kernels, p: Sample) -> Results:
    for connectivity, edges in enumerate(p.tilings, 1):
        offsets = blocks.neighbours(p.axes[1:], connectivity)
        yield kernels.pair_counts(p.image, p.mask, p.levels, edges, offsets)


@_row
def moments(kernels: Kernels, p: Sample) -> Results:
    anchors = np.column_stack([p.by_frame.min(axis=1), p.cuts])  # each bin's lower end
    yield kernels.moments(p.image, p.mask, p.cuts, anchors, np.full(anchors.shape, 0.5))


@_row
def compare(kernels: Kernels, p: Sample) -> Results:
    yield kernels.compare(p.image, p.cuts[:, 0].copy())


@_row
def lookup(kernels: Kernels, p: Sample) -> Results:
    for bins, count in ((p.cuts, 3), (p.levels, p.levels.size)):
        entries = (np.arange(count) + p.flat_value[:, None]) % 251
        yield kernels.lookup(p.image, bins, entries.astype(np.uint8), False)


@_row
def interpolate(kernels: Kernels, p: Sample) -> Results:
    return (kernels.interpolate(p.image, surface) for surface in _surfaces(p))


@_row
def compare_surface(kernels: Kernels, p: Sample) -> Results:
    return (kernels.compare_surface(p.image, surface) for surface in _surfaces(p))


def _surfaces(p: Sample) -> Iterator[Surface]:
    if p.host.image.max() > np.finfo(np.float32).tiny:  # surfaces take what is less for 0
        ndim = len(p.axes[1:])
        centres = (np.array([0.5, 3]), np.array([4.5, 30]), np.array([8, 33.5]))[-ndim:]
        corners = p.cuts[:, np.indices((2,) * ndim).sum(axis=0) % 2].astype(np.float32)
        yield Surface(corners, centres)
        level = np.broadcast_to(p.flat_value, corners.T.shape).T.astype(np.float32, order="C")
        yield Surface(level, centres)


@_row
def window_sums(kernels: Kernels, p: Sample) -> Results:
    for border in BORDERS:
        yield kernels.window_sums(p.put(p.host.image.astype(np.float32)), p.window, border, p.core)


@_row
def window_extreme(kernels: Kernels, p: Sample) -> Results:
    yield kernels.window_extreme(p.image, p.window, True, p.core)
    yield kernels.window_extreme(p.image, p.too_wide, False, p.core)


@_row
def window_filter(kernels: Kernels, p: Sample) -> Results:
    yield kernels.window_filter(p.put(p.host.image.astype(float)), p.taps, "reflect", p.core)


@_row
def compare_filter(kernels: Kernels, p: Sample) -> Results:
    if p.host.image.dtype.kind != "f":
        for shift in (-0.51, 0.0, -_NEAR_TIE):
            yield kernels.compare_filter(p.image, p.taps, "reflect", p.core, shift)


@_row
def window_formula(kernels: Kernels, p: Sample) -> Results:
    def masked_by(formula: Formula, size: tuple[int, ...], border: str) -> Array:
        is_host = isinstance(p.image, np.ndarray)  # a device's kernel allocates for itself
        out = np.full(blocks.box_shape(p.core), _POISON) if is_host else None
        return kernels.window_formula(p.image, p.mask, size, border, p.core, formula, True, out)

    sauvola = Formula(mean=0.95, product=0.1 / p.by_frame.max(axis=1))
    yield kernels.window_formula(p.image, p.mask, p.window, "mirror", p.core, sauvola, False)
    yield masked_by(sauvola, p.window, "mirror")
    yield masked_by(Formula(mean=1.0, deviation=-0.2, flip=0.0), p.too_wide, "reflect")
    # In the flat area, these thresholds equal the pixels, and then lie just below and just above.
    yield masked_by(Formula(mean=1.0, deviation=-0.2), p.window, "mirror")
    for gap in (-_NEAR_TIE, _NEAR_TIE):
        nearly = Formula(constant=0.3 * p.flat_value + gap, mean=0.7, deviation=-0.2)
        yield masked_by(nearly, p.window, "mirror")


@_row
def window_level(kernels: Kernels, p: Sample) -> Results:
    image, mask = p.host
    if image.dtype == np.uint8 and image.ndim == 3:  # levels are the same for any dtype
        for count, splits in ((256, False), (256, True), (4096, False)):
            levels = np.where(True if mask is None else mask, image * np.int32(count // 256), count)
            yield kernels.window_level(p.put(levels), count, p.window, "mirror", p.core, splits)


@_row
def elementwise(kernels: Kernels, p: Sample) -> Results:
    yield kernels.elementwise(_some_formula, [p.image, p.heights], [p.cuts[:, 0]], np.float32)


def _some_formula(xp: Math, value: Array, height: Array, cut: Array) -> Array:
    return xp.where(value > cut, xp.sqrt(value), height / 2 - cut)


@_row
def rounded_filter(kernels: Kernels, p: Sample) -> Results:
    taps = [np.ones(1), *[gaussian_taps(0.9)] * (p.image.ndim - 1)]  # with which nothing ties
    yield kernels.rounded_filter(p.image, taps, "reflect", p.core)


@_row
def luma(kernels: Kernels, p: Sample) -> Results:
    image = p.host.image
    pixels = np.stack([image, image[..., ::-1], image[:, ::-1]], axis=-1)
    yield kernels.luma(arrays.namespace(p.image).moveaxis(p.put(pixels), -1, 0))


@_row
def label_runs(kernels: Kernels, p: Sample) -> Results:
    for value, connectivity in ((True, p.image.ndim - 1), (False, 1)):
        runs = kernels.label_runs(p.flags, value, connectivity)
        on_host = Runs._make([*map(to_host, runs[:4]), *runs[4:]])
        yield runs_module.paint_runs(on_host, _sizes(runs), 0)  # whatever the pieces' numbers are


def _sizes(runs: Runs) -> np.ndarray:
    lengths = to_host(runs.stops) - to_host(runs.starts)
    return np.bincount(to_host(runs.pieces), lengths, runs.piece_count).astype(np.int32)


@_row
def paint_runs(kernels: Kernels, p: Sample) -> Results:
    runs = kernels.label_runs(p.flags, True, 1)
    yield kernels.paint_runs(runs, _sizes(runs), 0)
    yield kernels.paint_runs(runs, _sizes(runs) > 2, 1)


@_row
def block_reduce(kernels: Kernels, p: Sample) -> Results:
    for how, factor in (("mean", 2), ("mean", 3), ("min", 4), ("max", 4)):
        yield kernels.block_reduce(p.heights, p.along(2, factor, factor), how, p.has_gaps)


@_row
def smooth(kernels: Kernels, p: Sample) -> Results:
    yield kernels.smooth(p.heights, p.axes, p.has_gaps)


@_row
def band_sums(kernels: Kernels, p: Sample) -> Results:
    tapers = [np.linspace(0.1, 1, length) for length in blocks.box_shape(p.core[1:])]
    sums = to_host(kernels.band_sums(p.heights, p.axes, p.has_gaps, p.core, tapers)).copy()
    sums[:, 0] += sums[:, 1]  # its signed sums cancel, and so round as its sums of squares do
    yield sums


@_row
def squared_contrast(kernels: Kernels, p: Sample) -> Results:
    yield kernels.squared_contrast(p.heights, p.axes, p.has_gaps, p.core)


@_row
def edge_level(kernels: Kernels, p: Sample) -> Results:
    rule = EdgeRule(
        p.window, p.along(3, 3, 3), wide_gain=1.5, near_gain=0.8, prior=0.01, first_guess=3
    )
    yield kernels.edge_level(p.heights, 2000 + p.flat_value % 100 * 10, rule, p.has_gaps, p.core)


# The forms of input on which each kernel is checked, and when two results agree.


_ROUNDING = 1e-5  # of the largest value in a row: floats may differ by so much
_TIES = 2e-4  # of a local mask: so many pixels may equal their threshold, to within rounding
_LOCAL_MASKS = "compare_surface", "compare_filter", "window_formula"
# The blocks that are taken to fill a device of which we know nothing, such as another package's.
_BLOCKS = 512
_PERIOD = 31  # frames: a prime, so that a block's second frame differs from its first


class _Form(NamedTuple):
    """A batch on the host. `skipped` pixels lie before it in memory, wherever it is put."""

    name: str
    image: np.ndarray
    mask: np.ndarray | None = None
    skipped: int = 0

    def repeated(self, frames: int) -> _Form:
        return self._replace(image=_repeated(self.image, frames))

    def on(self, executor: Executor) -> Batch:
        flat = np.concatenate([self.image.ravel()[: self.skipped], self.image.ravel()])
        flat = executor.adopt(flat)[self.skipped :]
        image = arrays.namespace(flat).reshape(flat, self.image.shape)
        return Batch(image, None if self.mask is None else executor.adopt(self.mask, image))


def faults(backend: str, scene: np.ndarray) -> list[str]:
    """Say which kernels are wrong on forms of an 8-bit scene, each with the first that shows it."""
    executor = _registry.load(backend)
    reference = _portable.load().kernels
    found: dict[str, str] = {}

    def check(short: _Form, form: _Form) -> None:
        batch = form.on(executor)
        # A device takes subnormal floats for 0 in the arithmetic of windows, as the manual says.
        for name in PIXEL_KERNELS if form.name.startswith("subnormal") else KERNELS:
            if name in found:
                continue
            results = _results(name, short, reference, Batch(short.image, short.mask))
            expected = (_repeated(result, len(form.image)) for result in results)
            try:
                own = _own_results(name, form, executor, batch)
            except Exception as error:  # a broken backend is what this looks for
                found[name] = f"{name} raised {error!r} on {form.name}"
                continue
            if not all(map(partial(agree, may_tie=name in _LOCAL_MASKS), own, expected)):
                found[name] = f"{name} differs on {form.name}"

    with _device_of(executor) as blocks:
        for form in _forms(scene):
            check(form, form)
        # Each block of a grid takes a second turn, which is where a missing barrier shows.
        # A chunked backend would only cut this batch up again.
        if isinstance(executor, InMemory):
            period = _Form("a large batch of uint8", _crops(scene, _PERIOD))
            check(period, period.repeated(2 * blocks + _PERIOD))
    return list(found.values())


@contextlib.contextmanager
def _device_of(executor: Executor) -> Iterator[int]:
    """Yield the blocks that fill a backend's device, whose new arrays are poisoned meanwhile."""
    if not arrays.is_cupy(executor.adopt(np.zeros(1, np.uint8))):
        yield _BLOCKS
        return
    from ._cuda import device, launch

    with device.poisoned():
        yield launch.most_blocks()


def agree(found: np.ndarray, expected: np.ndarray, may_tie: bool) -> bool:
    """Compare two results. Tables, heights and global masks must be equal."""
    if found.shape != expected.shape or (found.dtype.kind == "f") != (expected.dtype.kind == "f"):
        return False
    if expected.dtype.kind != "f":
        return bool(np.mean(found != expected) <= (_TIES if may_tie else 0))
    largest = np.abs(expected).max(axis=-1, keepdims=True, where=np.isfinite(expected), initial=0)
    return bool(np.isclose(found, expected, 0, _ROUNDING * largest, equal_nan=True).all())


def _forms(scene: np.ndarray) -> Iterator[_Form]:
    """Yield batches whose rows are whole numbers of 16 bytes, and others."""
    frames = np.stack([scene[:40, :64], scene[-40:, -64:] // 2, scene[20:60, 30:94]])
    deep = frames * np.uint16(199) + frames[:, ::-1]
    mask = frames % 7 > 0
    odd = np.s_[:, :37, :45]
    for image in map(with_flat_area, (frames, deep, np.sqrt(deep.astype(np.float32)))):
        yield _Form(image.dtype.name, image[:1])
        yield _Form(f"an unaligned batch of {image.dtype}", image, skipped=1)
        yield _Form(f"a masked batch of {image.dtype}", image[odd].copy(), mask[odd].copy())
        volumes = with_flat_area(image[odd][[[0, 1, 2, 1, 1], [2, 2, 0, 1, 0]], ...])
        yield _Form(f"volumes of {image.dtype}", volumes)
    yield _Form("a masked volume of float32", volumes[:1], mask[odd][[[1, 0, 2, 2, 0]], ...])
    yield _Form("a wide plane of uint8", with_flat_area(np.tile(scene, (1, 1, 3))))
    yield _Form("subnormal float32", frames * np.float32(1e-42))


def _crops(scene: np.ndarray, count: int) -> np.ndarray:
    """Return different frames, each of which is more than one turn of a block in any kernel."""
    return with_flat_area(np.stack([scene[2 * k :, 4 * k :][:64, :72] for k in range(count)]))


def _repeated(array: np.ndarray, frames: int) -> np.ndarray:
    if len(array) == frames:
        return array
    return array[np.arange(frames) % len(array)]


def _own_results(name: str, form: _Form, executor: Executor, batch: Batch) -> list[np.ndarray]:
    if name in PIXEL_KERNELS or isinstance(executor, InMemory):
        return _results(name, form, executor.kernels, batch)
    # The other kernels are only ever handed patches. A form is small enough to be one.
    return executor.reduce(Work(partial(_on_patch, name, form)), _first, batch)[0]


def _on_patch(name: str, form: _Form, patch: Patch) -> list[list[np.ndarray]]:
    return [_results(name, form, patch.kernels, Batch(patch.values, patch.mask))]


def _first(results: list[np.ndarray], _: list[np.ndarray]) -> list[np.ndarray]:
    return results


def _results(name: str, form: _Form, kernels: Kernels, batch: Batch) -> list[np.ndarray]:
    put = partial(arrays.to_library, like=batch.image)
    results = ROWS[name](kernels, Sample(*batch, Batch(form.image, form.mask), put))
    with np.errstate(all="ignore"):
        return [arrays.to_host(result) for result in results]
