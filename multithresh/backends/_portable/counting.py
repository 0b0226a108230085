"""The kernels that count pixels and pairs of them, and sum the moments of bins."""

import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from ..._base import arrays, blocks
from ..._base.array_types import Array
from ..._base.arrays import to_host
from ..._base.blocks import (
    Block,
    Box,
    Edges,
    Offsets,
    box_shape,
    cut_frames,
    cut_tiles,
    fold_pairs,
    grid_shape,
    shift_box,
)
from ..._base.levels import Bins, Levels, bin_count, empty_bounds, widen_bounds
from .slabs import SlabReader

_JOINT = 2**15  # pixels from which it pays to count 8-bit pairs whole


def value_range(image: Array, mask: Array | None) -> np.ndarray:
    """Return the minimum and maximum of the pixels that count in each frame."""
    reader = SlabReader(image, mask)
    xp = reader.xp
    bounds = empty_bounds(reader.dtype, image.shape[0])
    highest, lowest = (reader.comparable(bound)[0] for bound in bounds.T)
    for box in cut_frames(image.shape, reader.slab):
        lows = reader.values(box)
        highs = lows
        valid = reader.find_valid(box, lows)
        if valid is not None:
            lows = xp.where(valid, lows, highest)
            highs = xp.where(valid, highs, lowest)
        found = arrays.read_numbers(xp.stack([xp.min(lows), xp.max(highs)]), reader.working)
        widen_bounds(bounds[box[0]], reader.flipped(found).astype(reader.dtype))
    return bounds


def histogram(image: Array, mask: Array | None, levels: Levels, edges: Edges) -> Array:
    """Count the levels of each tile."""
    reader = SlabReader(image, mask)

    def count(block: Block) -> Array:
        box = block.pixels
        values = reader.values(block.pixels)
        keys = reader.bin(values, levels[box[0]])
        tiles = math.prod(box_shape(block.tiles))
        if tiles > 1:
            keys = reader.tiles(block.edges, values.shape) * levels.size + keys
        return reader.count(keys, reader.find_valid(box, values), tiles * levels.size)

    return _add_slabs(reader, count, edges, (), (levels.size,))


def pair_counts(
    image: Array, mask: Array | None, levels: Levels, edges: Edges, offsets: Offsets
) -> Array:
    """Count the levels of each tile, and its pairs of neighbours, by translating the image."""
    reader = SlabReader(image, mask)
    xp = reader.xp
    size = levels.size

    is_one_tile = math.prod(grid_shape(edges)) == 1
    is_large = math.prod(image.shape[1:]) >= _JOINT
    is_joint = bool(offsets) and is_one_tile and size <= 256 and is_large

    def count(block: Block) -> Array:
        box = block.pixels
        values = reader.values(block.pixels)
        level = reader.bin(values, levels[box[0]])
        valid = reader.find_valid(box, values)
        tiles = math.prod(box_shape(block.tiles))
        tile = reader.tiles(block.edges, values.shape) if tiles > 1 else None

        def tally(keys: Array, own: Box, other: Box, length: int) -> Array:
            """Count the keys of the pairs between two boxes, where both count in one tile."""
            shown = None if valid is None else valid[own] & valid[other]
            if tile is not None:
                keys = keys + tile[own] * length
                same = tile[own] == tile[other]
                shown = same if shown is None else shown & same
            return xp.reshape(reader.count(keys, shown, tiles * length), (tiles, length))

        core = tuple(slice(cuts[0], cuts[-1]) for cuts in block.edges)
        pixels = tally(level[core], core, core, size)
        steps = _translations(core, level.shape, offsets)

        # Whole pairs of 8 bits take one count for each offset, where any others take three.
        if is_joint:
            if xp is np:  # narrow keys are quicker to make, where the library can
                level = xp.astype(level, xp.uint16)
            joint = xp.zeros((1, size * size), dtype=pixels.dtype, device=reader.device)
            for a, b in steps:
                joint += tally(level[a] * size + level[b], a, b, size * size)
            return xp.concat([pixels, joint], axis=1)
        lower = xp.zeros_like(pixels)
        higher = xp.zeros_like(pixels)
        sums = xp.concat([lower, higher], axis=1)
        for a, b in steps:
            lower = lower + tally(xp.minimum(level[a], level[b]), a, b, size)
            higher = higher + tally(xp.maximum(level[a], level[b]), a, b, size)
            sums = sums + tally(level[a] + level[b], a, b, 2 * size)
        return xp.concat([pixels, lower, higher, sums], axis=1)

    if is_joint:
        counts = _from_joint(_add_slabs(reader, count, edges, offsets, (size + 1, size)))
    else:
        counts = _add_slabs(reader, count, edges, offsets, (5, size))
    return fold_pairs(counts, arrays.namespace(counts))


def _from_joint(counts: Array) -> Array:
    """Turn a histogram, over a square of whole pairs, into the five rows of plain counts."""
    xp = arrays.namespace(counts)
    (*outer, _, size) = counts.shape
    joint = counts[..., 1:, :]
    rising = xp.triu(joint)
    falling = xp.tril(joint, k=-1)
    lower = xp.sum(rising, axis=-1) + xp.sum(falling, axis=-2)
    higher = xp.sum(rising, axis=-2) + xp.sum(falling, axis=-1)

    # Read with rows that are one shorter, each row lies one further right, so that a column holds
    # the pairs of one sum.
    padded = xp.concat([joint, xp.zeros_like(counts[..., 1:, :]), joint[..., :1] * 0], axis=-1)
    skewed = xp.reshape(xp.reshape(padded, (*outer, -1))[..., :-size], (*outer, size, 2, size))
    rows = xp.stack([counts[..., 0, :], lower, higher], axis=-2)
    return xp.concat([rows, xp.sum(skewed, axis=-3)], axis=-2)


def _add_slabs(
    reader: SlabReader,
    count: Callable[[Block], Array],
    edges: Edges,
    offsets: Offsets,
    tile_shape: tuple[int, ...],
) -> Array:
    """Add up the slabs' counts in 64 bits: on the device, if it has them and there are no tiles."""
    xp = reader.xp
    image = reader.image
    grid = grid_shape(edges)
    shape = image.shape[0], *grid, *tile_shape
    blocks = cut_tiles(image.shape, reader.slab, edges, offsets)
    if xp is not np and math.prod(grid) == 1 and arrays.has_dtype(image, "int64"):
        frames = [0] * image.shape[0]
        for block in blocks:
            frames[block.tiles[0].start] += xp.astype(count(block), xp.int64)
        return xp.reshape(xp.stack(frames), shape)
    table = np.zeros(shape, np.int64)
    for block in blocks:
        part = table[block.tiles]
        part += arrays.to_host(count(block)).reshape(part.shape)
    return table


def _translations(core: Box, shape: tuple[int, ...], offsets: Offsets) -> list[tuple[Box, Box]]:
    """Return, for each offset, the core pixels that have that neighbour, and the neighbours."""
    found = []
    for offset in offsets:
        sides = zip(core, offset, shape, strict=True)
        own = [slice(max(s.start, -step), min(s.stop, n - step)) for s, step, n in sides]
        if all(s.start < s.stop for s in own):
            found.append((tuple(own), shift_box(tuple(own), offset)))
    return found


def moments(
    image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Return the sums of 1, d and d² in each bin, where d = (x - anchor) * scale."""
    reader = SlabReader(image, mask)
    xp = reader.xp
    size = bin_count(bins)
    table = np.zeros((image.shape[0], 3, size))
    for box in blocks.cut_frames(image.shape, reader.slab):
        frame = box[0].start
        values = reader.values(box)
        label = reader.bin(values, bins[box[0]])
        valid = reader.find_valid(box, values)
        counts = to_host(reader.count(label, valid, size))
        if valid is None:
            valid = xp.ones_like(label, dtype=xp.bool)

        # A pixel that does not count lies at its anchor, and has a label past the last.
        anchor = xp.take(reader.comparable(anchors[frame]), reader.flat(label))
        values = xp.where(reader.flat(valid), reader.flat(values), anchor)
        runs = _SortedLabels(reader, xp.where(valid, label, xp.full_like(label, size)), counts)
        scale = xp.take(reader.put(scales[frame]), reader.flat(label))
        if reader.dtype.kind == "f":
            if reader.working.itemsize <= 8:  # a long double keeps its own precision
                values = xp.astype(values, scale.dtype)
                anchor = xp.astype(anchor, scale.dtype)
            distance = (values - anchor) * scale
            table[frame, 1] += runs.sums(distance)
        else:
            # Sums of single bytes are exact in 32 bits, which may be all that the device has.
            distance = xp.zeros_like(scale)
            for weight, digit in _signed_bytes(xp, values, anchor, reader.dtype.itemsize):
                table[frame, 1] += runs.sums(digit) * weight * scales[frame]
                distance = distance + xp.astype(digit, scale.dtype) * weight * scale
        table[frame, 0] += counts
        table[frame, 2] += runs.sums(distance * distance)
    return table


def _signed_bytes(
    xp: ModuleType, values: Array, anchor: Array, count: int
) -> list[tuple[float, Array]]:
    """Split `values - anchor` into signed digits in base 256, each with its weight."""
    below = values < anchor
    magnitude = xp.where(below, anchor - values, values - anchor)
    digits = ((magnitude >> 8 * place) & 255 for place in range(count))
    return [(256.0**place, xp.where(below, -digit, digit)) for place, digit in enumerate(digits)]


class _SortedLabels:
    """Sums by label. The standard has no weighted bincount, so this sorts and scans."""

    def __init__(self, reader: SlabReader, labels: Array, counts: np.ndarray) -> None:
        xp = reader.xp
        self.xp = xp
        labels = reader.flat(labels)
        self.order = xp.argsort(labels)
        self.counts = counts
        labels = xp.take(labels, self.order)
        self.position = xp.arange(labels.shape[0], device=reader.device)
        self.first = xp.astype(xp.searchsorted(labels, labels), self.position.dtype)
        self.last = reader.put(np.maximum(np.cumsum(counts) - 1, 0))

    def sums(self, terms: Array) -> np.ndarray:
        """Return the sum of some terms for each label."""
        # Doubling the reach adds in a tree, so float32 keeps its precision.
        xp = self.xp
        reach = 1
        terms = xp.take(terms, self.order)
        while reach < self.counts.max():
            earlier = xp.take(terms, xp.maximum(self.position - reach, self.first))
            terms = xp.where(self.position - reach >= self.first, terms + earlier, terms)
            reach *= 2
        return np.where(self.counts > 0, to_host(xp.take(terms, self.last)), 0).astype(np.float64)
