"""Telling a picture that was dithered to a few colours, whose dots a threshold takes for marks."""

import numpy as np

_SIDE = 32  # pixels of a tile
_TILES_ALONG = 5  # each axis, which are a sample of the picture
_GREYS = 256
_SURE = 4  # chance errors, by which the dots of one grey must touch more seldom than noise would
_LEAST_STEP = 8  # grey levels between a dot and its neighbours: finer ones pass for paper's grain
_LEAST_SHARE = 0.2  # of the tiles


def looks_dithered(grey: np.ndarray) -> bool:
    """Test an 8-bit plane for wide areas in which the pixels of some grey keep apart.

    In noise such pixels touch as often as chance has it, and in marks they touch more often.
    A picture that is black and white already does not count, since no threshold changes it.
    """
    if grey.dtype != np.uint8 or grey.ndim != 2 or min(grey.shape) < _SIDE:
        return False
    tiles = _sample_tiles(grey).astype(np.intp)
    own = tiles[:, :-1, :-1]
    to_right = abs(tiles[:, :-1, 1:] - own)
    to_below = abs(tiles[:, 1:, :-1] - own)
    keys = own + _GREYS * np.arange(len(tiles))[:, None, None]

    def sum_by_grey(terms: np.ndarray) -> np.ndarray:
        return np.bincount(keys.ravel(), terms.ravel(), _GREYS * len(tiles)).reshape(-1, _GREYS)

    pixels = sum_by_grey(np.ones(own.shape))
    touching = sum_by_grey(to_right == 0) + sum_by_grey(to_below == 0)
    by_chance = 2 * pixels * pixels / own[0].size
    keep_apart = touching < by_chance - _SURE * np.sqrt(by_chance)

    step = sum_by_grey(to_right + to_below) / np.maximum(2 * pixels - touching, 1)
    are_dots = keep_apart & (step >= _LEAST_STEP) & (step < _GREYS - 1)
    return bool(are_dots.any(axis=1).mean() >= _LEAST_SHARE)


def _sample_tiles(grey: np.ndarray) -> np.ndarray:
    """Return some tiles that are spread evenly over a plane, and do not overlap."""
    tops, lefts = (
        np.linspace(0, length - _SIDE, min(length // _SIDE, _TILES_ALONG), dtype=int)
        for length in grey.shape
    )
    return np.array([grey[y : y + _SIDE, x : x + _SIDE] for y in tops for x in lefts])
