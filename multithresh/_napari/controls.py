"""A control for each of some options."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QSizePolicy

from .._base.checks_literals_part import literal
from .._methods.common.method import Option, Options

_BUTTON_WIDTH, _NAME_WIDTH = 26, 90  # pixels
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
            steppers = [] if option.choices else [_stepper(field, option, sign) for sign in (-1, 1)]
            self.append(named(field, *steppers))
            if explained:
                self.append(remark(option.help))

    def given(self) -> dict[str, Any]:
        """Return the options that are not at their defaults. An empty field is."""
        typed = {name: field.value.strip() for name, field in self.fields.items()}
        return {
            name: True if text == _TRUE else literal(text)
            for name, text in typed.items()
            if text not in ("", _usual(self._options[name]))
        }

    def take(self, values: Options) -> None:
        """Show some values, and the defaults of the other options."""
        for name, option in self._options.items():
            field = self.fields[name]
            text = as_text(values[name]) if name in values else _usual(option)
            if option.choices and text not in field.choices:  # such as a channel's number
                field.choices = *field.choices, text
            field.value = text


def row(*controls: Any) -> Any:
    """Return some controls side by side."""
    line = widgets.Container(widgets=controls, layout="horizontal", labels=False)
    line.margins = 0, 0, 0, 0
    return line


def named(control: Any, *others: Any) -> Any:
    """Return a control after its name."""
    name = widgets.Label(value=control.name)
    name.native.setFixedWidth(_NAME_WIDTH)
    control.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return row(name, control, *others)


def remark(text: str, name: str = "") -> Any:
    """Return a label in small print, which wraps."""
    label = widgets.Label(value=text, name=name)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Minimum)
    label.native.setStyleSheet("font-size: 8pt; font-style: italic")
    return label


def as_text(value: object) -> str:
    """Spell a value as it is typed, here and on the command line."""
    if isinstance(value, list | tuple):
        return ",".join(map(as_text, value))
    return _TRUE if value is True else str(value).lower().removesuffix(".0")


def _usual(option: Option) -> str:
    if isinstance(option.default, float):
        return f"{option.default:g}"
    return "" if option.default is None else str(option.default)


def _field(name: str, option: Option) -> Any:
    shared = {"name": name, "value": _usual(option), "tooltip": option.help}
    if option.choices:
        return widgets.ComboBox(choices=list(option.choices), **shared)
    # Text, since most options take more than a number: a width for each axis, none, or a word.
    field = widgets.LineEdit(**shared)
    field.native.setPlaceholderText("default")
    return field


def _stepper(field: Any, option: Option, sign: int) -> Any:
    def step() -> None:
        typed = literal(field.value.strip())
        if not isinstance(typed, list):
            typed = [typed if isinstance(typed, int | float) else 0]
        moved = [v if v is None else round(v + sign * _step(option, v), 9) for v in typed]
        field.value = as_text(moved)

    button = widgets.PushButton(text="+" if sign > 0 else "−", name=f"{field.name}{sign:+}")
    button.max_width = _BUTTON_WIDTH
    button.clicked.connect(step)
    return button


def _step(option: Option, value: float) -> float:
    """Return the option's own step, or else one in the second digit of a fraction."""
    like = option.default or value
    if option.step is None and isinstance(like, float):
        return float(10 ** (math.floor(math.log10(abs(like))) - 1))
    return option.step or 1
