"""From an image to its layers."""

import itertools
from typing import NamedTuple

import numpy as np

from .._base.annotations import Integer
from .._base.messages import Argument, warn, worded
from .._dispatch.frames import Frames
from . import layers, layers_fit_part, layers_grey_values_part
from .layers_result import Layers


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
    loss: str | layers.Derivative,
    halvings: int | None,
    subsample: int,
    backend: str | None,
) -> Layers:
    """Fit layers to one image's histogram: exactly, or by so many `halvings` of a bisection."""
    levels = frames.levels(max_levels)
    greys = layers_grey_values_part.measure(frames, levels)
    sample = greys.counts
    if subsample > 1:
        sample = layers_grey_values_part.sample(frames, levels, subsample)[greys.level].astype(
            float
        )
    if callable(loss):
        loss = layers.checked(loss, greys.exponent, greys.span)

    plain: list[layers_fit_part.Layer] = []
    for layer in itertools.islice(layers_fit_part.greedy(greys, loss, halvings, sample), goal.most):
        plain.append(layer)
        if goal.psnr is not None:
            fitted = layers_fit_part.refined(greys, plain) if goal.refine else plain
            if (reached := greys.psnr(layers_fit_part.added_up(fitted), goal.peak)) >= goal.psnr:
                break
    if goal.psnr is None:
        fitted = layers_fit_part.refined(greys, plain) if goal.refine else plain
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
