"""Köhler's method: the thresholds whose boundaries have the most contrast."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from . import _checks, _global, _peaks
from ._partition import best_partition
from .backends._arrays import Array
from .backends._blocks import Offsets
from .backends._frames import Frames

SMALL_CLASS = 0.02
SELECTIONS = ("prominence", "height", "error")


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

    levels: Array
    contrast: Array
    boundary: Array


def kohler_curve(
    image: Array,
    *,
    connectivity: int = 1,
    mask: Array | None = None,
    max_levels: int = 65536,
    backend: str | None = None,
) -> KohlerCurve:
    """Measure the boundary contrast of every threshold.

    Neighbours with values ``lo <= t < hi`` lie on the boundary of ``t``, with contrast
    ``min(hi - t, t - lo)``. The curve is the mean of that, and takes O(pixels + levels).

    Parameters
    ----------
    image, connectivity, mask, max_levels, backend
        As in `threshold_kohler`.

    Returns
    -------
    KohlerCurve
        ``levels``, ``contrast`` and ``boundary``, in the image's array type.

    Examples
    --------
    >>> curve = mt.kohler_curve([[10, 14], [10, 14]])
    >>> curve.levels, curve.contrast, curve.boundary
    (array([10, 11, 12, 13, 14]), array([0., 1., 2., 1., 0.]), array([2, 2, 2, 2, 0]))
    """
    frames = Frames(image, mask, None, backend)
    offsets, levels = neighbours(frames.shape, connectivity), frames.levels(max_levels)
    ((_, tables),) = frames.tables(levels, offsets)
    contrast, boundary, _ = _curves(tables)
    first, last = np.flatnonzero(tables[0, 0])[[0, -1]]
    span = np.arange(first, last + 1)
    return KohlerCurve(
        frames.export_thresholds(levels.upper(span[None])),
        frames.export(np.ldexp(contrast[:, span], levels.exponent[0])),
        frames.export(boundary[:, span]),
    )


def threshold_kohler(
    image: Array,
    *,
    connectivity: int = 1,
    small_class: float = SMALL_CLASS,
    mask: Array | None = None,
    max_levels: int = 65536,
    batch_axis: int | None = None,
    backend: str | None = None,
) -> Array:
    """Find the threshold whose boundary has the most contrast.

    A threshold scores ``contrast * sqrt(min(1, share / small_class))``, where ``contrast``
    is from `kohler_curve` and ``share`` is the smaller class's fraction of the pixels.

    Parameters
    ----------
    image : array
        Grey values of any bool, integer or real float dtype, in one or more dimensions.
        NaN, infinities and the masked pixels of `numpy.ma` do not count.
    connectivity : int
        Along how many axes neighbours may differ: in 2-D, 1 gives 4 neighbours and 2 gives 8.
    small_class : float
        A class with less than this share of the pixels is marked down, so that a few specks
        do not win. From 0, which is the published rule, to 1.
    mask : array of bool, optional
        Only pixels where it is True count. It has the shape of the image, or of one frame.
    max_levels : int
        Floats, and integers with a wider range, are binned into at most this many levels.
        From 2 to ``2**24``.
    batch_axis : int, optional
        Each slice along this axis is an image of its own.
    backend : str, optional
        One of `available_backends`. By default the array's type picks it.

    Returns
    -------
    scalar or array
        The threshold, in the image's dtype; one for each frame of a batch. The foreground is
        ``image > threshold``. Ties go to the lowest, and a constant image gives its value.

    References
    ----------
    .. [1] G. Noyel, "Speeding up the Köhler's method of contrast thresholding", IEEE ICIP,
       2017. :doi:`10.1109/ICIP.2017.8296295`

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold_kohler(data.camera())
    np.uint8(94)
    """
    frames = Frames(image, mask, batch_axis, backend)
    return frames.export_thresholds(
        kohler_thresholds(frames, connectivity, small_class, max_levels)
    )


def threshold_multikohler(
    image: Array,
    classes: int = 3,
    *,
    connectivity: int = 1,
    small_class: float = SMALL_CLASS,
    select: str = "prominence",
    mask: Array | None = None,
    max_levels: int = 65536,
    batch_axis: int | None = None,
    backend: str | None = None,
) -> Array:
    """Find several thresholds among the local maxima of Köhler's score.

    Parameters
    ----------
    image, connectivity, small_class, mask, max_levels, batch_axis, backend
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
    frames = Frames(image, mask, batch_axis, backend)
    classes = _checks.integer("classes", classes, 2, _checks.MAX_CLASSES)
    small_class = _checks.number("small_class", small_class, 0, 1)
    select = _checks.choice("select", select, SELECTIONS)
    offsets, levels = neighbours(frames.shape, connectivity), frames.levels(max_levels)
    decide = functools.partial(_select, classes=classes, small_class=small_class, select=select)
    thresholds = _global.several_thresholds(frames, levels, classes, decide, offsets)
    return frames.export_thresholds(thresholds)


def kohler_thresholds(
    frames: Frames, connectivity: int = 1, small_class: float = SMALL_CLASS, max_levels: int = 65536
) -> np.ndarray:
    """Return each frame's threshold, on the host."""
    small_class = _checks.number("small_class", small_class, 0, 1)
    offsets, levels = neighbours(frames.shape, connectivity), frames.levels(max_levels)
    decide = functools.partial(best_levels, small_class=small_class)
    return _global.one_threshold(frames, levels, decide, offsets)


def neighbours(shape: tuple[int, ...], connectivity: int) -> Offsets:
    """Return the steps to half of a pixel's neighbours: those that come later in C order."""
    return _neighbours(shape, _checks.integer("connectivity", connectivity, 1, len(shape)))


@functools.lru_cache(maxsize=32)
def _neighbours(shape: tuple[int, ...], connectivity: int) -> Offsets:
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    offsets = []
    for count in range(1, connectivity + 1):
        for axes in itertools.combinations(long_axes, count):
            for signs in itertools.product((1, -1), repeat=count - 1):
                steps = dict(zip(axes, (1, *signs), strict=True))
                offsets.append(tuple(steps.get(axis, 0) for axis in range(len(shape))))
    return tuple(offsets)


def best_levels(tables: np.ndarray, small_class: float = SMALL_CLASS) -> np.ndarray:
    """Return the best level of each (3, levels) pair table."""
    if tables.shape[-1] > 256:  # data seldom fills a deep table
        tables = tables[..., : int(_global.last_occupied(tables[:, 0].max(axis=0))) + 1]
    return _scores(tables, small_class).argmax(axis=1)


def _curves(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate pair tables into the contrast, the boundary, and the pixels up to each level."""
    below, boundary, slope = tables.cumsum(axis=2).swapaxes(0, 1)
    return (slope.cumsum(axis=1) - slope) / np.maximum(boundary, 1), boundary, below


def _scores(tables: np.ndarray, small_class: float) -> np.ndarray:
    """Return the score of each level that splits the pixels.

    The others get -1 from the maximum up and -2 below the minimum, so that the best level of a
    constant image is its value.
    """
    scores, _, below = _curves(tables)
    if small_class:
        scores *= size_weight(below, small_class)
    scores[below == below[:, -1:]], scores[below == 0] = -1, -2
    return scores


def size_weight(below: np.ndarray, small_class: float) -> np.ndarray:
    """Return what each level's contrast is multiplied by, given the pixels up to it."""
    total = below[..., -1:]
    share = np.minimum(below, total - below) / np.maximum(total, 1)
    return np.sqrt(np.minimum(share, small_class) / small_class)


def _select(table: np.ndarray, classes: int, small_class: float, select: str) -> np.ndarray:
    scores = _scores(table[None], small_class)[0]
    splitting = np.flatnonzero(scores >= 0)
    if not splitting.size:
        return splitting
    # The contrast is concave between occupied levels, so no two peaks enclose an empty class.
    curve = scores[splitting]
    peaks = _peaks.local_maxima(curve)
    if select == "error":
        starts = np.concatenate([[0], splitting[peaks] + 1])
        counts = np.add.reduceat(table[0], starts)
        sums = np.add.reduceat(table[0] * np.arange(len(scores)), starts)
        return splitting[peaks[best_partition(counts, sums, classes)]]
    merit = curve[peaks] if select == "height" else _peaks.prominences(curve, peaks)
    return splitting[np.sort(peaks[np.argsort(-merit, kind="stable")[: classes - 1]])]
