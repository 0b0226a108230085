"""An image as a sum of two-valued layers (Abadpour and Kasaei).

The first layer replaces each pixel by one of two values, and each further layer does the same to
what is left. A layer splits the residuals at the θ that lies midway between the values of its two
classes. What is left of a pixel depends only on its grey level, so all layers are fitted on the
histogram, and the pixels are touched twice in all.

`layers_result.py` holds the finished layers, and `layers_file.py` stores them.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import extras
from .._base.annotations import Integer
from .._base.array_types import AnyArray, Array
from .._base.arrays import device_of, to_library
from .._base.blocks import flat_strides
from .._base.levels import Levels
from .._base.messages import Argument, compose, warn
from .._dispatch.frames import Frames, Patch, Work
from .common import class_means
from .common.frame_warnings import FrameWarnings
from .layers_result import Layers

Derivative: TypeAlias = Callable[[AnyArray], AnyArray]  # of a loss, at some errors

LOSSES = ("squared", "absolute", "huber")

_NOISE = 1e-12  # of the image's range: residuals this close differ by rounding alone
_TIE = 1e-13  # splits this close in their cost are a tie, which goes to the lowest
_INTEGRATED_TIE = 1e-11  # the same for a cost that is found by integrating a derivative
_MIDPOINT_MARGIN = 1e-9  # of the residuals' range: more than the error of a class's value

_MOST_ROUNDS = 500  # of refining, which as a rule ends after some dozens
_LEAST_GAIN = 1e-6  # of the error: a round of refining that gains less is the last
_SINGULAR = 1e-13  # of the largest singular value: planes this near to each other count as one

_HUBER = 1.345 * 1.4826  # in median deviations: 95% as efficient as the mean on normal data
_ROOT_PRECISION = 2.0**-48  # of a class's range, which is near that of float64
_INTEGRATION_NODES = 4097  # evenly spaced ones, which bound the gaps between the errors


class Goal(NamedTuple):
    """When there are enough layers."""

    most: int
    psnr: float | None
    peak: float | None  # of the PSNR, if it is not the image's range
    refine: bool


class Layer(NamedTuple):
    """Two values, and which levels take the high one."""

    low: float
    high: float
    is_high: AnyArray

    def values(self) -> AnyArray:
        """Return what the layer adds to each level."""
        xp = extras.table_namespace(self.is_high)
        return xp.where(self.is_high, to_library(np.array(self.high), self.is_high), self.low)


def decompose_frame(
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
    greys = count_greys(frames, levels)
    sample = greys.counts
    if subsample > 1:
        sample = count_sample(frames, levels, subsample)[greys.level].astype(float)
    if callable(loss):
        loss = check_derivative(loss, greys.exponent, greys.span)

    layers = _take_enough(fit_greedily(greys, loss, halvings, sample), greys, goal)
    values = np.ldexp([(layer.low, layer.high) for layer in layers], greys.exponent)
    approximations = itertools.accumulate(layer.values() for layer in layers)
    psnr = [greys.psnr(approximation, goal.peak) for approximation in approximations]

    # Bit k of a level's code is its plane k. A pixel holds only the number of its code.
    bits = sum(layer.is_high.astype(np.uint64) << np.uint64(k) for k, layer in enumerate(layers))
    codes, index = np.unique(bits, return_inverse=True)
    # Masked pixels may lie on empty levels, and take the code of the next occupied one.
    index = index[np.searchsorted(greys.level[:-1], np.arange(levels.size))]
    index = index.astype(np.min_scalar_type(len(codes) - 1))
    pixels = frames.caller.pixels(frames.lookup(levels, index[None]))

    dtype = frames.dtype
    if frames.dtype_name == "bool":
        dtype = np.dtype(bool)
    elif dtype.itemsize > 8:  # a long double is not the same on every platform
        dtype = np.dtype(np.float64)
    return Layers(pixels, codes, np.vstack([values.T, psnr]), dtype, backend)


def _take_enough(candidates: Iterator[Layer], greys: GreyValues, goal: Goal) -> list[Layer]:
    """Take layers until they reach the goal, and refine them if that is a part of it."""
    candidates = itertools.islice(candidates, goal.most)
    if goal.psnr is None:
        plain = list(candidates)
        return refine_layers(greys, plain) if goal.refine else plain

    plain = []
    for layer in candidates:
        plain.append(layer)
        layers = refine_layers(greys, plain) if goal.refine else plain
        reached = greys.psnr(add_layers(layers), goal.peak)
        if reached >= goal.psnr:
            return layers
    result = f" is out of reach: {len(layers)} layers give {reached:.2f} dB"
    warn(compose(Argument(f"psnr={goal.psnr:g}"), result))
    return layers


def add_layers(layers: list[Layer]) -> Array:
    """Return the sum of the layers at each level, added in the order of a reconstruction."""
    return functools.reduce(operator.add, (layer.values() for layer in layers))


# 1. The image as its occupied levels


@dataclass(frozen=True)
class GreyValues:
    """The occupied levels, in units of ``2**exponent``, which keeps squares from overflowing."""

    level: AnyArray
    counts: Array
    values: Array  # the mean of each level's pixels
    scatter: float  # the squared error about those means, which no layer can remove
    span: float
    exponent: int

    def psnr(self, approximation: Array, peak: float | None) -> float:
        """Return the PSNR of a value for each level. `peak` is in the image's units."""
        xp = extras.table_namespace(self.counts)
        error = float(xp.sum(self.counts * (self.values - approximation) ** 2)) + self.scatter
        if not error:
            return math.inf
        if peak:
            log_peak = math.log10(peak) - self.exponent * math.log10(2)
        else:
            log_peak = math.log10(self.span)
        return 20 * log_peak - 10 * math.log10(error / float(xp.sum(self.counts)))


def count_greys(frames: Frames, levels: Levels) -> GreyValues:
    """Count a single image, in one pass."""
    if levels.exact:
        (counts,) = frames.tables(levels)
        level = _find_occupied(frames, counts)
        values = float(levels.origin[0]) + level
        return GreyValues(level, counts[level].astype(float), values, 0, float(np.ptp(level)), 0)

    # A bin's pixels differ, so their mean and scatter are needed for a PSNR that is true to them.
    bounds = np.stack([levels.bottom, levels.top], axis=1)
    anchors, scales = class_means.anchor_points(*class_means.bin_bounds(levels.cuts(), bounds))
    (moments,) = frames.moments(levels, anchors, scales)
    level = _find_occupied(frames, moments[0])
    counts, sums, squares = moments[:, level]

    not_finite = frames.count_unmasked() - int(counts.sum())
    if not_finite > 0:
        fault = f"image has {not_finite} NaN or infinite pixels, which layers cannot hold"
        advice = ": replace them, or leave them out with "
        raise ValueError(compose(fault, advice, Argument("mask=")))

    # Each bin was summed on a scale of its own, and all now get one.
    wide = np.promote_types(frames.dtype, np.float64)
    exponent = int(np.frexp(np.abs(bounds.astype(wide)).max())[1])
    unit = np.ldexp(1 / scales[0, level], -exponent)
    values = np.ldexp(anchors[0, level].astype(wide), -exponent) + sums / counts * unit
    scatter = (np.maximum(squares - sums * sums / counts, 0) * unit * unit).sum()
    span = np.ptp(np.ldexp(bounds.astype(wide), -exponent))
    return GreyValues(level, counts, values.astype(float), float(scatter), float(span), exponent)


def _find_occupied(frames: Frames, counts: np.ndarray) -> np.ndarray:
    """Return the occupied levels of a histogram, and refuse an image that has none."""
    if not counts.any():
        warnings = FrameWarnings(frames)
        warnings.note("empty", [0])
        warnings.issue()
    return np.flatnonzero(counts)


def count_sample(frames: Frames, levels: Levels, step: int) -> np.ndarray:
    """Return the histogram of every `step`-th pixel of a single image, in C order."""
    strides = flat_strides((1, *frames.shape))
    work = Work(partial(_count_sample_of_patch, levels, strides, step))
    (counts,) = frames.reduce(work, operator.add)
    return counts


def _count_sample_of_patch(
    levels: Levels, strides: np.ndarray, step: int, patch: Patch
) -> np.ndarray:
    """Count the pixels of a patch whose flat position in the image is a multiple of `step`."""
    position = sum(map(np.multiply, np.ogrid[patch.place], strides))
    is_sampled = to_library(position % step == 0, patch.values)
    if patch.mask is not None:
        is_sampled = is_sampled & patch.mask
    return patch.histogram(patch.values, is_sampled, levels)


# 2. One layer after the other


def fit_greedily(
    greys: GreyValues, loss: str | Derivative, halvings: int | None, sample: Array
) -> Iterator[Layer]:
    """Yield the best layer for what is left, until nothing is.

    With `halvings`, splits are found by the paper's bisection, on the `sample` counts.
    """
    xp = extras.table_namespace(greys.values)
    approximation = xp.zeros_like(greys.values)
    first_is_new = to_library(np.array([True]), greys.values)
    for number in itertools.count():
        # Sort the residuals, and take those that differ only by rounding as one.
        residual = greys.values - approximation
        order = xp.argsort(residual)
        ascending = residual[order]
        is_new = ascending[1:] - ascending[:-1] > _NOISE * greys.span
        (starts,) = xp.nonzero(xp.concat([first_is_new, is_new]))
        if starts.shape[0] == 1:
            if number == 0:  # a constant image has one layer
                only = float(ascending[0])
                yield Layer(only, only, xp.zeros_like(residual, dtype=xp.bool))
            return
        values = ascending[starts]
        weights = extras.sum_runs(greys.counts[order], starts)

        layer_loss = make_loss(loss, values, weights)
        if halvings is None:
            split = find_best_split(values, weights, layer_loss)
        else:
            sampled = extras.sum_runs(sample[order], starts)
            if xp.count_nonzero(sampled) <= 1:  # the sample has run dry
                sampled = weights
            theta = bisect_theta(values[sampled > 0], sampled[sampled > 0], layer_loss, halvings)
            split = split_at(values, theta)

        low, high = layer_loss.centres(values, weights, split)
        layer = Layer(low, high, residual >= values[split])
        yield layer
        approximation = approximation + layer.values()


# 3. Where to split one layer
#
# The values are distinct and ascending, there are at least two, and the weights are their counts.
# A split is how many of them go to the low class.


def bisect_theta(values: Array, weights: Array, loss: Loss, halvings: int) -> float:
    """Return the paper's θ: a zero of f(θ), the midpoint of the class values less θ."""
    low = float(values[0])
    high = float(values[-1])
    for _ in range(halvings):
        theta = (low + high) / 2
        below, above = loss.centres(values, weights, split_at(values, theta))
        f = (below + above) / 2 - theta
        if f == 0:
            return theta
        if f > 0:
            low = theta
        else:
            high = theta
    return (low + high) / 2


def split_at(values: Array, theta: float) -> int:
    """Return the split that θ makes, leaving at least one value above it."""
    return min(_count_below(values, theta, "right"), values.shape[0] - 1)


def _count_below(values: Array, limit: float, side: str = "left") -> int:
    """Count the ascending values under a limit, or on the "right" side up to it."""
    xp = extras.table_namespace(values)
    return int(xp.searchsorted(values, to_library(np.array([limit]), values), side=side)[0])


def _first_true(flags: Array) -> int:
    """Return the position of the first flag that is True."""
    return int(extras.table_namespace(flags).nonzero(flags)[0][0])


def find_best_split(values: Array, weights: Array, loss: Loss) -> int:
    """Return the split with the least loss, of which the bisection may find only a local one."""
    if not isinstance(loss, SquaredLoss | AbsoluteLoss):
        return _search_splits(values, weights, loss)

    # For these two losses, running sums give the cost of every split at once.
    xp = extras.table_namespace(values)
    values = values - loss.centre(values, weights)
    running_count = xp.cumulative_sum(weights)
    running_sum = xp.cumulative_sum(weights * values)
    count = running_count[-1]
    total = running_sum[-1]
    low_count = running_count[:-1]
    low_sum = running_sum[:-1]
    if isinstance(loss, SquaredLoss):
        gain = low_sum * low_sum / low_count + (total - low_sum) ** 2 / (count - low_count)
        return _first_true(gain >= xp.max(gain) * (1 - _TIE)) + 1

    def sum_of_first(pixels: Array) -> Array:
        last = xp.searchsorted(running_count, pixels)  # the value that is only partly taken
        return running_sum[last] - (running_count[last] - pixels) * values[last]

    # About its median, a class costs the sum of its upper half less that of its lower half.
    up_to_low_median = sum_of_first(low_count / 2)
    up_to_high_median = sum_of_first((low_count + count) / 2)
    cost = 2 * (low_sum - up_to_low_median - up_to_high_median) + total
    return _first_true(cost <= xp.min(cost) + _TIE * xp.max(xp.abs(running_sum))) + 1


def _search_splits(values: Array, weights: Array, loss: Loss) -> int:
    """Find the best split for any loss, trying only a few.

    The best split lies midway between its two class values, and those never fall as the split
    rises. So the midpoints at the ends of a range of splits bound the candidates within it.
    """
    xp = extras.table_namespace(values)
    centres = functools.cache(functools.partial(loss.centres, values, weights))
    margin = _MIDPOINT_MARGIN * float(values[-1] - values[0])
    candidates = []
    ranges = [(1, values.shape[0] - 1)]
    while ranges:
        first, last = ranges.pop()
        least_theta = sum(centres(first)) / 2 - margin
        most_theta = sum(centres(last)) / 2 + margin
        low = max(first, _count_below(values, least_theta))
        high = min(last, _count_below(values, most_theta, "right"))
        if low == high:
            candidates.append(low)
        elif low < high:
            middle = (low + high) // 2
            ranges += [(low, middle), (middle + 1, high)]

    def cost(split: int) -> float:
        low, high = centres(split)
        return loss.cost(xp.concat([values[:split] - low, values[split:] - high]), weights)

    costs = {split: cost(split) for split in candidates or [1]}
    least = min(costs.values())
    return min(split for split, own in costs.items() if own <= least * (1 + _INTEGRATED_TIE))


# 4. The losses of the paper's appendix: each class's best value, and what that value costs


class Loss:
    """An even, convex loss, known by its derivative."""

    def __init__(self, derivative: Derivative) -> None:
        self.derivative = derivative

    def centre(self, values: Array, weights: Array) -> float:
        """Return the minimiser of the loss; the middle one, if there are many."""
        return self._find_root(float(values[0]), float(values[-1]), values, weights, 0)

    def centres(self, values: Array, weights: Array, split: int) -> tuple[float, float]:
        """Return the centre of the first `split` values, and that of the rest."""
        low = self.centre(values[:split], weights[:split])
        high = self.centre(values[split:], weights[split:])
        return low, high

    def _find_root(
        self, low: float, high: float, values: Array, weights: Array, side: int
    ) -> float:
        """Bisect for where the values pull neither way. Of a flat bottom, take one `side`."""
        xp = extras.table_namespace(values)
        precision = (high - low) * _ROOT_PRECISION
        while high - low > precision:
            middle = (low + high) / 2
            if not low < middle < high:  # no float is left between them
                break
            pull = float(xp.sum(weights * self.derivative(values - middle))) or side
            if pull > 0:
                low = middle
            elif pull < 0:
                high = middle
            else:  # a flat bottom: find both of its ends
                left = self._find_root(low, middle, values, weights, -1)
                right = self._find_root(middle, high, values, weights, 1)
                return (left + right) / 2
        return (low + high) / 2

    def cost(self, errors: Array, weights: Array) -> float:
        """Return the total loss, by integrating the derivative between the errors."""
        xp = extras.table_namespace(errors)
        size = xp.abs(errors)
        even = xp.linspace(0.0, float(xp.max(size)), _INTEGRATION_NODES, device=device_of(errors))
        nodes = xp.sort(xp.concat([size, even]))

        # Each piece between two nodes is integrated by Gauss's rule of two points.
        middle = (nodes[1:] + nodes[:-1]) / 2
        half = (nodes[1:] - nodes[:-1]) / 2
        offset = half / math.sqrt(3)
        pieces = half * (self.derivative(middle - offset) + self.derivative(middle + offset))
        loss_at_nodes = xp.concat([xp.zeros_like(pieces[:1]), xp.cumulative_sum(pieces)])
        return float(xp.sum(weights * loss_at_nodes[xp.searchsorted(nodes, size)]))


class SquaredLoss(Loss):
    """The squared error, whose centre is the mean."""

    def __init__(self) -> None:
        super().__init__(operator.pos)

    def centre(self, values: Array, weights: Array) -> float:
        """Return the mean."""
        xp = extras.table_namespace(values)
        return float(values[0] + xp.sum(weights * (values - values[0])) / xp.sum(weights))


class AbsoluteLoss(Loss):
    """The absolute error, whose centre is the median."""

    def __init__(self) -> None:
        super().__init__(lambda error: extras.table_namespace(error).sign(error))

    def centre(self, values: Array, weights: Array) -> float:
        """Return the median."""
        below = extras.table_namespace(values).cumulative_sum(weights)
        half = float(below[-1]) / 2
        # Of an even count, a rank just past the half finds the upper of the two middle values.
        lower = values[_count_below(below, half)]
        upper = values[_count_below(below, half + 0.25)]
        return float(lower + upper) / 2


def make_loss(loss: str | Derivative, values: Array, weights: Array) -> Loss:
    """Return the loss with which to fit one layer to these residuals."""
    if callable(loss):
        return Loss(loss)
    if loss == "squared":
        return SquaredLoss()
    if loss == "absolute":
        return AbsoluteLoss()

    # Each layer's residuals are smaller than the last one's, so Huber's bend follows their spread.
    xp = extras.table_namespace(values)
    median = AbsoluteLoss().centre
    deviation = xp.abs(values - median(values, weights))
    order = xp.argsort(deviation)
    spread = median(deviation[order], weights[order])
    if not spread:
        spread = float(xp.sum(deviation * weights) / xp.sum(weights))
    bend = _HUBER * spread
    return Loss(lambda error: xp.clip(error, -bend, bend))


def check_derivative(derivative: Derivative, exponent: int, span: float) -> Derivative:
    """Check a caller's derivative, and wrap it to take errors in units of ``2**exponent``."""

    def scaled(errors: np.ndarray) -> np.ndarray:
        slope = np.asarray(derivative(np.ldexp(errors, exponent)), np.float64)
        if slope.shape != errors.shape or not np.isfinite(slope).all():
            raise ValueError(f"loss={derivative!r} must return a finite number for each error")
        return slope

    slope = scaled(np.linspace(-1, 1, 9) * (span or 1))
    is_odd = np.allclose(slope[:4], -slope[:4:-1])
    never_falls = slope[-1] >= 0 and (np.diff(slope) >= 0).all()
    if not (is_odd and never_falls):
        raise ValueError(
            f"loss={derivative!r} must be the derivative of an even, convex loss: odd and never "
            "falling, as `lambda error: error` is for the squared loss"
        )
    return scaled


# 5. Beyond the paper: fitting all layers together


def refine_layers(greys: GreyValues, layers: list[Layer]) -> list[Layer]:
    """Alternate a least-squares fit of all values with moving each level to its nearest sum."""
    xp = extras.table_namespace(greys.values)
    counts = greys.counts
    mean = SquaredLoss().centre(greys.values, counts)
    values = greys.values - mean

    # A level's code has a bit for each layer, and `bits` lists those of every possible code.
    every_code = xp.arange(2 ** len(layers), device=device_of(values))
    every_layer = xp.arange(len(layers), device=device_of(values))
    bits = xp.astype((every_code[:, None] >> every_layer) & 1, xp.float64)
    planes = (xp.astype(layer.is_high, xp.int64) << k for k, layer in enumerate(layers))
    code = functools.reduce(operator.add, planes)

    best = None
    least_error = float(xp.sum(counts * (greys.values - add_layers(layers)) ** 2))
    for _ in range(_MOST_ROUNDS):
        steps, shares = _fit_steps(bits, code, counts, values)
        sums = bits @ steps - shares @ steps
        error = float(xp.sum(counts * (values - sums[code]) ** 2))
        has_gained = error < least_error * (1 - _LEAST_GAIN)
        if has_gained:
            best = (code, steps, shares)
            least_error = error

        order = xp.argsort(sums)
        ascending = sums[order]
        nearest = order[xp.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)]
        if xp.all(nearest == code) or (best and not has_gained):
            break
        code = nearest
    if best is None:
        return layers

    # Every layer but the first has mean 0, so that the first few still resemble the image.
    code, steps, shares = best
    refined = []
    for k in range(len(layers)):
        step = float(steps[k])
        low = -float(shares[k]) * step
        if k == 0:
            low += mean
        plane = (code >> k) & 1 == 1
        if step >= 0:
            refined.append(Layer(low, low + step, plane))
        else:
            refined.append(Layer(low + step, low, ~plane))
    return refined


def _fit_steps(bits: Array, code: Array, counts: Array, values: Array) -> tuple[Array, Array]:
    """Return the best step from each layer's low value to its high one, and the share that is high.

    The fit needs only each code's count and sum.
    """
    xp = extras.table_namespace(values)
    code_counts = extras.sum_by_key(code, counts, bits.shape[0])
    code_sums = extras.sum_by_key(code, counts * values, bits.shape[0])
    (used,) = xp.nonzero(code_counts)
    used_bits = xp.take(bits, used, axis=0)

    shares = code_counts[used] @ used_bits / xp.sum(counts)
    design = used_bits - shares
    normal_matrix = (design.T * code_counts[used]) @ design
    return extras.solve_least_squares(normal_matrix, code_sums[used] @ design, _SINGULAR), shares
