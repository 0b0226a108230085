"""The widget in the real viewer, opened as the Plugins menu opens it."""

import os
import threading
import time

import dask.array as da
import napari
import numpy as np
import pytest
import zarr
from magicgui.widgets import Container
from napari.utils.notifications import notification_manager
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from qtpy.QtWidgets import QApplication
from skimage import data, filters

import multithresh as mt
from multithresh._methods._catalogue import METHODS
from multithresh._napari import _job, _widget

COINS = data.coins()
STACK = np.stack([COINS, COINS // 2, COINS[::-1] // 3])
PLACE = {"scale": (2, 0.5), "translate": (10, -4), "rotate": 30}


class Session:
    """A viewer with the widget, and what a user can see and do there."""

    def __init__(self, viewer):
        self.viewer = viewer
        _, self.widget = viewer.window.add_plugin_dock_widget("multithresh", "Threshold")

    def controls(self, within=None):
        for control in self.widget if within is None else within:
            yield from self.controls(control) if isinstance(control, Container) else [control]

    def __getitem__(self, name):
        return next(control for control in self.controls() if control.name == name)

    def set(self, **values):
        for name, value in values.items():
            self[name].value = value
        deadline = time.monotonic() + 120
        while self.widget.is_busy:
            assert time.monotonic() < deadline
            QApplication.processEvents()
            time.sleep(0.005)

    @property
    def labels(self):
        return self.viewer.layers[-1]

    @property
    def chart(self):
        return self.widget._chart.canvas

    def by_its_line(self):
        names = {"viewer": self.viewer}
        exec(self["line"].value, names)
        return names["mask"]


@pytest.fixture(scope="module")
def viewer(tmp_path_factory):
    os.environ["NAPARI_CONFIG"] = str(tmp_path_factory.mktemp("napari") / "settings.yaml")
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def session(viewer, monkeypatch):
    monkeypatch.setattr(_widget, "_PAUSE", 1)
    notification_manager.records.clear()
    session = Session(viewer)
    yield session
    session.set()
    viewer.window.remove_dock_widget(session.widget.native)
    viewer.layers.clear()


def notified():
    return [(str(note.severity), note.message) for note in notification_manager.records]


def test_auto_comes_first_and_its_labels_lie_over_the_image(session):
    image = session.viewer.add_image(COINS, name="coins", **PLACE)
    session.set()
    assert session["method"].choices[0] == session["method"].value == "auto"
    assert sorted(session["method"].choices) == sorted(mt.available_methods())
    assert_array_equal(session.labels.data, mt.binarize(COINS, "auto"))
    assert session["line"].value.endswith("mt.Recipe('auto')(viewer.layers['coins'].data)")
    image.translate = (3, 3)
    session.set()
    assert_allclose(session.labels.data_to_world((7, 9)), image.data_to_world((7, 9)))


@pytest.mark.filterwarnings("ignore:in the image")
def test_every_method_shows_its_help_and_a_line_that_gives_its_mask(session):
    session.viewer.add_image(COINS[:96, :128])
    for name, method in METHODS.items():
        session.set(method=name)
        shown = [control.value for control in session.controls()]
        assert all(option.help in shown for option in method.options.values())
        assert_array_equal(session.labels.data, session.by_its_line())
        assert repr(name) in session["line"].value
        assert session.chart.isVisible() == (method.kind != "local")
    assert len(session.viewer.layers) == 2


def test_the_labels_follow_the_options_off_the_viewer_s_thread(session, monkeypatch):
    threads, apply = set(), _job.Run

    def watched(*arguments, **options):
        threads.add(threading.current_thread())
        return apply(*arguments, **options)

    monkeypatch.setattr(_job, "Run", watched)
    session.viewer.add_image(data.page())
    session.set(method="sauvola", window_size="23,41")
    for button in ("window_size+1", "k-1", "k-1"):
        session[button].native.click()
    session.set()
    expected = data.page() <= filters.threshold_sauvola(data.page(), (25, 43), 0.18)
    assert_array_equal(session.labels.data, expected)
    assert_array_equal(session.by_its_line(), expected)
    assert threads
    assert threading.main_thread() not in threads


def test_a_stack_goes_by_slice_or_as_a_volume_and_the_chart_follows_the_slider(session):
    def marked():
        return session.chart.figure.axes[0].lines[-1].get_xdata()[0]

    session.viewer.add_image(STACK, scale=(5, 1, 1))
    session.set(method="otsu")
    each = [filters.threshold_otsu(plane) for plane in STACK]
    assert_array_equal(session.labels.data, np.reshape(each, (3, 1, 1)) < STACK)
    assert_array_equal(session.by_its_line(), session.labels.data)
    for depth in (0, 2):
        session.viewer.dims.set_current_step(0, depth)
        session.set()
        assert marked() == each[depth]
    session.set(stack="as a volume")
    assert marked() == filters.threshold_otsu(STACK.ravel())
    assert_array_equal(session.labels.data, marked() < STACK)
    drawn = session.chart.figure.axes[0]
    session.viewer.dims.set_current_step(0, 1)
    session.set()
    assert session.chart.figure.axes[0] is drawn  # the volume is not counted again


def test_colour_becomes_luma(session):
    photo = data.astronaut()[::2, ::2]
    luma = np.asarray(Image.fromarray(photo).convert("L"))
    for pixels in (photo, da.from_array(photo, (100, 100, 3))):
        session.set(image=session.viewer.add_image(pixels), method="otsu")
        assert (
            np.mean(np.asarray(session.labels.data) != (luma > filters.threshold_otsu(luma))) < 1e-3
        )
        assert_array_equal(session.by_its_line(), session.labels.data)


def test_a_dask_layer_gives_lazy_labels(session):
    session.viewer.add_image(da.from_array(STACK, (1, 128, 128)))
    session.set(method="kohler")
    assert isinstance(session.labels.data, da.Array)
    assert_array_equal(session.labels.data, mt.binarize(STACK, batch_axis=0))


def test_a_pyramid_starts_at_a_quick_level_and_stays_lazy(session, monkeypatch):
    monkeypatch.setattr(_widget, "_QUICK", 50_000)
    slide = COINS[:300]
    levels = [zarr.array(slide[::step, ::step], chunks=(64, 64)) for step in (1, 2, 4)]
    image = session.viewer.add_image(levels, **PLACE)
    session.set(method="otsu")
    assert session["level"].value == 1
    for level, step in ((1, 2), (0, 1)):
        session.set(level=level)
        part, labels = slide[::step, ::step], session.labels
        assert isinstance(labels.data[0], da.Array)
        assert_array_equal(labels.data[0], part > filters.threshold_otsu(part))
        assert_array_equal(session.by_its_line(), labels.data[0])
        for own, same in (((0, 0), (0, 0)), (part.shape, slide.shape)):
            corners = np.subtract(own, 0.5), np.subtract(same, 0.5)
            assert_allclose(labels.data_to_world(corners[0]), image.data_to_world(corners[1]))


def test_warnings_and_errors_are_notified(session, rng):
    session.viewer.add_image(rng.normal(100, 5, (99, 99)).astype(np.uint8), name="well")
    session.set(method="kohler")
    ((severity, message),) = notified()
    assert (severity, message[:5], "noise" in message) == ("warning", "well:", True)
    line = session["line"].value
    session.set(small_class="7")
    assert notified()[-1][0] == "error"
    assert "small_class" in notified()[-1][1]
    assert session["line"].value == line


@pytest.mark.parametrize("how", ["paints", "renames"])
def test_labels_that_the_user_has_taken_over_are_left_alone(session, how):
    session.viewer.add_image(COINS)
    session.set(method="otsu")
    kept = session.labels
    if how == "paints":
        kept.paint((5, 5), 7)
    else:
        kept.name = "good"
    before = kept.data.copy()
    session.set(invert=True)
    assert_array_equal(kept.data, before)
    assert_array_equal(session.labels.data, filters.threshold_otsu(COINS) >= COINS)


def test_an_image_may_be_removed_while_it_is_worked_on(session):
    image = session.viewer.add_image(COINS)
    session.widget._start()
    session.viewer.layers.remove(image)
    session.set()
    assert (list(session.viewer.layers), notified()) == ([], [])


def test_a_widget_that_was_closed_does_no_more(viewer):
    closed = Session(viewer)
    viewer.window.remove_dock_widget(closed.widget.native)
    viewer.add_image(COINS)
    closed.set()
    assert len(viewer.layers) == 1
    viewer.layers.clear()
