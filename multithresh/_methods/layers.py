"""The losses of the paper's appendix: each class's best value, and what that value costs.

Values are ascending, and weights are their counts.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.annotations import Integer
from .._base.arrays import to_library
from .._base.blocks import flat_strides
from .._base.levels import Levels
from .._base.messages import Argument, warn, worded
from .._dispatch.frames import Frames, Patch, Work
from .common import class_means
from .common.frame_warnings import Remarks
from .layers_result import Layers

Derivative: TypeAlias = Callable[[np.ndarray], np.ndarray | float]

NAMES = ("squared", "absolute", "huber")
_HUBER = 1.345 * 1.4826  # in median deviations: 95% as efficient as the mean on normal data


class Loss:
    """An even, convex loss, known by its derivative."""

    def __init__(self, derivative: Derivative) -> None:
        self.derivative = derivative

    def centre(self, values: np.ndarray, weights: np.ndarray) -> float:
        """Return the minimiser of the loss; the middle one, if there are many."""
        return self._root(float(values[0]), float(values[-1]), values, weights, 0)

    def centres(self, values: np.ndarray, weights: np.ndarray, split: int) -> tuple[float, float]:
        """Return the centre of the first `split` values, and that of the rest."""
        low = slice(split)
        high = slice(split, None)
        return self.centre(values[low], weights[low]), self.centre(values[high], weights[high])

    def _root(
        self, low: float, high: float, values: np.ndarray, weights: np.ndarray, side: int
    ) -> float:
        precision = (high - low) * 2.0**-48
        while high - low > precision and low < (middle := (low + high) / 2) < high:
            pull = (weights * self.derivative(values - middle)).sum() or side
            if not pull:  # a flat bottom: find both of its ends
                left = self._root(low, middle, values, weights, -1)
                return (left + self._root(middle, high, values, weights, 1)) / 2
            low, high = (middle, high) if pull > 0 else (low, middle)
        return (low + high) / 2

    def cost(self, errors: np.ndarray, weights: np.ndarray) -> float:
        """Return the total loss, by integrating the derivative between the errors."""
        size = np.abs(errors)
        nodes = np.sort(np.concatenate([size, np.linspace(0, size.max(), 4097)]))
        middle = (nodes[1:] + nodes[:-1]) / 2
        half = np.diff(nodes) / 2
        gauss = half / np.sqrt(3)
        pieces = half * (self.derivative(middle - gauss) + self.derivative(middle + gauss))
        return float((weights * np.append(0, pieces.cumsum())[np.searchsorted(nodes, size)]).sum())


class Squared(Loss):
    """Class means."""

    def __init__(self) -> None:
        super().__init__(np.positive)

    def centre(self, values: np.ndarray, weights: np.ndarray) -> float:
        """Return the mean."""
        return float(values[0] + (weights * (values - values[0])).sum() / weights.sum())


class Absolute(Loss):
    """Class medians."""

    def __init__(self) -> None:
        super().__init__(np.sign)

    def centre(self, values: np.ndarray, weights: np.ndarray) -> float:
        """Return the median."""
        below = weights.cumsum()
        return float(values[np.searchsorted(below, below[-1] / 2 + np.array([0, 0.25]))].mean())


def for_layer(loss: str | Derivative, values: np.ndarray, weights: np.ndarray) -> Loss:
    """Return the loss with which to fit one layer to these residuals."""
    if callable(loss):
        return Loss(loss)
    if loss != "huber":
        return Squared() if loss == "squared" else Absolute()
    # Each layer's residuals are smaller than the last one's, so the bend follows their spread.
    deviation = np.abs(values - Absolute().centre(values, weights))
    order = np.argsort(deviation)
    spread = Absolute().centre(deviation[order], weights[order])
    bend = _HUBER * (spread or np.average(deviation, weights=weights))
    return Loss(lambda error: np.clip(error, -bend, bend))


def checked(derivative: Derivative, exponent: int, span: float) -> Derivative:
    """Wrap a caller's derivative to take errors in units of ``2**exponent``."""

    def scaled(errors: np.ndarray) -> np.ndarray:
        slope = np.asarray(derivative(np.ldexp(errors, exponent)), np.float64)
        if slope.shape != errors.shape or not np.isfinite(slope).all():
            raise ValueError(f"loss={derivative!r} must return a finite number for each error")
        return slope

    slope = scaled(np.linspace(-1, 1, 9) * (span or 1))
    if not (
        np.allclose(slope[:4], -slope[:4:-1]) and slope[-1] >= 0 and (np.diff(slope) >= 0).all()
    ):
        raise ValueError(
            f"loss={derivative!r} must be the derivative of an even, convex loss: odd and never "
            "falling, as `lambda error: error` is for the squared loss"
        )
    return scaled


# An image reduced to its occupied levels, on which all layers are fitted.


@dataclass(frozen=True)
class GreyValues:
    """The occupied levels, in units of ``2**exponent``, which keeps squares from overflowing."""

    level: np.ndarray
    counts: np.ndarray
    values: np.ndarray  # the mean of each level's pixels
    scatter: float  # the squared error about those means, which no layer can remove
    span: float
    exponent: int

    def psnr(self, approximation: np.ndarray, peak: float | None) -> float:
        """Return the PSNR of a value for each level. `peak` is in the image's units."""
        error = (self.counts * (self.values - approximation) ** 2).sum() + self.scatter
        if not error:
            return math.inf
        log_peak = math.log10(peak or self.span) - (self.exponent * math.log10(2) if peak else 0)
        return 20 * log_peak - 10 * math.log10(error / self.counts.sum())


def measure(frames: Frames, levels: Levels) -> GreyValues:
    """Count a single image, in one pass."""
    wide = np.promote_types(frames.dtype, np.float64)
    if levels.exact:
        (counts,) = frames.tables(levels)
        level = _occupied(frames, counts)
        values = float(levels.origin[0]) + level
        return GreyValues(level, counts[level].astype(float), values, 0, float(np.ptp(level)), 0)

    bounds = np.stack([levels.bottom, levels.top], axis=1)
    anchors, scales = class_means.anchor_points(*class_means.bin_bounds(levels.cuts(), bounds))
    table = frames.moments(levels, anchors, scales)[0]
    level = _occupied(frames, table[0])
    counts, sums, squares = table[:, level]
    uncounted = frames.unmasked() - int(counts.sum())
    if uncounted > 0:
        fault = f"image has {uncounted} NaN or infinite pixels, which layers cannot hold"
        raise ValueError(
            worded(fault, ": replace them, or leave them out with ", Argument("mask="))
        )
    exponent = int(np.frexp(np.abs(bounds.astype(wide)).max())[1])
    unit = np.ldexp(1 / scales[0, level], -exponent)
    values = np.ldexp(anchors[0, level].astype(wide), -exponent) + sums / counts * unit
    scatter = (np.maximum(squares - sums * sums / counts, 0) * unit * unit).sum()
    span = np.ptp(np.ldexp(bounds.astype(wide), -exponent))
    return GreyValues(level, counts, values.astype(float), float(scatter), float(span), exponent)


def count_sample(frames: Frames, levels: Levels, step: int) -> np.ndarray:
    """Return the histogram of every `step`-th pixel of a single image, in C order."""
    strides = flat_strides((1, *frames.shape))
    return frames.reduce(Work(partial(_sampled, levels, strides, step)), operator.add)[0]


def _sampled(levels: Levels, strides: np.ndarray, step: int, patch: Patch) -> np.ndarray:
    position = sum(map(np.multiply, np.ogrid[patch.place], strides))
    shown = to_library(position % step == 0, patch.values)
    shown = shown if patch.mask is None else shown & patch.mask
    return patch.histogram(patch.values, shown, levels)


def _occupied(frames: Frames, counts: np.ndarray) -> np.ndarray:
    remarks = Remarks(frames)
    remarks.note("empty", [] if counts.any() else [0], 0)
    remarks.make()
    return np.flatnonzero(counts)


# From an image to its layers.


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
    loss: str | Derivative,
    halvings: int | None,
    subsample: int,
    backend: str | None,
) -> Layers:
    """Fit layers to one image's histogram: exactly, or by so many `halvings` of a bisection."""
    levels = frames.levels(max_levels)
    greys = measure(frames, levels)
    sample = greys.counts
    if subsample > 1:
        sample = count_sample(frames, levels, subsample)[greys.level].astype(float)
    if callable(loss):
        loss = checked(loss, greys.exponent, greys.span)

    plain: list[Layer] = []
    for layer in itertools.islice(greedy(greys, loss, halvings, sample), goal.most):
        plain.append(layer)
        if goal.psnr is not None:
            fitted = refined(greys, plain) if goal.refine else plain
            reached = greys.psnr(added_up(fitted), goal.peak)
            if reached >= goal.psnr:
                break
    if goal.psnr is None:
        fitted = refined(greys, plain) if goal.refine else plain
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


# Fitting layers to a histogram: one after the other, and then, if asked, all together.


_NOISE = 1e-12  # of the image's range: residuals this close differ by rounding alone
_MOST_ROUNDS = 500


class Layer(NamedTuple):
    """Two values, and which levels take the high one."""

    low: float
    high: float
    is_high: np.ndarray

    def values(self) -> np.ndarray:
        """Return what the layer adds to each level."""
        return np.where(self.is_high, self.high, self.low)


def added_up(layers: list[Layer]) -> np.ndarray:
    """Return the sum of the layers at each level, added in the order of a reconstruction."""
    return functools.reduce(np.add, (layer.values() for layer in layers))


def greedy(
    greys: GreyValues, loss: str | Derivative, precision: int | None, sample: np.ndarray
) -> Iterator[Layer]:
    """Yield the best layer for what is left, until nothing is.

    With a `precision`, splits are found by bisection on the `sample` counts.
    """
    approximation = np.zeros(len(greys.values))
    is_first = True
    while True:
        residual = greys.values - approximation
        order = np.argsort(residual, kind="stable")
        residual = residual[order]
        is_new = residual[1:] - residual[:-1] > _NOISE * greys.span
        starts = np.flatnonzero(np.concatenate([[True], is_new]))
        if len(starts) == 1:
            if is_first:
                yield Layer(residual[0], residual[0], np.zeros(len(order), bool))
            return
        values = residual[starts]
        weights = np.add.reduceat(greys.counts[order], starts)
        fitted = for_layer(loss, values, weights)
        if precision is None:
            split = exact(values, weights, fitted)
        else:
            seen = np.add.reduceat(sample[order], starts)
            seen = seen if np.count_nonzero(seen) > 1 else weights  # the sample has run dry
            theta = bisection(values[seen > 0], seen[seen > 0], fitted, precision)
            split = split_at(values, theta)
        is_high = np.zeros(len(order), bool)
        is_high[order[starts[split] :]] = True
        layer = Layer(*fitted.centres(values, weights, split), is_high)
        yield layer
        approximation = approximation + layer.values()
        is_first = False


def refined(greys: GreyValues, layers: list[Layer]) -> list[Layer]:
    """Alternate a least-squares fit of all values with moving each level to its nearest sum."""
    counts = greys.counts
    total = greys.counts.sum()
    mean = Squared().centre(greys.values, counts)
    values = greys.values - mean
    bits = (np.arange(2 ** len(layers))[:, None] >> np.arange(len(layers)) & 1).astype(bool)
    code = sum(layer.is_high.astype(np.intp) << k for k, layer in enumerate(layers))
    best = None
    least = (counts * (greys.values - added_up(layers)) ** 2).sum()
    for _ in range(_MOST_ROUNDS):
        # The fit needs only each code's count and sum.
        n, s = (np.bincount(code, terms, len(bits)) for terms in (counts, counts * values))
        used = np.flatnonzero(n)
        share = n[used] @ bits[used] / total
        design = bits[used] - share
        steps = np.linalg.lstsq((design.T * n[used]) @ design, s[used] @ design, rcond=1e-13)[0]
        sums = bits @ steps - share @ steps
        error = (counts * (values - sums[code]) ** 2).sum()
        has_gained = error < least * (1 - 1e-6)
        if has_gained:
            best = (code, steps, share)
            least = error
        order = np.argsort(sums, kind="stable")
        nearest = order[np.searchsorted((sums[order][1:] + sums[order][:-1]) / 2, values)]
        if np.array_equal(nearest, code) or (best and not has_gained):
            break
        code = nearest
    if best is None:
        return layers

    # Every layer but the first has mean 0, so that the first few still resemble the image.
    code, steps, share = best
    lows = -share * steps
    lows[0] += mean
    return [
        Layer(low, low + step, plane) if step >= 0 else Layer(low + step, low, ~plane)
        for low, step, plane in zip(lows, steps, bits[code].T, strict=True)
    ]


# Where to split one layer. A split is how many of the values go to the low class.
#
# The values are distinct and ascending, and there are at least two.


# Residuals carry rounding, so splits this close in cost are a tie, which goes to the lowest.
_TIE = 1e-13


def exact(values: np.ndarray, weights: np.ndarray, loss: Loss) -> int:
    """Return the split with the least loss."""
    if not isinstance(loss, Squared | Absolute):
        return _search(values, weights, loss)
    values = values - loss.centre(values, weights)
    count = weights.cumsum()
    total = (weights * values).cumsum()
    n = count[:-1]
    s = total[:-1]
    if isinstance(loss, Squared):
        gain = s * s / n + (total[-1] - s) ** 2 / (count[-1] - n)
        return int(np.argmax(gain >= gain.max() * (1 - _TIE))) + 1

    def sum_of_first(pixels: np.ndarray) -> np.ndarray:
        return np.interp(pixels, np.append(0, count), np.append(0, total))

    # About its median, a class costs the sum of its upper half less that of its lower half.
    cost = 2 * (s - sum_of_first(n / 2) - sum_of_first((n + count[-1]) / 2)) + total[-1]
    return int(np.argmax(cost <= cost.min() + _TIE * np.abs(total).max())) + 1


def _search(values: np.ndarray, weights: np.ndarray, loss: Loss) -> int:
    """Find the best split for any loss, trying only a few.

    The best split lies midway between its two class values, and those never fall as the split
    rises. So the midpoints at the ends of a range of splits bound the candidates within it.
    """
    centres = functools.cache(functools.partial(loss.centres, values, weights))

    def cost(split: int) -> float:
        fitted = np.repeat(centres(split), [split, len(values) - split])
        return loss.cost(values - fitted, weights)

    margin = 1e-9 * (values[-1] - values[0])
    candidates = []
    ranges = [(1, len(values) - 1)]
    while ranges:
        first, last = ranges.pop()
        low = max(first, int(np.searchsorted(values, sum(centres(first)) / 2 - margin)))
        high = min(last, int(np.searchsorted(values, sum(centres(last)) / 2 + margin, "right")))
        if low == high:
            candidates.append(low)
        elif low < high:
            ranges += [(low, (low + high) // 2), ((low + high) // 2 + 1, high)]
    candidates = sorted(candidates or [1])
    costs = np.array([cost(split) for split in candidates])
    return candidates[np.argmax(costs <= costs.min() * (1 + 1e-11))]


def split_at(values: np.ndarray, theta: float) -> int:
    """Return the split that θ makes, leaving at least one value above it."""
    return min(int(np.searchsorted(values, theta, "right")), len(values) - 1)


def bisection(values: np.ndarray, weights: np.ndarray, loss: Loss, precision: int) -> float:
    """Return the paper's θ: a zero of f(θ), the midpoint of the class values less θ."""
    low = float(values[0])
    high = float(values[-1])
    for _ in range(precision):
        theta = (low + high) / 2
        below, above = loss.centres(values, weights, split_at(values, theta))
        f = (below + above) / 2 - theta
        if f == 0:
            return theta
        low, high = (theta, high) if f > 0 else (low, theta)
    return (low + high) / 2
