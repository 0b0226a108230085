"""The functions of Köhler's and Otsu's methods, and of the global ones that scikit-image names."""

from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.annotations import (
    Axes,
    Integer,
    Real,
    gives_array,
    gives_each,
    gives_scalar,
)
from .._base.array_types import AnyArray
from .._dispatch.frames import Frames
from .._methods.catalogue import KOHLER, OTSU, find_method
from .._methods.classic.shared import MOST_PASSES
from .._methods.common.histogram import HistLike
from .._methods.common.method import Source
from .._methods.common.running import find_threshold, find_thresholds
from .._methods.kohler import SMALL_CLASS, measure_curves
from .by_name import open_source, refuse_unused


class KohlerCurve(NamedTuple):
    """The contrast of every threshold, as `kohler_curve` returns it.

    Attributes
    ----------
    levels : array
        The thresholds, from the image's minimum up to its maximum, in its dtype.
    contrast : array
        The mean contrast along each one's boundary, in the image's units; 0 if it has none.
    boundary : array
        The number of pairs of neighbours that each one separates.

    Examples
    --------
    >>> levels, contrast, boundary = mt.kohler_curve([0, 2])
    >>> contrast
    array([0., 1., 0.])
    """

    levels: np.ndarray
    contrast: np.ndarray
    boundary: np.ndarray


@gives_each
def kohler_curve(
    image: AnyArray,
    *,
    connectivity: Integer | str = 1,
    contrast: str = "linear",
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> KohlerCurve | list[KohlerCurve]:
    """Measure the boundary contrast of every threshold.

    Neighbours with values ``lo <= t < hi`` lie on the boundary of ``t``, with contrast
    ``min(hi - t, t - lo)``. The curve is the mean of that, and takes O(pixels + levels).

    Parameters
    ----------
    image, connectivity, contrast, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.

    Returns
    -------
    KohlerCurve, or for a batch a list of them
        ``levels``, ``contrast`` and ``boundary``, in the image's array type.

    Examples
    --------
    >>> curve = mt.kohler_curve([[10, 14], [10, 14]])
    >>> curve.levels, curve.contrast, curve.boundary
    (array([10, 11, 12, 13, 14]), array([0., 1., 2., 1., 0.]), array([2, 2, 2, 2, 0]))
    """
    KOHLER.check_options({"contrast": contrast})
    frames = Frames(image, mask, batch_axis, backend)
    caller = frames.caller.detached()
    curves = [
        KohlerCurve(caller.thresholds(levels), caller.table(mean_contrast), caller.table(boundary))
        for levels, mean_contrast, boundary in measure_curves(
            frames, max_levels, connectivity, contrast
        )
    ]
    return curves[0] if batch_axis is None else curves


@gives_scalar
def threshold_kohler(
    image: AnyArray,
    *,
    connectivity: Integer | str = 1,
    contrast: str = "linear",
    small_class: Real = SMALL_CLASS,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Find the threshold whose boundary has the most contrast.

    A threshold scores ``contrast * sqrt(min(1, share / small_class))``, where ``contrast``
    is from `kohler_curve` and ``share`` is the smaller class's fraction of the pixels. Specks
    score nothing where there are real objects, and the best score gives way to a boundary with
    over twice its support: its size and cohesion, times the logarithm of its contrast over the
    noise. So neither a hot pixel, nor a rim, nor the bright spots inside large cells win.

    Parameters
    ----------
    image : array
        Grey values of any bool, integer or real float dtype, in one or more dimensions.
        NaN, infinities and the masked pixels of `numpy.ma` do not count.
    connectivity : int or "hexagonal"
        Along how many axes neighbours may differ: in 2-D, 1 gives 4 neighbours and 2 gives 8.
        ``"hexagonal"`` gives the 6 of a 2-D grid that is stored sheared; see the examples.
    contrast : {"linear", "log"}
        Measure differences of grey, or ratios, which do not change with the exposure.
        ``"log"`` needs black at 0.
    small_class : float
        A class with less than this share of the pixels is marked down, so that a few specks
        do not win. From 0, which is the published rule, to 1.
    mask : array, optional
        Only pixels where it is True or non-zero count. It has the shape of one frame, or
        broadcasts to the image's.
    max_levels : int
        Floats, and integers with a wider range, are binned into at most this many levels.
        From 2 to ``2**24``.
    batch_axis : int or tuple of int, optional
        Each slice along these axes is an image of its own.
    backend : str, optional
        One of `available_backends`. By default the array's type picks it.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch. The foreground is
        ``image > threshold``. Ties go to the lowest, and a constant image gives its value.

    Warns
    -----
    UserWarning
        If nothing stands out from the noise; if the threshold sets apart only one value or a
        handful of outliers, or such values have squeezed the others into a few bins, as missing
        data does; or if a frame of a batch has nothing to count.

    References
    ----------
    .. [1] G. Noyel, "Speeding up the Köhler's method of contrast thresholding", IEEE ICIP,
       2017. :doi:`10.1109/ICIP.2017.8296295`

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_kohler(data.camera())
    np.uint8(94)

    A hexagonal grid whose odd rows lie half a pixel to the right is sheared by moving each row
    left by half its number, with a mask over the padding:

    >>> grid = data.coins()
    >>> row, column = np.indices(grid.shape)
    >>> column += row.max() // 2 - row // 2
    >>> sheared = np.zeros((len(grid), column.max() + 1), grid.dtype)
    >>> inside = np.zeros(sheared.shape, bool)
    >>> sheared[row, column], inside[row, column] = grid, True
    >>> mt.threshold_kohler(sheared, connectivity="hexagonal", mask=inside)
    np.uint8(112)
    """
    given = {"connectivity": connectivity, "contrast": contrast, "small_class": small_class}
    options = KOHLER.check_options(given)
    frames = Frames(image, mask, batch_axis, backend)
    return frames.hand_back(find_threshold(frames, KOHLER, options, max_levels))


@gives_array
def threshold_multikohler(
    image: AnyArray,
    classes: Integer = 3,
    *,
    connectivity: Integer | str = 1,
    contrast: str = "linear",
    small_class: Real = SMALL_CLASS,
    select: str = "prominence",
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Find several thresholds among the local maxima of Köhler's score.

    Parameters
    ----------
    image, connectivity, contrast, small_class, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.
    classes : int
        The most classes wanted, from 2 to 1024.
    select : {"prominence", "height", "error"}
        Which maxima to keep: those that stand out most, the highest (which tend to bunch on
        one hill), or the set with the least squared error about the class means.

    Returns
    -------
    array
        ``classes - 1`` ascending thresholds in the image's dtype; a row for each frame.

    Warns
    -----
    UserWarning
        If there are too few maxima. Fewer thresholds are returned, or, in a batch, the row
        is padded with the frame's maximum.

    Examples
    --------
    >>> mt.threshold_multikohler([10, 10, 30, 30, 90, 90], classes=3)
    array([20, 60])
    """
    given = {
        "connectivity": connectivity,
        "contrast": contrast,
        "small_class": small_class,
        "classes": classes,
        "select": select,
    }
    options = KOHLER.check_options(given, several=True)
    frames = Frames(image, mask, batch_axis, backend)
    return frames.hand_back(find_thresholds(frames, KOHLER, options, max_levels))


# The global methods that scikit-image's users call as functions, with its arguments.


@gives_scalar
def threshold_otsu(
    image: AnyArray = None,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    source = open_source(image, hist, mask, batch_axis, backend)
    max_levels = _limit_levels(source, max_levels, nbins)
    return source.hand_back(find_threshold(source, OTSU, OTSU.defaults, max_levels))


@gives_array
def threshold_multiotsu(
    image: AnyArray = None,
    classes: Integer = 3,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    options = OTSU.check_options({"classes": classes}, several=True)
    source = open_source(image, hist, mask, batch_axis, backend)
    max_levels = _limit_levels(source, max_levels, nbins)
    return source.hand_back(find_thresholds(source, OTSU, options, max_levels))


@gives_scalar
def threshold_isodata(
    image: AnyArray = None,
    nbins: Integer | None = None,
    return_all: bool = False,
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    refuse_unused(return_all=return_all or None)
    method = find_method("isodata")
    source = open_source(image, hist, mask, batch_axis, backend)
    max_levels = _limit_levels(source, max_levels, nbins)
    return source.hand_back(find_threshold(source, method, method.defaults, max_levels))


@gives_scalar
def threshold_li(
    image: AnyArray = None,
    *,
    tolerance: Real | None = None,
    initial_guess: None = None,
    iter_callback: None = None,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    refuse_unused(initial_guess=initial_guess, iter_callback=iter_callback)
    method = find_method("li")
    options = method.check_options({"tolerance": tolerance})
    source = open_source(image, hist, mask, batch_axis, backend)
    return source.hand_back(find_threshold(source, method, options, max_levels))


@gives_scalar
def threshold_mean(
    image: AnyArray = None,
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    method = find_method("mean")
    source = open_source(image, hist, mask, batch_axis, backend)
    return source.hand_back(find_threshold(source, method, method.defaults, max_levels))


@gives_scalar
def threshold_minimum(
    image: AnyArray = None,
    nbins: Integer | None = None,
    max_num_iter: Integer = MOST_PASSES,
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    method = find_method("minimum")
    options = method.check_options({"max_num_iter": max_num_iter})
    source = open_source(image, hist, mask, batch_axis, backend)
    max_levels = _limit_levels(source, max_levels, nbins)
    return source.hand_back(find_threshold(source, method, options, max_levels))


@gives_scalar
def threshold_triangle(
    image: AnyArray = None,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    method = find_method("triangle")
    source = open_source(image, hist, mask, batch_axis, backend)
    max_levels = _limit_levels(source, max_levels, nbins)
    return source.hand_back(find_threshold(source, method, method.defaults, max_levels))


@gives_scalar
def threshold_yen(
    image: AnyArray = None,
    nbins: Integer | None = None,
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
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
    method = find_method("yen")
    source = open_source(image, hist, mask, batch_axis, backend)
    max_levels = _limit_levels(source, max_levels, nbins)
    return source.hand_back(find_threshold(source, method, method.defaults, max_levels))


def _limit_levels(source: Source, max_levels: Integer, nbins: Integer | None) -> Integer:
    """Return ``max_levels`` as scikit-image's ``nbins`` changes it, which bins only floats."""
    if nbins is None:
        return max_levels
    nbins = checks.integer("nbins", nbins, 2, checks.MAX_LEVELS)
    if not (isinstance(source, Frames) and source.dtype.kind == "f"):
        return max_levels
    if max_levels == checks.DEFAULT_LEVELS:
        return nbins
    return min(nbins, max_levels)
