"""Fitting layers to a histogram: one after the other, and then, if asked, all together."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import layers_solvers_part
from .layers import Derivative, Squared, for_layer
from .layers_grey_values_part import GreyValues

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
    approximation, is_first = np.zeros(len(greys.values)), True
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
        values, weights = residual[starts], np.add.reduceat(greys.counts[order], starts)
        fitted = for_layer(loss, values, weights)
        if precision is None:
            split = layers_solvers_part.exact(values, weights, fitted)
        else:
            seen = np.add.reduceat(sample[order], starts)
            seen = seen if np.count_nonzero(seen) > 1 else weights  # the sample has run dry
            theta = layers_solvers_part.bisection(
                values[seen > 0], seen[seen > 0], fitted, precision
            )
            split = layers_solvers_part.split_at(values, theta)
        is_high = np.zeros(len(order), bool)
        is_high[order[starts[split] :]] = True
        layer = Layer(*fitted.centres(values, weights, split), is_high)
        yield layer
        approximation, is_first = approximation + layer.values(), False


def refined(greys: GreyValues, layers: list[Layer]) -> list[Layer]:
    """Alternate a least-squares fit of all values with moving each level to its nearest sum."""
    counts, total = greys.counts, greys.counts.sum()
    mean = Squared().centre(greys.values, counts)
    values = greys.values - mean
    bits = (np.arange(2 ** len(layers))[:, None] >> np.arange(len(layers)) & 1).astype(bool)
    code = sum(layer.is_high.astype(np.intp) << k for k, layer in enumerate(layers))
    best, least = None, (counts * (greys.values - added_up(layers)) ** 2).sum()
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
            best, least = (code, steps, share), error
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
