"""Where to split one layer. A split is how many of the values go to the low class.

The values are distinct and ascending, and there are at least two.
"""

import functools

import numpy as np

from .layers import Absolute, Loss, Squared

# Residuals carry rounding, so splits this close in cost are a tie, which goes to the lowest.
_TIE = 1e-13


def exact(values: np.ndarray, weights: np.ndarray, loss: Loss) -> int:
    """Return the split with the least loss."""
    if not isinstance(loss, Squared | Absolute):
        return _search(values, weights, loss)
    values = values - loss.centre(values, weights)
    count, total = weights.cumsum(), (weights * values).cumsum()
    n, s = count[:-1], total[:-1]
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
    candidates, ranges = [], [(1, len(values) - 1)]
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
    low, high = float(values[0]), float(values[-1])
    for _ in range(precision):
        theta = (low + high) / 2
        below, above = loss.centres(values, weights, split_at(values, theta))
        f = (below + above) / 2 - theta
        if f == 0:
            return theta
        low, high = (theta, high) if f > 0 else (low, theta)
    return (low + high) / 2
