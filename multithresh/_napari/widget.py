"""The widget: its controls, and the work that follows them."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.messages import needs
from .._recipes.learning import learn
from .._recipes.recipe import Recipe, load_recipe

with needs("napari", "the widget"):
    import napari
    from magicgui import widgets
    from napari.utils import notifications
    from qtpy.QtCore import QTimer
    from qtpy.QtWidgets import QFileDialog, QScrollArea

    from .chart import Chart
    from .controls import Form, button, row, small_print, with_name, wrapping_label
    from .job import Corrections, FrameIndex, FrameSummary, WidgetJob, Worker
    from .labels import MaskLayers, as_labels
    from .table import ObjectTable

_PAUSE = 300  # milliseconds after a change, in which a number may be typed to its end
_QUICK = 2**25  # pixels of the level that is chosen at first
_MOVE_EVENTS = "name", "scale", "translate", "rotate", "shear", "affine", "units"  # of a layer
_LINE_HEIGHT = 58  # pixels
_WIDTH = 330  # pixels
_RECIPES = "Recipes (*.json)"


class ThresholdWidget(widgets.Container):
    """Finds the objects of an image layer, and keeps a labels layer in step with the controls."""

    def __init__(self, napari_viewer: napari.viewer.Viewer) -> None:
        super().__init__(labels=False)
        self._viewer = napari_viewer
        self._masks = MaskLayers(napari_viewer, self._on_paint)
        self._worker = Worker(self._start)
        self._corrections: Corrections | None = None
        self._followed: Any = None
        self._shown: tuple[WidgetJob, Any] | None = None  # and its mask
        self._layer: Any = None  # which shows that mask
        self._seen: FrameIndex | None = None  # the frame whose chart and count are up to date
        self._strokes = 0  # of the brush, by which a count is known to be out of date
        self._summary: FrameSummary | None = None
        self._due: Callable[[Any, WidgetJob], None] | None = None
        self._is_closed = False
        self._timer = QTimer(self.native, singleShot=True, interval=_PAUSE)
        self._timer.timeout.connect(self._start)
        self._lay_out()

        selected = napari_viewer.layers.selection.active
        if selected in self._image.choices:
            self._image.value = selected
        self._image.changed.connect(self._follow)
        self._level.changed.connect(self._on_change)
        self._depth.changed.connect(self._on_change)
        self._numbered.changed.connect(self._on_change)
        for event, callback in self._viewer_callbacks():
            event.connect(callback)
        self.native_parent_changed.connect(self._close_if_orphaned)
        self.native.destroyed.connect(lambda: self._close())
        self._follow()

    @property
    def is_busy(self) -> bool:
        """Whether the labels or the chart are still to follow a change."""
        return self._worker.is_busy or self._timer.isActive()

    def _lay_out(self) -> None:
        """Make the controls, and put them into a panel that scrolls."""
        self._image = widgets.ComboBox(name="image", choices=self._images)
        self._level = widgets.SpinBox(name="level", tooltip="0 is the full resolution")
        self._depth = widgets.ComboBox(name="depth", choices=self._depths)
        self._rows = {one.name: with_name(one) for one in (self._image, self._level, self._depth)}
        self._chart = Chart(lambda values: self._form.set_by_hand(values))
        self._form = Form(self._on_change, self._chart.guess)
        summary = "number the objects, and list them; those that are split always are"
        self._numbered = widgets.CheckBox(name="numbered", text=" ", tooltip=summary)
        self._count = wrapping_label("", "count")
        self._table = ObjectTable()
        self._status = small_print("", "status")
        self._line = widgets.TextEdit(name="line")
        self._command = widgets.TextEdit(name="command")
        for box in (self._line, self._command):
            box.read_only = True
            box.max_height = _LINE_HEIGHT
        learns = button("Learn from my corrections", partial(self._on_change, work=self._learn))
        files = row(button("Save recipe…", self._save), button("Load recipe…", self._load))
        controls = [*self._rows.values(), self._form, with_name(self._numbered)]
        parts = [*controls, self._count, self._table, self._status, learns, files]
        self._panel = widgets.Container(widgets=[*parts, self._line, self._command], labels=False)
        self._panel.native.layout().insertWidget(parts.index(self._count), self._chart.canvas)
        self._panel.native.layout().addStretch()
        scrolled = QScrollArea(widgetResizable=True, minimumWidth=_WIDTH)
        scrolled.setWidget(self._panel.native)
        self.margins = 0, 0, 0, 0
        self.native.layout().addWidget(scrolled)

    def _viewer_callbacks(self) -> list[tuple[Any, Callable[..., None]]]:
        """Return the viewer's events that the widget follows, each with its callback."""
        layers = self._viewer.layers.events
        sliders = self._viewer.dims.events.current_step
        return [
            (layers.inserted, self._follow),
            (layers.removed, self._follow),
            (sliders, self._on_slide),
        ]

    def _images(self, _: object = None) -> list[tuple[str, Any]]:
        """Return the image layers that can be chosen, by their names."""
        layers = self._viewer.layers
        return [(one.name, one) for one in layers if isinstance(one, napari.layers.Image)]

    def _depths(self, _: object = None) -> list[tuple[str, int]]:
        """Return the axes that can be chosen as a volume's depth, by their labels."""
        image = self._followed
        if image is None:
            lengths = []
        else:
            lengths = image.level_shapes[0].tolist()[: image.ndim - 2]
        labels = self._viewer.dims.axis_labels[-len(lengths) - 2 :]
        axes = [(f"axis {labels[k]}, of {n} slices", k) for k, n in enumerate(lengths)]
        return [("none: slice by slice", -1), *axes]

    def _follow(self, _: object = None) -> None:
        """Turn to the chosen image, and show only the controls that it has a use for."""
        self._image.reset_choices()
        image = self._image.value
        self._rows["level"].visible = image is not None and image.multiscale
        self._rows["depth"].visible = image is not None and image.ndim > 2
        self._form.channel.visible = image is not None and image.rgb
        if image is self._followed:
            return
        self._listen_to(image)
        self._shown = None
        if image is not None:
            sizes = [math.prod(shape) for shape in image.level_shapes.tolist()]
            self._level.max = len(sizes) - 1
            self._level.value = min(sum(size > _QUICK for size in sizes), self._level.max)
        self._depth.reset_choices()
        self._on_change()

    def _listen_to(self, image: Any) -> None:
        """Follow the events of an image, and no longer those of the one before."""
        callbacks = {"data": self._on_change, **dict.fromkeys(_MOVE_EVENTS, self._on_move)}
        for name, callback in callbacks.items():
            if self._followed is not None:
                getattr(self._followed.events, name).disconnect(callback)
            if image is not None:
                getattr(image.events, name).connect(callback)
        self._followed = image

    def _on_change(
        self, _: object = None, work: Callable[[Any, WidgetJob], None] | None = None
    ) -> None:
        """Drop any running work, and start anew once the user has paused."""
        self._due = work or self._make_mask
        self._worker.drop()
        self._timer.start()

    def _on_slide(self, _: object = None) -> None:
        """Bring the chart to the new slice once the user has paused."""
        self._timer.start()

    def _on_move(self, _: object = None) -> None:
        """Follow the image's name and place, which only numbered objects need work for."""
        if self._shown is not None:
            image = self._followed
            job = self._shown[0]
            if job.is_numbered and job.spacing != _spacing(image, job.level, job.depth):
                self._on_change()
            self._masks.place(image, job.level)
            self._line.value = job.line(image.name)
            self._command.value = job.command(image.source.path or "IMAGE")
            self._count.value = _describe_count(self._summary, image, job)

    def _start(self) -> None:
        """Start the work that is due, or else bring the chart to the frame that is shown."""
        image = self._followed
        if self.is_busy or image is None or self._is_closed:
            return
        due = self._due
        self._due = None
        if due is not None:
            try:
                due(image, self._job(image))
            except (TypeError, ValueError) as error:
                self._fail(error)
        elif self._shown is not None:
            job, mask = self._shown
            place = job.place_of(self._slice(image, job.level))
            if place != self._seen:
                work = partial(job.summarise, mask, place)
                show = partial(self._show_summary, place, self._strokes)
                self._worker.start(work, show, lambda _: show(None))

    def _job(self, image: Any) -> WidgetJob:
        level = self._level.value if image.multiscale else None
        data = image.data if level is None else image.data[level]
        depth = self._depth_axis()
        recipe = self._recipe()
        is_numbered = self._numbered.value or recipe.split
        return WidgetJob(data, level, depth, recipe, is_numbered, _spacing(image, level, depth))

    def _depth_axis(self) -> int | None:
        image = self._followed
        axis = self._depth.value
        return axis if image is not None and 0 <= axis < image.ndim - 2 else None

    def _recipe(self) -> Recipe:
        has_colour = self._followed is not None and self._followed.rgb
        return self._form.recipe(has_colour, volume=self._depth_axis() is not None)

    def _slice(self, image: Any, level: int | None) -> tuple[int, ...]:
        """Return the indices, in a level, of the slice that the sliders are at."""
        point = image.world_to_data(self._viewer.dims.point) / image.downsample_factors[level or 0]
        last = image.level_shapes[level or 0][: image.ndim] - 1
        return tuple(np.clip(np.rint(point), 0, last).astype(int).tolist()[:-2])

    def _make_mask(self, image: Any, job: WidgetJob) -> None:
        """Start making the mask, and show it when it is done."""

        def work(stale: threading.Event) -> tuple[Any, Any, str]:
            mask, chosen = job.mask(stale)
            return mask, as_labels(mask, job.level is not None), chosen

        def show(found: tuple[Any, Any, str], warnings: list[str]) -> None:
            mask, labels, chosen = found
            self._shown = (job, mask)
            self._seen = None
            self._summary = None
            self._layer = self._masks.show(image, job.level, labels, job.is_numbered)
            self._report(chosen, warnings)
            self._on_move()

        self._status.value = "working…"
        self._worker.start(work, show, self._fail)

    def _show_summary(
        self, place: FrameIndex, strokes: int, summary: FrameSummary | None, _: object = None
    ) -> None:
        self._seen = place if strokes == self._strokes else None
        self._summary = summary
        self._chart.show(summary)
        is_numbered = self._shown is not None and self._shown[0].is_numbered
        self._table.show_table(summary.table if summary and is_numbered else None, self._layer)
        self._on_move()

    def _on_paint(self, image: Any, labels: Any) -> None:
        """Remember a slice in which the user has corrected a mask."""
        if self._corrections is None or self._corrections.labels is not labels:
            self._corrections = Corrections(image, labels, set())
            labels.events.set_data.connect(self._on_repaint)  # as when a stroke is undone
        self._corrections.slices.add(self._slice(image, None))
        self._on_repaint()

    def _on_repaint(self, _: object = None) -> None:
        """Count the objects again, if the user has painted on those that are counted."""
        is_counted = self._corrections is not None and self._corrections.labels is self._layer
        if self._shown is not None and is_counted and not self._is_closed:
            self._shown = self._shown[0], self._layer.data
            self._seen = None
            self._strokes += 1
            self._timer.start()

    def _learn(self, image: Any, job: WidgetJob) -> None:
        """Start learning a recipe from the corrections, and show it when it is done."""
        if self._corrections is None or self._corrections.image is not image:
            raise ValueError("first mend its mask with the brush and the eraser")
        images, truths, masks = self._corrections.examples(job, self._viewer.layers)

        def take(recipe: Recipe, warnings: list[str]) -> None:
            self._report("", warnings)
            self._form.take_learned(recipe)

        self._status.value = "learning…"
        self._worker.start(lambda _: learn(images, truths, masks=masks), take, self._fail)

    def _save(self) -> None:
        path, _ = QFileDialog.getSaveFileName(self.native, "Save recipe", "recipe.json", _RECIPES)
        try:
            if path:
                self._recipe().save(path)
        except (OSError, TypeError, ValueError) as error:
            notifications.show_error(f"the recipe was not saved: {error}")

    def _load(self) -> None:
        path, _ = QFileDialog.getOpenFileName(self.native, "Load recipe", "", _RECIPES)
        if not path:
            return
        try:
            recipe = load_recipe(path)
            self._form.take(recipe)
        except (OSError, ValueError) as error:
            notifications.show_error(f"the recipe was not loaded: {error}")
            return
        self._take_volume(recipe.volume)
        if recipe.channel_name is None:
            channel = recipe.channel
        else:
            channel = recipe.channel_name
        if channel is not None and (recipe.channel_name or not self._form.channel.visible):
            notifications.show_warning(f"the recipe is for the channel {channel}: choose its layer")

    def _take_volume(self, volume: bool) -> None:
        """Choose a depth for a recipe of volumes, and none for a recipe of slices."""
        if volume != (self._depth_axis() is not None):
            self._depth.value = max(self._depth.choices) if volume else -1
        if volume and self._depth_axis() is None:
            notifications.show_warning("the recipe is for volumes, and this image has no depth")

    def _report(self, text: str, warnings: list[str]) -> None:
        self._status.value = text
        for warning in warnings:
            notifications.show_warning(f"{self._followed.name}: {warning}")

    def _fail(self, error: Exception) -> None:
        notifications.show_error(f"{self._followed.name}: {error}")
        self._status.value = f"The mask was not updated: {error}"

    def _close(self, *_: object) -> None:
        self._is_closed = True
        self._worker.drop()

    def _close_if_orphaned(self, *_: object) -> None:
        """Stop following the viewer once it has taken the widget out of its dock."""
        if not self._is_closed and self.native.parent() is None:
            self._close()
            self._listen_to(None)
            for event, callback in self._viewer_callbacks():
                event.disconnect(callback)


def _describe_count(summary: FrameSummary | None, image: Any, job: WidgetJob) -> str:
    """Say how many objects the frame has, and how much they cover."""
    if summary is None:
        return ""
    count = len(summary.table["label"])
    pixels = int(summary.table["num_pixels"].sum())
    noun = "object" if count == 1 else "objects"
    text = f"{count:,} {noun}, {pixels:,} pixels ({pixels / summary.size:.1%})"
    sides = zip(_spacing(image, job.level, job.depth), _frame_axes(job.depth), strict=True)
    size = math.prod((side * image.units[axis] for side, axis in sides), start=pixels)
    return text if "pixel" in str(size) else f"{text}, {size:,.6g~P}"


def _frame_axes(depth: int | None) -> list[int]:
    """Return the axes of a layer that a slice or a volume spans."""
    return [-2, -1] if depth is None else [depth, -2, -1]


def _spacing(image: Any, level: int | None, depth: int | None) -> tuple[float, ...]:
    """Return the sides of a pixel of one of an image's levels, along the axes of a frame."""
    lengths = image.scale * image.downsample_factors[level or 0]
    return tuple(abs(float(lengths[axis])) for axis in _frame_axes(depth))
