"""The search for the recipe that best gives some examples' true masks."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._methods.catalogue import LOCAL
from .._steps.colour import Channel
from .example import TRIED, Example, Grey
from .recipe import Recipe

Channels: TypeAlias = Sequence[Channel | None]  # to try, of which the first is the plainest
Advance: TypeAlias = Callable[[], None]  # is called after each step

_SIGMAS = 0, 1, 2, 4
_FACTORS = np.round(2 ** (np.arange(-20, 21) / 20), 2)
_QUANTILES = np.linspace(0, 1, 41)
_HOPELESS = 0.05  # a method that lies so far behind after one of its options is given up
_KEPT_CHANNELS = 2  # besides the first

# What a choice must gain in Dice on one example. On n examples, that over the root of n is enough.
_LEAVING_AUTO = 0.04
_SETTING = 0.001  # each option that leaves its default, and smoothing
_FACTOR = 0.06  # which goes far wrong where a camera has added an offset
_UNEVEN = 0.5  # of the deviation of its gains over `auto`
_FIXED = 0.06  # a threshold, which does not follow the image


class Search:
    """Scores recipes on some examples, from the cheap ones to those that vary the best so far."""

    def __init__(self, examples: Sequence[Example], channels: Channels, advance: Advance) -> None:
        self._examples, self._advance = examples, advance
        self.dice: dict[Recipe, float] = {}
        self._merit: dict[Recipe, float] = {}  # the same, less what its choices must gain
        self._doubt = len(examples) ** -0.5
        self.auto = Recipe(channel=channels[0], objects=self._side(channels[0]))
        self._of_auto = np.array([one.dice(self.auto) for one in examples])
        self._try(self.auto, 0)
        self._try(self.auto.replace(objects=None), _LEAVING_AUTO)  # for examples of both sides
        for channel in [channels[0], *sorted(channels[1:], key=self._promise)[-_KEPT_CHANNELS:]]:
            for sigma in _SIGMAS:
                self._try_thresholds(channel, sigma)
            for method in LOCAL.values():
                if method.trials is not None:
                    self._vary(channel, method.name, {**method.trials, "smooth": _SIGMAS[1:]})

    def ranking(self) -> list[Recipe]:
        """Return the recipes that were tried, from the best down."""
        return sorted(self._merit, key=self._merit.__getitem__, reverse=True)

    def _try(self, recipe: Recipe, cost: float, each: np.ndarray | None = None) -> float:
        if each is None:
            each = np.array([one.dice(recipe) for one in self._examples])
            self._advance()
        self.dice[recipe], self._merit[recipe] = float(each.mean()), float(self._merits(each, cost))
        return self._merit[recipe]

    def _merits(self, each: np.ndarray, cost: np.ndarray | float) -> np.ndarray:
        """Rate the (..., examples) scores of recipes. A gain that few share counts less."""
        spread = (each - self._of_auto).std(axis=-1)
        return each.mean(axis=-1) - (cost + _UNEVEN * spread) * self._doubt

    def _side(self, channel: Channel | None) -> str:
        return "bright" if sum(one.rise(channel) for one in self._examples) > 0 else "dark"

    def _promise(self, channel: Channel | None) -> float:
        """Return the Dice that a channel would have, with the best threshold for each example."""
        best = []
        for one in self._examples:
            grey = one.grey(channel, _SIGMAS[1])
            best.append([grey.dice(_landmarks(grey), side).max() for side in ("bright", "dark")])
        self._advance()
        return float(np.mean(best, axis=0).max())

    def _try_thresholds(self, channel: Channel | None, sigma: float) -> None:
        """Try the global methods with every factor, and fixed thresholds, without making a mask."""
        greys = [one.grey(channel, sigma) for one in self._examples]
        levels = np.unique([_landmarks(grey) for grey in greys])
        cost = _LEAVING_AUTO + _SETTING * bool(sigma)
        costs = cost + _FACTOR * (_FACTORS != 1)
        for side in ("bright", "dark"):
            steps = Recipe(channel=channel, smooth=sigma, objects=side)
            for name in (method.name for method in TRIED):
                each = [grey.dice(grey.thresholds[name] * _FACTORS, side) for grey in greys]
                k = np.argmax(self._merits(dice := np.transpose(each), costs))
                recipe = steps.replace(method=name, factor=_FACTORS[k])
                self._try(recipe, costs[k], dice[k])
            dice = np.transpose([grey.dice(levels, side) for grey in greys])
            k = np.argmax(self._merits(dice, 0))
            self._try(steps.replace(threshold=levels[k]), cost + _FIXED, dice[k])
        self._advance()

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
            cost += _SETTING * (best != start)
            if self._merit[best] < max(self._merit.values()) - _HOPELESS:
                return


def _landmarks(grey: Grey) -> list[float]:
    """Return some thresholds among the values of the objects and of the rest, in a few digits."""
    ascending = grey.inside, grey.outside
    values = (own[np.rint(_QUANTILES * (len(own) - 1)).astype(int)] for own in ascending)
    return [float(f"{value:.5g}") for own in values for value in own]
