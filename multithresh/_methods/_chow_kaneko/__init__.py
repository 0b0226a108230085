"""Chow and Kaneko's local thresholding: a smooth surface through the thresholds of tiles."""

from ._tiles import Tiled, fit

__all__ = ["Tiled", "fit"]
