"""The local maxima of a curve, and how far each stands out."""

import numpy as np


def local_maxima(curve: np.ndarray) -> np.ndarray:
    """Return where a curve peaks, ends included. A plateau counts once, at its start."""
    starts = np.flatnonzero(np.diff(curve, prepend=np.nan) != 0)
    heights = np.concatenate([[-np.inf], curve[starts], [-np.inf]])
    return starts[(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]


def prominences(curve: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return how far one must descend from each peak to reach a higher one.

    The curve is not negative, and is taken to be 0 beyond its ends.
    """
    heights = curve[peaks].tolist()
    valleys = np.minimum.reduceat(curve, peaks)[:-1].tolist()
    left = _bases(heights, [0.0, *valleys])
    right = _bases(heights[::-1], [0.0, *valleys[::-1]])[::-1]
    return curve[peaks] - np.maximum(left, right)


def _bases(heights: list[float], valleys_before: list[float]) -> list[float]:
    """Return the lowest point between each peak and the last higher one before it."""
    bases: list[float] = []
    unbeaten: list[tuple[float, float]] = []
    for height, base in zip(heights, valleys_before, strict=True):
        while unbeaten and unbeaten[-1][0] <= height:
            base = min(base, unbeaten.pop()[1])
        unbeaten.append((height, base))
        bases.append(base)
    return bases
