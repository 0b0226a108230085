"""From an image to its layers."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._base._messages import Argument, warn, worded
from ..._base._typing import Integer
from ..._dispatch._frames import Frames
from . import _fit, _grey_values, _losses
from ._result import Layers


class Goal(NamedTuple):
    """When there are enough layers."""

    most: int
    psnr: float | None
    peak: float | None  # of the PSNR, if it is not the image's range
    refine: bool


def decomposed(
    frames: Frames,
    max_levels: Integer,
    goal: Goal,
    loss: str | _losses.Derivative,
    halvings: int | None,
    subsample: int,
    backend: str | None,
) -> Layers:
    """Fit layers to one image's histogram: exactly, or by so many `halvings` of a bisection."""
    levels = frames.levels(max_levels)
    greys = _grey_values.measure(frames, levels)
    sample = greys.counts
    if subsample > 1:
        sample = _grey_values.sample(frames, levels, subsample)[greys.level].astype(float)
    if callable(loss):
        loss = _losses.checked(loss, greys.exponent, greys.span)

    plain: list[_fit.Layer] = []
    for layer in itertools.islice(_fit.greedy(greys, loss, halvings, sample), goal.most):
        plain.append(layer)
        if goal.psnr is not None:
            fitted = _fit.refined(greys, plain) if goal.refine else plain
            if (reached := greys.psnr(_fit.added_up(fitted), goal.peak)) >= goal.psnr:
                break
    if goal.psnr is None:
        fitted = _fit.refined(greys, plain) if goal.refine else plain
    elif reached < goal.psnr:
        result = f" is out of reach: {len(fitted)} layers give {reached:.2f} dB"
        warn(worded(Argument(f"psnr={goal.psnr:g}"), result))

    values = np.ldexp([(layer.low, layer.high) for layer in fitted], greys.exponent)
    sums = itertools.accumulate(layer.values() for layer in fitted)
    table = np.vstack([values.T, [greys.psnr(total, goal.peak) for total in sums]])
    bits = sum(layer.is_high.astype(np.uint64) << np.uint64(k) for k, layer in enumerate(fitted))
    codes, index = np.unique(bits, return_inverse=True)
    # Masked pixels may lie on empty levels, and take the code of the next occupied one.
    index = index[np.searchsorted(greys.level[:-1], np.arange(levels.size))]
    index = index.astype(np.min_scalar_type(len(codes) - 1))
    pixels = frames.caller.pixels(frames.lookup(levels, index[None]))
    dtype = np.dtype(np.float64 if frames.dtype.itemsize > 8 else frames.dtype)
    dtype = np.dtype(bool) if frames.dtype_name == "bool" else dtype
    return Layers(pixels, codes, table, dtype, backend)
