"""Checking each kernel of a backend against the portable one, for ``backends --check``.

Each kernel has a *row*, which calls it on a sample in every way that is to be checked.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import arrays, blocks
from .._base.array_types import AnyArray
from .._base.arrays import to_host
from .._base.blocks import Box, Edges
from .._base.levels import Levels
from .._base.per_frame import Math
from . import _portable, _registry
from ._basins import ObjectRuns, SplitRule
from ._executors.in_memory import InMemory
from ._executors.interface import Batch, Executor
from ._patch import Patch, Work
from ._portable import counting
from ._portable.runs import paint_runs as paint_on_host
from ._protocol import KERNELS, PIXEL_KERNELS, Kernels
from ._records import BORDERS, GAP, TOP, EdgeRule, Formula, Mixing, Surface, gaussian_taps
from ._run_lengths import Runs

Results: TypeAlias = Iterator[AnyArray]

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
    """A batch on a backend and on the host, and the arguments that kernels take with it."""

    image: AnyArray
    mask: AnyArray | None
    host: Batch
    put: Callable[[np.ndarray], AnyArray]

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
        """The levels of bytes, or else more levels than a GPU holds in shared memory."""
        image = self.host.image
        if image.itemsize == 1:
            return Levels.of_dtype(image.dtype, len(image))
        return Levels.spanning(counting.value_range(*self.host), 65536)

    @property
    def tilings(self) -> list[Edges]:
        """The edges of one tile, and those of several."""
        shape = self.host.image.shape[1:]
        cuts = zip(self.along(2, 9, 20)[1:], shape, strict=True)
        return [blocks.single_tile(shape), tuple((0, cut, length) for cut, length in cuts)]

    @property
    def cuts(self) -> np.ndarray:
        """Two thresholds for each frame, which some of its pixels equal."""
        return np.quantile(self.by_frame, [0.3, 0.6], axis=1, method="lower").T.copy()

    @property
    def flat_value(self) -> np.ndarray:
        """The value of each frame's flat area."""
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
        """A window that has another width along each axis."""
        return self.along(3, 7, 11)

    @property
    def too_wide(self) -> tuple[int, ...]:
        """A window that is wider than most frames."""
        return self.along(1, 3, 151)

    @property
    def taps(self) -> list[np.ndarray]:
        """A filter for each axis."""
        return [np.ones(1), *_TAPS[-len(self.axes[1:]) :]]

    @property
    def axes(self) -> tuple[bool, ...]:
        """The axes along which pixels are neighbours."""
        return False, *[True] * (self.host.image.ndim - 1)

    @property
    def heights(self) -> AnyArray:
        """The batch as heights, with a gap wherever it is masked."""
        image, mask = self.host
        heights = (image / image.max() * TOP).astype(np.int16)
        return self.put(heights if mask is None else np.where(mask, heights, np.int16(GAP)))

    @property
    def flags(self) -> AnyArray:
        """The batch as a mask."""
        is_high = self.by_frame > self.by_frame.mean(axis=1, keepdims=True)
        return self.put(is_high.reshape(self.host.image.shape))

    @property
    def has_gaps(self) -> bool:
        """Whether the batch has gaps as heights."""
        return self.mask is not None


KernelRow: TypeAlias = Callable[[Kernels, Sample], Results]
ROWS: dict[str, KernelRow] = {}


def _row(row: KernelRow) -> KernelRow:
    """Enter a function as the row of the kernel whose name it has."""
    ROWS[row.__name__] = row
    return row


@_row
def value_range(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.value_range(sample.image, sample.mask)


@_row
def histogram(kernels: Kernels, sample: Sample) -> Results:
    for edges in sample.tilings:
        yield kernels.histogram(sample.image, sample.mask, sample.levels, edges)
    narrow = Levels.spanning(
        sample.cuts[[0] * len(sample.cuts)], 300
    )  # beyond whose ends many pixels lie
    yield kernels.histogram(sample.image, sample.mask, narrow, edges)


@_row
def pair_counts(kernels: Kernels, sample: Sample) -> Results:
    for connectivity, edges in enumerate(sample.tilings, 1):
        offsets = blocks.neighbour_offsets(sample.axes[1:], connectivity)
        yield kernels.pair_counts(sample.image, sample.mask, sample.levels, edges, offsets)


@_row
def moments(kernels: Kernels, sample: Sample) -> Results:
    anchors = np.column_stack([sample.by_frame.min(axis=1), sample.cuts])  # each bin's lower end
    yield kernels.moments(
        sample.image, sample.mask, sample.cuts, anchors, np.full(anchors.shape, 0.5)
    )


@_row
def compare(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.compare(sample.image, sample.cuts[:, 0].copy())


@_row
def lookup(kernels: Kernels, sample: Sample) -> Results:
    for bins, count in ((sample.cuts, 3), (sample.levels, sample.levels.size)):
        entries = (np.arange(count) + sample.flat_value[:, None]) % 251
        yield kernels.lookup(sample.image, bins, entries.astype(np.uint8), False)


@_row
def interpolate(kernels: Kernels, sample: Sample) -> Results:
    return (kernels.interpolate(sample.image, surface) for surface in _surfaces(sample))


@_row
def compare_surface(kernels: Kernels, sample: Sample) -> Results:
    return (kernels.compare_surface(sample.image, surface) for surface in _surfaces(sample))


def _surfaces(sample: Sample) -> Iterator[Surface]:
    """Yield a surface that slopes, and one that ties with the flat area."""
    if sample.host.image.max() > np.finfo(np.float32).tiny:  # surfaces take what is less for 0
        ndim = len(sample.axes[1:])
        centres = (np.array([0.5, 3]), np.array([4.5, 30]), np.array([8, 33.5]))[-ndim:]
        corners = sample.cuts[:, np.indices((2,) * ndim).sum(axis=0) % 2].astype(np.float32)
        yield Surface(corners, centres)
        level = np.broadcast_to(sample.flat_value, corners.T.shape).T.astype(np.float32, order="C")
        yield Surface(level, centres)


@_row
def window_sums(kernels: Kernels, sample: Sample) -> Results:
    for border in BORDERS:
        yield kernels.window_sums(
            sample.put(sample.host.image.astype(np.float32)), sample.window, border, sample.core
        )


@_row
def window_extreme(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.window_extreme(sample.image, sample.window, True, sample.core)
    yield kernels.window_extreme(sample.image, sample.too_wide, False, sample.core)


@_row
def window_filter(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.window_filter(
        sample.put(sample.host.image.astype(float)), sample.taps, "reflect", sample.core
    )


@_row
def compare_filter(kernels: Kernels, sample: Sample) -> Results:
    if sample.host.image.dtype.kind != "f":
        for shift in (-0.51, 0.0, -_NEAR_TIE):
            yield kernels.compare_filter(sample.image, sample.taps, "reflect", sample.core, shift)


@_row
def window_formula(kernels: Kernels, sample: Sample) -> Results:
    def masked_by(formula: Formula, size: tuple[int, ...], border: str) -> AnyArray:
        is_host = isinstance(sample.image, np.ndarray)  # a device's kernel allocates for itself
        out = np.full(blocks.box_shape(sample.core), _POISON) if is_host else None
        return kernels.window_formula(
            sample.image, sample.mask, size, border, sample.core, formula, True, out
        )

    sauvola = Formula(mean=0.95, product=0.1 / sample.by_frame.max(axis=1))
    yield kernels.window_formula(
        sample.image, sample.mask, sample.window, "mirror", sample.core, sauvola, False
    )
    yield masked_by(sauvola, sample.window, "mirror")
    yield masked_by(Formula(mean=1.0, deviation=-0.2, flip=0.0), sample.too_wide, "reflect")
    # In the flat area, these thresholds equal the pixels, and then lie just below and just above.
    yield masked_by(Formula(mean=1.0, deviation=-0.2), sample.window, "mirror")
    for gap in (-_NEAR_TIE, _NEAR_TIE):
        nearly = Formula(constant=0.3 * sample.flat_value + gap, mean=0.7, deviation=-0.2)
        yield masked_by(nearly, sample.window, "mirror")


@_row
def window_level(kernels: Kernels, sample: Sample) -> Results:
    image, mask = sample.host
    if image.dtype == np.uint8 and image.ndim == 3:  # levels are the same for any dtype
        for count, splits in ((256, False), (256, True), (4096, False)):
            levels = np.where(True if mask is None else mask, image * np.int32(count // 256), count)
            yield kernels.window_level(
                sample.put(levels), count, sample.window, "mirror", sample.core, splits
            )


@_row
def elementwise(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.elementwise(
        _some_formula, [sample.image, sample.heights], [sample.cuts[:, 0]], np.float32
    )


@_row
def evaluate(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.evaluate(_some_formula, [sample.heights, sample.heights], [100.5])


def _some_formula(xp: Math, value: AnyArray, height: AnyArray, cut: AnyArray) -> AnyArray:
    """Use most of what a formula may use."""
    return xp.where(value > cut, xp.sqrt(value), height / 2 - cut)


@_row
def rounded_filter(kernels: Kernels, sample: Sample) -> Results:
    taps = [np.ones(1), *[gaussian_taps(0.9)] * (sample.image.ndim - 1)]  # with which nothing ties
    yield kernels.rounded_filter(sample.image, taps, "reflect", sample.core)


@_row
def luma(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.luma(_as_colours(sample, -1))


@_row
def mix_colours(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.mix_colours(
        _as_colours(sample, -1), Mixing(_some_mix, (0.5,), _some_curve, (3.0,))
    )
    yield kernels.mix_colours(_as_colours(sample, 1), Mixing(_some_mix, (0.25,)))


def _as_colours(sample: Sample, axis: int) -> AnyArray:
    """Return three forms of the batch as channels, which lie along an axis in memory."""
    image = sample.host.image
    pixels = np.stack([image, image[..., ::-1], image[:, ::-1]], axis=axis)
    return arrays.namespace(sample.image).moveaxis(sample.put(pixels), axis, 0)


def _some_curve(xp: Math, colour: AnyArray, shift: AnyArray) -> AnyArray:
    """Bend a colour."""
    return xp.sqrt(colour + shift)


def _some_mix(xp: Math, red: AnyArray, green: AnyArray, blue: AnyArray, gain: AnyArray) -> AnyArray:
    """Treat each colour in another way."""
    return xp.maximum(red, gain * green) - blue * gain * gain


@_row
def label_runs(kernels: Kernels, sample: Sample) -> Results:
    for value, connectivity in ((True, sample.image.ndim - 1), (False, 1)):
        runs = kernels.label_runs(sample.flags, value, connectivity)
        yield paint_on_host(runs.on_host(), _sizes(runs), 0)  # whatever the pieces' numbers are


def _sizes(runs: Runs) -> np.ndarray:
    """Return the pixels in each piece of some runs."""
    lengths = to_host(runs.stops) - to_host(runs.starts)
    return np.bincount(to_host(runs.pieces), lengths, runs.piece_count).astype(np.int32)


@_row
def paint_runs(kernels: Kernels, sample: Sample) -> Results:
    runs = kernels.label_runs(sample.flags, True, 1)
    yield kernels.paint_runs(runs, _sizes(runs), 0)
    yield kernels.paint_runs(runs, _sizes(runs) > 2, 1)


@_row
def fold_groups(kernels: Kernels, sample: Sample) -> Results:
    like = kernels.label_runs(sample.flags, True, 1).pieces
    values = np.array([2**24 + 1, 2**25 + 1, -0.1, -np.inf, 1e-300, np.nan, 5, 0.3])
    groups = np.array([0, 0, 1, 1, 1, 2, 2, 3], np.int32)
    on_device = arrays.to_library(values, like), arrays.to_library(groups, like)
    for how in ("add", "minimum", "maximum"):
        folded = to_host(kernels.fold_groups(how, *on_device, 4))
        bits = np.nan_to_num(folded).view(np.int64)  # since no rounding is allowed
        yield np.tile(bits, (sample.image.shape[0], 1))  # a result has a row for each frame


@_row
def number_runs(kernels: Kernels, sample: Sample) -> Results:
    runs, numbers = kernels.number_runs(sample.put(sample.host.image.astype(np.int32) % 3))
    yield paint_on_host(runs.on_host(), _sizes(runs) * numbers, 0)


@_row
def run_intensities(kernels: Kernels, sample: Sample) -> Results:
    runs = kernels.label_runs(sample.flags, True, 1)
    on_host = runs.on_host()
    numbers = paint_on_host(on_host, np.arange(runs.piece_count, dtype=np.int32), -1)
    for column in to_host(kernels.run_intensities(sample.image, runs)):
        yield np.append(column, 0)[numbers]  # whatever the pieces' numbers are


@_row
def split_objects(kernels: Kernels, sample: Sample) -> Results:
    # Two overlapping discs, in rows that lie 64 pixels apart.
    y, x = np.indices((24, 64))
    is_inside = (np.hypot(y - 11, x - 12) < 10) | (np.hypot(y - 12, x - 28) < 9)
    starts, stops = np.flatnonzero(np.diff(is_inside.ravel(), prepend=False)).reshape(-1, 2).T
    runs = ObjectRuns(starts.copy(), stops - starts, np.array([0, len(starts)]))
    rule = SplitRule(np.array([64, 1, 65, 63]), np.array([1.0, 1, 2, 2]), 2, 0.9, 1.0, 10.0)
    parts = kernels.split_objects(runs, rule)
    yield np.tile(parts == parts[0], (sample.image.shape[0], 1))  # with a row for each frame


@_row
def block_reduce(kernels: Kernels, sample: Sample) -> Results:
    for how, factor in (("mean", 2), ("mean", 3), ("min", 4), ("max", 4)):
        yield kernels.block_reduce(
            sample.heights, sample.along(2, factor, factor), how, sample.has_gaps
        )


@_row
def smooth(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.smooth(sample.heights, sample.axes, sample.has_gaps)


@_row
def band_sums(kernels: Kernels, sample: Sample) -> Results:
    tapers = [np.linspace(0.1, 1, length) for length in blocks.box_shape(sample.core[1:])]
    sums = to_host(
        kernels.band_sums(sample.heights, sample.axes, sample.has_gaps, sample.core, tapers)
    ).copy()
    sums[:, 0] += sums[:, 1]  # its signed sums cancel, and so round as its sums of squares do
    yield sums


@_row
def squared_contrast(kernels: Kernels, sample: Sample) -> Results:
    yield kernels.squared_contrast(sample.heights, sample.axes, sample.has_gaps, sample.core)


@_row
def edge_level(kernels: Kernels, sample: Sample) -> Results:
    rule = EdgeRule(
        sample.window,
        sample.along(3, 3, 3),
        wide_gain=1.5,
        near_gain=0.8,
        prior=0.01,
        first_guess=3,
    )
    yield kernels.edge_level(
        sample.heights, 2000 + sample.flat_value % 100 * 10, rule, sample.has_gaps, sample.core
    )


# The forms of input on which each kernel is checked, and when two results agree.


_ROUNDING = 1e-5  # of the largest value in a row: floats may differ by so much
_TIES = 2e-4  # of a local mask: so many pixels may equal their threshold, to within rounding
_LOCAL_MASKS = "compare_surface", "compare_filter", "window_formula"
# The blocks that are taken to fill a device of which we know nothing, such as another package's.
_BLOCKS = 512
_PERIOD = 31  # frames: a prime, so that a block's second frame differs from its first


class _InputForm(NamedTuple):
    """A batch on the host. `skipped` pixels lie before it in memory, wherever it is put."""

    name: str
    image: np.ndarray
    mask: np.ndarray | None = None
    skipped: int = 0

    def repeated(self, frames: int) -> _InputForm:
        """Return this form with its frames repeated, up to so many."""
        return self._replace(image=_repeat_frames(self.image, frames))

    def on(self, executor: Executor) -> Batch:
        """Return this form as a batch on a backend."""
        flat = np.concatenate([self.image.ravel()[: self.skipped], self.image.ravel()])
        flat = executor.adopt(flat)[self.skipped :]
        image = arrays.namespace(flat).reshape(flat, self.image.shape)
        return Batch(image, None if self.mask is None else executor.adopt(self.mask, image))


def find_faults(backend: str, scene: np.ndarray) -> list[str]:
    """Say which kernels are wrong on forms of an 8-bit scene, each with the first that shows it."""
    executor = _registry.load(backend)
    reference = _portable.load().kernels
    found: dict[str, str] = {}

    def check(short: _InputForm, form: _InputForm) -> None:
        batch = form.on(executor)
        # A device takes subnormal floats for 0 in the arithmetic of windows, as the manual says.
        for name in PIXEL_KERNELS if form.name.startswith("subnormal") else KERNELS:
            if name in found:
                continue
            results = _run_row(name, short, reference, Batch(short.image, short.mask))
            expected = (_repeat_frames(result, len(form.image)) for result in results)
            try:
                own = _run_row_on_backend(name, form, executor, batch)
            except Exception as error:  # a broken backend is what this looks for
                found[name] = f"{name} raised {error!r} on {form.name}"
                continue
            if not all(map(partial(agree, may_tie=name in _LOCAL_MASKS), own, expected)):
                found[name] = f"{name} differs on {form.name}"

    with _device_of(executor) as blocks:
        for form in _make_forms(scene):
            check(form, form)
        # Each block of a grid takes a second turn, which is where a missing barrier shows.
        # A chunked backend would only cut this batch up again.
        if isinstance(executor, InMemory):
            period = _InputForm("a large batch of uint8", _crops(scene, _PERIOD))
            check(period, period.repeated(2 * blocks + _PERIOD))
    return list(found.values())


@contextlib.contextmanager
def _device_of(executor: Executor) -> Iterator[int]:
    """Yield the blocks that fill a backend's device, whose new arrays are poisoned meanwhile."""
    if not arrays.is_cupy(executor.adopt(np.zeros(1, np.uint8))):
        yield _BLOCKS
        return
    from ._cuda import device, launch

    with device.poison_new_arrays():
        yield launch.most_blocks()


def agree(found: np.ndarray, expected: np.ndarray, may_tie: bool) -> bool:
    """Compare two results. Tables, heights and global masks must be equal."""
    if found.shape != expected.shape or (found.dtype.kind == "f") != (expected.dtype.kind == "f"):
        return False
    if expected.dtype.kind != "f":
        return bool(np.mean(found != expected) <= (_TIES if may_tie else 0))
    largest = np.abs(expected).max(axis=-1, keepdims=True, where=np.isfinite(expected), initial=0)
    return bool(np.isclose(found, expected, 0, _ROUNDING * largest, equal_nan=True).all())


def _make_forms(scene: np.ndarray) -> Iterator[_InputForm]:
    """Yield batches whose rows are whole numbers of 16 bytes, and others."""
    frames = np.stack([scene[:40, :64], scene[-40:, -64:] // 2, scene[20:60, 30:94]])
    deep = frames * np.uint16(199) + frames[:, ::-1]
    mask = frames % 7 > 0
    odd = np.s_[:, :37, :45]
    for image in map(with_flat_area, (frames, deep, np.sqrt(deep.astype(np.float32)))):
        yield _InputForm(image.dtype.name, image[:1])
        yield _InputForm(f"an unaligned batch of {image.dtype}", image, skipped=1)
        yield _InputForm(f"a masked batch of {image.dtype}", image[odd].copy(), mask[odd].copy())
        volumes = with_flat_area(image[odd][[[0, 1, 2, 1, 1], [2, 2, 0, 1, 0]], ...])
        yield _InputForm(f"volumes of {image.dtype}", volumes)
    yield _InputForm("a masked volume of float32", volumes[:1], mask[odd][[[1, 0, 2, 2, 0]], ...])
    yield _InputForm("a wide plane of uint8", with_flat_area(np.tile(scene, (1, 1, 3))))
    yield _InputForm("subnormal float32", frames * np.float32(1e-42))


def _crops(scene: np.ndarray, count: int) -> np.ndarray:
    """Return different frames, each of which is more than one turn of a block in any kernel."""
    return with_flat_area(np.stack([scene[2 * k :, 4 * k :][:64, :72] for k in range(count)]))


def _repeat_frames(array: np.ndarray, frames: int) -> np.ndarray:
    """Repeat the frames of an array, up to so many."""
    if len(array) == frames:
        return array
    return array[np.arange(frames) % len(array)]


def _run_row_on_backend(
    name: str, form: _InputForm, executor: Executor, batch: Batch
) -> list[np.ndarray]:
    """Return the results of a kernel's row on a backend."""
    if name in PIXEL_KERNELS or isinstance(executor, InMemory):
        return _run_row(name, form, executor.kernels, batch)
    # The other kernels are only ever handed patches. A form is small enough to be one.
    return executor.reduce(Work(partial(_on_patch, name, form)), _first, batch)[0]


def _on_patch(name: str, form: _InputForm, patch: Patch) -> list[list[np.ndarray]]:
    """Return the results of a kernel's row on a patch."""
    return [_run_row(name, form, patch.kernels, Batch(patch.values, patch.mask))]


def _first(results: list[np.ndarray], _: list[np.ndarray]) -> list[np.ndarray]:
    """Keep the first of two results."""
    return results


def _run_row(name: str, form: _InputForm, kernels: Kernels, batch: Batch) -> list[np.ndarray]:
    """Return the results of a kernel's row on the host."""
    put = partial(arrays.to_library, like=batch.image)
    results = ROWS[name](kernels, Sample(*batch, Batch(form.image, form.mask), put))
    with np.errstate(all="ignore"):
        return [arrays.to_host(result) for result in results]
