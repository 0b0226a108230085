"""Giving every tile a threshold from those of the bimodal tiles around it."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from .._base.blocks import flat_strides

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
    values[places], gives[places], takes[places] = raw.ravel(), bimodal.ravel(), True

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
    if (out_of_reach := np.isnan(smoothed)).any():
        smoothed[out_of_reach] = _nearest(raw, bimodal).ravel()[out_of_reach]
    return np.ldexp(smoothed.reshape(raw.shape), exponent)


def _links(takes: np.ndarray, gives: np.ndarray, steps: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Yield the takers and givers that a step joins, and that step. Start from the fewer."""
    from_takers = np.count_nonzero(takes) <= np.count_nonzero(gives)
    starts, wanted = (takes, gives) if from_takers else (gives, takes)
    starts, helping = np.flatnonzero(starts), _GATHER // steps.size + 1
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
    radius, weights = np.abs(offsets).max(axis=1), _REACH - np.sqrt((offsets**2).sum(axis=1))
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
