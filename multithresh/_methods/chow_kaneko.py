"""Chow and Kaneko's method: a smooth surface through the thresholds of tiles (1972).

1. The image is cut into a grid of tiles, and each tile is thresholded by a global method.
2. A tile's threshold is trusted if its histogram passes three tests of bimodality.
3. Every tile gets the mean of the trusted thresholds nearby, weighted by max(0, 1 - distance / 5).
4. Those means are interpolated between the tiles' centres, by the kernels of `Surface`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base import blocks, checks, extras
from .._base.array_types import AnyArray, Array
from .._base.arrays import device_of, to_library
from .._base.blocks import Edges, flat_strides
from .._base.levels import Levels
from .._base.messages import Argument, compose, warn
from .._base.per_frame import along_frames
from .._dispatch.frames import Frames
from ..backends._executors.interface import Occupied
from ..backends._records import Surface
from .common.frame_warnings import FrameWarnings
from .common.inner_range import count_past_outliers
from .common.method import Chosen, Method, Verdict
from .common.running import choose_level, map_tables
from .common.table import LevelTable

MAX_TILE_CELLS = 2**28  # tiles times levels
_CELLS_AT_ONCE = 2**16  # of the tiles' tables, which then stay in the cache while they are decided

_USUAL_GAP = 4  # grey levels of 8 bits, by which the class means must differ
_PEAK_BINS = 256  # the most in the test of the peaks, since a deep histogram is all gaps
_TINY = 100  # pixels: in a smaller image, the outermost one may well be a tile's class
_STRICT = 1 + 1e-12  # all three tests are strict, so an exact tie must fail however it rounds

_REACH = 5  # in tiles; the weight falls from 1 to 0 over this distance
_LINKS_AT_ONCE = 2**20  # neighbours that are looked up at a time


@dataclass(frozen=True)
class Tiled:
    """The method's `Fit`: the tiles of each frame, in (frames, *grid) arrays."""

    frames: Frames
    edges: Edges
    raw: np.ndarray
    bimodal: np.ndarray
    grid: Surface
    chosen: Chosen = field(default_factory=dict)
    verdict: Verdict = field(default_factory=dict)

    @property
    def tiles(self) -> tuple[Edges, np.ndarray]:
        """The tiles' edges, and which are bimodal."""
        return self.edges, self.bimodal

    def surface(self) -> Array:
        """Return each pixel's threshold."""
        return self.frames.interpolate(self.grid)

    def above(self) -> Array:
        """Return where the image is above its threshold, without storing that."""
        return self.frames.compare_surface(self.grid)


def fit(
    frames: Frames,
    max_levels: int,
    grid: object,
    tile_method: Method,
    min_weight: float,
    **tests: float | None,
) -> Tiled:
    """Threshold, test and smooth the tiles of every frame."""
    edges = _cut_grid(frames.shape, grid)
    tile_count = math.prod(blocks.grid_shape(edges))
    levels = frames.levels(max_levels, tile_count)
    _check_size(grid, tile_count, levels.size)

    def count(levels: Levels, warnings: FrameWarnings) -> _TileThresholds:
        return _TileThresholds(frames, edges, tile_method, levels, warnings, **tests)

    most_levels = min(max_levels, MAX_TILE_CELLS // tile_count)
    tiles = count_past_outliers(frames, levels, most_levels, count)

    # A frame with no pixel keeps the highest threshold there is, and so has no foreground.
    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    smoothed = np.full(tiles.raw.shape, np.finfo(dtype).max, float)
    has_bimodal = tiles.bimodal.reshape(len(frames), -1).any(axis=1)
    for frame in np.flatnonzero(has_bimodal):
        smoothed[frame] = smooth(tiles.raw[frame], tiles.bimodal[frame], min_weight)

    # A frame with no bimodal tile has nothing to smooth, and takes one threshold throughout.
    has_none = ~has_bimodal & ~tiles.is_empty
    if has_none.any():
        _warn_of_no_bimodal_tile(frames, int(has_none.sum()))
        smoothed[has_none] = along_frames(tiles.find_overall()[has_none], smoothed.ndim)

    half_spread = np.ptp(smoothed.reshape(len(frames), -1) / 2, axis=1)
    if not (half_spread < np.finfo(dtype).max / 2).all():
        raise ValueError(
            f"image's thresholds are too far apart to interpolate in {dtype.__name__}: "
            "scale it down, or mask its extreme values"
        )
    centres = tuple((np.array(cuts[:-1]) + cuts[1:] - 1) / 2 for cuts in edges)
    surface = Surface(smoothed.astype(dtype), centres)
    return Tiled(frames, edges, tiles.raw.astype(dtype), tiles.bimodal, surface)


def _check_size(grid: object, tile_count: int, level_count: int) -> None:
    """Refuse a grid whose tables would be too large."""
    if tile_count * level_count > MAX_TILE_CELLS:
        raise ValueError(
            compose(
                Argument(f"grid={grid!r}"),
                f" gives {tile_count} tiles of {level_count} levels, over the limit of ",
                f"{MAX_TILE_CELLS} for their product: lower ",
                Argument("grid"),
                " or ",
                Argument("max_levels"),
            )
        )


def _warn_of_no_bimodal_tile(frames: Frames, count: int) -> None:
    """Say that so many frames get one threshold, and which options would change that."""
    where = f" in {count} of {len(frames)} frames" if frames.is_batch else ""
    warn(
        compose(
            f"no tile is bimodal{where}, so the whole image's threshold is used. Try another ",
            Argument("grid"),
            ", or relax ",
            Argument("max_std_ratio"),
            ", ",
            Argument("min_peak_valley"),
            " or ",
            Argument("min_mean_gap"),
            ".",
        )
    )


# 1. A threshold for each tile


def _cut_grid(shape: tuple[int, ...], grid: object) -> Edges:
    """Return the edges of the tiles along each axis. No axis has more tiles than pixels."""
    edges = []
    for asked, length in zip(checks.for_each_axis("grid", grid, len(shape)), shape, strict=True):
        tiles = min(checks.integer("grid", asked, 1), length)
        edges.append(tuple(k * length // tiles for k in range(tiles + 1)))
    return tuple(edges)


class _TileThresholds:
    """Thresholds and tests all tiles, on the grey steps of their whole frame.

    Attributes
    ----------
    raw, bimodal : ndarray
        Each tile's own threshold, or NaN, and whether it has passed the tests.
    is_empty : ndarray
        Which frames have no pixel that counts.
    """

    def __init__(
        self,
        frames: Frames,
        edges: Edges,
        method: Method,
        levels: Levels,
        warnings: FrameWarnings,
        min_mean_gap: float | None,
        **ratios: float | None,
    ) -> None:
        self._frames = frames
        self._levels = levels
        self._method = method
        self._warnings = warnings
        self._offsets = None
        if method.offsets is not None:
            self._offsets = method.offsets(frames.is_long, **method.defaults)

        grid = blocks.grid_shape(edges)
        self.raw = np.full((len(frames), *grid), np.nan)
        self.bimodal = np.zeros(self.raw.shape, bool)
        self.is_empty = np.zeros(len(frames), bool)
        self._overall = np.zeros(len(frames))

        # A frame's tiles come in order, in one box or in several.
        for box, cells, pairs in frames.occupied_tiles(levels, edges, self._offsets):
            frame = box[0].start
            box_shape = blocks.box_shape(box)
            starts_frame = not any(side.start for side in box[1:])
            ends_frame = tuple(side.stop for side in box[1:]) == grid
            if starts_frame:
                whole = self._count_whole(frame, cells if ends_frame else None)
                scale = GreyScale.of(whole, min_mean_gap, frames.eight_bit)

            has_pixels = cells.lengths > 0
            if has_pixels.any():
                cells = cells.without_empty_rows()
                cells = cells._replace(level=whole.nearest(cells.level))
                splits = self._split(whole, cells, None if pairs is None else pairs[has_pixels])
                where = has_pixels.reshape(box_shape)
                self.raw[box][where] = whole.levels.upper(whole.unfold(splits)[None])[0]
                self.bimodal[box][where] = are_bimodal(
                    cells.row, cells.level, cells.counts, splits, scale, **ratios
                )

            if ends_frame and pairs is None and not self.bimodal[frame].any():
                self._overall[frame] = self._threshold(whole)[0]

    def find_overall(self) -> np.ndarray:
        """Return the whole image's threshold, at least for the frames with no bimodal tile."""
        if self._offsets is None:
            return self._overall
        # The tiles' tables lack the pairs between tiles, so the frames are counted again.
        method = self._method
        groups = map_tables(self._frames, method, method.defaults, self._levels, self._threshold)
        return np.concatenate(groups)

    def _threshold(self, table: LevelTable) -> np.ndarray:
        """Return the thresholds of a table of whole frames."""
        level = choose_level(table, self._method, self._method.defaults, self._warnings)
        return table.threshold(level)

    def _count_whole(self, frame: int, all_tiles: Occupied | None) -> LevelTable:
        """Return a whole frame's histogram. If all its tiles are at hand, that is their sum."""
        group = slice(frame, frame + 1)
        levels = self._levels[group]
        if all_tiles is None:
            counts = self._frames[group].tables(levels)
        else:
            counts = all_tiles.total(levels.size)
        whole = LevelTable(counts, levels, self._frames.rows_for, frame, len(self._offsets or ()))
        self.is_empty[frame] = whole.empty
        self._warnings.check_table(whole)
        return whole

    def _split(self, whole: LevelTable, cells: Occupied, pairs: np.ndarray | None) -> np.ndarray:
        """Return the level at which each of some tiles is split."""
        method = self._method
        row_size = int(cells.lengths.max()) if method.ignores_gaps else len(whole.counts)
        tiles_at_once = max(_CELLS_AT_ONCE // row_size, 1)

        # A tile of noise is no news, so of the tiles' warnings only a failure is passed on.
        of_tiles = FrameWarnings(self._frames)
        splits = []
        for (some,) in blocks.cut((len(cells.lengths),), tiles_at_once):
            own = cells.rows(some)
            if method.ignores_gaps:
                counts, index = own.packed()
                table = whole.like(counts, index=index)
            elif pairs is None:
                table = whole.like(own.dense(row_size))
            else:
                folded = [whole.fold(pairs[some, 1]), whole.fold(pairs[some, 2])]
                table = whole.like(own.dense(row_size), folded)
            splits.append(choose_level(table, method, method.defaults, of_tiles)[:, 0])
        if of_tiles.failed:
            self._warnings.failed.setdefault(method.name, set()).add(whole.first_frame)
        return np.concatenate(splits)


# 2. The three tests by which a tile's threshold is trusted


class GreyScale(NamedTuple):
    """What the tests need to know of a frame's grey scale, in its table's levels."""

    min_gap: float  # between the class means
    start: int  # where the bins of the test of the peaks begin
    width: int  # of those bins
    odd: int  # 1 if level 0 is an odd value, since means are rounded to the even one

    @classmethod
    def of(cls, whole: LevelTable, min_mean_gap: float | None, is_8_bit: bool) -> GreyScale:
        """Read the scale from the histogram of the whole frame."""
        low = 0
        high = int(whole.last)
        if whole.total >= _TINY:
            low, high = map(int, whole.scale_ends())

        if min_mean_gap is not None:
            with np.errstate(over="ignore"):
                gap = np.ldexp(min_mean_gap, -whole.levels.exponent[0]) / whole.pitch
        elif is_8_bit or (whole.eight_bit and whole.distinct > 2):  # two values show no steps
            gap = _USUAL_GAP
        else:
            gap = _USUAL_GAP * ((high - low) / 255)

        odd = round(whole.zero) % 2 if whole.eight_bit else 0
        return cls(float(gap), low, (high - low) // _PEAK_BINS + 1, odd)


def are_bimodal(
    tile: Array,
    level: Array,
    counts: Array,
    splits: Array,
    scale: GreyScale,
    max_std_ratio: float | None,
    min_peak_valley: float | None,
) -> AnyArray:
    """Test each tile's histogram, which is split above its level in `splits`.

    The histograms are given by their occupied cells, in order: each one's tile, level and count.
    """
    xp = extras.table_namespace(level)
    tiles = splits.shape[0]
    counts = xp.astype(counts, xp.float64)
    grey = xp.astype(level, xp.float64)
    class_number = 2 * tile + xp.astype(level > splits[tile], xp.int64)

    def sum_by_class(terms: Array) -> Array:
        sums = extras.sum_by_ascending_key(class_number, terms, 2 * tiles)
        return xp.reshape(sums, (tiles, 2))

    # The class means must lie apart. A class with no pixel has none.
    sizes = sum_by_class(counts)
    passed = (sizes[:, 0] > 0) & (sizes[:, 1] > 0)
    sizes = xp.maximum(sizes, 1.0)
    means = sum_by_class(counts * grey) / sizes
    passed = passed & (means[:, 1] - means[:, 0] > scale.min_gap * _STRICT)

    # The classes must spread about as widely as each other.
    if max_std_ratio is not None:
        distance = grey - xp.reshape(means, (-1,))[class_number]
        deviations = xp.sqrt(sum_by_class(counts * distance**2) / sizes)
        narrow = xp.minimum(deviations[:, 0], deviations[:, 1])
        wide = xp.maximum(deviations[:, 0], deviations[:, 1])
        passed = passed & ((wide == 0) | (wide / max_std_ratio * _STRICT < narrow))

    # The histogram must have a valley between the means.
    if min_peak_valley is not None:
        peak, valley = _find_peak_and_valley(tile, level, counts, means, scale)
        passed = passed & (peak / min_peak_valley > valley * _STRICT)
    return passed


def _find_peak_and_valley(
    tile: Array, level: Array, counts: Array, means: Array, scale: GreyScale
) -> tuple[Array, Array]:
    """Return each tile's lower count at its two class means, and its lowest count between them."""
    xp = extras.table_namespace(level)
    tiles = means.shape[0]
    last_bin = _PEAK_BINS - 1
    bins = xp.clip((level - scale.start) // scale.width, 0, last_bin)
    coarse = extras.sum_by_key(_PEAK_BINS * tile + bins, counts, _PEAK_BINS * tiles)

    position = (means - scale.start + 0.5) / scale.width - 0.5
    mean_bins = xp.round(position + scale.odd) - scale.odd
    mean_bins = xp.clip(xp.astype(mean_bins, xp.int64), 0, last_bin)

    every_bin = xp.arange(_PEAK_BINS, device=device_of(level))
    is_between = (mean_bins[:, :1] <= every_bin) & (every_bin <= mean_bins[:, 1:])
    valley = extras.min_where(xp.reshape(coarse, (tiles, _PEAK_BINS)), is_between)

    starts = _PEAK_BINS * xp.arange(tiles, device=device_of(level))
    peak = xp.minimum(coarse[starts + mean_bins[:, 0]], coarse[starts + mean_bins[:, 1]])
    return peak, valley


# 3. Every tile's threshold, from those of the bimodal tiles around it


def smooth(raw: Array, bimodal: Array, min_weight: float) -> AnyArray:
    """Return each tile's weighted mean of the bimodal tiles nearby. At least one tile is bimodal.

    Square rings of tiles are taken in, from the tile itself outward, until their weight is above
    `min_weight`.
    """
    xp = extras.table_namespace(raw)
    size, host_places, rings = _lay_out_grid(tuple(raw.shape))
    places = to_library(host_places, raw)

    def zeros(dtype: object) -> Array:
        return xp.zeros(size, dtype=dtype, device=device_of(raw))

    def lay_out(tiles: Array) -> Array:
        return extras.set_at(zeros(tiles.dtype), places, xp.reshape(tiles, (-1,)))

    # A power of two keeps sums of huge thresholds finite, and rounds nothing.
    raw = xp.where(bimodal, raw, 0.0)
    _, exponent = math.frexp(float(xp.max(xp.abs(raw))))
    raw = extras.scale_by_power_of_two(raw, -exponent)
    values = lay_out(raw)
    gives = lay_out(bimodal)
    takes = lay_out(xp.ones_like(bimodal))

    # A mean is measured from the first threshold in it. Equal thresholds then give exactly that
    # threshold, and the pixels that lie on it do not flip.
    base = zeros(xp.float64)
    rise = zeros(xp.float64)
    weight = zeros(xp.float64)
    for steps, weights in rings:
        for taker, giver, step in _link_tiles(takes, gives, to_library(steps, raw)):
            own_weight = to_library(weights, raw)[step]
            given = values[giver]
            is_first = weight[taker] == 0
            base = extras.set_at(base, taker[is_first], given[is_first])
            rise = extras.add_at(rise, taker, own_weight * (given - base[taker]))
            weight = extras.add_at(weight, taker, own_weight)
        takes = takes & (weight <= _REACH * min_weight)
        if not xp.any(takes):
            break

    # A tile with no bimodal tile in reach takes the nearest.
    weight = weight[places]
    out_of_reach = weight == 0
    smoothed = base[places] + rise[places] / xp.where(out_of_reach, 1.0, weight)
    if xp.any(out_of_reach):
        nearest = xp.reshape(_take_nearest(raw, bimodal), (-1,))
        smoothed = xp.where(out_of_reach, nearest, smoothed)
    return extras.scale_by_power_of_two(xp.reshape(smoothed, raw.shape), exponent)


@functools.lru_cache(maxsize=4)
def _lay_out_grid(
    grid: tuple[int, ...],
) -> tuple[int, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Lay the grid out flat, with a margin, so that a neighbour is always a fixed step away.

    Returns its size and each tile's place in it; then, for each square ring, the steps to its
    tiles and `_REACH` times their weights.
    """
    margin = np.minimum(grid, _REACH) - 1
    inside = np.pad(np.ones(grid, bool), margin[:, None])

    offsets = np.indices(2 * margin + 1).reshape(len(grid), -1).T - margin
    offsets = offsets[(offsets**2).sum(axis=1) < _REACH**2]
    ring = np.abs(offsets).max(axis=1)
    weights = _REACH - np.sqrt((offsets**2).sum(axis=1))
    steps = offsets @ flat_strides(inside.shape)
    rings = [(steps[ring == k], weights[ring == k]) for k in range(ring.max() + 1)]
    return inside.size, np.flatnonzero(inside), rings


def _link_tiles(takes: Array, gives: Array, steps: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield tiles that take a threshold, tiles that give one, and which step joins each two."""
    xp = extras.table_namespace(takes)
    # A ring is symmetric, so the search can start from whichever kind is rarer.
    from_takers = bool(xp.count_nonzero(takes) <= xp.count_nonzero(gives))
    (starts,) = xp.nonzero(takes if from_takers else gives)
    is_wanted = gives if from_takers else takes

    count = starts.shape[0]
    at_once = _LINKS_AT_ONCE // steps.shape[0] + 1
    for at in range(0, count, at_once):
        some = starts[at : min(at + at_once, count)]
        which_start, step = xp.nonzero(is_wanted[some[:, None] + steps])
        near_end = some[which_start]
        far_end = near_end + steps[step]
        if from_takers:
            yield near_end, far_end, step
        else:
            yield far_end, near_end, step


def _take_nearest(raw: Array, bimodal: Array) -> Array:
    """Return the mean threshold of each tile's nearest bimodal tiles.

    Squared distances add up axis by axis, so this needs no table of all pairs of tiles.
    """
    xp = extras.table_namespace(raw)
    # For each tile: the least squared distance so far, how many lie at it, and their sum.
    count = xp.astype(bimodal, xp.float64)
    state = xp.stack([xp.where(bimodal, 0 * count, math.inf), count, raw])
    for axis in range(1, state.ndim):
        old = xp.moveaxis(state, axis, -1)
        length = old.shape[-1]
        position = xp.arange(length, dtype=xp.float64, device=device_of(raw))
        has_tiles = xp.any(xp.reshape(old[1, ...], (-1, length)) > 0, axis=0)

        (sources,) = xp.nonzero(has_tiles)
        offered = xp.take(old, sources, axis=-1)[..., None]
        source_positions = xp.take(position, sources)[:, None]

        # Some positions at a time find the least distance, and add up the tiles that lie at it.
        parts = []
        for (some,) in blocks.cut((length,), max(_LINKS_AT_ONCE // math.prod(offered.shape), 1)):
            distances = offered[:1, ...] + (position[some] - source_positions) ** 2
            least = xp.min(distances, axis=-2, keepdims=True)
            count_and_sum = xp.sum(xp.where(distances == least, offered[1:, ...], 0.0), axis=-2)
            parts.append(xp.concat([least[..., 0, :], count_and_sum]))
        state = xp.moveaxis(xp.concat(parts, axis=-1), -1, axis)

    trusted = raw[bimodal]
    mean = state[2, ...] / state[1, ...]
    return xp.clip(mean, float(xp.min(trusted)), float(xp.max(trusted)))
