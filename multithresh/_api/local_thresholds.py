"""The functions of Chow and Kaneko's method, of `boundary`, and of scikit-image's local ones."""

from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.annotations import Axes, Integer, Integers, Real, gives_array, gives_for_numpy
from .._base.array_types import AnyArray
from .._dispatch.frames import Frames
from .._methods.catalogue import CHOW_KANEKO, find_method
from .._methods.chow_kaneko import Tiled
from .._methods.common.local import MAX_WINDOW, check_window
from .._methods.common.running import find_surface, fit_local
from ..backends._records import BORDERS
from .by_name import refuse_unused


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
    image: AnyArray,
    grid: Integers = 7,
    *,
    tile_method: str = "otsu",
    min_mean_gap: Real | None = None,
    max_std_ratio: Real | None = 2.0,
    min_peak_valley: Real | None = 1.25,
    min_weight: Real = 1.25,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    given = {
        "grid": grid,
        "tile_method": tile_method,
        "min_mean_gap": min_mean_gap,
        "max_std_ratio": max_std_ratio,
        "min_peak_valley": min_peak_valley,
        "min_weight": min_weight,
    }
    options = CHOW_KANEKO.check_options(given)
    frames = Frames(image, mask, batch_axis, backend)
    return find_surface(frames, CHOW_KANEKO, options, max_levels)


@gives_for_numpy
def chow_kaneko_tiles(
    image: AnyArray,
    grid: Integers = 7,
    *,
    tile_method: str = "otsu",
    min_mean_gap: Real | None = None,
    max_std_ratio: Real | None = 2.0,
    min_peak_valley: Real | None = 1.25,
    min_weight: Real = 1.25,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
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
    given = {
        "grid": grid,
        "tile_method": tile_method,
        "min_mean_gap": min_mean_gap,
        "max_std_ratio": max_std_ratio,
        "min_peak_valley": min_peak_valley,
        "min_weight": min_weight,
    }
    options = CHOW_KANEKO.check_options(given)
    frames = Frames(image, mask, batch_axis, backend)
    tiles = fit_local(frames, CHOW_KANEKO, options, max_levels)
    assert isinstance(tiles, Tiled)
    return ChowKanekoTiles(
        frames.caller.table(tiles.raw),
        frames.caller.table(tiles.bimodal),
        frames.caller.table(tiles.grid.values),
    )


# The functions of the boundary method, and of scikit-image's local ones, with its arguments.


@gives_array
def threshold_boundary(
    image: AnyArray,
    window_size: Integers = 51,
    *,
    objects: str = "dark",
    strictness: Real = 1.0,
    scale: Integer | str = 1,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Find a threshold for each pixel from the level of the strong boundaries nearby.

    This is the project's own method, for pages and for cells. It takes the background off by an
    opening, finds the edges of what is left, and spreads their level. See docs/methods.md.
    ``binarize(image, "auto")`` is this method with `objects` and `scale` both ``"auto"``.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`. A pixel that does not count is no object, and makes no edge.
    window_size : int or sequence of int
        Odd, and wider than the objects. What is wider is background, unless it is bare and has a
        sharp, deep outline. 1 keeps the slices along an axis apart.
    objects : {"dark", "bright", "auto"}
        What stands out from the background. Dark objects are False in the mask.
    strictness : float
        Scales the contrast that an edge needs. Lower it for faint ink; raise it for stains.
    scale : int or "auto"
        How many times to reduce the image first, up to 64. Large, textured objects need it. The
        window is measured on the reduced image, and no axis is reduced below 16 pixels. With
        ``"auto"`` the method also passes over padding, and checks and amends its own mask.

    Returns
    -------
    array of float
        A threshold for each pixel, with any batch first. The foreground is ``image > surface``,
        which `binarize` finds without storing it.

    Warns
    -----
    UserWarning
        If what stands out is clearly on the other side than `objects` says, if many faint marks
        were left out, and if the check of the mask leaves a doubt.

    Examples
    --------
    >>> from skimage import data
    >>> page = data.page()
    >>> ink = page <= mt.threshold_boundary(page)
    >>> bool(0.1 < ink.mean() < 0.2)
    True
    """
    method = find_method("boundary")
    options = method.check_options(
        {"window_size": window_size, "objects": objects, "strictness": strictness, "scale": scale}
    )
    return find_surface(Frames(image, mask, batch_axis, backend), method, options, max_levels)


@gives_array
def threshold_niblack(
    image: AnyArray,
    window_size: Integers = 15,
    k: Real = 0.2,
    *,
    objects: str = "dark",
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Find ``m - k * s``, from the mean m and the deviation s of the window around each pixel.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`. A window's statistics are those of its valid pixels.
    window_size : int or sequence of int
        The odd side of the window, or one for each axis. The image is mirrored at its border.
    k : float
        How many deviations the threshold lies from the mean, towards the objects.
    objects : {"dark", "bright"}
        What stands out from the background. Dark objects are False in the mask.

    Returns
    -------
    array of float
        A threshold for each pixel, with any batch first. The foreground is ``image > surface``,
        which `binarize` finds without storing it.

    Examples
    --------
    >>> mt.threshold_niblack([0, 0, 0, 9, 9, 9], 3, k=0)
    array([0., 0., 3., 6., 9., 9.])
    """
    method = find_method("niblack")
    options = method.check_options({"window_size": window_size, "k": k, "objects": objects})
    return find_surface(Frames(image, mask, batch_axis, backend), method, options, max_levels)


@gives_array
def threshold_sauvola(
    image: AnyArray,
    window_size: Integers = 15,
    k: Real = 0.2,
    r: Real | None = None,
    *,
    objects: str = "dark",
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Find ``m * (1 + k * (s / r - 1))``, from each window's mean m and deviation s.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`. A window's statistics are those of its valid pixels.
    window_size : int or sequence of int
        The odd side of the window, or one for each axis. The image is mirrored at its border.
    k : float
        The part of the mean by which the threshold of a flat window lies below it.
    r : float, optional
        Half the grey scale: by default 127.5 for 8 bits, else half the image's range without its
        far outliers. That departs from scikit-image, whose half of the dtype's range hides the
        contrast of 12-bit data.
    objects : {"dark", "bright"}
        What stands out from the background. Dark objects are False in the mask.
        For dark ones, black must be 0: values below minus a fifth of the maximum are refused.

    Returns
    -------
    array of float
        A threshold for each pixel, with any batch first. The foreground is ``image > surface``,
        which `binarize` finds without storing it.

    Examples
    --------
    >>> mt.threshold_sauvola(np.full(3, 200, np.uint8))
    array([160., 160., 160.])
    """
    method = find_method("sauvola")
    options = method.check_options({"window_size": window_size, "k": k, "r": r, "objects": objects})
    return find_surface(Frames(image, mask, batch_axis, backend), method, options, max_levels)


@gives_array
def threshold_local(
    image: AnyArray,
    block_size: Integers = 3,
    method: str = "gaussian",
    offset: Real = 0,
    mode: str = "reflect",
    param: Real | None = None,
    cval: Real = 0,
    *,
    objects: str = "dark",
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Find the mean or the median of the window around each pixel, less an offset.

    By name, these are the methods ``"local_gaussian"``, ``"local_mean"`` and ``"local_median"``.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_sauvola`.
    block_size : int or sequence of int
        The odd side of the window, or one for each axis.
    method : {"gaussian", "mean", "median"}
        The median is that of bins for floats, which get 256 at most, and for integers that span
        more than `max_levels`. scikit-image's is always exact.
    offset : float
        How far the threshold lies from the mean, towards the objects.
    mode : {"reflect", "mirror", "nearest"}
        How the image goes on past its border, in SciPy's words.
    param : float, optional
        The Gaussian's deviation: by default ``(block_size - 1) / 6``.
    cval
        scikit-image's, refused with what to use instead.
    objects : {"dark", "bright"}
        What stands out from the background. Dark objects are False in the mask.

    Returns
    -------
    array of float
        A threshold for each pixel, with any batch first. The foreground is ``image > surface``,
        which `binarize` finds without storing it.

    Examples
    --------
    >>> mt.threshold_local([0, 0, 0, 9, 9, 9], 3, "mean", offset=1)
    array([-1., -1.,  2.,  5.,  8.,  8.])
    """
    refuse_unused(cval=cval or None)
    statistic = checks.choice("method", method, ("gaussian", "mean", "median"))
    entry = find_method(f"local_{statistic}")
    options = dict(entry.check_options({"offset": offset, "objects": objects}))
    options["border"] = checks.choice("mode", mode, BORDERS)
    frames = Frames(image, mask, batch_axis, backend)
    options["window_size"] = check_window(frames, block_size, "block_size")[1:]
    if param is not None and method == "gaussian":
        most = MAX_WINDOW // 8  # the Gaussian reaches four deviations to each side
        sigmas = np.broadcast_to(param, len(frames.shape)).tolist()
        options["sigmas"] = [checks.number("param", sigma, 0, most) for sigma in sigmas]
    return find_surface(frames, entry, options, max_levels)
