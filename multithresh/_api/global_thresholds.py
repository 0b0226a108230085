"""The global methods that scikit-image's users call as functions, with its arguments."""

from .._base.annotations import Integer, Integers, Real, gives_array, gives_scalar
from .._base.arrays_arrays_part import Array
from .._methods.catalogue import OTSU, find
from .._methods.classic.shared import MOST_PASSES
from .._methods.common.histogram import HistLike
from .._methods.common.outcome import Call, apply
from .by_name_foreign_part import refuse


@gives_scalar
def threshold_otsu(
    image: Array = None,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the threshold with the least squared error about the two class means.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.
    hist : Histogram, array or tuple of arrays, optional
        Instead of the image: as in `threshold`.
    nbins : int, optional
        The most bins for an image of floats. As in scikit-image, it leaves integers and `hist`
        alone. The bins' width is a power of two, so there may be only half as many.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch. The foreground is
        ``image > threshold``. Ties go to the lowest, and a constant image gives its value.

    References
    ----------
    .. [1] N. Otsu, "A threshold selection method from gray-level histograms", IEEE
       Transactions on Systems, Man, and Cybernetics 9, 1979.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_otsu(data.camera())
    np.uint8(102)
    """
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist, nbins=nbins)
    return apply(OTSU, call, {}).threshold()


@gives_array
def threshold_multiotsu(
    image: Array = None,
    classes: Integer = 3,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    batch_axis: Integers | None = None,
    backend: str | None = None,
) -> Array:
    """Find the thresholds with the least squared error about the class means.

    This is the true optimum, found by dynamic programming over the M occupied levels in
    O(classes · M log M).

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.
    hist : Histogram, array or tuple of arrays, optional
        Instead of the image: as in `threshold`.
    nbins : int, optional
        As in `threshold_otsu`.
    classes : int
        The most classes wanted, from 2 to 1024. Classes times levels is at most ``2**26``,
        which only a raised `max_levels` can pass.

    Returns
    -------
    array
        ``classes - 1`` ascending thresholds in the image's dtype; a row for each frame.

    Warns
    -----
    UserWarning
        If there are fewer occupied levels than classes. Fewer thresholds are returned, or,
        in a batch, the row is padded with the frame's maximum.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_multiotsu(data.camera(), classes=3)
    array([ 87, 176], dtype=uint8)
    """
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist, nbins=nbins)
    return apply(OTSU, call, {"classes": classes}, several=True).threshold()


@gives_scalar
def threshold_isodata(
    image: Array = None,
    nbins: Integer | None = None,
    return_all: bool = False,
    *,
    hist: HistLike | None = None,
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
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist, nbins=nbins)
    return apply(find("isodata"), call, {}).threshold()


@gives_scalar
def threshold_li(
    image: Array = None,
    *,
    tolerance: Real | None = None,
    initial_guess: None = None,
    iter_callback: None = None,
    hist: HistLike | None = None,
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
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist)
    return apply(find("li"), call, {"tolerance": tolerance}).threshold()


@gives_scalar
def threshold_mean(
    image: Array = None,
    *,
    hist: HistLike | None = None,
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
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist)
    return apply(find("mean"), call, {}).threshold()


@gives_scalar
def threshold_minimum(
    image: Array = None,
    nbins: Integer | None = None,
    max_num_iter: Integer = MOST_PASSES,
    *,
    hist: HistLike | None = None,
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
    options = {"max_num_iter": max_num_iter}
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist, nbins=nbins)
    return apply(find("minimum"), call, options).threshold()


@gives_scalar
def threshold_triangle(
    image: Array = None,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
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
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist, nbins=nbins)
    return apply(find("triangle"), call, {}).threshold()


@gives_scalar
def threshold_yen(
    image: Array = None,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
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
    call = Call(image, mask, max_levels, batch_axis, backend, hist=hist, nbins=nbins)
    return apply(find("yen"), call, {}).threshold()
