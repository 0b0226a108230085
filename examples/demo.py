"""Segment a photograph, clean a page and compare all methods: python examples/demo.py FOLDER."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from skimage import data

import multithresh as mt
from multithresh import plot

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)


def draw_row(panels: dict[str, np.ndarray], name: str) -> None:
    """Save some pictures side by side, each under its title."""
    widths = [pixels.shape[1] / pixels.shape[0] for pixels in panels.values()]
    figure = Figure(figsize=(12, 12 / sum(widths) + 0.35), layout="compressed")
    row = figure.subplots(1, len(panels), width_ratios=widths)
    for axes, (title, pixels) in zip(row, panels.items(), strict=True):
        axes.imshow(pixels, cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(folder / name)


photo = data.camera()  # by Lav Varshney, CC0
thresholds = mt.threshold_multikohler(photo, classes=4)
Image.fromarray(mt.quantize(photo, thresholds)).save(folder / "segmented.png")
plot.kohler(photo, classes=4).savefig(folder / "kohler.png")
plot.otsu(photo, classes=4).savefig(folder / "otsu.png")
plot.chow_kaneko(data.coins()).savefig(folder / "chow_kaneko.png")
plot.layers(mt.decompose(photo, 6)).savefig(folder / "layers.png")

page = data.page()
panels = {
    "a page": page,
    "Otsu": mt.binarize(page, "otsu"),
    "auto": mt.binarize(page, "auto"),
}
draw_row(panels, "page.png")

panels = {
    "a photograph": photo,
    "Köhler: four classes": mt.quantize(photo, thresholds),
    "two binary layers": mt.decompose(photo, 2).reconstruct(),
    "a shadowed page": page,
    "Chow–Kaneko": mt.binarize(page, "chow_kaneko"),
}
draw_row(panels, "papers.png")

plot.try_all(data.coins()).savefig(folder / "sheet.png")

print(f"Köhler's thresholds are {thresholds.tolist()}.")
print(f"The segmented photograph is {(folder / 'segmented.png').resolve()}")
print("Beside it, page.png is a page cleaned, and sheet.png has every method on one image.")
print("papers.png has the results of the three published methods side by side.")
print("kohler.png, otsu.png, chow_kaneko.png and layers.png show those methods at work.")
