"""The steps on either side of a threshold."""

from collections.abc import Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.annotations import Axes, Integer, Real, gives_array, gives_for_numpy_mask
from .._base.array_types import AnyArray
from .._dispatch.frames import Frames
from .._steps import colour, measuring, objects, scoring, smoothing, splitting
from .._steps.components import Subject
from .._steps.scoring import Score


@gives_array
def grey(
    image: AnyArray,
    channel: str | Integer = "luma",
    *,
    channel_axis: Integer = -1,
    backend: str | None = None,
) -> AnyArray:
    """Turn a colour image into the grey one in which its objects stand out.

    Parameters
    ----------
    image : array
        Red, green and blue, and perhaps a fourth channel, which is ignored. White is the dtype's
        maximum, or 1 for floats, and colours that are plainly on another scale get a warning.
    channel : str or int
        ``"luma"`` (BT.601), ``"red"``, ``"green"``, ``"blue"``, or the number of any channel, all
        of which keep the dtype. The others give float32: ``"excess_green"`` (2G − R − B),
        ``"saturation"`` (of HSV), ``"lab_a"`` and ``"lab_b"`` (of CIE Lab), and the stains
        ``"hematoxylin"``, ``"eosin"`` and ``"dab"``, in which more stain is brighter.
    channel_axis : int
        The axis of the channels, which the result lacks.
    backend : str, optional
        As in `threshold_kohler`.

    Returns
    -------
    array

    Examples
    --------
    >>> mt.grey(np.uint8([[255, 0, 0], [40, 200, 60]]))
    array([ 76, 136], dtype=uint8)
    """
    return colour.grey(image, colour.check_channel(channel), channel_axis, backend)


@gives_array
def smooth(
    image: AnyArray,
    sigma: Real | Sequence[Real],
    *,
    mask: AnyArray | None = None,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Blur an image by a Gaussian, as SciPy's ``gaussian_filter`` does by default.

    Parameters
    ----------
    image, mask, batch_axis, backend
        As in `threshold_kohler`. Pixels that do not count are left out, and stay as they are.
    sigma : float or sequence of float
        The deviation in pixels, up to 4,000: one for all axes of a frame, or one for each.

    Returns
    -------
    array
        In the image's dtype, with integers rounded to the nearest, so a threshold keeps its units.

    Examples
    --------
    >>> mt.smooth(np.uint8([0, 0, 100, 0, 0]), 1)
    array([ 6, 24, 40, 24,  6], dtype=uint8)
    """
    frames = _open_frames(image, mask, batch_axis, backend)
    return frames.caller.greys(smoothing.smooth_pixels(frames, sigma))


@gives_array
def apply_hysteresis_threshold(
    image: AnyArray,
    low: AnyArray,
    high: AnyArray,
    *,
    connectivity: Integer | None = 1,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Keep what is above `low` wherever it is connected to something above `high`.

    Parameters
    ----------
    image, batch_axis, backend
        As in `threshold_kohler`.
    low, high : float or array
        An array has a frame's shape, or broadcasts to the image's.
    connectivity : int or None
        As in `label`, but the default joins by faces alone, as scikit-image's function does.

    Returns
    -------
    array of bool

    Examples
    --------
    >>> mt.apply_hysteresis_threshold([2, 3, 0, 2, 2], 1.5, 2.5)
    array([ True,  True, False, False, False])
    """
    frames = _open_frames(image, None, batch_axis, backend)
    connectivity = objects.check_connectivity(len(frames.shape), connectivity)
    return frames.caller.pixels(objects.threshold_by_hysteresis(frames, low, high, connectivity))


@gives_for_numpy_mask
def clean(
    binary: AnyArray,
    *,
    min_size: Integer = 0,
    max_size: Integer | None = None,
    fill_holes: Integer | bool = 0,
    clear_border: bool = False,
    keep_largest: Integer | None = None,
    connectivity: Integer | None = None,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> NDArray[np.bool]:
    """Fill the holes of a mask, and then drop objects by their size and their place.

    Parameters
    ----------
    binary, connectivity, batch_axis, backend
        As in `label`.
    min_size, max_size : int
        An object is kept if ``min_size <= pixels <= max_size``.
    fill_holes : int or bool
        Holes of fewer pixels than this are filled, or with True all of them. A hole is joined by
        faces alone, and what touches the border is no hole. 1 fills none, and gets a warning.
        So does filling a hole in which other objects lie.
    clear_border : bool
        Whether to drop the objects that touch the border, or a pixel that is masked or NaN.
    keep_largest : int, optional
        How many of the objects that are then left are kept in each frame, from the largest down.

    Returns
    -------
    array of bool

    Examples
    --------
    >>> mt.clean([1, 0, 0, 1, 0, 1], min_size=2, fill_holes=2).astype(int)
    array([0, 0, 0, 1, 1, 1])
    """
    cleaning = objects.Cleaning.from_arguments(
        min_size, max_size, fill_holes, clear_border, keep_largest
    )
    masks = _open_frames(binary, None, batch_axis, backend)
    connectivity = objects.check_connectivity(len(masks.shape), connectivity)
    if clear_border and masks.dtype.kind == "f":  # so that NaN is masked
        masks = masks.holding(objects.copy_flags(masks))
    if not (cleaning.fill_holes or cleaning.drops_objects):
        return masks.caller.pixels(objects.copy_flags(masks))
    return masks.caller.pixels(objects.Objects(masks, cleaning, connectivity).mask)


@gives_for_numpy_mask
def label(
    binary: AnyArray,
    *,
    connectivity: Integer | None = None,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> NDArray[np.int32]:
    """Give each object of a mask a number.

    Parameters
    ----------
    binary : array
        Whatever is neither 0 nor NaN belongs to an object.
    connectivity : int, optional
        Along how many axes neighbours may differ. By default diagonal neighbours are joined too.
    batch_axis, backend
        As in `threshold_kohler`.

    Returns
    -------
    array of int32
        Each frame's objects are numbered from 1 in the order of their first pixels, as in SciPy.

    Examples
    --------
    >>> mt.label([1, 1, 0, 1])
    array([1, 1, 0, 2], dtype=int32)
    """
    masks = _open_frames(binary, None, batch_axis, backend)
    connectivity = objects.check_connectivity(len(masks.shape), connectivity)
    return masks.caller.pixels(objects.label_objects(masks, connectivity))


@gives_for_numpy_mask
def split(
    binary: AnyArray,
    *,
    spacing: Real | Sequence[Real] | None = None,
    connectivity: Integer | None = None,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> NDArray[np.int32]:
    """Cut objects that touch apart at their necks, and give each part a number.

    A pixel's depth is its distance to the nearest pixel outside its object. A peak of depth r is a
    centre if every path to a higher peak drops below 0.9 r less one pixel. An object is cut only if
    balls of radius 1.8 r around its centres would together hold its volume, so worms, fibres and
    letters stay whole. The cuts are the watershed of the depth, and no pixel is lost.

    Parameters
    ----------
    binary, connectivity, batch_axis, backend
        As in `label`. Fill any holes first, since a hole makes necks around itself.
    spacing : float or sequence of float, optional
        The size of a pixel along each axis of a frame, which matters where slices are thick.

    Returns
    -------
    array of int32
        The parts, numbered as `label` numbers objects.

    Warns
    -----
    UserWarning
        If an object has over 2**23 pixels. It is left whole.

    Examples
    --------
    >>> y, x = np.indices((30, 50))
    >>> pair = (np.hypot(y - 15, x - 15) < 12) | (np.hypot(y - 15, x - 35) < 12)
    >>> int(mt.label(pair).max()), int(mt.split(pair).max())
    (1, 2)
    """
    masks = _open_frames(binary, None, batch_axis, backend)
    connectivity = objects.check_connectivity(len(masks.shape), connectivity)
    steps = objects.check_spacing(len(masks.shape), spacing)
    labels, _ = splitting.split_masks(masks, connectivity, steps)
    return masks.caller.pixels(labels)


def measure(
    binary: AnyArray | None = None,
    image: AnyArray | None = None,
    *,
    labels: AnyArray | None = None,
    mask: AnyArray | None = None,
    shape: bool = False,
    spacing: Real | Sequence[Real] | None = None,
    connectivity: Integer | None = None,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> dict[str, np.ndarray]:
    """Make a table with a row for each object of a mask or of a label image.

    Parameters
    ----------
    binary, connectivity, batch_axis, backend
        As in `label`. Integers of several values get a warning, since they may be labels.
    image : array, optional
        The intensities, in the objects' shape.
    labels : array, optional
        Any tool's label image, in the place of `binary`. Each number but 0 gets one row, whether or
        not its pixels touch others or each other.
    mask : array, optional
        Only the pixels in it count. An object that it has cut counts as touching the border, and
        so does one beside NaN.
    shape : bool
        Whether to add ``axis_major_length`` and ``axis_minor_length``, and in 2-D ``eccentricity``
        and ``perimeter_crofton``. The perimeter of oblong pixels is NaN.
    spacing : float or sequence of float, optional
        The size of a pixel along each axis of a frame, which scales all lengths and areas.

    Returns
    -------
    dict of ndarray
        Columns for pandas, named as in scikit-image's ``regionprops_table``: ``label``,
        ``num_pixels``, ``area``, ``centroid-k``, ``bbox-k`` and ``equivalent_diameter_area``, and
        with an image ``intensity_mean``, ``intensity_min``, ``intensity_max`` and
        ``intensity_std``. Our own are ``intensity_sum``, ``touches_border``, and in a batch
        ``frame``, which counts in C order.

    Examples
    --------
    >>> table = mt.measure([1, 1, 0, 1], [10, 20, 0, 7], spacing=0.5)
    >>> table["area"], table["intensity_mean"]
    (array([1. , 0.5]), array([15.,  7.]))
    >>> table = mt.measure(labels=[7, 7, 3, 0], image=[10, 20, 5, 0])
    >>> table["label"], table["intensity_sum"]
    (array([3, 7]), array([ 5., 30.]))
    """
    if (binary is None) == (labels is None):
        got = "neither" if binary is None else "both"
        raise TypeError(f"measure takes either binary or labels=, got {got}")
    is_numbered = labels is not None
    if is_numbered and connectivity is not None:
        raise TypeError("connectivity has no meaning beside labels=, whose numbers are the objects")
    frames = _open_frames(labels if is_numbered else binary, mask, batch_axis, backend)
    values = None
    if image is not None:
        first = "labels" if is_numbered else "binary"
        values = _open_like("image", image, frames, None, backend, first)

    ndim = len(frames.shape)
    subject = Subject(objects.check_connectivity(ndim, connectivity), is_numbered=is_numbered)
    steps = objects.check_spacing(ndim, spacing)
    return measuring.measure_objects(frames, values, subject, steps, checks.flag("shape", shape))


@overload
def score(
    binary: AnyArray,
    truth: AnyArray,
    *,
    mask: AnyArray | None = None,
    batch_axis: None = None,
    backend: str | None = None,
) -> Score[float]: ...
@overload
def score(
    binary: AnyArray,
    truth: AnyArray,
    *,
    mask: AnyArray | None = None,
    batch_axis: Axes,
    backend: str | None = None,
) -> Score[np.ndarray]: ...
def score(
    binary: AnyArray,
    truth: AnyArray,
    *,
    mask: AnyArray | None = None,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> Score:
    """Say how well a mask overlaps the true one.

    Parameters
    ----------
    binary, truth : array
        Two masks of one shape, as in `label`.
    mask, batch_axis, backend
        As in `threshold_kohler`.

    Returns
    -------
    Score
        The ``dice``, ``iou``, ``precision`` and ``recall``. All are 1 if both masks are empty.
        A frame of a batch that `mask` hides wholly gets NaN and a warning.

    Raises
    ------
    ValueError
        If `mask` leaves no pixel at all.

    Examples
    --------
    >>> mt.score([1, 1, 0, 0], [0, 1, 0, 0]).precision
    0.5
    """
    found = _open_frames(binary, mask, batch_axis, backend)
    scores = scoring.score_masks(found, _open_like("truth", truth, found, mask, backend), truth)
    batch = found.layout.batch
    return Score(*(own.reshape(batch) if batch else own.item() for own in scores))


def _open_frames(
    image: AnyArray, mask: AnyArray | None, axis: Axes | None, backend: str | None
) -> Frames:
    """Take in an argument of a step, for which a last axis of three is no sign of colour."""
    return Frames(image, mask, axis, backend, colour_warning=False)


def _open_like(
    name: str,
    array: AnyArray,
    masks: Frames,
    mask: AnyArray | None,
    backend: str | None,
    first: str = "binary",
) -> Frames:
    """Return the frames of an argument that must have the shape of the `first`."""
    shape = tuple(np.shape(array))
    if shape != masks.layout.shape:
        raise ValueError(
            f"{name} must have the shape of {first}, {masks.layout.shape}, got {shape}"
        )
    return _open_frames(array, mask, masks.layout.axes or None, backend)
