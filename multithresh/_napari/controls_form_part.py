"""The controls of a whole recipe."""

from collections.abc import Callable
from typing import Any

from magicgui import widgets

from .._methods.catalogue import GLOBAL, LOCAL, METHODS
from .._methods.common.local import OBJECTS
from .._methods.common.method import Option
from .._recipes.recipe import Recipe, arguments_of
from .._steps.colour import NAMES
from .controls import Fields, named, remark

_CHANNEL = {"channel": Option("luma", "how colour becomes grey", choices=NAMES)}
_SMOOTH = {"smooth": Option(0, "blur first, by so many pixels", step=0.5)}
_SIDE = {"objects": Option("bright", "on which side of the threshold they lie", choices=OBJECTS)}
_ADJUSTING = {
    "factor": Option(1.0, "multiply the threshold"),
    "bounds": Option(None, "then keep it within LEAST,MOST, either of which may be none"),
}
_BY_HAND = {
    "threshold": {"threshold": Option(None, "type it, or drag it on the histogram"), **_SIDE},
    "range": {"range": Option(None, "LOW,HIGH: type them, or drag them on the histogram")},
}
_CLEANING = {
    "min_size": Option(0, "drop objects of fewer pixels", step=10),
    "max_size": Option(None, "drop objects of more pixels", step=100),
    "fill_holes": Option(0, "fill the holes of fewer pixels, or all", step=10),
}


class Form(widgets.Container):
    """A recipe's steps in their order. `guess` gives a range to start from by hand."""

    def __init__(self, on_change: Callable[[], None], guess: Callable[[], list[float]]) -> None:
        super().__init__(labels=False)
        self.margins = 0, 0, 0, 0
        self._on_change, self._guess = on_change, guess
        self._unshown: dict[str, Any] = {}  # what a loaded recipe has, and no control
        self.channel, self._smooth = Fields(_CHANNEL, on_change), Fields(_SMOOTH, on_change)
        self._method = widgets.ComboBox(name="method", choices=[*LOCAL, *_BY_HAND, *GLOBAL])
        self._summary, self._own = remark(""), Fields({}, on_change)
        self._cleaning = Fields(_CLEANING, on_change)
        self.extend([self.channel, self._smooth, named(self._method), self._summary])
        self.extend([self._own, self._cleaning])
        self._method.changed.connect(self._offer_options)
        self._offer_options()

    def recipe(self, has_colour: bool, volume: bool) -> Recipe:
        """Return what the controls say."""
        given: dict[str, Any] = self._smooth.given() | self._own.given() | self._cleaning.given()
        if has_colour:
            given |= {"channel": "luma"} | self.channel.given()
        if (name := self._method.value) in _BY_HAND and name not in given:
            raise ValueError(f"type the {name}")
        return Recipe(name if name in METHODS else None, volume=volume, **self._unshown | given)

    def take(self, recipe: Recipe) -> None:
        """Set the controls."""
        given = arguments_of(recipe, with_defaults=False)
        self._method.value = recipe.method or ("range" if recipe.range else "threshold")
        for fields in (self.channel, self._smooth, self._own, self._cleaning):
            fields.take(given)
        self._unshown = {"max_levels": given["max_levels"]} if "max_levels" in given else {}
        self._on_change()

    def set_by_hand(self, values: list[float]) -> None:
        """Take a threshold, or the ends of a range, and leave the other steps as they are."""
        side = {name: value for name, value in self._own.given().items() if name == "objects"}
        self._method.value = name = "threshold" if len(values) == 1 else "range"
        self._own.take({name: values} | (side if side != {"objects": "auto"} else {}))

    def _offer_options(self, _: object = None) -> None:
        name, place = self._method.value, self.index(self._own)
        options = dict(_BY_HAND.get(name) or METHODS[name].options)
        if name in METHODS and "objects" not in options:
            options |= _SIDE | (_ADJUSTING if name in GLOBAL else {})
        self.remove(self._own)
        self._own, self._unshown = Fields(options, self._on_change, explained=True), {}
        self.insert(place, self._own)
        self._summary.value = METHODS[name].summary if name in METHODS else "by hand"
        if name in _BY_HAND and (guess := self._guess()):
            self._own.take({"threshold": guess[0], "range": guess})
        self._on_change()
