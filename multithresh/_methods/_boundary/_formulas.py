"""The arithmetic on each pixel, which a backend may compile into one pass.

Each function takes a namespace, the pixel's values `x`, and numbers `k` that all pixels share.
"""

from __future__ import annotations

from typing import Any


def contrast_bin(xp: Any, x: Any, k: Any) -> Any:
    """Scale the length of two differences by k[0], up to k[1]."""
    down, along = x[0] - x[1], x[2] - x[3]
    return xp.minimum(xp.sqrt(down * down + along * along) * k[0], k[1])


def height_bin(xp: Any, x: Any, k: Any) -> Any:
    """Scale a height by k[0], up to k[1]."""
    return xp.minimum(x[0] * k[0], k[1])


def is_edge(xp: Any, x: Any, k: Any) -> Any:
    """Test the squared length of two differences."""
    down, along = x[0] - x[1], x[2] - x[3]
    return down * down + along * along > k[0]


def base(xp: Any, x: Any, k: Any) -> Any:
    """Return twice the background, less the smoothed value, from that and the height."""
    return x[0] - x[1] - x[1]


def surface(xp: Any, x: Any, k: Any) -> Any:
    """Return the threshold, from the wide and the near sums of edges' heights, and of edges.

    The wide step fills thick objects, and the near one follows the edges at hand. An object is
    where the mean of the pixel and its smoothed value stands higher than that level.
    """
    start, wide_prior, near_prior, wide_gain, near_gain, step, origin = k
    level = (wide_gain * x[0] + wide_prior * start) / (x[2] + wide_prior)
    level = (near_gain * x[1] + near_prior * level) / (x[3] + near_prior)
    return (level + level + x[4]) * step + origin
