"""The functions of Chow and Kaneko's method."""

from typing import NamedTuple

import numpy as np

from .._base.annotations import Integer, Integers, Real, gives_array, gives_for_numpy
from .._base.arrays_arrays_part import Array
from .._methods.catalogue import CHOW_KANEKO
from .._methods.chow_kaneko import Tiled
from .._methods.common.outcome import Call, apply


class ChowKanekoTiles(NamedTuple):
    """The steps behind the surface, as `chow_kaneko_tiles` returns them, each grid-shaped.

    Attributes
    ----------
    raw : array of float
        Each tile's own threshold, or NaN if it has no countable pixel.
    bimodal : array of bool
        Whether the tile passed the tests, so that its threshold is used.
    smoothed : array of float
        The surface's value at the tile's centre.

    Examples
    --------
    >>> raw, bimodal, smoothed = mt.chow_kaneko_tiles([0, 0, 9, 9, 5, 5, 5, 5], grid=2)
    >>> bimodal
    array([ True, False])
    """

    raw: np.ndarray
    bimodal: np.ndarray
    smoothed: np.ndarray


@gives_array
def threshold_chow_kaneko(
    image: Array,
    grid: Integers = 7,
    *,
    tile_method: str = "otsu",
    min_mean_gap: Real | None = None,
    max_std_ratio: Real | None = 2.0,
    min_peak_valley: Real | None = 1.25,
    min_weight: Real = 1.25,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find a threshold for each pixel that follows uneven lighting.

    Each tile of a grid is thresholded, and trusted if it passes three tests of bimodality.
    Every tile then takes the mean of the trusted tiles nearby, weighted by
    ``max(0, 1 - distance / 5)``, and the result is interpolated between the tiles' centres.
    For the mask alone, ``binarize(image, "chow_kaneko")`` never stores the surface.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.
    grid : int or sequence of int
        Tiles along every axis, or along each; a shorter axis gets one for each pixel.
        Tiles times levels is at most ``2**28``.
    tile_method : str
        How each tile is thresholded: any of ``available_methods("global")``, with its defaults.
    min_mean_gap : float, optional
        The class means must differ by more. By default 4 grey levels of an 8-bit picture, in
        any dtype, and 4/255 of the range of others. 0 turns the test off.
    max_std_ratio : float or None
        Each class's standard deviation must be less than this times the other's, unless both
        are 0. None turns the test off.
    min_peak_valley : float or None
        The histogram at both means must exceed this times its lowest value between them.
        None turns the test off.
    min_weight : float
        Square rings of tiles are taken in, outward, until their weight is above this.

    Returns
    -------
    array
        The surface, in the image's shape but with any batch axis first. It is float32 if that
        holds the image's dtype, else float64. The foreground is ``image > surface``.

    Warns
    -----
    UserWarning
        If no tile is bimodal. The surface is then the whole image's threshold.

    References
    ----------
    .. [1] A. N. Rajagopalan, "Chow-Kaneko Local Thresholding", NPTEL lecture, IIT Madras.

    Examples
    --------
    >>> row = np.array([10, 30, 10, 30, 100, 120, 100, 120], np.uint8)
    >>> mt.threshold_chow_kaneko(row, grid=2, tile_method="kohler", min_weight=0)
    array([ 20.  ,  20.  ,  31.25,  53.75,  76.25,  98.75, 110.  , 110.  ],
          dtype=float32)
    """
    options = {"grid": grid, "tile_method": tile_method, "min_mean_gap": min_mean_gap}
    options |= {"max_std_ratio": max_std_ratio, "min_peak_valley": min_peak_valley}
    options |= {"min_weight": min_weight}
    call = Call(image, mask, max_levels, batch_axis, backend)
    return apply(CHOW_KANEKO, call, options).threshold()


@gives_for_numpy
def chow_kaneko_tiles(
    image: Array,
    grid: Integers = 7,
    *,
    tile_method: str = "otsu",
    min_mean_gap: Real | None = None,
    max_std_ratio: Real | None = 2.0,
    min_peak_valley: Real | None = 1.25,
    min_weight: Real = 1.25,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> ChowKanekoTiles:
    """Show what `threshold_chow_kaneko` makes of each tile.

    Parameters
    ----------
    image, grid, tile_method, min_mean_gap, max_std_ratio, min_peak_valley, min_weight
        As in `threshold_chow_kaneko`.
    mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.

    Returns
    -------
    ChowKanekoTiles
        ``raw``, ``bimodal`` and ``smoothed``, in the grid's shape, after any batch axis.

    Examples
    --------
    >>> tiles = mt.chow_kaneko_tiles([10, 30, 10, 30, 50, 50, 50, 50], grid=2)
    >>> tiles.raw, tiles.bimodal, tiles.smoothed
    (array([10., 50.]), array([ True, False]), array([10., 10.]))
    """
    options = {"grid": grid, "tile_method": tile_method, "min_mean_gap": min_mean_gap}
    options |= {"max_std_ratio": max_std_ratio, "min_peak_valley": min_peak_valley}
    options |= {"min_weight": min_weight}
    call = Call(image, mask, max_levels, batch_axis, backend)
    outcome = apply(CHOW_KANEKO, call, options)
    assert isinstance(outcome.fit, Tiled)
    tiles = outcome.fit.raw, outcome.fit.bimodal, outcome.fit.grid.values
    return ChowKanekoTiles(*map(outcome.fit.frames.caller.table, tiles))
