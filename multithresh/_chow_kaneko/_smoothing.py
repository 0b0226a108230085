"""Giving every tile a threshold from those of the bimodal tiles around it."""

from __future__ import annotations

import functools

import numpy as np

_REACH = 5  # in tiles; the weight falls from 1 to 0 over this distance
_GATHER = 2**20  # neighbours looked up at a time


def smooth(raw: np.ndarray, bimodal: np.ndarray, min_weight: float) -> np.ndarray:
    """Return the weighted mean of the nearby bimodal tiles, of which there is at least one."""
    margins = [(min(_REACH, length) - 1,) * 2 for length in raw.shape]
    # A power of two keeps sums of huge thresholds finite, and rounds nothing.
    exponent = np.frexp(np.abs(raw[bimodal]).max())[1]
    raw = np.ldexp(np.where(bimodal, raw, np.nan), -exponent)
    padded = np.pad(raw, margins, constant_values=np.nan).ravel()
    place = np.flatnonzero(np.pad(np.ones(raw.shape, bool), margins))

    weight, total = np.zeros((2, raw.size))
    low, high = np.full(raw.size, np.inf), np.full(raw.size, -np.inf)
    for steps, weights in _rings(raw.shape):
        hungry = np.flatnonzero(weight <= _REACH * min_weight)
        for tiles in np.array_split(hungry, hungry.size * steps.size // _GATHER + 1):
            near = padded[place[tiles, None] + steps]
            weight[tiles] += (~np.isnan(near) * weights).sum(axis=1)
            total[tiles] += np.nansum(near * weights, axis=1)
            low[tiles] = np.fmin(low[tiles], np.fmin.reduce(near, axis=1))
            high[tiles] = np.fmax(high[tiles], np.fmax.reduce(near, axis=1))

    reached = weight > 0
    smoothed = np.empty(raw.size) if reached.all() else _nearest(raw, bimodal).ravel()
    # Equal thresholds must give exactly that threshold, or pixels at it would flip.
    smoothed[reached] = np.clip(total[reached] / weight[reached], low[reached], high[reached])
    return np.ldexp(smoothed.reshape(raw.shape), exponent)


@functools.lru_cache(maxsize=4)
def _rings(grid: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each square ring's flat steps in the padded grid, and `_REACH` times its weights."""
    margin = np.minimum(grid, _REACH) - 1
    offsets = np.indices(2 * margin + 1).reshape(len(grid), -1).T - margin
    strides = np.cumprod([1, *(grid + 2 * margin)[:0:-1]])[::-1]
    weights = _REACH - np.sqrt((offsets**2).sum(axis=1))
    radius = np.abs(offsets).max(axis=1)
    rings = ((radius == r) & (weights > 0) for r in range(margin.max() + 1))
    return [(offsets[ring] @ strides, weights[ring]) for ring in rings]


def _nearest(raw: np.ndarray, bimodal: np.ndarray) -> np.ndarray:
    """Return the mean threshold of each tile's nearest bimodal tiles.

    Squared distances add up axis by axis, so this needs no table of all pairs of tiles.
    """
    # For each tile: the least squared distance so far, how many lie at it, and their sum.
    state = np.stack([np.where(bimodal, 0, np.inf), bimodal, np.where(bimodal, raw, 0)])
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
    return np.clip(state[2] / state[1], np.nanmin(raw), np.nanmax(raw))
