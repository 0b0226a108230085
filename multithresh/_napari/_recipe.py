"""What the widget asks of the library, both as a call and as the line of Python that makes it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._methods._catalogue import METHODS
from .._methods._shared._explained import Curves, explained
from .._methods._shared._local import in_words
from .._methods._shared._outcome import Call, apply

_LUMA = [0.299, 0.587, 0.114]  # BT.601, as on the command line


class Decision(NamedTuple):
    """What a global method saw in one frame, and chose."""

    curves: Curves
    thresholds: np.ndarray


@dataclass(frozen=True)
class Recipe:
    """The settings of the widget. Its methods touch no widget, and so run on any thread."""

    data: Any  # of the layer, or of one of its levels
    layer_name: str
    level: int | None
    is_rgb: bool
    is_volume: bool
    method: str
    options: dict[str, Any]  # those that differ from their defaults
    invert: bool

    @property
    def batch_axes(self) -> tuple[int, ...]:
        """The axes along which each slice, or each volume, is an image of its own."""
        image_axes = 3 if self.is_volume else 2
        return tuple(range(self.data.ndim - self.is_rgb - image_axes))

    @property
    def line(self) -> str:
        """The line that gives the same mask in napari's console."""
        words = [self._image_as_text(), repr(self.method)]
        words += [f"{name}={value!r}" for name, value in self.options.items()]
        if self.invert:
            words.append("invert=True")
        if axes := self.batch_axes:
            words.append(f"batch_axis={axes if len(axes) > 1 else axes[0]}")
        imports = "multithresh as mt" if self._is_plain else "multithresh as mt, dask.array as da"
        return f"import {imports}; mask = mt.binarize({', '.join(words)})"

    def mask(self) -> tuple[Any, str]:
        """Return the mask, which is lazy if the layer is, and what the method chose for itself."""
        method, axes = METHODS[self.method], self.batch_axes
        outcome = apply(method, Call(self._image(), batch_axis=axes or None), self.options)
        chosen = None if outcome.fit is None or axes else outcome.fit.chosen
        return outcome.mask(self.invert), in_words(chosen) if chosen else ""

    def decision(self, position: tuple[int, ...]) -> Decision | None:
        """Return a global method's decision on the frame at a position along the batch axes."""
        method = METHODS[self.method]
        if method.kind == "local":
            return None
        outcome, curves = explained(method, self._image(position), **self.options)
        assert curves is not None
        return Decision(curves, np.ravel(outcome.threshold()))

    def _image(self, at: tuple[int, ...] = ()) -> Any:
        """Return the grey image, or a frame of it. What is on a disk stays there."""
        image = (self.data if self._is_plain else da.asarray(self.data))[at]
        if not self.is_rgb:
            return image
        grey = image[..., :3] @ _LUMA
        return grey if image.dtype.kind == "f" else grey.round().astype(image.dtype)

    def _image_as_text(self) -> str:
        """Spell what `_image` does."""
        text = f"viewer.layers[{self.layer_name!r}].data"
        if self.level is not None:
            text += f"[{self.level}]"
        if not self._is_plain:
            text = f"da.asarray({text})"
        if not self.is_rgb:
            return text
        grey, dtype = f"{text}[..., :3] @ {_LUMA}", np.dtype(self.data.dtype)
        return grey if dtype.kind == "f" else f"({grey}).round().astype({dtype.name!r})"

    @property
    def _is_plain(self) -> bool:
        return isinstance(self.data, np.ndarray | da.Array)
