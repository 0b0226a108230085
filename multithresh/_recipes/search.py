"""The search for the recipe whose masks come nearest to those of some examples."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._base.blocks import ceil_div
from .._methods.catalogue import BUILT_IN
from .._steps.colour import Channel
from .example import TRIED, Example, SmoothedChannel
from .recipe import Recipe

Channels: TypeAlias = Sequence[Channel | None]  # to try, of which the first is the plainest
Advance: TypeAlias = Callable[[], None]  # is called after each step

_SIGMAS = 0, 1, 2, 4  # pixels: the smoothings that are tried
_FACTORS = np.round(2 ** (np.arange(-20, 21) / 20), 2)  # from a half to two, in steps of 3.5%
_QUANTILES = np.linspace(0, 1, 41)  # of each class, at which fixed thresholds are tried
_MOST_LEVELS = 1000  # of those, since each is tried on every example
_MOST_ENDS = 128  # of those, among which every pair is tried as a range
_FINE_ENDS = 257  # evenly spaced values, among which each end of the best range is then placed
_AS_GOOD = 0.002  # of Dice: an end goes to the middle of the values that come so near the best
_HOPELESS = 0.05  # a method that lies so far behind after one of its options is given up
_KEPT_CHANNELS = 2  # besides the first

# What a choice must gain in Dice on one example. On n examples, that over the root of n is enough.
_LEAVING_AUTO = 0.04
_SETTING = 0.001  # each option that leaves its default, and smoothing
_FACTOR = 0.06  # which goes far wrong where a camera has added an offset
_UNEVEN = 0.5  # of the deviation of its gains over `auto`
_FIXED = 0.06  # a threshold, which does not follow the image
_SECOND_END = 0.08  # of a range, which could otherwise win by cutting off an example's debris


class Search:
    """Scores recipes on some examples, from the cheap ones to those that vary the best so far."""

    def __init__(self, examples: Sequence[Example], channels: Channels, advance: Advance) -> None:
        self._examples = examples
        self._advance = advance
        self.dice: dict[Recipe, float] = {}
        self._merit: dict[Recipe, float] = {}  # the same, less what its choices must gain
        self._doubt = len(examples) ** -0.5

        # Every other recipe has to beat `auto`.
        self.auto = Recipe(channel=channels[0], objects=self._side(channels[0]))
        self._of_auto = np.array([one.dice(self.auto) for one in examples])
        self._try(self.auto, 0)
        self._try(self.auto.replace(objects=None), _LEAVING_AUTO)  # for examples of both sides

        most_promising = sorted(channels[1:], key=self._promise)[-_KEPT_CHANNELS:]
        for channel in [channels[0], *most_promising]:
            for sigma in _SIGMAS:
                self._try_thresholds(channel, sigma)
            for method in (one for one in BUILT_IN.values() if one.kind == "local"):
                if method.trials is not None:
                    self._vary(channel, method.name, {**method.trials, "smooth": _SIGMAS[1:]})

    def ranking(self) -> list[Recipe]:
        """Return the recipes that were tried, from the best down."""
        return sorted(self._merit, key=self._merit.__getitem__, reverse=True)

    def _try(self, recipe: Recipe, cost: float, each: np.ndarray | None = None) -> float:
        """Score a recipe, unless its scores are given, and return that less the `cost` of it."""
        if each is None:
            each = np.array([one.dice(recipe) for one in self._examples])
            self._advance()
        self.dice[recipe] = float(each.mean())
        self._merit[recipe] = float(self._merits(each, cost))
        return self._merit[recipe]

    def _merits(self, each: np.ndarray, cost: np.ndarray | float) -> np.ndarray:
        """Rate the (..., examples) scores of recipes. A gain that few share counts less."""
        spread = (each - self._of_auto).std(axis=-1)
        return each.mean(axis=-1) - (cost + _UNEVEN * spread) * self._doubt

    def _side(self, channel: Channel | None) -> str:
        """Return the side on which the objects lie in a channel."""
        if sum(one.rise(channel) for one in self._examples) > 0:
            return "bright"
        return "dark"

    def _promise(self, channel: Channel | None) -> float:
        """Return the Dice of a channel, with the best threshold or range for each example."""
        best = []
        for one in self._examples:
            grey = one.grey(channel, _SIGMAS[1])
            landmarks = np.unique(_find_landmarks(grey))
            of_sides = [grey.dice(landmarks, side).max() for side in ("bright", "dark")]
            of_range = grey.dice_between(*_pair_up(landmarks)).max(initial=0)
            best.append([*of_sides, of_range - _SECOND_END])
        self._advance()
        return float(np.mean(best, axis=0).max())

    def _try_thresholds(self, channel: Channel | None, sigma: float) -> None:
        """Try the global methods with every factor, fixed thresholds and ranges, with no mask."""
        greys = [one.grey(channel, sigma) for one in self._examples]
        levels = np.unique([_find_landmarks(grey) for grey in greys])
        levels = levels[:: ceil_div(len(levels), _MOST_LEVELS)]
        cost = _LEAVING_AUTO + _SETTING if sigma else _LEAVING_AUTO
        costs = np.where(_FACTORS == 1, cost, cost + _FACTOR)
        for side in ("bright", "dark"):
            steps = Recipe(channel=channel, smooth=sigma, objects=side)
            for name in (method.name for method in TRIED):
                each = [grey.dice(grey.thresholds[name] * _FACTORS, side) for grey in greys]
                dice = np.transpose(each)
                k = np.argmax(self._merits(dice, costs))
                recipe = steps.replace(method=name, factor=_FACTORS[k])
                self._try(recipe, costs[k], dice[k])
            dice = np.transpose([grey.dice(levels, side) for grey in greys])
            k = np.argmax(self._merits(dice, 0))
            self._try(steps.replace(threshold=levels[k]), cost + _FIXED, dice[k])

        ends = self._find_range(greys, levels[:: ceil_div(len(levels), _MOST_ENDS)])
        if ends is not None:
            recipe = Recipe(channel=channel, smooth=sigma, range=ends)
            dice = np.array([grey.dice_between(*ends) for grey in greys])
            self._try(recipe, cost + _FIXED + _SECOND_END, dice)
        self._advance()

    def _find_range(
        self, greys: Sequence[SmoothedChannel], levels: np.ndarray
    ) -> tuple[float, float] | None:
        """Return the best range of values, for a phase that lies between two others."""
        if len(levels) < 2:
            return None

        def rate(lows: np.ndarray | float, highs: np.ndarray | float) -> np.ndarray:
            each = [grey.dice_between(lows, highs) for grey in greys]
            return self._merits(np.transpose(each), 0)

        lows, highs = _pair_up(levels)
        best = np.argmax(rate(lows, highs))

        # Landmarks lie at the rim of a gap between phases, and its middle suits other images too.
        ends = np.linspace(levels[0], highs[best], _FINE_ENDS)
        low = _middle_of_best(ends, rate(ends, highs[best]))
        ends = np.linspace(low, levels[-1], _FINE_ENDS)
        high = _middle_of_best(ends, rate(low, ends))
        return (low, high) if low < high else None

    def _vary(self, channel: Channel | None, method: str, trials: dict[str, Sequence]) -> None:
        """Take a method's options one after the other, and keep the best value of each."""
        best = Recipe(method, channel=channel, objects=self._side(channel))
        if best != self.auto:
            self._try(best, _LEAVING_AUTO)
        cost = _LEAVING_AUTO
        for name, values in trials.items():
            start = best
            for variant in (start.replace(**{name: value}) for value in values):
                if self._try(variant, cost + _SETTING) > self._merit[best]:
                    best = variant
                elif name == "smooth" and self.dice[variant] < self.dice[best]:
                    break  # more of it will not help either
            if best != start:
                cost += _SETTING
            if self._merit[best] < max(self._merit.values()) - _HOPELESS:
                return


def _find_landmarks(grey: SmoothedChannel) -> list[float]:
    """Return some thresholds among the values of the objects and of the rest, in a few digits."""
    landmarks: list[float] = []
    for ascending in (grey.inside, grey.outside):
        ranks = np.rint(_QUANTILES * (len(ascending) - 1)).astype(int)
        landmarks += map(_in_few_digits, ascending[ranks])
    return landmarks


def _in_few_digits(value: float) -> float:
    """Round a threshold, so that a recipe is easy to read."""
    return float(f"{value:.5g}")


def _pair_up(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the higher of every two of some ascending levels."""
    lower, higher = np.triu_indices(len(levels), 1)
    return levels[lower], levels[higher]


def _middle_of_best(ends: np.ndarray, merits: np.ndarray) -> float:
    """Return the middle one of the ends that are about as good as the best."""
    good = ends[merits >= merits.max() - _AS_GOOD]
    return _in_few_digits(good[len(good) // 2])
