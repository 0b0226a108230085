"""The compiled loops that treat each pixel on its own. Arrays are flat unless it says otherwise."""

import numpy as np
from numba import float32, float64, int32, uint64

from .jit import loop

_SPAN = 4096  # pixels that stay in the first cache through several passes


@loop
def frame_ranges(frames: np.ndarray, bounds: np.ndarray) -> None:
    """Write the minimum and the maximum of each row, which is a flat frame."""
    for frame in range(len(frames)):
        values = frames[frame]
        low = values[0]
        high = values[0]
        for j in range(uint64(values.size)):
            low = min(low, values[j])
            high = max(high, values[j])
        bounds[frame, 0] = low
        bounds[frame, 1] = high


@loop
def integer_range(values: np.ndarray, mask: np.ndarray | None, bounds: np.ndarray) -> None:
    """Widen the (minimum, maximum) in `bounds`, which start as the dtype's (highest, lowest)."""
    highest = bounds[0]
    lowest = bounds[1]
    low = highest
    high = lowest
    for j in range(uint64(values.size)):
        value = values[j]
        is_valid = True if mask is None else mask[j] != 0
        low = min(low, value if is_valid else highest)
        high = max(high, value if is_valid else lowest)
    bounds[0] = low
    bounds[1] = high


@loop
def float_range(
    bits: np.ndarray, mask: np.ndarray | None, infinity: int, bounds: np.ndarray
) -> None:
    """Widen `bounds` by floats viewed as integers, whose minimum vectorises despite NaN.

    `bounds` holds magnitudes with the floats' signs.
    """
    highest = bounds[0]
    lowest = bounds[1]
    low = highest
    high = lowest
    like = bits.dtype.type
    for j in range(uint64(bits.size)):
        magnitude = like(bits[j] & highest)
        value = like(-magnitude) if bits[j] < 0 else magnitude
        is_valid = magnitude < infinity
        if mask is not None:
            is_valid &= mask[j] != 0
        low = min(low, value if is_valid else highest)
        high = max(high, value if is_valid else lowest)
    bounds[0] = low
    bounds[1] = high


@loop
def integer_levels(
    values: np.ndarray, mask: np.ndarray | None, low: int, high: int, shift: int, out: np.ndarray
) -> None:
    """Write the level of each integer, or 0 where it is masked."""
    for j in range(uint64(values.size)):
        value = min(max(values[j], low), high)
        if mask is not None:
            value = value if mask[j] != 0 else low
        distance = uint64(value) - uint64(low)
        # Without the shift, narrow types stay in narrow lanes.
        out[j] = distance if shift == 0 else distance >> uint64(shift)


@loop
def float_levels(
    values: np.ndarray,
    mask: np.ndarray | None,
    factors: tuple[float, float],
    origin: float,
    last: float,
    out: np.ndarray,
    valid: np.ndarray,
) -> bool:
    """Write each float's level, or 0 if it does not count; return whether all count."""
    all_valid = True
    for j in range(uint64(values.size)):
        value = float64(values[j])
        is_valid = abs(value) < np.inf
        if mask is not None:
            is_valid &= mask[j] != 0
        scaled = np.ceil(value * factors[0] * factors[1])
        scaled = 1.0 if (value > 0) & (scaled == 0) else scaled  # it underflowed
        level = scaled - origin
        level = level if is_valid & (level > 0) else 0.0
        out[j] = int32(level if level < last else last)
        valid[j] = is_valid
        all_valid &= is_valid
    return all_valid


@loop
def narrow_float_levels(
    values: np.ndarray, factor: float, origin: int, last: int, out: np.ndarray
) -> bool:
    """Write each float32's level, for a factor of 1 or more. Return whether all are finite."""
    all_finite = True
    low = float32(origin)
    high = float32(origin + last)
    for j in range(uint64(values.size)):
        all_finite &= abs(values[j]) < float32(np.inf)
        scaled = np.ceil(values[j] * factor)
        scaled = scaled if scaled > low else low
        out[j] = int32((scaled if scaled < high else high) - low)
    return all_finite


@loop
def sweep_cuts(values: np.ndarray, cuts: np.ndarray, out: np.ndarray) -> None:
    """Write how many cuts each value exceeds, with a vector pass for each: for few cuts."""
    for start in range(0, values.size, _SPAN):
        line = values[start : start + _SPAN]
        labels = out[start : start + _SPAN]
        for j in range(uint64(line.size)):
            labels[j] = 0
        for cut in cuts:
            for j in range(uint64(line.size)):
                labels[j] += line[j] > cut


@loop
def take(index: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Write the table's entry for each index."""
    for j in range(uint64(index.size)):
        out[j] = table[index[j]]


@loop
def add_moments(
    values: np.ndarray,
    valid: np.ndarray | None,
    index: np.ndarray,
    anchors: np.ndarray,
    scales: np.ndarray,
    table: np.ndarray,
) -> None:
    """Add 1, d and d² to the (bins, 3) table."""
    for j in range(uint64(values.size)):
        if valid is None or valid[j]:
            k = index[j]
            distance = float64(values[j] - anchors[k]) * scales[k]
            table[k, 0] += 1
            table[k, 1] += distance
            table[k, 2] += distance * distance


@loop
def surface_rows(
    values: np.ndarray | None,
    knots: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Interpolate (rows, centres) `knots` along rows. Write that, or whether `values` exceed it.

    Stretch k of a row, from ``starts[k]``, lies between the centres k - 1 and k.
    """
    like = knots.dtype.type
    centres = knots.shape[1]
    for row in range(out.shape[0]):
        for k in range(centres + 1):
            a = knots[row, max(k - 1, 0)]
            rise = knots[row, min(k, centres - 1)] - a
            line = out[row][starts[k] : starts[k + 1]]
            weight = weights[starts[k] :]
            if values is None:
                for j in range(uint64(line.size)):
                    line[j] = a + weight[j] * rise
            else:
                pixels = values[row][starts[k] :]
                for j in range(uint64(line.size)):
                    line[j] = like(pixels[j]) > a + weight[j] * rise


@loop
def surface_columns(
    values: np.ndarray | None,
    knots: np.ndarray,
    centres: np.ndarray,
    beside: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Interpolate down the long middle axis of (slabs, length, few) pixels, and then across.

    `beside` has the centres on either side of each column, and `weights` the weight of the second.
    """
    like = knots.dtype.type
    length = out.shape[1]
    for slab in range(len(out)):
        for column in range(out.shape[2]):
            weight = weights[column]
            left = beside[0, column]
            right = beside[1, column]
            start = 0
            for k in range(centres.size + 1):
                below = max(k - 1, 0)
                above = min(k, centres.size - 1)
                stop = length
                if k < centres.size:
                    stop = min(max(int(np.ceil(centres[k])), 0), length)
                a = knots[slab, below, left]
                b = knots[slab, below, right]
                rise_a = knots[slab, above, left] - a
                rise_b = knots[slab, above, right] - b
                centre = centres[below]
                gap = like(max(centres[above] - centres[below], 0.5))
                for j in range(uint64(start), uint64(stop)):
                    down = like(j - centre) / gap
                    near = a + down * rise_a
                    level = near + weight * (b + down * rise_b - near)
                    if values is None:
                        out[slab, j, column] = level
                    else:
                        out[slab, j, column] = like(values[slab, j, column]) > level
                start = stop
