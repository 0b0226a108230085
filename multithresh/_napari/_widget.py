"""The widget: its controls, and the work that follows them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base._extras import needs
from .._methods._catalogue import GLOBAL, LOCAL, METHODS
from .._recipes._recipe import Recipe

with needs("napari", "the widget"):
    import napari
    from magicgui import widgets
    from napari.utils import notifications
    from qtpy.QtCore import QTimer
    from superqt.utils import create_worker

    from ._chart import Chart
    from ._controls import Options, remark
    from ._job import Decision, Job
    from ._labels import Results, as_labels

_PAUSE = 300  # milliseconds after a change, in which a number may be typed to its end
_QUICK = 2**25  # pixels of the level that is chosen at first
_FOLLOWED = "data", "name", "scale", "translate", "rotate", "shear", "affine"  # of the image
_SLICES, _VOLUME = "by slice", "as a volume"
_LINE_HEIGHT = 64  # pixels


class ThresholdWidget(widgets.Container):
    """Thresholds an image layer, and keeps a labels layer in step with the controls."""

    def __init__(self, napari_viewer: napari.viewer.Viewer) -> None:
        super().__init__(labels=False)
        self._viewer, self._results = napari_viewer, Results(napari_viewer)
        self._followed: Any = None
        self._worker: Any = None
        self._charted: tuple[int, ...] | None = None  # the frame whose chart is up to date
        self._wants_mask = self._is_closed = False
        self._timer = QTimer(self.native, singleShot=True, interval=_PAUSE)
        self._timer.timeout.connect(self._start)

        self._image = widgets.ComboBox(name="image", choices=self._images)
        self._level = widgets.SpinBox(name="level", tooltip="0 is the full resolution")
        self._stack = widgets.ComboBox(name="stack", choices=[_SLICES, _VOLUME])
        self._method = widgets.ComboBox(name="method", choices=[*LOCAL, *GLOBAL])
        self._invert = widgets.CheckBox(name="invert", text="label what is dark")
        self._summary, self._status, self._chart = remark(""), remark(""), Chart()
        self._line = widgets.TextEdit(name="line", tooltip="gives this mask in the console")
        self._line.read_only, self._line.max_height = True, _LINE_HEIGHT
        self._options = Options(METHODS[self._method.value], self._changed)
        form = widgets.Container(widgets=[self._image, self._level, self._stack, self._method])
        form.margins = 0, 0, 0, 0
        self.extend([form, self._summary, self._options, self._invert, self._status, self._line])
        self.native.layout().addWidget(self._chart.canvas)
        self.native.layout().addStretch()

        self._image.changed.connect(self._follow)
        self._method.changed.connect(self._offer_options)
        for control in (self._level, self._stack, self._invert):
            control.changed.connect(self._changed)
        napari_viewer.layers.events.inserted.connect(self._image.reset_choices)
        napari_viewer.layers.events.removed.connect(self._image.reset_choices)
        napari_viewer.dims.events.current_step.connect(self._moved)
        self.native_parent_changed.connect(self._close_if_orphaned)
        self.native.destroyed.connect(lambda: setattr(self, "_is_closed", True))
        self._offer_options()
        self._follow()

    @property
    def is_busy(self) -> bool:
        """Whether the labels or the chart are still to follow a change."""
        return self._worker is not None or self._timer.isActive()

    def _images(self, _: object = None) -> list[tuple[str, Any]]:
        layers = self._viewer.layers
        return [(one.name, one) for one in layers if isinstance(one, napari.layers.Image)]

    def _follow(self, _: object = None) -> None:
        """Turn to the chosen image, and show only the controls that it has a use for."""
        image = self._image.value
        self._level.visible = image is not None and image.multiscale
        self._stack.visible = image is not None and image.ndim > 2
        if image is self._followed:
            return
        self._listen_to(image)
        if image is not None:
            sizes = [math.prod(shape) for shape in image.level_shapes.tolist()]
            self._level.max = len(sizes) - 1
            self._level.value = min(sum(size > _QUICK for size in sizes), self._level.max)
            self._changed()

    def _listen_to(self, image: Any) -> None:
        for name in _FOLLOWED:
            if self._followed is not None:
                getattr(self._followed.events, name).disconnect(self._changed)
            if image is not None:
                getattr(image.events, name).connect(self._changed)
        self._followed = image

    def _offer_options(self, _: object = None) -> None:
        method, place = METHODS[self._method.value], self.index(self._options)
        self.remove(self._options)
        self._options = Options(method, self._changed)
        self.insert(place, self._options)
        self._summary.value, self._invert.visible = method.summary, "objects" not in method.options
        self._changed()

    def _changed(self, _: object = None) -> None:
        self._wants_mask, self._charted = True, None
        self._timer.start()

    def _moved(self, _: object = None) -> None:
        """Keep the chart on the slice that is shown."""
        self._timer.start()

    def _start(self) -> None:
        """Start the work that is due. One piece runs at a time, and the latest settings win."""
        image = self._image.value
        if self._worker is not None or image is None or self._is_closed:
            return
        try:
            job = self._job(image)
        except (TypeError, ValueError) as error:
            self._fail(image, error)
            return
        work: Callable[[], Any]
        if self._wants_mask:
            self._wants_mask, self._status.value = False, "working…"
            work = partial(_labels_by, job)
            handlers = {
                "returned": lambda found: self._show(image, job, *found),
                "warned": lambda details: notifications.show_warning(f"{image.name}: {details[0]}"),
                "errored": lambda error: self._fail(image, error),
            }
        elif (position := self._position(image, job)) != self._charted:
            self._charted = position
            work = partial(job.decision, position)
            # Its warnings and errors are those that the mask has given.
            handlers = {"returned": self._draw, "errored": lambda _: self._draw(None)}
        else:
            return
        self._worker = create_worker(work, _connect={**handlers, "finished": self._finish})

    def _job(self, image: Any) -> Job:
        level, options = self._level.value if image.multiscale else None, self._options.given()
        if self._invert.value and "objects" not in self._options.fields:
            options["objects"] = "dark"
        recipe = Recipe(self._method.value, channel="luma" if image.rgb else None, **options)
        is_volume = self._stack.value == _VOLUME and image.ndim > 2
        data = image.data if level is None else image.data[level]
        return Job(data, image.name, level, is_volume, recipe)

    def _position(self, image: Any, job: Job) -> tuple[int, ...]:
        """Return the indices, in the chosen level, of the frame that the sliders are at."""
        level = job.level or 0
        point = image.world_to_data(self._viewer.dims.point) / image.downsample_factors[level]
        indices = np.clip(np.rint(point), 0, image.level_shapes[level] - 1)
        return tuple(int(indices[axis]) for axis in job.batch_axes)

    def _show(self, image: Any, job: Job, labels: Any, chosen: str) -> None:
        if not self._is_closed and image in self._viewer.layers:
            self._status.value, self._line.value = chosen, job.line
            self._results.show(image, job.level, labels)

    def _draw(self, decision: Decision | None) -> None:
        if not self._is_closed:
            self._chart.show(decision)

    def _fail(self, image: Any, error: Exception) -> None:
        notifications.show_error(f"{image.name}: {error}")
        if not self._is_closed:
            self._status.value = f"The mask was not updated: {error}"

    def _finish(self) -> None:
        self._worker = None
        if not (self._is_closed or self._timer.isActive()):
            self._start()

    def _close_if_orphaned(self, *_: object) -> None:
        """Stop following the viewer once it has taken the widget out of its dock."""
        if not self._is_closed and self.native.parent() is None:
            self._is_closed = True
            self._listen_to(None)
            self._viewer.layers.events.inserted.disconnect(self._image.reset_choices)
            self._viewer.layers.events.removed.disconnect(self._image.reset_choices)
            self._viewer.dims.events.current_step.disconnect(self._moved)


def _labels_by(job: Job) -> tuple[Any, str]:
    mask, chosen = job.mask()
    return as_labels(mask, job.level is not None), chosen
