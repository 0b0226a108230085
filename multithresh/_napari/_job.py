"""What the widget asks of the library, both as a call and as the line of Python that makes it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._methods._catalogue import METHODS
from .._methods._shared._explained import Curves, explained
from .._methods._shared._local import in_words
from .._recipes._recipe import Recipe
from .._recipes._running import Run, grey_frames


class Decision(NamedTuple):
    """What a global method saw in one frame, and chose."""

    curves: Curves
    thresholds: np.ndarray


@dataclass(frozen=True)
class Job:
    """The settings of the widget. Its methods touch no widget, and so run on any thread."""

    data: Any  # of the layer, or of one of its levels
    layer_name: str
    level: int | None
    is_volume: bool
    recipe: Recipe

    @property
    def batch_axes(self) -> tuple[int, ...]:
        """The axes along which each slice, or each volume, is an image of its own."""
        image_axes = (3 if self.is_volume else 2) + (self.recipe.channel is not None)
        return tuple(range(self.data.ndim - image_axes))

    @property
    def line(self) -> str:
        """The line that gives the same mask in napari's console."""
        image, imports = f"viewer.layers[{self.layer_name!r}].data", "multithresh as mt"
        if self.level is not None:
            image += f"[{self.level}]"
        if not self._is_plain:
            image, imports = f"da.asarray({image})", f"{imports}, dask.array as da"
        batch = f", batch_axis={self.batch_axes}" if self.batch_axes else ""
        return f"import {imports}; mask = mt.{self.recipe!r}({image}{batch})"

    def mask(self) -> tuple[Any, str]:
        """Return the objects, lazily if the layer is, and what the method chose for itself."""
        run = self._run((), self.batch_axes)
        chosen = None if run.fit is None or self.batch_axes else run.fit.chosen
        return run.objects(), in_words(chosen) if chosen else ""

    def decision(self, position: tuple[int, ...]) -> Decision | None:
        """Return a global method's decision on the frame at a position along the batch axes."""
        method = METHODS[self.recipe.method or "otsu"]
        if method.kind == "local":
            return None
        run = self._run(position, ())
        options: dict[str, Any] = self.recipe.options
        _, curves = explained(method, run.pixels(), **options)
        assert curves is not None
        return Decision(curves, run.thresholds[0])

    def _run(self, at: tuple[int, ...], axes: tuple[int, ...]) -> Run:
        """Run the recipe on the image, or on a frame of it. What is on a disk stays there."""
        image = (self.data if self._is_plain else da.asarray(self.data))[at]
        return Run(self.recipe, grey_frames(self.recipe.channel, image, None, axes or None, None))

    @property
    def _is_plain(self) -> bool:
        return isinstance(self.data, np.ndarray | da.Array)
