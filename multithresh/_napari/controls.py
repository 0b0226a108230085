"""The widget's controls: one for each option, and a form of them for a whole recipe."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QSizePolicy

from .._base.checks import parse_literal
from .._methods.catalogue import GLOBAL, LOCAL, METHODS
from .._methods.common.local import OBJECTS
from .._methods.common.method import Option, Options
from .._recipes.recipe import Recipe, arguments_of
from .._steps.colour import NAMES

_BUTTON_WIDTH = 26  # pixels
_NAME_WIDTH = 90  # pixels
_TRUE = "all"  # as in fill_holes


class Fields(widgets.Container):
    """The controls of some options. If they are `explained`, each stands above its help."""

    def __init__(
        self, options: Mapping[str, Option], on_change: Callable[[], None], explained: bool = False
    ) -> None:
        super().__init__(labels=False)
        self.margins = 0, 0, 0, 0
        self._options = options
        self.fields = {name: _field(name, option) for name, option in options.items()}
        for name, option in options.items():
            field = self.fields[name]
            field.changed.connect(lambda _: on_change())
            if option.choices or _is_switch(option):
                steppers = []
            else:
                steppers = [_stepper(field, option, sign) for sign in (-1, 1)]
            self.append(with_name(field, *steppers))
            if explained:
                self.append(small_print(option.help))

    def given(self) -> dict[str, Any]:
        """Return the options whose fields are neither empty nor at their defaults."""
        given = {}
        for name, option in self._options.items():
            value = self.fields[name].value
            if _is_switch(option):
                if value != option.default:
                    given[name] = value
            elif value.strip() not in ("", _default_text(option)):
                given[name] = True if value.strip() == _TRUE else parse_literal(value.strip())
        return given

    def take(self, values: Options) -> None:
        """Show some values, and the defaults of the other options."""
        for name, option in self._options.items():
            field = self.fields[name]
            if _is_switch(option):
                field.value = values.get(name, option.default)
                continue
            text = as_text(values[name]) if name in values else _default_text(option)
            if option.choices and text not in field.choices:  # such as a channel's number
                field.choices = (*field.choices, text)
            field.value = text


def row(*controls: Any) -> Any:
    """Return some controls side by side."""
    line = widgets.Container(widgets=controls, layout="horizontal", labels=False)
    line.margins = 0, 0, 0, 0
    return line


def button(text: str, action: Callable[[], None], name: str = "") -> Any:
    """Return a button that takes the width which it is given. Its first word is its usual name."""
    made = widgets.PushButton(text=text, name=name or text.split()[0].lower())
    made.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    made.clicked.connect(lambda: action())
    return made


def with_name(control: Any, *others: Any) -> Any:
    """Return a control after its name."""
    name = widgets.Label(value=control.name.removeprefix("object_"))  # which would not fit
    name.native.setFixedWidth(_NAME_WIDTH)
    control.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return row(name, control, *others)


def wrapping_label(text: str, name: str = "") -> Any:
    """Return a label that wraps, and so never widens the dock."""
    label = widgets.Label(value=text, name=name)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Minimum)
    return label


def small_print(text: str, name: str = "") -> Any:
    """Return such a label in small print."""
    label = wrapping_label(text, name)
    label.native.setStyleSheet("font-size: 8pt; font-style: italic")
    return label


def as_text(value: object) -> str:
    """Spell a value as it is typed, here and on the command line."""
    if isinstance(value, list | tuple):
        return ",".join(map(as_text, value))
    return _TRUE if value is True else str(value).lower().removesuffix(".0")


def _is_switch(option: Option) -> bool:
    """Test for an option that is on or off."""
    return isinstance(option.default, bool)


def _default_text(option: Option) -> str:
    """Return an option's default as its field shows it."""
    if isinstance(option.default, float):
        return f"{option.default:g}"
    return "" if option.default is None else str(option.default)


def _field(name: str, option: Option) -> Any:
    """Return the control of an option: a box to tick, a list of choices, or a line of text."""
    if _is_switch(option):
        return widgets.CheckBox(name=name, value=option.default, text=" ", tooltip=option.help)
    shared = {"name": name, "value": _default_text(option), "tooltip": option.help}
    if option.choices:
        return widgets.ComboBox(choices=list(option.choices), **shared)
    # Text, since most options take more than a number: a width for each axis, none, or a word.
    field = widgets.LineEdit(**shared)
    field.native.setPlaceholderText("default")
    return field


def _stepper(field: Any, option: Option, sign: int) -> Any:
    """Return a button that raises or lowers the numbers in a field."""

    def step() -> None:
        typed = parse_literal(field.value.strip())
        if not isinstance(typed, list):
            typed = [typed if isinstance(typed, int | float) else 0]
        moved = [v if v is None else round(v + sign * _step(option, v), 9) for v in typed]
        field.value = as_text(moved)

    stepper = widgets.PushButton(text="+" if sign > 0 else "−", name=f"{field.name}{sign:+}")
    stepper.max_width = _BUTTON_WIDTH
    stepper.clicked.connect(step)
    return stepper


def _step(option: Option, value: float) -> float:
    """Return the option's own step, or else one in the second digit of a fraction."""
    like = option.default or value
    if option.step is None and isinstance(like, float):
        return float(10 ** (math.floor(math.log10(abs(like))) - 1))
    return option.step or 1


# The options of a recipe's steps, besides those of its method.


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
    "fill_holes": Option(0, "fill the holes of fewer pixels, or all", step=10),
    "split": Option(False, "cut objects that touch apart at their necks"),
    "min_size": Option(0, "drop objects of fewer pixels", step=10),
    "max_size": Option(None, "drop objects of more pixels", step=100),
    "clear_border": Option(False, "drop objects that touch the border"),
    "keep_largest": Option(None, "keep only so many of the largest objects"),
    "object_connectivity": Option(None, "1 joins pixels by their faces alone"),
}


class Form(widgets.Container):
    """A recipe's steps in their order. `guess` gives a range to start from by hand."""

    def __init__(self, on_change: Callable[[], None], guess: Callable[[], list[float]]) -> None:
        super().__init__(labels=False)
        self.margins = 0, 0, 0, 0
        self._on_change = on_change
        self._guess = guess
        self._unshown: dict[str, Any] = {}  # what a loaded recipe has, and no control
        self._learned: dict[str, Any] = {}  # the cleaning that was not the user's own
        self.channel = Fields(_CHANNEL, on_change)
        self._smooth = Fields(_SMOOTH, on_change)
        self._method = widgets.ComboBox(name="method", choices=[*LOCAL, *_BY_HAND, *GLOBAL])
        self._summary = small_print("")
        self._own = Fields({}, on_change)
        self._cleaning = Fields(_CLEANING, on_change)
        self.extend([self.channel, self._smooth, with_name(self._method), self._summary])
        self.extend([self._own, self._cleaning])
        self._method.changed.connect(self._offer_options)
        self._offer_options()

    def recipe(self, has_colour: bool, volume: bool) -> Recipe:
        """Return the recipe that the controls describe."""
        given: dict[str, Any] = self._smooth.given() | self._own.given() | self._cleaning.given()
        if has_colour:
            given |= {"channel": "luma"} | self.channel.given()
        name = self._method.value
        if name in _BY_HAND and name not in given:
            raise ValueError(f"type the {name}")
        return Recipe(name if name in METHODS else None, volume=volume, **self._unshown | given)

    def take(self, recipe: Recipe) -> None:
        """Set the controls to show a recipe."""
        given = arguments_of(recipe, with_defaults=False)
        self._method.value = recipe.method or ("range" if recipe.range else "threshold")
        for fields in (self.channel, self._smooth, self._own, self._cleaning):
            fields.take(given)
        self._learned = {}
        if "max_levels" in given:
            self._unshown = {"max_levels": given["max_levels"]}
        else:
            self._unshown = {}
        self._on_change()

    def take_learned(self, recipe: Recipe) -> None:
        """Show a recipe that was learned, but keep the cleaning that the user has set."""
        shown = self._cleaning.given()
        own = {name: value for name, value in shown.items() if self._learned.get(name) != value}
        if recipe.min_size > own.get("max_size", math.inf):
            recipe = recipe.replace(min_size=0)
        self.take(recipe.replace(**own))
        self._learned = {
            name: value for name, value in self._cleaning.given().items() if name not in own
        }

    def set_by_hand(self, values: list[float]) -> None:
        """Take a threshold, or the ends of a range, and leave the other steps as they are."""
        side = {name: value for name, value in self._own.given().items() if name == "objects"}
        if side == {"objects": "auto"}:  # which only a method can settle
            side = {}
        name = "threshold" if len(values) == 1 else "range"
        self._method.value = name
        self._own.take({name: values} | side)

    def _offer_options(self, _: object = None) -> None:
        """Replace the method's controls with those of the method that is now chosen."""
        name = self._method.value
        place = self.index(self._own)
        options = dict(_BY_HAND.get(name) or METHODS[name].options)
        if name in METHODS and "objects" not in options:
            options |= _SIDE
            if name in GLOBAL:
                options |= {key: own for key, own in _ADJUSTING.items() if key not in options}
        self.remove(self._own)
        self._own = Fields(options, self._on_change, explained=True)
        self._unshown = {}
        self.insert(place, self._own)
        if name in METHODS:
            self._summary.value = METHODS[name].summary
        else:
            self._summary.value = "by hand"
        guess = self._guess() if name in _BY_HAND else []
        if guess:
            self._own.take({"threshold": guess[0], "range": guess})
        self._on_change()
