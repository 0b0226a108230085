"""The number, the mean and the variance of the pixels that count in each frame."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.per_frame import operand
from .._dispatch.frames import Frames, Patch, Work


class Moments(NamedTuple):
    """Arrays with an item for each frame. One in which nothing counts has NaN for the last two."""

    pixels: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def moments_of(frames: Frames, origin: np.ndarray) -> Moments:
    """Measure frames, given a value near each one's own, from which the sums keep their digits."""
    pixels, total, squares = np.transpose(frames.reduce(Work(partial(_sums, origin)), operator.add))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / pixels
        return Moments(pixels, origin + mean, squares / pixels - mean**2)


def _sums(origin: np.ndarray, patch: Patch) -> list[np.ndarray]:
    xp = patch.xp
    values = patch.real(patch.values)
    counted = patch.counted()
    if counted is None:
        counted = xp.isfinite(values)
    values = xp.where(counted, values - operand(patch.own(origin), values), 0.0)
    sums = []
    for k in range(patch.shape[0]):
        own = values[k, ...]
        pixels = int(xp.count_nonzero(counted[k, ...]))
        sums.append(np.array([pixels, float(xp.sum(own)), float(xp.sum(own * own))]))
    return sums
