"""Splitting objects at their necks, one object after the other. `_basins.py` has the terms.

An object is held as a list of its pixels and never as a box, so the time follows their number.
A *stretch* is some pixels of a run whose neighbours at one shift lie in one run too.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .._basins import SLOPES, Basins, ObjectRuns, SplitRule, find_passes, flood, join_basins
from .intrinsics import no_overlap, pointer
from .jit import helper, loop, loop_around

_FULL = -1  # in the place of a number of links that had no room
_SHORT_LINE = 64  # pixels, up to which all pairs take less time than an envelope's branches
_LANES = 32  # pixels of such a line that are done together
_PIXELS = 2**24  # more than any object has
_NO_WAY = -1.0
_TINY = 1e-300  # less than any two depths differ
_LINKS_SOUGHT = 8  # of a basin's latest. Seeking among all would take more than linear time.


class _Scratch(NamedTuple):
    """Room for the largest object of a call."""

    stretches: np.ndarray  # each one's first pixel, first neighbour and length
    ends: np.ndarray  # the first stretch of each shift, and then their number
    depth: np.ndarray
    reals: np.ndarray  # a number for each pixel
    pixels: np.ndarray  # another pixel for each
    line: np.ndarray  # the pixels of a line
    parabolas: np.ndarray  # the places and heights of their apexes along it


def split_objects(runs: ObjectRuns, rule: SplitRule) -> np.ndarray:
    """Return a number for each pixel of some objects, which is the same within each part."""
    offsets = np.cumulative_sum(runs.lengths, include_initial=True)
    sizes = np.diff(offsets[runs.bounds])
    most_runs = np.diff(runs.bounds).max()
    longest_line = max(most_runs, runs.lengths.max())
    scratch = _Scratch(
        stretches=np.empty((2 * most_runs * len(rule.shifts), 3), np.uint32),
        ends=np.zeros(len(rule.shifts) + 1, np.int64),
        depth=np.empty(sizes.max()),
        reals=np.empty(sizes.max()),
        pixels=np.empty(sizes.max(), np.int32),
        line=np.empty(longest_line, np.uint32),
        parabolas=np.empty((2, max(longest_line + 2, _SHORT_LINE))),  # with the two ends
    )
    of_pixels = np.empty(offsets[-1], np.int32)
    peaks = np.empty(offsets[-1])
    firsts = np.zeros(len(runs.bounds), np.int64)

    steps = rule.shifts, rule.squared_steps, rule.axes
    room = len(runs.starts)
    count = _FULL
    while count == _FULL:
        room *= 4
        links = np.empty((room, 3), np.int32)
        saddles = np.empty(room)
        out = of_pixels, peaks, firsts, links, saddles
        count = _find_basins(runs.starts, offsets, runs.bounds, *steps, tuple(scratch), out)
    basins = Basins(of_pixels, peaks[: firsts[-1]], firsts, links[:count, :2], saddles[:count])
    return join_basins(basins, sizes, rule, _find_passes, _flood)


def _call_find_passes(
    peaks: np.ndarray, links: np.ndarray, saddles: np.ndarray, forest: np.ndarray, out: np.ndarray
) -> None:
    """Call `find_passes`."""
    find_passes(peaks, links, saddles, forest, out)


def _call_flood(links: np.ndarray, is_centre: np.ndarray, parts: np.ndarray) -> None:
    """Call `flood`."""
    flood(links, is_centre, parts)


_find_passes = loop_around(find_passes, _call_find_passes)
_flood = loop_around(flood, _call_flood)


@loop
def _find_basins(
    starts: np.ndarray,
    offsets: np.ndarray,
    bounds: np.ndarray,
    shifts: np.ndarray,
    squared_steps: np.ndarray,
    axes: int,
    scratch: tuple[np.ndarray, ...],
    out: tuple[np.ndarray, ...],
) -> int:
    """Write the fields of `Basins`, and return the number of links, or `_FULL`.

    `offsets` has the first pixel of each run, and then their number.
    """
    stretches, ends, all_depth, all_reals, all_pixels, line, parabolas = scratch
    of_pixels, peaks, firsts, links, saddles = out
    link_count = 0
    for k in range(len(bounds) - 1):
        own_offsets = offsets[bounds[k] : bounds[k + 1] + 1]
        basins = of_pixels[own_offsets[0] : own_offsets[-1]]
        depth = all_depth[: len(basins)]
        reals = all_reals[: len(basins)]
        pixels = all_pixels[: len(basins)]
        _find_stretches(starts[bounds[k] : bounds[k + 1]], own_offsets, shifts, stretches, ends)

        # Depths are exact, from the squared distances along one axis after another.
        _sweep_first_axis(stretches[: ends[1]], squared_steps[0], depth, reals)
        for axis in range(1, axes):
            along = stretches[ends[axis] : ends[axis + 1]]
            _take_next_axis(along, squared_steps[axis], depth, pixels, reals, line, parabolas)
        for i in range(uint64(len(depth))):
            depth[i] = np.sqrt(depth[i])

        _climb(depth, stretches, ends, squared_steps, reals, pixels)
        firsts[k + 1] = _number_basins(pixels, depth, firsts[k], basins, peaks)
        if firsts[k + 1] - firsts[k] > 1:
            latest = pixels[: firsts[k + 1] - firsts[k]]
            own = stretches[: ends[-1]]
            link_count = _link(basins, firsts[k], depth, own, latest, links, saddles, link_count)
        if link_count == _FULL:
            break
    return link_count


@helper
def _find_stretches(
    starts: np.ndarray,
    offsets: np.ndarray,
    shifts: np.ndarray,
    stretches: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Write an object's stretches, by walking its runs beside themselves for each shift."""
    count = len(starts)
    found = 0
    for k in range(len(shifts)):
        run = 0
        other = 0
        while run < count and other < count:
            start = starts[run] + shifts[k]
            stop = start + offsets[run + 1] - offsets[run]
            other_stop = starts[other] + offsets[other + 1] - offsets[other]
            low = max(start, starts[other])
            high = min(stop, other_stop)
            if low < high:
                stretches[found, 0] = offsets[run] - offsets[0] + low - start
                stretches[found, 1] = offsets[other] - offsets[0] + low - starts[other]
                stretches[found, 2] = high - low
                found += 1
            if stop < other_stop:
                run += 1
            else:
                other += 1
        ends[k + 1] = found


@helper
def _sweep_first_axis(
    stretches: np.ndarray, squared_step: float, squared: np.ndarray, ahead: np.ndarray
) -> None:
    """Write each pixel's squared distance along an axis to the nearest pixel outside."""
    behind = squared
    for i in range(uint64(len(squared))):
        behind[i] = 1.0
        ahead[i] = 1.0
    for k in range(len(stretches)):
        pixel, neighbour, length = _read(stretches, k)
        for j in range(length):
            behind[neighbour + j] = behind[pixel + j] + 1
    for k in range(len(stretches) - 1, -1, -1):
        pixel, neighbour, length = _read(stretches, k)
        for from_the_end in range(length):
            j = length - uint64(1) - from_the_end
            ahead[pixel + j] = ahead[neighbour + j] + 1
    for i in range(uint64(len(squared))):
        steps = min(behind[i], ahead[i])
        squared[i] = steps * steps * squared_step


@helper
def _read(stretches: np.ndarray, k: int) -> tuple[int, int, int]:
    """Return a stretch in unsigned numbers, which index with no test for a negative one."""
    return uint64(stretches[k, 0]), uint64(stretches[k, 1]), uint64(stretches[k, 2])


@helper
def _take_next_axis(
    stretches: np.ndarray,
    squared_step: float,
    squared: np.ndarray,
    after: np.ndarray,
    is_first: np.ndarray,
    line: np.ndarray,
    parabolas: np.ndarray,
) -> None:
    """Chain the pixels into lines along one more axis, and take the distances along those too."""
    for i in range(uint64(len(squared))):
        after[i] = -1
        is_first[i] = True
    for k in range(len(stretches)):
        pixel, neighbour, length = _read(stretches, k)
        for j in range(length):
            after[pixel + j] = neighbour + j
            is_first[neighbour + j] = False
    for first in range(len(squared)):
        if is_first[uint64(first)]:
            count = 0
            at = first
            while at >= 0:
                line[uint64(count)] = at
                count += 1
                at = after[uint64(at)]
            if count <= _SHORT_LINE:
                _try_every_pair(squared, line, count, squared_step, parabolas[0])
            else:
                _lower_envelope(squared, line, count, squared_step, parabolas)


@helper
def _try_every_pair(
    squared: np.ndarray, line: np.ndarray, length: int, squared_step: float, scratch: np.ndarray
) -> None:
    """Take the distances of a short line's pixels along it too, in vectors and with no branch."""
    for start in range(0, length, _LANES):
        least = pointer(scratch, (start,))
        for lane in range(_LANES):
            to_an_end = min(start + lane + 1, length - start - lane)
            least[lane] = squared_step * to_an_end * to_an_end
        for source in range(length):
            height = squared[line[uint64(source)]]
            offset = np.float64(start - source)
            for lane in range(_LANES):
                gap = offset + lane
                other = height + squared_step * gap * gap
                least[lane] = min(least[lane], other)
    for at in range(length):
        squared[line[uint64(at)]] = scratch[uint64(at)]


@helper
def _lower_envelope(
    squared: np.ndarray, line: np.ndarray, length: int, squared_step: float, scratch: np.ndarray
) -> None:
    """Take the distances of a line's pixels along it too, as Maurer, Qi and Raghavan do.

    Each pixel is the apex of a parabola, and so is the pixel outside at each end of the line.
    """
    one = uint64(1)
    apexes, heights = scratch[0], scratch[1]
    apexes[0] = -1.0
    heights[0] = 0.0
    top = uint64(0)
    for at in range(length + 1):
        height = squared[line[uint64(at)]] if at < length else 0.0
        while top > 0:  # drop the last parabola if its neighbours leave it nowhere the lowest
            behind = apexes[top] - apexes[top - one]
            ahead = at - apexes[top]
            bulge = ahead * (heights[top] - heights[top - one]) + behind * (heights[top] - height)
            if bulge < squared_step * behind * ahead * (behind + ahead):
                break
            top -= one
        top += one
        apexes[top] = at
        heights[top] = height

    lowest = uint64(0)
    for at in range(length):
        least = heights[lowest] + squared_step * (at - apexes[lowest]) ** 2
        while lowest < top:
            other = heights[lowest + one] + squared_step * (at - apexes[lowest + one]) ** 2
            if other > least:
                break
            least = other
            lowest += one
        squared[line[uint64(at)]] = least


@helper
def _climb(
    depth: np.ndarray,
    stretches: np.ndarray,
    ends: np.ndarray,
    squared_steps: np.ndarray,
    steepest: np.ndarray,
    above: np.ndarray,
) -> None:
    """Write the neighbour to which each pixel climbs, or for a peak the pixel itself."""
    for i in range(uint64(len(depth))):
        steepest[i] = _NO_WAY
    for shift in range(len(squared_steps)):
        per_step = SLOPES / np.sqrt(squared_steps[shift])
        for k in range(ends[shift], ends[shift + 1]):
            pixel, neighbour, length = _read(stretches, k)
            _offer_way(depth, pixel, neighbour, length, per_step, steepest)
            _offer_way(depth, neighbour, pixel, length, per_step, steepest)
    for i in range(uint64(len(depth))):
        is_peak = steepest[i] == _NO_WAY
        above[i] = np.int64(i) if is_peak else np.int64(steepest[i]) % _PIXELS


@helper
def _offer_way(
    depth: np.ndarray, first: int, other: int, length: int, per_step: float, steepest: np.ndarray
) -> None:
    """Let some pixels in a row climb to as many others, where that is their steepest way so far.

    A way is one number, with the slope before the pixel that it leads to. So a maximum finds both.
    """
    no_overlap()
    own = pointer(depth, (first,))
    theirs = pointer(depth, (other,))
    best = pointer(steepest, (first,))
    least_rise = 0.0 if other < first else _TINY
    for j in range(np.int64(length)):
        rise = theirs[j] - own[j]
        way = np.floor(rise * per_step) * _PIXELS + np.int32(np.int32(other) + np.int32(j))
        is_better = (rise >= least_rise) & (way > best[j])
        best[j] = way if is_better else best[j]


@helper
def _number_basins(
    above: np.ndarray, depth: np.ndarray, count: int, basins: np.ndarray, peaks: np.ndarray
) -> int:
    """Write each pixel's basin and each basin's peak, counting on. Return the new count."""
    for i in range(uint64(len(depth))):
        if uint64(above[i]) == i:
            basins[i] = count
            peaks[count] = depth[i]
            count += 1

    # Each pixel skips to where its neighbour leads. A sweep settles all that climb against it.
    last = uint64(len(depth) - 1)
    moves = 1
    while moves:
        for i in range(uint64(len(depth))):
            above[i] = above[uint64(above[i])]
        for i in range(uint64(len(depth))):
            above[last - i] = above[uint64(above[last - i])]
        moves = 0
        for i in range(uint64(len(depth))):
            moves += above[i] != above[uint64(above[i])]
    for i in range(uint64(len(depth))):
        basins[i] = basins[uint64(above[i])]
    return count


@helper
def _link(
    basins: np.ndarray,
    first_basin: int,
    depth: np.ndarray,
    stretches: np.ndarray,
    latest: np.ndarray,
    links: np.ndarray,
    saddles: np.ndarray,
    count: int,
) -> int:
    """Add an object's links to so many. Return the new count, or `_FULL`.

    A basin's links are a list that begins at its `latest`, and goes on in their third column.
    """
    for basin in range(len(latest)):
        latest[basin] = -1
    for k in range(len(stretches)):
        pixel, neighbour, length = _read(stretches, k)
        for j in range(length):
            if basins[pixel + j] == basins[neighbour + j]:
                continue
            earlier = min(basins[pixel + j], basins[neighbour + j])
            later = max(basins[pixel + j], basins[neighbour + j])
            saddle = min(depth[pixel + j], depth[neighbour + j])
            link = _seek_link(links, latest[later - first_basin], earlier)
            if link >= 0:
                saddles[link] = max(saddles[link], saddle)
                continue
            if count == len(links):
                return _FULL
            links[count, 0] = earlier
            links[count, 1] = later
            links[count, 2] = latest[later - first_basin]
            saddles[count] = saddle
            latest[later - first_basin] = count
            count += 1
    return count


@helper
def _seek_link(links: np.ndarray, link: int, earlier: int) -> int:
    """Return the link to a basin among the first few of a list, or -1."""
    for _ in range(_LINKS_SOUGHT):
        if link < 0 or links[link, 0] == earlier:
            return link
        link = links[link, 2]
    return -1
