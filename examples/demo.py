"""Segment a photograph, clean a page and compare all methods: python examples/demo.py FOLDER."""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from skimage import data

import multithresh as mt
from multithresh import plot

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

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
figure = Figure(figsize=(12, 2.4), layout="constrained")
for axes, (title, pixels) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(pixels, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(folder / "page.png")

plot.try_all(data.coins()).savefig(folder / "sheet.png")

print(f"Köhler's thresholds are {thresholds.tolist()}.")
print(f"The segmented photograph is {(folder / 'segmented.png').resolve()}")
print("Beside it, page.png is a page cleaned, and sheet.png has every method on one image.")
print("kohler.png, otsu.png, chow_kaneko.png and layers.png show those methods at work.")
