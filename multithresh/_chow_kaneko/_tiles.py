"""From an image to a threshold for each tile, and to the surface through them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks, _global, _kohler
from .._partition import best_splits, occupied
from ..backends._blocks import Edges, Offsets, box_shape, grid_shape
from ..backends._frames import Frames
from ..backends._levels import Levels
from ..backends._surface import Surface
from ._bimodality import Scale, bimodal, coarse_bins
from ._smoothing import smooth

TILE_METHODS = ("otsu", "kohler")
MAX_TILE_CELLS = 2**28


@dataclass(frozen=True)
class Fit:
    """The tiles of each frame, in (frames, *grid) arrays."""

    raw: np.ndarray
    bimodal: np.ndarray
    surface: Surface


def fit(
    frames: Frames,
    grid: int | Sequence[int] = 7,
    tile_method: str = "otsu",
    min_mean_gap: float | None = None,
    max_std_ratio: float | None = 2.0,
    min_peak_valley: float | None = 1.25,
    min_weight: float = 1.25,
    max_levels: int = 65536,
) -> Fit:
    """Threshold, test and smooth the tiles of every frame."""
    edges = tile_edges(frames.shape, grid)
    _checks.choice("tile_method", tile_method, TILE_METHODS)
    min_mean_gap = _optional("min_mean_gap", min_mean_gap, 0)
    max_std_ratio = _optional("max_std_ratio", max_std_ratio, 1, above=True)
    min_peak_valley = _optional("min_peak_valley", min_peak_valley, 0, above=True)
    min_weight = _checks.number("min_weight", min_weight, 0)
    tiles = math.prod(grid_shape(edges))
    levels = frames.levels(max_levels, tiles)
    if tiles * levels.size > MAX_TILE_CELLS:
        raise ValueError(
            f"grid={grid!r} gives {tiles} tiles of {levels.size} levels, over the limit of "
            f"{MAX_TILE_CELLS} for their product: lower grid or max_levels"
        )

    offsets = _kohler.neighbours(frames.shape, 1) if tile_method == "kohler" else None
    tests = min_mean_gap, max_std_ratio, min_peak_valley
    raw, passed, overall = _threshold_tiles(frames, levels, edges, offsets, *tests)
    lacking = ~passed.reshape(len(frames), -1).any(axis=1)
    smoothed = np.empty(raw.shape)
    for frame in np.flatnonzero(~lacking):
        smoothed[frame] = smooth(raw[frame], passed[frame], min_weight)
    if lacking.any():
        where = f" in {lacking.sum()} of {len(frames)} frames" if frames.batched else ""
        _checks.warn(
            f"no tile is bimodal{where}, so the whole image's threshold is used. Try another "
            "grid, or relax max_std_ratio, min_peak_valley or min_mean_gap."
        )
        if offsets is None:
            fallback = levels.upper(overall[:, None])[:, 0]
        else:  # the tiles' tables lack the pairs between tiles
            fallback = _global.one_threshold(frames, levels, _kohler.best_levels, offsets)
        smoothed[lacking] = fallback[lacking].reshape(-1, *[1] * len(edges))

    dtype = np.float32 if np.can_cast(frames.dtype, np.float32) else np.float64
    if frames.dtype.kind == "f" and not np.ptp(smoothed / 2) < np.finfo(dtype).max / 2:
        raise ValueError(
            f"image's thresholds are too far apart to interpolate in {dtype.__name__}: "
            "scale it down, or mask its extreme values"
        )
    centres = tuple((np.array(cuts[:-1]) + cuts[1:] - 1) / 2 for cuts in edges)
    return Fit(raw.astype(dtype), passed, Surface(smoothed.astype(dtype), centres))


def _threshold_tiles(
    frames: Frames,
    levels: Levels,
    edges: Edges,
    offsets: Offsets | None,
    min_mean_gap: float | None,
    *ratios: float | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the tiles' thresholds, which are bimodal, and Otsu's level of frames with none."""
    shape = (len(frames), *grid_shape(edges))
    splits, passed, filled = np.zeros(shape, np.intp), np.zeros(shape, bool), np.zeros(shape, bool)
    overall = np.zeros(len(frames), np.intp)
    for box, tables in frames.tile_tables(levels, edges, offsets):
        group, part = box[0], box_shape(box)
        tables = tables.reshape(math.prod(part), *tables.shape[len(part) :])
        histograms = tables if offsets is None else tables[:, 0]
        if not any(side.start for side in box[1:]):  # the first tiles of these frames
            if part[1:] == shape[1:]:
                whole = histograms.reshape(part[0], -1, levels.size).sum(axis=1)
                frames.require_pixels(whole.any(axis=1), group.start)
            else:
                ((_, whole),) = frames[(group,)].tables(levels[group])
            scales = _scales(frames, levels[group], whole, min_mean_gap)
        scale = Scale(*scales.repeat(math.prod(part[1:]), axis=1))
        cells = occupied(histograms)
        split = best_splits(cells) if offsets is None else _kohler.best_levels(tables)
        splits[box], filled[box] = split.reshape(part), cells.lengths.reshape(part)
        passed[box] = bimodal(cells, split, scale, *ratios).reshape(part)
        if not passed[group].reshape(part[0], -1).any(axis=1).all():
            overall[group] = best_splits(whole)
    raw = levels.upper(splits.reshape(len(frames), -1)).reshape(shape).astype(np.float64)
    raw[~filled] = np.nan
    return raw, passed, overall


def tile_edges(shape: tuple[int, ...], grid: Any) -> Edges:
    """Cut each axis into `grid` tiles, or into single pixels if it is shorter than that."""
    counts = list(grid) if np.ndim(grid) == 1 else [grid] * len(shape)
    if len(counts) != len(shape):
        raise ValueError(f"grid must be one integer or {len(shape)}, one per axis, got {grid!r}")
    counts = [min(_checks.integer("grid", g, 1), n) for g, n in zip(counts, shape, strict=True)]
    return tuple(
        tuple(k * n // g for k in range(g + 1)) for g, n in zip(counts, shape, strict=True)
    )


def _optional(name: str, value: float | None, low: float, above: bool = False) -> float | None:
    return None if value is None else _checks.number(name, value, low, above=above)


def _scales(
    frames: Frames, levels: Levels, histograms: np.ndarray, gap: float | None
) -> np.ndarray:
    """Return the fields of `Scale` as a (3, frames) array."""
    scales = np.empty((3, len(histograms)))
    if gap is None and not frames.eight_bit:
        scales[0] = (
            4 / 255 * (_global.last_occupied(histograms) - np.argmax(histograms > 0, axis=1))
        )
    else:
        with np.errstate(over="ignore"):
            scales[0] = np.ldexp(4.0 if gap is None else gap, -levels.exponent)
    scales[1:].T[:] = (-0.5, 1) if frames.eight_bit else [coarse_bins(h) for h in histograms]
    return scales
