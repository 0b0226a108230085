"""The widget in the real viewer, opened as the Plugins menu opens it."""

import os
import shlex
import threading
import time

import dask.array as da
import napari
import numpy as np
import pytest
import zarr
from magicgui.widgets import Container
from matplotlib.backend_bases import MouseEvent
from napari.utils.notifications import notification_manager
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from qtpy.QtWidgets import QApplication, QFileDialog, QScrollArea
from scipy import ndimage
from skimage import data, filters

import multithresh as mt
from multithresh._methods.catalogue import METHODS
from multithresh._napari import job, widget
from tests.command import load, run

COINS = data.coins()
STACK = np.stack([COINS, COINS // 2, COINS[::-1] // 3])
PLACE = {"scale": (2, 0.5), "translate": (10, -4), "rotate": 30}


class Session:
    """A viewer with the widget, and what a user can see and do there."""

    def __init__(self, viewer):
        self.viewer = viewer
        _, self.widget = viewer.window.add_plugin_dock_widget("multithresh", "Threshold")

    def controls(self, within=None):
        for control in self.widget._panel if within is None else within:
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

    @property
    def marks(self):
        return [line.get_xdata()[0] for line in self.chart.figure.axes[0].lines]

    def drag(self, *values):
        self.chart.draw()
        for k, value in enumerate(values):
            x, y = self.chart.figure.axes[0].transData.transform((value, 2))
            kind = "motion_notify_event" if k else "button_press_event"
            self.chart.callbacks.process(kind, MouseEvent(kind, self.chart, x, y, button=1))
        self.set()

    def press(self, name):
        self[name].native.click()
        self.set()

    def by_its_command(self):
        run(*shlex.split(self["command"].value)[1:])
        return load("mask.tif") > 0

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
    monkeypatch.setattr(widget, "_PAUSE", 1)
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
    assert sorted(session["method"].choices) == sorted(
        [*mt.available_methods(), "threshold", "range"]
    )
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
        assert len(session.marks) == (method.kind != "local")
    assert len(session.viewer.layers) == 2


def test_the_labels_follow_the_options_off_the_viewer_s_thread(session, monkeypatch):
    threads = set()
    apply = job.run_recipe

    def watched(*arguments, **options):
        threads.add(threading.current_thread())
        return apply(*arguments, **options)

    monkeypatch.setattr(job, "run_recipe", watched)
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
        return session.marks[0]

    session.viewer.add_image(STACK, scale=(5, 1, 1))
    session.set(method="otsu")
    each = [filters.threshold_otsu(plane) for plane in STACK]
    assert_array_equal(session.labels.data, np.reshape(each, (3, 1, 1)) < STACK)
    assert_array_equal(session.by_its_line(), session.labels.data)
    for depth in (0, 2):
        session.viewer.dims.set_current_step(0, depth)
        session.set()
        assert marked() == each[depth]
    session.set(depth=0)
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
    monkeypatch.setattr(widget, "_QUICK", 50_000)
    slide = COINS[:300]
    levels = [zarr.array(slide[::step, ::step], chunks=(64, 64)) for step in (1, 2, 4)]
    image = session.viewer.add_image(levels, **PLACE)
    session.set(method="otsu")
    assert session["level"].value == 1
    for level, step in ((1, 2), (0, 1)):
        session.set(level=level)
        part = slide[::step, ::step]
        labels = session.labels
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
    session.set(objects="dark")
    assert_array_equal(kept.data, before)
    assert_array_equal(session.labels.data, filters.threshold_otsu(COINS) >= COINS)


def test_an_image_may_be_removed_while_it_is_worked_on(session):
    image = session.viewer.add_image(COINS)
    session.widget._timer.stop()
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


def test_it_opens_on_the_selected_layer_and_gives_each_mask_a_colour(viewer):
    first, second, _ = (viewer.add_image(plane) for plane in STACK)
    viewer.layers.selection.active = second
    session = Session(viewer)
    session.set()
    assert session["image"].value is second
    session.set(image=first)
    assert len({tuple(layer.get_color(1)) for layer in viewer.layers[-2:]}) == 2
    viewer.window.remove_dock_widget(session.widget.native)
    viewer.layers.clear()


def test_a_threshold_and_a_range_are_typed_or_dragged(session):
    session.viewer.add_image(COINS)
    session.set()
    assert session.chart.figure.axes[0].get_yscale() == "log"
    session.drag(60, 120)
    assert (session["method"].value, session.marks) == ("threshold", [pytest.approx(120, abs=1)])
    session.set(threshold="130", objects="dark")
    assert_array_equal(session.labels.data, COINS <= 130)
    session.set(method="range")
    assert session.marks == [130, COINS.max()]
    session.drag(240, 200)
    low, high = session.marks
    assert (low, high) == (130, pytest.approx(200, abs=1))
    assert_array_equal(session.labels.data, (low < COINS) & (high >= COINS))
    assert notified() == []


@pytest.mark.filterwarnings("ignore:.*has swallowed")
@pytest.mark.usefixtures("in_a_folder")
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "otsu", "smooth": "1.5", "factor": "0.9", "bounds": "none,200"},
        {"method": "chow_kaneko", "max_std_ratio": "none", "objects": "dark"},
        {"method": "range", "range": "100,180", "max_size": "900"},
        {"method": "sauvola", "channel": "dab", "objects": "bright", "fill_holes": "30"},
    ],
    ids=lambda settings: settings["method"],
)
def test_the_line_the_command_and_a_saved_recipe_give_the_mask(session, settings, monkeypatch):
    pixels = data.immunohistochemistry()[:200, :200] if "channel" in settings else COINS
    Image.fromarray(pixels).save("my image.png")
    session.viewer.open("my image.png", plugin="napari")
    session.set(**{"min_size": "20", "fill_holes": "all"} | settings)
    mask = session.labels.data.copy()
    assert 0 < mask.mean() < 1
    assert_array_equal(session.by_its_line(), mask)
    assert_array_equal(session.by_its_command(), mask)

    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: ("recipe.json", ""))
    session.press("save")
    assert_array_equal(mt.load_recipe("recipe.json")(pixels), mask)
    line = session["line"].value
    session.set(method="li", min_size="5", smooth="3")
    session.press("load")
    assert session["line"].value == line


def test_the_count_and_the_area_are_of_the_frame_in_the_layer_s_units(session):
    image = session.viewer.add_image(COINS)
    session.set(method="threshold", threshold="140")
    count = ndimage.label(COINS > 140, np.ones((3, 3)))[1]
    pixels = int((COINS > 140).sum())
    assert session["count"].value.startswith(f"{count} objects, {pixels:,} pixels")
    image.scale = (0.5, 2.5)
    image.units = ("um", "um")
    assert session["count"].value.endswith(f", {pixels * 1.25:,.6g} µm²")


def test_the_user_says_which_axis_is_depth(session):
    film = np.stack([np.stack([STACK, STACK // 2], axis=1)[..., :99, :99]] * 2)  # as TZCYX
    session.viewer.add_image(film)
    session.set(method="otsu", depth=1)
    for channel in (0, 1):
        volume = film[1, :, channel]
        expected = volume > filters.threshold_otsu(volume.ravel())
        assert_array_equal(session.labels.data[1, :, channel], expected)
    assert_array_equal(session.by_its_line(), session.labels.data)


@pytest.mark.usefixtures("in_a_folder")
def test_a_saved_recipe_remembers_that_it_is_for_volumes(session, monkeypatch):
    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: ("recipe.json", ""))
    volume = np.stack([COINS, COINS // 2, COINS // 3, COINS // 4, COINS // 5])
    session.viewer.add_image(volume)
    session.set(method="otsu", depth=0)
    session.press("save")
    assert mt.load_recipe("recipe.json") == mt.Recipe("otsu", volume=True)

    session.set(depth=-1)
    session.press("load")
    session.set()
    assert_array_equal(session.labels.data, volume > filters.threshold_otsu(volume.ravel()))


def test_moving_or_renaming_a_layer_takes_no_work(session, monkeypatch):
    image = session.viewer.add_image(COINS)
    session.set()
    monkeypatch.setattr(job, "run_recipe", None)
    image.name = "moved"
    image.translate = (5, 6)
    session.set()
    assert ("'moved'" in session["line"].value, notified()) == (True, [])
    assert_allclose(session.labels.translate, (5, 6))


def test_stale_work_is_dropped(session):
    has_begun = threading.Event()
    may_go_on = threading.Event()
    shown = []

    def read(chunk):
        has_begun.set()
        may_go_on.wait(5)
        return chunk

    may_go_on.set()
    session.viewer.add_image(da.from_array(COINS, 128).map_blocks(read), cache=False)
    session.set(method="mean")
    session.labels.events.data.connect(lambda _: shown.append(session["method"].value))
    has_begun.clear()
    may_go_on.clear()
    session["method"].value = "li"
    while not has_begun.is_set():
        QApplication.processEvents()
    session["method"].value = "otsu"
    may_go_on.set()
    session.set()
    assert (shown, notified()) == (["otsu"], [])
    assert_array_equal(session.labels.data, filters.threshold_otsu(COINS) < COINS)


@pytest.mark.parametrize("depth", [-1, 0])
def test_it_learns_from_corrections_inside_a_rectangle(session, depth, rng):
    y, x = np.indices((120, 160))
    distance = np.hypot(y % 40 - 20, x % 40 - 20)
    cells = 30 + 90 * (distance < 15) + 60 * (distance < 6) + rng.normal(0, 2, (2, 3, 120, 160))
    place = {"scale": (1, 1, 2, 2), "translate": (0, 0, 30, 0)}
    session.viewer.add_image(cells.astype(np.uint8), **place)
    session.set(method="otsu", depth=depth)
    session.press("learn")
    assert "first mend" in notified()[-1][1]

    session.viewer.dims.set_current_step((0, 1), (1, 2))
    mended = session.labels
    is_in_corner = (y < 40) & (x < 80)
    rows, columns = np.nonzero((distance >= 6) & is_in_corner)
    mended.data_setitem((0 * rows + 1, 0 * rows + 2, rows, columns), 0)
    session.viewer.add_shapes([[(1, 2, 30, 0), (1, 2, 30, 158), (1, 2, 108, 158), (1, 2, 108, 0)]])
    session.viewer.dims.set_current_step((0, 1), (0, 0))
    session.press("learn")
    assert session.labels is not mended
    assert mt.score(session.labels.data[0, 1], distance < 6).dice > 0.95
    assert_array_equal(session.by_its_line(), session.labels.data)


@pytest.mark.usefixtures("in_a_folder")
def test_split_objects_are_numbered_and_listed(session, monkeypatch):
    Image.fromarray(COINS).save("coins.png")
    (image,) = session.viewer.open("coins.png", plugin="napari")
    session.set(method="otsu", fill_holes="all", min_size="50", split=True, clear_border=True)
    recipe = mt.Recipe("otsu", fill_holes=True, min_size=50, split=True, clear_border=True)
    expected = recipe.label(COINS)
    assert_array_equal(session.labels.data, expected)
    names = {"viewer": session.viewer}
    exec(session["line"].value, names)
    assert_array_equal(names["labels"], expected)
    run(*shlex.split(session["command"].value)[1:])
    assert_array_equal(load("labels.tif"), expected)

    image.scale = 2, 2
    session.set()
    areas = 4 * np.bincount(expected.ravel())[1:]
    assert_array_equal(session.labels.features["area"], areas)
    assert session["table"].shape == (len(areas), 3)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("objects.csv", ""))
    session.press("save table")
    assert_array_equal(np.genfromtxt("objects.csv", delimiter=",", names=True)["area"], areas)
    session.set(split=False)
    assert (session.labels.data.max(), len(session.viewer.layers)) == (1, 2)


@pytest.mark.parametrize("numbered", [False, True])
def test_the_count_follows_the_brush(session, numbered):
    image = np.zeros((60, 60), np.uint8)
    image[10:20, 10:20] = 9
    session.viewer.add_image(image)
    session.set(method="otsu", numbered=numbered)
    session.labels.paint((40, 40), 2)
    session.set()
    assert session["count"].value.startswith("2 objects")
    session.labels.undo()
    session.set()
    assert session["count"].value.startswith("1 object,")


def test_learning_keeps_the_sizes_that_were_set(session):
    session.viewer.add_image(COINS)
    session.set(method="otsu", min_size="77", max_size="5000")
    session.labels.paint((5, 5), 0)
    session.press("learn")
    assert (session["min_size"].value, session["max_size"].value) == ("77", "5000")


def test_the_controls_fit_the_dock(session):
    session.viewer.add_image(COINS)
    session.set(method="chow_kaneko", numbered=True)
    scrolled = session.widget.native.findChild(QScrollArea)
    room = scrolled.minimumWidth() - scrolled.verticalScrollBar().sizeHint().width()
    assert session.widget._panel.native.minimumSizeHint().width() <= room
