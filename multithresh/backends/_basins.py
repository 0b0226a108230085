"""What the kernel `split_objects` is told, and the step that all its versions share.

A pixel's *depth* is its distance to the nearest pixel outside its object. Each pixel climbs to the
neighbour that rises most steeply, and all that arrive at one peak make a *basin*. Of two equal
neighbours, the earlier counts as the higher. A *saddle* is the lesser depth of two neighbours that
lie in different basins. `join_basins` then says which basins make one part.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SLOPES = 2.0**20  # that are told apart between 0 and 1. Of equal ones, the later neighbour wins.


class ObjectRuns(NamedTuple):
    """The runs of some objects, one object after the other, and each object's in C order."""

    starts: np.ndarray  # flat positions, so spaced that no step to a neighbour wraps around
    lengths: np.ndarray
    bounds: np.ndarray  # the first run of each object, and then the number of runs


class SplitRule(NamedTuple):
    """Where a pixel's neighbours lie, and when an object is cut.

    Attributes
    ----------
    shifts : ndarray of int64
        The flat distances to the later half of the neighbours. Those along the axes come first.
    squared_steps : ndarray of float64
        The square of the real distance to each. These are whole numbers, so depths are exact.
    axes : int
        How many axes have neighbours.
    neck, slack : float
        A peak of depth r is a *centre* if every path to a higher one drops below neck * r - slack.
    ball : float
        A centre of depth r accounts for ball * r**axes pixels. An object with more stays whole.
    """

    shifts: np.ndarray
    squared_steps: np.ndarray
    axes: int
    neck: float
    slack: float
    ball: float


class Basins(NamedTuple):
    """The basins of some objects, in the order of their peaks' pixels."""

    of_pixels: np.ndarray
    peaks: np.ndarray  # the depth of each
    firsts: np.ndarray  # the first basin of each object, and then their number
    links: np.ndarray  # (n, 2) basins that touch, the earlier first. A pair may come twice.
    saddles: np.ndarray  # of each link


def join_basins(
    basins: Basins, sizes: np.ndarray, rule: SplitRule, find_passes: Callable, flood: Callable
) -> np.ndarray:
    """Return the part of each pixel, given each object's size and the two loops of this file."""
    order = np.lexsort((*basins.links.T, -basins.saddles))
    links = basins.links[order]
    count = len(basins.peaks)
    passes = np.full(count, -np.inf)
    find_passes(basins.peaks, links, basins.saddles[order], np.arange(count), passes)
    is_centre = passes < rule.neck * basins.peaks - rule.slack

    volumes = np.where(is_centre, rule.ball * basins.peaks**rule.axes, 0)
    is_cut = np.add.reduceat(volumes, basins.firsts[:-1]) >= sizes
    is_centre &= np.repeat(is_cut, np.diff(basins.firsts))
    parts = np.arange(count, dtype=np.int32)
    flood(links, is_centre, parts)
    return parts.take(basins.of_pixels)


def find_passes(
    peaks: np.ndarray, links: np.ndarray, saddles: np.ndarray, forest: np.ndarray, out: np.ndarray
) -> None:
    """Write the saddle at which each peak first meets a higher one, going from the highest down.

    In the `forest` each basin begins alone, and a tree's root is its highest peak.
    """
    for k in range(len(links)):
        first = _find_root(forest, links[k, 0])
        second = _find_root(forest, links[k, 1])
        if first == second:
            continue
        if peaks[first] > peaks[second] or (peaks[first] == peaks[second] and first < second):
            higher, lower = first, second
        else:
            higher, lower = second, first
        forest[lower] = higher
        out[lower] = saddles[k]


def flood(links: np.ndarray, is_centre: np.ndarray, parts: np.ndarray) -> None:
    """Join the `parts` of basins across ever lower saddles, unless both sides have a centre."""
    for k in range(len(links)):
        first = _find_root(parts, links[k, 0])
        second = _find_root(parts, links[k, 1])
        if not is_centre[first]:
            parts[first] = second
        elif not is_centre[second]:
            parts[second] = first
    for basin in range(len(parts)):
        parts[basin] = _find_root(parts, basin)


def _find_root(parent: np.ndarray, node: int) -> int:
    """Return the root of a node's tree, and halve the path to it."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
