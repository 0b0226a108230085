"""Abadpour and Kasaei's multi-layer representation: an image as a sum of two-valued layers."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import _checks
from ..._base._arrays import Array
from ..._base._typing import Integer, Real, gives_for_numpy
from ..._dispatch._frames import Frames
from . import _fit, _histogram, _losses
from ._result import MAX_LAYERS, Layers

SOLVERS = ("exact", "bisection")
MAX_REFINED_LAYERS = 16


@gives_for_numpy
def decompose(
    image: Array,
    layers: Integer | None = None,
    *,
    psnr: Real | None = None,
    solver: str = "exact",
    loss: str | Callable[[np.ndarray], Any] = "squared",
    refine: bool = False,
    data_range: Real | None = None,
    precision: Integer = 10,
    subsample: Integer = 1,
    mask: Array | None = None,
    max_levels: Integer = 65536,
    backend: str | None = None,
) -> Layers:
    """Approximate an image by a sum of two-valued layers.

    The first layer replaces each pixel by one of two values, and each further layer does the
    same to what is left. All are fitted on the histogram, so no residual image is made.

    Parameters
    ----------
    image, mask, max_levels, backend
        As in `threshold_kohler`, except that NaN and infinities are refused unless masked.
    layers : int, optional
        How many layers, up to 64, or 16 with `refine`. There are fewer if nothing is left.
    psnr : float, optional
        Instead of `layers`: take the fewest that reach this many dB. With neither, 40.
    solver : {"exact", "bisection"}
        Find each layer's best split, or follow the paper's search for the zero of its f(θ).
    loss : {"squared", "absolute", "huber"} or callable
        What each class's value minimises. Huber's loss bends at 1.345 robust standard
        deviations of what is left before each layer. A callable takes an array of errors and
        returns the derivative of an even, convex loss.
    refine : bool
        Then fit all layers together, by least squares whatever the `loss`. The PSNR of the
        whole is never worse, but its first layers need no longer be the best ones.
    data_range : float, optional
        The peak of the PSNR: by default 255 for 8-bit images, else the image's range.
    precision : int
        How often the bisection halves its interval, from 1 to 64.
    subsample : int
        The bisection looks at every `subsample`-th pixel. Class values still use them all.

    Returns
    -------
    Layers
        It holds one byte a pixel for up to 8 layers, in the image's array type.

    Warns
    -----
    UserWarning
        If `psnr` is out of reach.

    References
    ----------
    .. [1] A. Abadpour and S. Kasaei, "Multi-layer representation of grayscale images and its
       generalization".

    Examples
    --------
    >>> from skimage import data
    >>> mt.decompose(data.camera(), psnr=30).psnr.round(2)
    array([19.24, 24.63, 28.62, 32.65])
    """
    frames = Frames(image, mask, None, backend)
    most = MAX_REFINED_LAYERS if refine else MAX_LAYERS
    if layers is None:
        psnr = 40 if psnr is None else _checks.number("psnr", psnr, 0, above=True)
    elif psnr is None:
        most = _checks.integer("layers with refine=True" if refine else "layers", layers, 1, most)
    else:
        raise ValueError(f"give layers or psnr, not both: got layers={layers!r} and psnr={psnr!r}")
    precision = _checks.integer("precision", precision, 1, 64)
    subsample = _checks.integer("subsample", subsample, 1)
    is_exact = _checks.choice("solver", solver, SOLVERS) == "exact"
    if is_exact and subsample > 1:
        raise ValueError(f"subsample={subsample} needs solver='bisection', got {solver!r}")
    if not callable(loss):
        _checks.choice("loss, if not callable,", loss, _losses.NAMES)
    if data_range is not None:
        data_range = _checks.number("data_range", data_range, 0, np.finfo(float).max, above=True)
    peak = data_range or (255 if frames.eight_bit else None)

    levels = frames.levels(max_levels)
    histogram = _histogram.measure(frames, levels)
    sample = histogram.counts
    if subsample > 1:
        sample = frames.sample(levels, subsample)[histogram.level].astype(float)
    if callable(loss):
        loss = _losses.checked(loss, histogram.exponent, histogram.span)
    greedy = _fit.greedy(histogram, loss, None if is_exact else precision, sample)

    plain: list[_fit.Layer] = []
    for layer in itertools.islice(greedy, most):
        plain.append(layer)
        if psnr is not None:
            fitted = _fit.refined(histogram, plain) if refine else plain
            reached = histogram.psnr(_fit.added_up(fitted), peak)
            if reached >= psnr:
                break
    if psnr is None:
        fitted = _fit.refined(histogram, plain) if refine else plain
    elif reached < psnr:
        _checks.warn(f"psnr={psnr:g} is out of reach: {len(fitted)} layers give {reached:.2f} dB")

    sums = itertools.accumulate(layer.values() for layer in fitted)
    table = np.array(
        [(x.low, x.high, histogram.psnr(s, peak)) for x, s in zip(fitted, sums, strict=True)]
    )
    table[:, :2] = np.ldexp(table[:, :2], histogram.exponent)
    bits = sum(x.is_high.astype(np.uint64) << np.uint64(k) for k, x in enumerate(fitted))
    codes, index = np.unique(bits, return_inverse=True)
    # Masked pixels may lie on empty levels, and take the code of the next occupied one.
    index = index[np.searchsorted(histogram.level[:-1], np.arange(levels.size))]
    index = index.astype(np.min_scalar_type(len(codes) - 1))
    pixels = frames.caller.pixels(frames.lookup(levels, index[None]))
    dtype = np.dtype(np.float64 if frames.dtype.itemsize > 8 else frames.dtype)
    return Layers(
        pixels,
        codes,
        table.T.copy(),
        np.dtype(bool) if frames.dtype_name == "bool" else dtype,
        backend,
    )
