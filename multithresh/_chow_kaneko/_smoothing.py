"""Giving every tile a threshold from those of the bimodal tiles around it."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..backends._blocks import flat_strides

_REACH = 5  # in tiles; the weight falls from 1 to 0 over this distance
_GATHER = 2**20  # neighbours looked up at a time


def smooth(raw: np.ndarray, bimodal: np.ndarray, min_weight: float) -> np.ndarray:
    """Return the weighted mean of the nearby bimodal tiles, of which there is at least one."""
    padded_size, places, steps, weights, rings = _neighbourhood(raw.shape)
    # A power of two keeps sums of huge thresholds finite, and rounds nothing.
    exponent = math.frexp(np.abs(raw[bimodal]).max())[1]
    raw = np.ldexp(np.where(bimodal, raw, 0), -exponent)
    values, present = np.zeros((2, padded_size))
    values[places], present[places] = raw.ravel(), bimodal.ravel()

    smoothed, helping = np.empty(raw.size), _GATHER // steps.size + 1
    for start in range(0, raw.size, helping):
        near = places[start : start + helping, None] + steps
        weight = present[near] * weights
        # A neighbour is taken if the rings inside its own have not brought enough weight.
        inner = weight.cumsum(axis=1)[:, rings - 1] * (rings > 0)
        weight *= inner <= _REACH * min_weight
        # Measured from one of them, equal thresholds give exactly that threshold,
        # so the pixels that lie on it do not flip.
        near = values[near]
        base = near[np.arange(len(near)), weight.argmax(axis=1)]
        with np.errstate(invalid="ignore"):
            rise = (weight * (near - base[:, None])).sum(axis=1) / weight.sum(axis=1)
        smoothed[start : start + helping] = base + rise

    if (out_of_reach := np.isnan(smoothed)).any():
        smoothed[out_of_reach] = _nearest(raw, bimodal).ravel()[out_of_reach]
    return np.ldexp(smoothed.reshape(raw.shape), exponent)


@functools.lru_cache(maxsize=4)
def _neighbourhood(
    grid: tuple[int, ...],
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Lay the grid out flat, with a margin.

    Returns its size and each tile's place in it; then, for the neighbours in order of their
    square rings, the step to each, `_REACH` times its weight, and where its ring begins.
    """
    margin = np.minimum(grid, _REACH) - 1
    inside = np.pad(np.ones(grid, bool), margin[:, None])
    offsets = np.indices(2 * margin + 1).reshape(len(grid), -1).T - margin
    offsets = offsets[(offsets**2).sum(axis=1) < _REACH**2]
    offsets = offsets[np.abs(offsets).max(axis=1).argsort(kind="stable")]
    radius, weights = np.abs(offsets).max(axis=1), _REACH - np.sqrt((offsets**2).sum(axis=1))
    return (
        inside.size,
        np.flatnonzero(inside),
        offsets @ flat_strides(inside.shape),
        weights,
        radius.searchsorted(radius),
    )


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
