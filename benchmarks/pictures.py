"""Draw the manual's pictures of nuclei: python -m benchmarks.pictures FIELD.tif.

The screenshot of the widget needs a display, such as that of xvfb-run.
"""

import sys
from pathlib import Path

import napari
import numpy as np
import tifffile
from matplotlib.figure import Figure
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from skimage import data

import multithresh as mt

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def draw_auto(nuclei):
    page = data.page()
    panels = page, mt.binarize(page, "auto"), nuclei, mt.binarize(nuclei, "auto")
    titles = "a shadowed page", "its mask, by auto", "nuclei", "their mask, by auto"
    figure = Figure(figsize=(12, 2.05), layout="constrained")
    row = figure.subplots(1, 4, width_ratios=[one.shape[1] / one.shape[0] for one in panels])
    for axes, pixels, title in zip(row, panels, titles, strict=True):
        axes.imshow(pixels, cmap="gray", vmax=np.quantile(pixels.astype(float), 0.995))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(IMAGES / "auto.png", dpi=120)


def photograph_widget(nuclei):
    viewer = napari.Viewer()
    viewer.window.resize(1400, 960)
    viewer.add_image(nuclei, name="nuclei", contrast_limits=np.quantile(nuclei, [0, 0.995]))
    dock, widget = viewer.window.add_plugin_dock_widget("multithresh", "Threshold")
    dock.parent().resizeDocks([dock], [380], Qt.Orientation.Horizontal)
    widget._form.take(mt.Recipe("otsu", smooth=1, min_size=50, fill_holes=True))
    while widget.is_busy:
        QTest.qWait(100)
    viewer.reset_view()
    QTest.qWait(500)
    viewer.screenshot(IMAGES / "napari.png", canvas_only=False, flash=False)
    viewer.close()


if __name__ == "__main__":
    field = tifffile.imread(sys.argv[1])
    draw_auto(field[:260, :400])
    photograph_widget(field)
