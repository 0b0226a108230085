"""The sums from which class means are made."""

from types import ModuleType

import numpy as np

from ..._base import blocks
from ..._base.arrays import to_host
from ..._base.arrays_arrays_part import Array
from ..._base.levels import Bins, bin_count
from .slabs import SlabReader


def moments(
    image: Array, mask: Array | None, bins: Bins, anchors: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    reader = SlabReader(image, mask)
    xp, size = reader.xp, bin_count(bins)
    table = np.zeros((image.shape[0], 3, size))
    for box in blocks.cut_frames(image.shape, reader.slab):
        frame, values = box[0].start, reader.values(box)
        label, counted = reader.bin(values, bins[box[0]]), reader.counted(box, values)
        counts = to_host(reader.count(label, counted, size))
        if counted is None:
            counted = xp.ones_like(label, dtype=xp.bool)
        anchor = xp.take(reader.comparable(anchors[frame]), reader.flat(label))
        values = xp.where(reader.flat(counted), reader.flat(values), anchor)
        runs = _Runs(reader, xp.where(counted, label, xp.full_like(label, size)), counts)
        scale = xp.take(reader.put(scales[frame]), reader.flat(label))
        if reader.dtype.kind == "f":
            real = reader.working if reader.working.itemsize > 8 else None
            values, anchor = (v if real else xp.astype(v, scale.dtype) for v in (values, anchor))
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


class _Runs:
    """Sums by label. The standard has no weighted bincount, so this sorts and scans."""

    def __init__(self, reader: SlabReader, labels: Array, counts: np.ndarray) -> None:
        self.xp = xp = reader.xp
        labels = reader.flat(labels)
        self.order, self.counts = xp.argsort(labels), counts
        labels = xp.take(labels, self.order)
        self.position = xp.arange(labels.shape[0], device=reader.device)
        self.first = xp.astype(xp.searchsorted(labels, labels), self.position.dtype)
        self.last = reader.put(np.maximum(np.cumsum(counts) - 1, 0))

    def sums(self, terms: Array) -> np.ndarray:
        # Doubling the reach adds in a tree, so float32 keeps its precision.
        xp, reach = self.xp, 1
        terms = xp.take(terms, self.order)
        while reach < self.counts.max():
            earlier = xp.take(terms, xp.maximum(self.position - reach, self.first))
            terms = xp.where(self.position - reach >= self.first, terms + earlier, terms)
            reach *= 2
        return np.where(self.counts > 0, to_host(xp.take(terms, self.last)), 0).astype(np.float64)
