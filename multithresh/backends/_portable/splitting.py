"""Splitting objects at their necks, on the host. `_basins.py` has the terms."""

import numpy as np

from .._basins import SLOPES, Basins, ObjectRuns, SplitRule, find_passes, flood, join_basins

_Pairs = tuple[np.ndarray, np.ndarray]  # the pixels that have a neighbour at a shift, and those


def split_objects(runs: ObjectRuns, rule: SplitRule) -> np.ndarray:
    """Return a number for each pixel of some objects, which is the same within each part."""
    offsets = np.cumulative_sum(runs.lengths, include_initial=True)
    firsts = offsets[runs.bounds]  # the first pixel of each object
    places = np.repeat(runs.starts - offsets[:-1], runs.lengths) + np.arange(offsets[-1])
    order = np.argsort(places, kind="stable")
    neighbours = [_find_pairs(places[order], order, shift) for shift in rule.shifts]
    depth = _find_depths(len(places), neighbours[: rule.axes], rule)
    tops, of_pixels = np.unique(_climb(depth, neighbours, rule), return_inverse=True)
    links, saddles = _find_links(of_pixels, depth, neighbours)
    basins = Basins(of_pixels, depth[tops], np.searchsorted(tops, firsts), links, saddles)
    return join_basins(basins, np.diff(firsts), rule, find_passes, flood)


def _find_pairs(places: np.ndarray, pixels: np.ndarray, shift: int) -> _Pairs:
    """Return the pixels that have a neighbour so much later, and those. The places ascend."""
    found = np.searchsorted(places, places + shift).clip(max=len(places) - 1)
    has_one = places[found] == places + shift
    return pixels[has_one], pixels[found[has_one]]


def _find_depths(count: int, along_axes: list[_Pairs], rule: SplitRule) -> np.ndarray:
    """Return each pixel's depth. Along each axis, squared distances spread one pixel at a time."""
    outside = count  # stands for every pixel that is no object's
    squared = np.append(np.full(count, np.inf), 0.0)
    for (earlier, later), squared_step in zip(along_axes, rule.squared_steps, strict=False):
        before = np.full(count, outside)
        after = np.full(count, outside)
        before[later] = earlier
        after[earlier] = later

        # The square of d steps exceeds that of one step fewer by 2d - 1. A pixel that is no
        # deeper than d steps cannot come any nearer.
        steps = 1
        active = np.arange(count)
        while active.size:
            nearest = np.minimum(squared[before[active]], squared[after[active]])
            squared[active] = np.minimum(squared[active], nearest + (2 * steps - 1) * squared_step)
            steps += 1
            active = active[squared[active] > steps * steps * squared_step]
    return np.sqrt(squared[:count])


def _climb(depth: np.ndarray, neighbours: list[_Pairs], rule: SplitRule) -> np.ndarray:
    """Return the peak at which each pixel arrives."""
    above = np.arange(len(depth))
    steepest = np.full(len(depth), -1.0)
    for (earlier, later), squared_step in zip(neighbours, rule.squared_steps, strict=True):
        per_step = SLOPES / np.sqrt(squared_step)
        for own, other in ((earlier, later), (later, earlier)):
            rise = depth[other] - depth[own]
            slope = np.floor(rise * per_step)
            is_uphill = (rise > 0) | ((rise == 0) & (other < own))
            wins_a_tie = (slope == steepest[own]) & (other > above[own])
            is_better = is_uphill & ((slope > steepest[own]) | wins_a_tie)
            above[own[is_better]] = other[is_better]
            steepest[own[is_better]] = slope[is_better]
    while not np.array_equal(further := above[above], above):
        above = further
    return above


def _find_links(
    basins: np.ndarray, depth: np.ndarray, neighbours: list[_Pairs]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of basins that touch, and the highest saddle of each."""
    crossings = []
    for earlier, later in neighbours:
        differ = basins[earlier] != basins[later]
        crossings.append([earlier[differ], later[differ]])
    pairs = np.concatenate(crossings, axis=1).T
    saddles = depth[pairs].min(axis=1)
    order = np.argsort(-saddles)
    links = np.sort(basins[pairs[order]], axis=1)
    _, highest = np.unique(links[:, 0] * len(basins) + links[:, 1], return_index=True)
    return links[highest], saddles[order[highest]]
