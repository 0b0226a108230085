"""The functions that reach any method by its name."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.annotations import Axes, Integer, gives_each, gives_either, gives_for_numpy
from .._base.array_types import AnyArray
from .._base.arrays import invert_mask
from .._dispatch.frames import Frames
from .._methods.catalogue import (
    BUILT_IN,
    GLOBAL,
    LOCAL,
    METHODS,
    add_method,
    check_new_name,
    find_method,
)
from .._methods.common.histogram import HistLike, Histogram, count_histograms, source_of_hist
from .._methods.common.method import Source
from .._methods.common.running import find_surface, find_threshold, fit_local, try_methods
from .._methods.describing import READS, describe_function

_Function = TypeVar("_Function", bound=Callable[..., Any])


def available_methods(kind: str | None = None) -> list[str]:
    """List the names that `threshold` and `binarize` take.

    Parameters
    ----------
    kind : {"global", "local"}, optional
        Only those that give one threshold, or one for each pixel.

    Returns
    -------
    list of str

    Examples
    --------
    >>> mt.available_methods("global")[:2]
    ['kohler', 'otsu']
    """
    kinds = {"global": GLOBAL, "local": LOCAL}
    if kind is None:
        return list(METHODS)
    return list(kinds[checks.choice("kind", kind, kinds)])


def register_method(
    name: str,
    *,
    reads: Literal["histogram", "pairs", "window"],
    limits: Mapping[str, tuple[float, float]] | None = None,
) -> Callable[[_Function], _Function]:
    """Return a decorator that makes a function into a method, which then runs on every backend.

    The function's keyword parameters are the method's options, and the first line of its docstring
    is its help. It is written against the Array API, whose namespace it finds as ``xp`` on its
    argument. docs/own-method.md goes through an example.

    Parameters
    ----------
    name : str
        In lower case, with underscores. A name may be registered again, unless it is one of ours.
    reads : {"histogram", "pairs", "window"}
        With the first two, the function takes a `Table`. It returns a score for each level, of
        which the highest wins, or else a threshold for each row. With ``"window"`` it takes a
        `Window`, and returns a threshold for each pixel, by elementwise functions.
    limits : dict, optional
        The least and the greatest value of some options.

    Returns
    -------
    callable
        The decorator, which returns the function itself.

    Examples
    --------
    >>> @mt.register_method("above_the_mean", reads="histogram")
    ... def above_the_mean(table, *, gain=1.5):
    ...     xp = table.xp
    ...     total = xp.sum(table.counts * table.values, axis=-1)
    ...     return gain * total / xp.sum(table.counts, axis=-1)
    >>> mt.binarize([1, 2, 4, 9], "above_the_mean", gain=0.75)
    array([False, False,  True,  True])
    """
    check_new_name(name)
    checks.choice("reads", reads, READS)

    def register(function: _Function) -> _Function:
        add_method(describe_function(name, reads, function, limits))
        return function

    return register


@gives_either
def threshold(
    image: AnyArray = None,
    method: str = "kohler",
    *,
    hist: HistLike | None = None,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
    **options: object,
) -> AnyArray:
    """Find the threshold by any method: one, or one for each pixel.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.
    method : str
        One of `available_methods`.
    hist : Histogram, array or tuple of arrays, optional
        Instead of the image, for a method that needs only its histogram: a `Histogram`, the
        counts of the levels from 0, or the counts and their bins' centres.
    **options
        The method's own, which docs/api.md lists.

    Returns
    -------
    scalar or array
        A global method's is in the image's dtype, and a local one's is a float array of the
        image's shape. A batch comes first. The foreground is ``image > threshold``.

    Warns
    -----
    UserWarning
        As `threshold_kohler` does, and if the method fails, when Otsu's threshold is returned.

    Examples
    --------
    >>> from skimage import data
    >>> mt.threshold(data.camera(), "otsu")
    np.uint8(102)
    """
    entry = find_method(method)
    checked = entry.check_options(options)
    if hist is not None and image is None and entry.kind != "histogram":
        raise ValueError(f"method {entry.name!r} needs the image itself, and cannot take hist=")
    source = open_source(image, hist, mask, batch_axis, backend, keeps_units=method not in BUILT_IN)
    if entry.kind == "local":
        assert isinstance(source, Frames)
        return find_surface(source, entry, checked, max_levels)
    return source.hand_back(find_threshold(source, entry, checked, max_levels))


@gives_for_numpy
def binarize(
    image: AnyArray,
    method: str = "kohler",
    *,
    invert: bool = False,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
    **options: object,
) -> NDArray[np.bool]:
    """Return the foreground: exactly ``image > threshold(image, method)``.

    Parameters
    ----------
    image, method, mask, max_levels, batch_axis, backend, **options
        As in `threshold`. The mask limits what the threshold is chosen on; every pixel is then
        compared with it. A local method's surface is never stored.
    invert : bool
        Return the complement, in which dark ink is True.

    Returns
    -------
    array of bool
        In the image's shape and array type. NaN gives False, before any inversion.

    Examples
    --------
    >>> mt.binarize([[10, 12, 200], [11, 190, 210]])
    array([[False, False,  True],
           [False,  True,  True]])
    """
    invert = checks.flag("invert", invert)
    entry = find_method(method)
    checked = entry.check_options(options)
    frames = Frames(image, mask, batch_axis, backend)
    if entry.kind == "local":
        above = fit_local(frames, entry, checked, max_levels).above()
    else:
        above = frames.compare(find_threshold(frames, entry, checked, max_levels))
    return frames.caller.pixels(invert_mask(above) if invert else above)


@gives_each
def histogram(
    image: AnyArray,
    *,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> Histogram | list[Histogram]:
    """Count an image's levels, to add to those of others or to pass as ``hist=``.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.

    Returns
    -------
    Histogram, or for a batch a list of them
        To add exactly, one of integers that span more than 65,536 values keeps a count for each
        value that occurs. That of an image in which no pixel counts is empty, and adds nothing.

    Examples
    --------
    >>> from skimage import data
    >>> plate = sum(mt.histogram(image) for image in (data.coins(), data.camera()))
    >>> mt.threshold_otsu(hist=plate)
    np.uint8(108)
    """
    histograms = count_histograms(Frames(image, mask, batch_axis, backend), max_levels)
    return histograms[0] if batch_axis is None else histograms


def try_all(
    image: AnyArray,
    *,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> dict[str, Any]:
    """Find the threshold of every global method, from one count of the pixels.

    Parameters
    ----------
    image, mask, max_levels, batch_axis, backend
        As in `threshold_kohler`.

    Returns
    -------
    dict
        What `threshold` gives for each name of ``available_methods("global")``.

    See Also
    --------
    multithresh.plot.try_all : The masks, side by side.

    Examples
    --------
    >>> from skimage import data
    >>> found = mt.try_all(data.coins())
    >>> found["kohler"], found["otsu"]
    (np.uint8(112), np.uint8(107))
    """
    frames = Frames(image, mask, batch_axis, backend)
    found = try_methods(frames, list(GLOBAL.values()), max_levels)
    return {name: frames.caller.thresholds(thresholds) for name, thresholds in found.items()}


def open_source(
    image: AnyArray,
    hist: HistLike | None,
    mask: AnyArray | None,
    batch_axis: Axes | None,
    backend: str | None,
    keeps_units: bool = False,
) -> Source:
    """Return what a method is to count: an image's frames, or the histogram that stands for it."""
    if hist is None and image is None:
        raise TypeError("image must have a real dtype, got object None: give an image, or hist=")
    if hist is None:
        return Frames(image, mask, batch_axis, backend)
    if image is not None or mask is not None or batch_axis is not None:
        raise ValueError("hist= stands in for the image, so give no image, mask or batch_axis too")
    return source_of_hist(hist, keeps_units)


# Arguments of scikit-image's functions that mean nothing here, and what to do instead.


_INSTEAD = {
    "initial_guess": "the search starts at the mean; leave pixels out with mask=",
    "iter_callback": "use plot.method to see the histogram and the threshold",
    "return_all": "the lowest is returned; use try_all for other thresholds",
    "cval": "pad the image yourself, or leave pixels out with mask=",
}


def refuse_unused(**given: object) -> None:
    """Refuse any argument of scikit-image's that has no meaning here, unless it is None."""
    for name, value in given.items():
        if value is not None:
            raise TypeError(f"{name}={value!r} has no meaning here: {_INSTEAD[name]}")
