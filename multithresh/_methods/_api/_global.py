"""The global methods that scikit-image's users call as functions, with its arguments."""

from __future__ import annotations

from typing import Any

from ..._base._arrays import Array
from ..._base._typing import Integer, Integers, gives_scalar
from .._catalogue import find
from .._classic._shared import MOST_PASSES
from .._outcome import apply
from ._foreign import refuse


@gives_scalar
def threshold_isodata(
    image: Array = None,
    nbins: None = None,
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
    nbins, return_all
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
    refuse(nbins=nbins, return_all=return_all or None)
    return _found("isodata", image, mask, max_levels, batch_axis, backend, hist)


@gives_scalar
def threshold_li(
    image: Array = None,
    *,
    tolerance: None = None,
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
    tolerance, initial_guess, iter_callback : None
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
    refuse(tolerance=tolerance, initial_guess=initial_guess, iter_callback=iter_callback)
    return _found("li", image, mask, max_levels, batch_axis, backend, hist)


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
    return _found("mean", image, mask, max_levels, batch_axis, backend, hist)


@gives_scalar
def threshold_minimum(
    image: Array = None,
    nbins: None = None,
    max_num_iter: int = MOST_PASSES,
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
    nbins, max_num_iter
        scikit-image's, refused with what to use instead.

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
    refuse(nbins=nbins, max_num_iter=None if max_num_iter == MOST_PASSES else max_num_iter)
    return _found("minimum", image, mask, max_levels, batch_axis, backend, hist)


@gives_scalar
def threshold_triangle(
    image: Array = None,
    nbins: None = None,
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
    nbins : None
        scikit-image's, refused with what to use instead.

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
    refuse(nbins=nbins)
    return _found("triangle", image, mask, max_levels, batch_axis, backend, hist)


@gives_scalar
def threshold_yen(
    image: Array = None,
    nbins: None = None,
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
    nbins : None
        scikit-image's, refused with what to use instead.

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
    refuse(nbins=nbins)
    return _found("yen", image, mask, max_levels, batch_axis, backend, hist)


def _found(name: str, image: Array, *shared: Any) -> Array:
    mask, max_levels, batch_axis, backend, hist = shared
    return apply(
        find(name), image, {}, mask, max_levels, batch_axis, backend, hist=hist
    ).threshold()
