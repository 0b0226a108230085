"""The losses of the paper's appendix: each class's best value, and what that value costs.

Values are ascending, and weights are their counts.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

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
        low, high = slice(split), slice(split, None)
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
        middle, half = (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes) / 2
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
