"""The widget's work: making a mask, summing up a frame, and learning from corrections.

None of it touches a control, so it runs off the viewer's thread.
"""

import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from napari.layers import Shapes
from skimage.draw import polygon2mask
from superqt.utils import create_worker

from .._api.steps import measure
from .._base.messages import join_command, redirect_warnings, silence_warnings
from .._methods.catalogue import LOCAL, OTSU
from .._methods.common.explanation import Curves, find_curves
from .._methods.common.local import describe_choices
from .._recipes.recipe import Recipe, arguments_of, method_of, run_recipe, take_channel
from .controls import as_text

FrameIndex = tuple[int | slice, ...]  # of a slice or a volume, along the axes before the last two


class FrameSummary(NamedTuple):
    """What is shown of one frame."""

    curves: Curves
    thresholds: list[float]  # none for a local method
    start: float  # for a threshold by hand
    table: dict[str, np.ndarray]  # of its objects
    size: int  # in pixels


@dataclass(frozen=True)
class WidgetJob:
    """The settings of the widget. Its methods touch no widget, and so run on any thread."""

    data: Any  # of the layer, or of one of its levels
    level: int | None
    depth: int | None  # the axis that makes a volume with the last two
    recipe: Recipe
    is_numbered: bool  # the layer shows each object's number, and not a mask
    spacing: tuple[float, ...]  # along the axes of a frame

    @property
    def is_stretched(self) -> bool:
        """Whether the objects are split by a spacing that differs between the axes."""
        return self.recipe.split and len(set(self.spacing)) > 1

    @property
    def batch_axes(self) -> tuple[int, ...]:
        """The axes along which each slice, or each volume, is an image of its own."""
        before = self.data.ndim - 2 - (self.recipe.channel is not None)
        return tuple(axis for axis in range(before) if axis != self.depth)

    def place_of(self, indices: tuple[int, ...]) -> FrameIndex:
        """Return the frame that a slice belongs to."""
        return tuple(slice(None) if axis == self.depth else k for axis, k in enumerate(indices))

    def line(self, layer_name: str) -> str:
        """Return the line that gives the same mask in napari's console."""
        image = f"viewer.layers[{layer_name!r}].data"
        imports = "multithresh as mt"
        if self.level is not None:
            image += f"[{self.level}]"
        if not isinstance(self.data, np.ndarray | da.Array):
            image = f"da.asarray({image})"
            imports = f"{imports}, dask.array as da"
        batch = f", batch_axis={self.batch_axes}" if self.batch_axes else ""
        spacing = f", spacing={self.spacing}" if self.is_stretched else ""
        if self.is_numbered:
            return f"import {imports}; labels = mt.{self.recipe!r}.label({image}{batch}{spacing})"
        return f"import {imports}; mask = mt.{self.recipe!r}({image}{batch})"

    def command(self, path: str) -> str:
        """Return the command that gives the same mask of a file."""
        given = arguments_of(self.recipe, with_defaults=False)
        words = ["multithresh", str(given.pop("method", "apply")).replace("_", "-"), path]
        if self.level:
            given["level"] = self.level
        for name, value in given.items():
            words.append(f"--{'no-' if value is False else ''}{name.replace('_', '-')}")
            if not isinstance(value, bool):
                words.append(as_text(value))
        if self.is_numbered:
            return join_command([*words, "--label-objects", "-o", "labels.tif"])
        return join_command([*words, "--foreground", "white", "-o", "mask.tif"])

    def mask(self, stale: threading.Event) -> tuple[Any, str]:
        """Return the objects, lazily if the layer is, and what the method chose for itself."""
        frames = take_channel(
            self.recipe, _stop_when_stale(stale, self.data), None, self.batch_axes or None
        )
        result = run_recipe(self.recipe, frames, spacing=self.spacing)
        if result.fit is None or self.batch_axes:
            chosen = None
        else:
            chosen = result.fit.chosen
        objects = result.labels() if self.is_numbered else result.objects()
        return objects, describe_choices(chosen) if chosen else ""

    def summarise(self, mask: Any, place: FrameIndex, stale: threading.Event) -> FrameSummary:
        """Count a frame's values, and measure its objects. Any warning has been given before."""
        recipe = self.recipe
        is_local = recipe.method in LOCAL
        if is_local:  # which has no one threshold, so that Otsu's is the start for one by hand
            recipe = Recipe("otsu", channel=recipe.channel, smooth=recipe.smooth)
        with silence_warnings():
            frames = take_channel(recipe, _stop_when_stale(stale, self.data)[place])
            result = run_recipe(recipe, frames)
            curves = find_curves(method_of(recipe) or OTSU, result.frames, recipe.options)
            objects = _stop_when_stale(stale, mask)[place]
            if self.is_numbered:
                grey = frames.caller.image
                table = measure(labels=objects, image=grey, shape=True, spacing=self.spacing)
            else:
                table = measure(objects, connectivity=self.recipe.object_connectivity)
        thresholds = result.thresholds[0].tolist()
        shown = [] if is_local else thresholds
        return FrameSummary(curves, shown, thresholds[0], table, objects.size)


def _stop_when_stale(stale: threading.Event, data: Any) -> Any:
    """Return data that stays on its disk, and of which no chunk is read once the work is stale."""

    def pass_on(chunk: np.ndarray) -> np.ndarray:
        if stale.is_set():
            raise InterruptedError
        return chunk

    if isinstance(data, np.ndarray):
        return data
    return da.asarray(data).map_blocks(
        pass_on, dtype=data.dtype, name=f"checked-{uuid.uuid4().hex}"
    )


class Corrections(NamedTuple):
    """A mask that has been painted on, and the slices in which that was done."""

    image: Any
    labels: Any
    slices: set[tuple[int, ...]]

    def examples(self, job: WidgetJob, layers: Any) -> tuple[list, list, list]:
        """Return the frames, their truths and where those are complete, as `learn` takes them."""
        inside = self._inside_outlines(layers)
        images = []
        truths = []
        masks = []
        places = {repr(job.place_of(at)): job.place_of(at) for at in sorted(self.slices)}
        for place in places.values():
            truth = np.array(self.labels.data[place])  # a copy, as painting may go on
            is_mended = np.zeros(truth.shape, bool)
            for at in self.slices:
                if job.place_of(at) == place:
                    is_mended[... if job.depth is None else at[job.depth]] = inside
            images.append(job.data[place])
            truths.append(truth)
            masks.append(is_mended)
        return images, truths, masks

    def _inside_outlines(self, layers: Any) -> np.ndarray | bool:
        """Return the pixels of a slice in any visible rectangle or polygon, or True if none is."""
        found = []
        for shapes in (layer for layer in layers if isinstance(layer, Shapes) and layer.visible):
            for corners, kind in zip(shapes.data, shapes.shape_type, strict=True):
                if kind in ("rectangle", "polygon"):
                    own = [
                        self.labels.world_to_data(shapes.data_to_world(at))[-2:] for at in corners
                    ]
                    found.append(polygon2mask(self.labels.data.shape[-2:], own))
        return np.any(found, axis=0) if found else True


class Worker:
    """Runs a function, and hands its result, its warnings or its error to the viewer's thread."""

    def __init__(self, on_idle: Callable[[], None]) -> None:
        self._on_idle = on_idle
        self._running: Any = None
        self._stale = threading.Event()

    @property
    def is_busy(self) -> bool:
        """Whether some work is running, even if it is stale."""
        return self._running is not None

    def drop(self) -> None:
        """Mark what runs as stale. Lazy work ends at its next chunk."""
        if self.is_busy:
            self._stale.set()

    def start(
        self,
        work: Callable[[threading.Event], Any],
        on_result: Callable[[Any, list[str]], None],
        on_error: Callable[[Exception], None],
    ) -> None:
        """Start some work, which is handed the event that says when it has become stale."""
        stale = threading.Event()
        self._stale = stale
        warnings: list[str] = []

        def run() -> tuple[Any, Exception | None]:
            try:
                with redirect_warnings(warnings.append):
                    return work(stale), None
            except Exception as error:  # the viewer shows it, whatever it is
                return None, error

        def finish(outcome: tuple[Any, Exception | None]) -> None:
            self._running = None
            result, error = outcome
            if not stale.is_set():
                if error is None:
                    on_result(result, warnings)
                else:
                    on_error(error)
            self._on_idle()

        self._running = create_worker(run, _connect={"returned": finish})
