"""A control for each of a method's options."""

import math
from collections.abc import Callable
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QSizePolicy

from .._base._literals import literal
from .._methods._shared._model import Method, Option

_BUTTON_WIDTH = 26  # pixels


class Options(widgets.Container):
    """The controls of one method, each above its help."""

    def __init__(self, method: Method, on_change: Callable[[], None]) -> None:
        super().__init__(name="options", labels=False)
        self.margins = 0, 0, 0, 0
        self._method = method
        self.fields = {name: _field(name, option) for name, option in method.options.items()}
        for name, option in method.options.items():
            self.fields[name].changed.connect(lambda _: on_change())
            row = [widgets.Label(value=name), self.fields[name]]
            if not option.choices:
                row += [_stepper(self.fields[name], option, sign) for sign in (-1, 1)]
            line = widgets.Container(widgets=row, layout="horizontal", labels=False)
            line.margins = 0, 0, 0, 0
            self.extend([line, remark(option.help)])

    def given(self) -> dict[str, Any]:
        """Return the options that are not at their defaults. An empty field is."""
        typed = {name: field.value.strip() for name, field in self.fields.items()}
        options = self._method.options
        return {
            name: literal(text)
            for name, text in typed.items()
            if text not in ("", _as_text(options[name].default))
        }


def remark(text: str) -> Any:
    """Return a label in small print, which wraps."""
    label = widgets.Label(value=text)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Minimum)
    label.native.setStyleSheet("font-size: 8pt; font-style: italic")
    return label


def _field(name: str, option: Option) -> Any:
    shared = {"name": name, "value": _as_text(option.default), "tooltip": option.help}
    if option.choices:
        return widgets.ComboBox(choices=list(option.choices), **shared)
    # Text, since most options take more than a number: a width for each axis, none, or a word.
    field = widgets.LineEdit(**shared)
    field.native.setPlaceholderText("default")
    return field


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:g}" if isinstance(value, float) else str(value)


def _stepper(field: Any, option: Option, sign: int) -> Any:
    def step() -> None:
        value = literal(field.value.strip())
        if isinstance(value, list):
            field.value = ",".join(_as_text(each + sign * _step(option)) for each in value)
        elif isinstance(value, int | float):
            field.value = _as_text(round(value + sign * _step(option), 9))
        else:
            field.value = "1"

    button = widgets.PushButton(text="+" if sign > 0 else "−", name=f"{field.name}{sign:+}")
    button.max_width = _BUTTON_WIDTH
    button.clicked.connect(step)
    return button


def _step(option: Option) -> float:
    """Return the option's own step, or else one in the second digit of a fractional default."""
    if option.step is not None:
        return option.step
    if isinstance(option.default, float) and option.default:
        return float(10 ** (math.floor(math.log10(abs(option.default))) - 1))
    return 1
