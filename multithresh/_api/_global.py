"""The global methods that scikit-image's users call as functions, with its arguments."""

from __future__ import annotations

from typing import Any

from .._base._arrays import Array
from .._base._typing import Integer, Integers, Real, gives_scalar
from .._methods._catalogue import find
from .._methods._classic._parts import MOST_PASSES
from .._methods._shared._outcome import apply
from ._foreign import refuse


@gives_scalar
def threshold_isodata(
    image: Array = None,
    nbins: Integer | None = None,
    return_all: bool = False,
    *,
    hist: Any = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the lowest threshold that lies midway between the means of its classes.

    Parameters
    ----------
    image, hist, mask, max_levels, batch_axis, backend
        As in `threshold`.
    nbins : int, optional
        As in `threshold_otsu`.
    return_all
        scikit-image's, refused with what to use instead.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_isodata(data.coins())
    np.uint8(107)
    """
    refuse(return_all=return_all or None)
    shared = mask, max_levels, batch_axis, backend
    return apply(find("isodata"), image, {}, *shared, hist=hist, nbins=nbins).threshold()


@gives_scalar
def threshold_li(
    image: Array = None,
    *,
    tolerance: Real | None = None,
    initial_guess: None = None,
    iter_callback: None = None,
    hist: Any = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the threshold with the least cross entropy, by Li and Tam's iteration.

    It is scikit-image's, rounded down to a level, which splits the pixels in the same way.

    Parameters
    ----------
    image, hist, mask, max_levels, batch_axis, backend
        As in `threshold`.
    tolerance : float, optional
        Stop once the threshold moves by no more than this: by default, half a level.
    initial_guess, iter_callback : None
        scikit-image's, refused with what to use instead.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_li(data.coins())
    np.uint8(94)
    """
    refuse(initial_guess=initial_guess, iter_callback=iter_callback)
    shared = mask, max_levels, batch_axis, backend
    return apply(find("li"), image, {"tolerance": tolerance}, *shared, hist=hist).threshold()


@gives_scalar
def threshold_mean(
    image: Array = None,
    *,
    hist: Any = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the mean of the pixels, rounded down to a level.

    Parameters
    ----------
    image, hist, mask, max_levels, batch_axis, backend
        As in `threshold`.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_mean(data.coins())
    np.uint8(96)
    """
    shared = mask, max_levels, batch_axis, backend
    return apply(find("mean"), image, {}, *shared, hist=hist).threshold()


@gives_scalar
def threshold_minimum(
    image: Array = None,
    nbins: Integer | None = None,
    max_num_iter: Integer = MOST_PASSES,
    *,
    hist: Any = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the valley of the histogram, once it is smoothed down to two peaks.

    If there are not two, this warns and returns Otsu's threshold, where scikit-image raises.

    Parameters
    ----------
    image, hist, mask, max_levels, batch_axis, backend
        As in `threshold`.
    nbins : int, optional
        As in `threshold_otsu`.
    max_num_iter : int
        The most passes of smoothing.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_minimum(data.coins())
    np.uint8(143)
    """
    options, shared = {"max_num_iter": max_num_iter}, (mask, max_levels, batch_axis, backend)
    return apply(find("minimum"), image, options, *shared, hist=hist, nbins=nbins).threshold()


@gives_scalar
def threshold_triangle(
    image: Array = None,
    nbins: Integer | None = None,
    *,
    hist: Any = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the level furthest under the line from the histogram's peak to its longer tail.

    Parameters
    ----------
    image, hist, mask, max_levels, batch_axis, backend
        As in `threshold`.
    nbins : int, optional
        As in `threshold_otsu`.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_triangle(data.coins())
    np.uint8(80)
    """
    shared = mask, max_levels, batch_axis, backend
    return apply(find("triangle"), image, {}, *shared, hist=hist, nbins=nbins).threshold()


@gives_scalar
def threshold_yen(
    image: Array = None,
    nbins: Integer | None = None,
    *,
    hist: Any = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the threshold with the most entropic correlation, by Yen, Chang and Chang.

    Parameters
    ----------
    image, hist, mask, max_levels, batch_axis, backend
        As in `threshold`.
    nbins : int, optional
        As in `threshold_otsu`.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_yen(data.coins())
    np.uint8(110)
    """
    shared = mask, max_levels, batch_axis, backend
    return apply(find("yen"), image, {}, *shared, hist=hist, nbins=nbins).threshold()
