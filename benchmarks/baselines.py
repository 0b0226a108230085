"""Köhler's curve as published, for 8-bit images: the direct method, and the paper's Algorithm 1."""

import numba
import numpy as np
from numba import uint64


@numba.njit(cache=True)
def direct(image):
    """For each threshold, visit every pixel's four neighbours."""
    contrast = np.zeros(256, np.int64)
    boundary = np.zeros(256, np.int64)
    height, width = image.shape
    for t in range(255):
        for y in range(height):
            for x in range(width):
                low = np.int64(image[y, x])
                if low <= t:
                    for v, u in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
                        if 0 <= v < height and 0 <= u < width and image[v, u] > t:
                            contrast[t] += min(image[v, u] - t, t - low)
                            boundary[t] += 1
    return np.argmax(contrast / np.maximum(boundary, 1))


@numba.njit(cache=True)
def _add_line(line, translated, low, high, contrast, boundary):
    n = uint64(translated.size)
    for j in range(n):
        low[j] = min(line[j], translated[j])
        high[j] = max(line[j], translated[j])
    for j in range(n):
        a = uint64(low[j])
        b = uint64(high[j])
        for t in range(a, b):
            contrast[t] += np.int32(min(np.int32(b - t), np.int32(t - a)))
            boundary[t] += np.int32(1)


@numba.njit(cache=True, parallel=True)
def algorithm_1(image, threads):
    """Translate lines, with a table for each thread. The loops over j and over t vectorise."""
    height, width = image.shape
    totals = np.zeros((threads, 2, 256), np.int64)
    for thread in numba.prange(threads):
        low = np.empty(width, np.uint8)
        high = np.empty(width, np.uint8)
        sums = np.empty((2, 256), np.int32)  # one line's worth fits narrow lanes
        for y in range(thread, height, threads):
            sums[:] = 0
            _add_line(image[y], image[y, 1:], low, high, sums[0], sums[1])
            if y + 1 < height:
                _add_line(image[y], image[y + 1], low, high, sums[0], sums[1])
            totals[thread] += sums
    contrast, boundary = totals.sum(axis=0)
    return np.argmax(contrast / np.maximum(boundary, 1))
