"""Masks as runs along their last axis, and which runs touch. These functions work on the host."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.array_types import AnyArray, Array
from .._base.arrays import to_host
from .._base.blocks import flat_strides

_AT_ONCE = 2**16  # runs whose neighbours are looked up together


class Runs(NamedTuple):
    """A block's runs in C order, as int32 arrays on a CUDA device, or else on the host."""

    rows: Array  # which count through all the axes but the last
    starts: Array
    stops: Array
    pieces: Array  # the connected part of the block that each belongs to, from 0
    piece_count: int
    shape: tuple[int, ...]  # of the block

    def on_host(self) -> "Runs":
        """Return the same runs in NumPy's arrays."""
        return Runs._make([*map(to_host, self[:4]), *self[4:]])


def earlier_rows(shape: Sequence[int], connectivity: int) -> list[tuple[tuple[int, ...], int]]:
    """Return the steps to the rows of a batch that come before a row, and touch it.

    Each comes with a slack, which is 1 if its runs also touch by their corners.
    """
    choices = [(0,), *((-1, 0, 1) if length > 1 else (0,) for length in shape[1:-1])]
    found = []
    for steps in itertools.product(*choices):
        axes = len(steps) - steps.count(0)
        if steps < (0,) * len(steps) and axes <= connectivity:
            found.append((steps, int(axes < connectivity)))
    return found


def spaced_positions(place: Sequence[AnyArray], shape: Sequence[int]) -> np.ndarray:
    """Return flat places as if each axis had one more pixel, so that no step wraps around."""
    return np.asarray(np.ravel_multi_index(tuple(place), np.add(shape, 1)))


def find_touching(
    starts: np.ndarray, stops: np.ndarray, shape: Sequence[int], connectivity: int
) -> Iterator[np.ndarray]:
    """Yield (2, n) pairs of runs that touch, given their ascending `spaced_positions`."""
    abutting = np.flatnonzero(starts[1:] == stops[:-1])  # where a seam has cut a run
    yield np.stack([abutting, abutting + 1])

    strides = flat_strides([length + 1 for length in shape])[:-1]
    for steps, slack in earlier_rows(shape, connectivity):
        shift = int(np.dot(steps, strides))
        for at in range(0, len(starts), _AT_ONCE):
            some = slice(at, at + _AT_ONCE)
            reach = starts[some] + shift - slack, stops[some] + shift + slack
            own, other = find_overlaps(*reach, starts, stops)
            yield np.stack([at + own, other])


def find_overlaps(
    starts: np.ndarray, stops: np.ndarray, other_starts: np.ndarray, other_stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair of a run and another that overlap. The others must be ascending."""
    # The others that a run overlaps lie together: so many, from the first.
    first = np.searchsorted(other_stops, starts, "right")
    counts = np.searchsorted(other_starts, stops) - first
    own = np.repeat(np.arange(len(counts)), counts)
    nth = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
    return own, first[own] + nth


def find_components(count: int, links: Iterable[np.ndarray]) -> tuple[np.ndarray, int]:
    """Return each node's connected part, in the order of their first nodes, and their number."""
    pairs = np.concatenate([np.zeros((2, 0), np.intp), *links], axis=1)
    parent = np.arange(count)
    is_linked = np.zeros(count, bool)
    is_linked[pairs] = True
    linked = np.flatnonzero(is_linked)
    while pairs.size:  # every two rounds at least halve the number of trees that are still linked
        np.minimum.at(parent, np.maximum(*pairs), np.minimum(*pairs))
        while True:  # until every node points at its root
            grandparent = parent[parent[linked]]
            if (grandparent == parent[linked]).all():
                break
            parent[linked] = grandparent
        pairs = parent[pairs]
        pairs = pairs[:, pairs[0] != pairs[1]]
    is_root = parent == np.arange(count)
    return (np.cumsum(is_root) - 1)[parent], int(is_root.sum())


def fold_groups(how: str, values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Fold the values of each of `count` groups by the ufunc of that name."""
    neutral = {"add": 0.0, "minimum": np.inf, "maximum": -np.inf}
    folded = np.full(count, neutral[how])
    with np.errstate(invalid="ignore"):
        getattr(np, how).at(folded, groups, values)
    return folded
