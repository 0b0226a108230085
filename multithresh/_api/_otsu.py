"""The functions of Otsu's method."""

from __future__ import annotations

from typing import Any

from .._base._arrays import Array
from .._base._typing import Integer, Integers, gives_array, gives_scalar
from .._methods._catalogue import OTSU
from .._methods._shared._outcome import apply


@gives_scalar
def threshold_otsu(
    image: Array = None,
    nbins: Integer | None = None,
    *,
    hist: Any = None,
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
    shared = mask, max_levels, batch_axis, backend
    return apply(OTSU, image, {}, *shared, hist=hist, nbins=nbins).threshold()


@gives_array
def threshold_multiotsu(
    image: Array = None,
    classes: Integer = 3,
    nbins: Integer | None = None,
    *,
    hist: Any = None,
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
    shared = mask, max_levels, batch_axis, backend
    return apply(OTSU, image, {"classes": classes}, *shared, True, hist, nbins).threshold()
