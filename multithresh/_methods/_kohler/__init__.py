"""Köhler's method: the thresholds whose boundaries have the most contrast."""

from ._choosing import SELECTIONS, SMALL_CLASS, curves, decide, several
from ._counting import CONTRASTS, count, curve

__all__ = [
    "CONTRASTS",
    "SELECTIONS",
    "SMALL_CLASS",
    "count",
    "curve",
    "curves",
    "decide",
    "several",
]
