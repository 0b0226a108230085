"""What the global methods share: from decisions on tables to thresholds in the image's units."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import _checks
from .backends._blocks import Offsets
from .backends._frames import Frames
from .backends._levels import Levels


def one_threshold(
    frames: Frames,
    levels: Levels,
    decide: Callable[[np.ndarray], np.ndarray],
    offsets: Offsets | None = None,
) -> np.ndarray:
    """Return a threshold for each frame, where `decide` picks a level from each table."""
    chosen = np.concatenate([decide(tables) for _, tables in frames.tables(levels, offsets)])
    return levels.upper(chosen[:, None])[:, 0]


def several_thresholds(
    frames: Frames,
    levels: Levels,
    classes: int,
    decide: Callable[[np.ndarray], np.ndarray],
    offsets: Offsets | None = None,
) -> np.ndarray:
    """Return (frames, n) thresholds, where `decide` picks ascending levels from one table."""
    chosen, found = np.empty((len(frames), classes - 1), np.intp), []
    for group, tables in frames.tables(levels, offsets):
        for row, table in zip(chosen[group], tables, strict=True):
            picks = decide(table)
            row[: len(picks)] = picks
            row[len(picks) :] = last_occupied(table if offsets is None else table[0])
            found.append(len(picks) + 1)
    if min(found) < classes and frames.batched:
        _checks.warn(
            f"{sum(n < classes for n in found)} of {len(frames)} frames have fewer than "
            f"classes={classes}; their thresholds are padded with the frame's maximum"
        )
    elif min(found) < classes:
        _checks.warn(f"the image has fewer than classes={classes}: found {found[0]}")
        chosen = chosen[:, : found[0] - 1]
    return levels.upper(chosen)


def last_occupied(histograms: np.ndarray) -> np.ndarray:
    """Return the highest occupied level of each histogram."""
    return histograms.shape[-1] - 1 - np.argmax(histograms[..., ::-1] > 0, axis=-1)
