"""From an image to a threshold for each tile, and to the surface through them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base import blocks, checks
from .._base.arrays import Array
from .._base.blocks import Edges, flat_strides
from .._base.levels import Levels
from .._base.messages import Argument, warn, worded
from .._dispatch.frames import Frames
from ..backends._executors.interface import Occupied
from ..backends._records import Surface
from .common import deciding
from .common.frame_warnings import Remarks
from .common.inner_range import past_outliers
from .common.method import Chosen, Method, Verdict
from .common.table import Table

MAX_TILE_CELLS = 2**28
_CELLS_AT_ONCE = 2**16  # of the tiles' tables, which then stay in the cache while they are decided
_RELAX = worded(
    *("Try another ", Argument("grid"), ", or relax ", Argument("max_std_ratio"), ", "),
    *(Argument("min_peak_valley"), " or ", Argument("min_mean_gap"), "."),
)


@dataclass(frozen=True)
class Tiled:
    """The tiles of each frame, in (frames, *grid) arrays."""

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
        """Return where the image is above it."""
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
    asked = zip(checks.for_each_axis("grid", grid, len(frames.shape)), frames.shape, strict=True)
    counts = [min(checks.integer("grid", count, 1), length) for count, length in asked]
    levels = frames.levels(max_levels, tiles := math.prod(counts))
    if tiles * levels.size > MAX_TILE_CELLS:
        over = f" gives {tiles} tiles of {levels.size} levels, over the limit of {MAX_TILE_CELLS}"
        advice = " for their product: lower ", Argument("grid"), " or ", Argument("max_levels")
        raise ValueError(worded(Argument(f"grid={grid!r}"), over, *advice))
    edges = tuple(
        tuple(k * n // g for k in range(g + 1)) for g, n in zip(counts, frames.shape, strict=True)
    )

    def tiled(levels: Levels, remarks: Remarks) -> _Tiles:
        return _Tiles(frames, edges, tile_method, levels, remarks, **tests)

    found = past_outliers(frames, levels, min(max_levels, MAX_TILE_CELLS // tiles), tiled)

    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    smoothed = np.full(found.raw.shape, np.finfo(dtype).max, float)  # for frames with no pixel
    has_bimodal = found.passed.reshape(len(frames), -1).any(axis=1)
    for frame in np.flatnonzero(has_bimodal):
        smoothed[frame] = smooth(found.raw[frame], found.passed[frame], min_weight)
    lacking = ~has_bimodal & ~found.is_empty
    if lacking.any():
        where = ""
        if frames.is_batch:
            where = f" in {lacking.sum()} of {len(frames)} frames"
        warn(worded(f"no tile is bimodal{where}, so the whole image's threshold is used. ", _RELAX))
        smoothed[lacking] = found.overall()[lacking].reshape(-1, *[1] * len(edges))

    spread = np.ptp(smoothed.reshape(len(frames), -1) / 2, axis=1)
    if not (spread < np.finfo(dtype).max / 2).all():
        raise ValueError(
            f"image's thresholds are too far apart to interpolate in {dtype.__name__}: "
            "scale it down, or mask its extreme values"
        )
    centres = tuple((np.array(cuts[:-1]) + cuts[1:] - 1) / 2 for cuts in edges)
    surface = Surface(smoothed.astype(dtype), centres)
    return Tiled(frames, edges, found.raw.astype(dtype), found.passed, surface)


class _Tiles:
    """Thresholds and tests all tiles, on the grey steps of their whole frame."""

    def __init__(
        self,
        frames: Frames,
        edges: Edges,
        method: Method,
        levels: Levels,
        remarks: Remarks,
        min_mean_gap: float | None,
        **ratios: float | None,
    ) -> None:
        self.frames = frames
        self.levels = levels
        self.method = method
        if method.kind == "pairs":
            self.offsets = blocks.neighbours(frames.is_long, 1)
        else:
            self.offsets = None
        shape = len(frames), *blocks.grid_shape(edges)
        self.raw = np.full(shape, np.nan)
        self.passed = np.zeros(shape, bool)
        self.is_empty = np.zeros(len(frames), bool)
        self.remarks = remarks
        self._overall = np.zeros(len(frames))

        for box, cells, pairs in frames.occupied_tiles(levels, edges, self.offsets):
            frame = box[0].start
            part = blocks.box_shape(box)
            if not any(side.start for side in box[1:]):
                whole = self._whole(frame, cells if part[1:] == shape[1:] else None)
                scale = Steps.of(whole, min_mean_gap, frames.eight_bit)
            filled = cells.lengths > 0
            if filled.any():
                cells = cells.without_empty_rows()
                cells = cells._replace(level=whole.nearest(cells.level))
                split = self._split(frame, whole, cells, None if pairs is None else pairs[filled])
                where = filled.reshape(part)
                self.raw[box][where] = whole.levels.upper(whole.unfold(split)[None])[0]
                self.passed[box][where] = bimodal(cells, split, scale, **ratios)
            is_last = all(side.stop == n for side, n in zip(box[1:], shape[1:], strict=True))
            if is_last and pairs is None and not self.passed[frame].any():
                self._overall[frame] = self._threshold(frame, whole)[0]

    def overall(self) -> np.ndarray:
        """Return the whole image's threshold, at least for the frames with no bimodal tile."""
        if self.offsets is None:
            return self._overall
        # The tiles' tables lack the pairs between tiles.
        arguments = self.method, self.method.defaults, self.levels, self._threshold
        return np.concatenate(deciding.each_table(self.frames, *arguments))

    def _threshold(self, frame: int, table: Table) -> np.ndarray:
        level = deciding.solve(self.method, table, self.method.defaults, self.remarks, frame)
        return table.threshold(level)

    def _whole(self, frame: int, cells: Occupied | None) -> Table:
        group = slice(frame, frame + 1)
        own = self.levels[group]
        if cells is None:
            counted = self.frames[group].tables(own)
        else:
            counted = cells.total(own.size)
        whole = Table(counted, own, self.frames.rows_for, len(self.offsets or ()))
        self.is_empty[frame] = whole.empty
        self.remarks.of_table(whole, frame)
        return whole

    def _split(
        self, frame: int, whole: Table, cells: Occupied, pairs: np.ndarray | None
    ) -> np.ndarray:
        method = self.method
        remarks = Remarks(self.frames)
        found = []
        if method.ignores_gaps:
            size = int(cells.lengths.max())
        else:
            size = len(whole.counts)
        for (some,) in blocks.cut((len(cells.lengths),), max(_CELLS_AT_ONCE // size, 1)):
            own = cells.rows(some)
            if method.ignores_gaps:
                counts, index = own.packed()
                table = whole.like(counts, index=index)
            else:
                if pairs is None:
                    folded = ()
                else:
                    folded = [whole.fold(pairs[some, k]) for k in (1, 2)]
                table = whole.like(own.dense(size), folded)
            found.append(deciding.solve(method, table, method.defaults, remarks, 0)[:, 0])
        if remarks.failed:
            self.remarks.failed.setdefault(method.name, set()).add(frame)
        return np.concatenate(found)


# The three tests by which a tile's threshold is trusted.


# All three tests are strict, so an exact tie must fail however it rounds.
_STRICT = 1 + 1e-12
_TINY = 100  # pixels: in a smaller image, the outermost one may well be a tile's class


class Steps(NamedTuple):
    """What the tests need to know of a frame's grey scale, in its table's levels."""

    min_gap: float
    start: int  # where the at most 256 bins of the peak test begin, as a deep histogram is all gaps
    width: int  # of those bins
    odd: int  # whether level 0 is an odd value, since means are rounded to the even one

    @classmethod
    def of(cls, whole: Table, min_mean_gap: float | None, is_8_bit: bool) -> Steps:
        """Read it from the histogram of the whole frame."""
        low, high = map(int, whole.scale_ends() if whole.total >= _TINY else (0, whole.last))
        has_unit = is_8_bit or (whole.eight_bit and whole.distinct > 2)  # two values show no steps
        gap = 4 * (1 if has_unit else (high - low) / 255)
        if min_mean_gap is not None:
            with np.errstate(over="ignore"):
                gap = np.ldexp(min_mean_gap, -whole.levels.exponent[0]) / whole.pitch
        odd = round(whole.zero) % 2 if whole.eight_bit else 0
        return cls(float(gap), low, (high - low) // 256 + 1, odd)


def bimodal(
    cells: Occupied,
    splits: np.ndarray,
    scale: Steps,
    max_std_ratio: float | None,
    min_peak_valley: float | None,
) -> np.ndarray:
    """Test each tile's histogram, split above the level in `splits`."""
    row = cells.row
    level = cells.level
    counts = cells.counts.astype(float)
    tiles = len(splits)
    side = 2 * row + (level > splits[row])

    def by_class(terms: np.ndarray) -> np.ndarray:
        return np.bincount(side, terms, 2 * tiles).reshape(tiles, 2)

    sizes = by_class(counts)
    passed = (sizes > 0).all(axis=1)
    sizes = np.maximum(sizes, 1)
    means = by_class(counts * level) / sizes
    passed &= means[:, 1] - means[:, 0] > scale.min_gap * _STRICT

    if max_std_ratio is not None:
        deviations = np.sqrt(by_class(counts * (level - means.ravel()[side]) ** 2) / sizes)
        narrow, wide = np.sort(deviations, axis=1).T
        passed &= (wide == 0) | (wide / max_std_ratio * _STRICT < narrow)

    if min_peak_valley is not None:
        bins = ((level - scale.start) // scale.width).clip(0, 255)
        coarse = np.bincount(256 * row + bins, counts, 256 * tiles).reshape(tiles, 256)
        at = np.rint((means - scale.start + 0.5) / scale.width - 0.5 + scale.odd) - scale.odd
        at = at.clip(0, 255).astype(np.intp)
        between = (at[:, :1] <= np.arange(256)) & (np.arange(256) <= at[:, 1:])
        valley = coarse.min(axis=1, where=between, initial=np.inf)
        peak = np.take_along_axis(coarse, at, axis=1).min(axis=1)
        passed &= peak / min_peak_valley > valley * _STRICT
    return passed


# Giving every tile a threshold from those of the bimodal tiles around it.


_REACH = 5  # in tiles; the weight falls from 1 to 0 over this distance
_GATHER = 2**20  # neighbours looked up at a time


def smooth(raw: np.ndarray, bimodal: np.ndarray, min_weight: float) -> np.ndarray:
    """Return the weighted mean of the nearby bimodal tiles, of which there is at least one."""
    size, places, rings = _neighbourhood(raw.shape)
    # A power of two keeps sums of huge thresholds finite, and rounds nothing.
    exponent = math.frexp(np.abs(raw[bimodal]).max())[1]
    raw = np.ldexp(np.where(bimodal, raw, 0), -exponent)
    # Measured from one of them, equal thresholds give exactly that threshold,
    # so the pixels that lie on it do not flip.
    values, base, weight, rise = np.zeros((4, size))
    gives, takes = np.zeros((2, size), bool)
    values[places] = raw.ravel()
    gives[places] = bimodal.ravel()
    takes[places] = True

    for steps, weights in rings:
        for taker, giver, step in _links(takes, gives, steps):
            is_first = weight[taker] == 0
            base[taker[is_first]] = values[giver[is_first]]
            np.add.at(rise, taker, weights[step] * (values[giver] - base[taker]))
            np.add.at(weight, taker, weights[step])
        takes &= weight <= _REACH * min_weight
        if not takes.any():
            break

    with np.errstate(invalid="ignore"):
        smoothed = base[places] + rise[places] / weight[places]
    out_of_reach = np.isnan(smoothed)
    if out_of_reach.any():
        smoothed[out_of_reach] = _nearest(raw, bimodal).ravel()[out_of_reach]
    return np.ldexp(smoothed.reshape(raw.shape), exponent)


def _links(takes: np.ndarray, gives: np.ndarray, steps: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Yield the takers and givers that a step joins, and that step. Start from the fewer."""
    from_takers = np.count_nonzero(takes) <= np.count_nonzero(gives)
    starts, wanted = (takes, gives) if from_takers else (gives, takes)
    starts = np.flatnonzero(starts)
    helping = _GATHER // steps.size + 1
    for at in range(0, starts.size, helping):
        some = starts[at : at + helping]
        start, step = wanted[some[:, None] + steps].nonzero()
        ends = [some[start], some[start] + steps[step]]
        yield [*(ends if from_takers else ends[::-1]), step]


@functools.lru_cache(maxsize=4)
def _neighbourhood(
    grid: tuple[int, ...],
) -> tuple[int, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Lay the grid out flat, with a margin.

    Returns its size and each tile's place in it; then, for each square ring, the steps to its
    tiles and `_REACH` times their weights.
    """
    margin = np.minimum(grid, _REACH) - 1
    inside = np.pad(np.ones(grid, bool), margin[:, None])
    offsets = np.indices(2 * margin + 1).reshape(len(grid), -1).T - margin
    offsets = offsets[(offsets**2).sum(axis=1) < _REACH**2]
    radius = np.abs(offsets).max(axis=1)
    weights = _REACH - np.sqrt((offsets**2).sum(axis=1))
    steps = offsets @ flat_strides(inside.shape)
    rings = [(steps[radius == r], weights[radius == r]) for r in range(radius.max() + 1)]
    return inside.size, np.flatnonzero(inside), rings


def _nearest(raw: np.ndarray, bimodal: np.ndarray) -> np.ndarray:
    """Return the mean threshold of each tile's nearest bimodal tiles.

    Squared distances add up axis by axis, so this needs no table of all pairs of tiles.
    """
    # For each tile: the least squared distance so far, how many lie at it, and their sum.
    state = np.stack([np.where(bimodal, 0, np.inf), bimodal, raw])
    for axis in range(1, state.ndim):
        old = np.moveaxis(state, axis, -1)
        new = np.zeros(old.shape)
        new[0] = np.inf
        position = np.arange(old.shape[-1])
        for source in position[old[1].reshape(-1, position.size).any(axis=0)]:
            distance = old[0, ..., source, None] + (position - source) ** 2
            new[1:] *= distance >= new[0]
            new[1:] += old[1:, ..., source, None] * (distance <= new[0])
            np.minimum(new[0], distance, out=new[0])
        state = np.moveaxis(new, -1, axis)
    return np.clip(state[2] / state[1], raw[bimodal].min(), raw[bimodal].max())
