"""From an image to a threshold for each tile, and to the surface through them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._base import blocks, checks
from .._base.arrays_arrays_part import Array
from .._base.blocks import Edges
from .._base.levels import Levels
from .._base.messages import Argument, warn, worded
from .._dispatch.frames import Frames
from ..backends._executors.interface_occupied_part import Occupied
from ..backends._records import Surface
from .chow_kaneko_bimodality_part import Steps, bimodal
from .chow_kaneko_smoothing_part import smooth
from .common import deciding
from .common.frame_warnings_remarks_part import Remarks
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
    if (lacking := ~has_bimodal & ~found.is_empty).any():
        where = f" in {lacking.sum()} of {len(frames)} frames" if frames.is_batch else ""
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
        self.frames, self.levels, self.method = frames, levels, method
        self.offsets = blocks.neighbours(frames.is_long, 1) if method.kind == "pairs" else None
        shape = len(frames), *blocks.grid_shape(edges)
        self.raw, self.passed = np.full(shape, np.nan), np.zeros(shape, bool)
        self.is_empty, self.remarks = np.zeros(len(frames), bool), remarks
        self._overall = np.zeros(len(frames))

        for box, cells, pairs in frames.occupied_tiles(levels, edges, self.offsets):
            frame, part = box[0].start, blocks.box_shape(box)
            if not any(side.start for side in box[1:]):
                whole = self._whole(frame, cells if part[1:] == shape[1:] else None)
                scale = Steps.of(whole, min_mean_gap, frames.eight_bit)
            if (filled := cells.lengths > 0).any():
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
        counted = self.frames[group].tables(own) if cells is None else cells.total(own.size)
        whole = Table(counted, own, self.frames.rows_for, len(self.offsets or ()))
        self.is_empty[frame] = whole.empty
        self.remarks.of_table(whole, frame)
        return whole

    def _split(
        self, frame: int, whole: Table, cells: Occupied, pairs: np.ndarray | None
    ) -> np.ndarray:
        method, remarks, found = self.method, Remarks(self.frames), []
        size = int(cells.lengths.max()) if method.ignores_gaps else len(whole.counts)
        for (some,) in blocks.cut((len(cells.lengths),), max(_CELLS_AT_ONCE // size, 1)):
            own = cells.rows(some)
            if method.ignores_gaps:
                counts, index = own.packed()
                table = whole.like(counts, index=index)
            else:
                folded = () if pairs is None else [whole.fold(pairs[some, k]) for k in (1, 2)]
                table = whole.like(own.dense(size), folded)
            found.append(deciding.solve(method, table, method.defaults, remarks, 0)[:, 0])
        if remarks.failed:
            self.remarks.failed.setdefault(method.name, set()).add(frame)
        return np.concatenate(found)
