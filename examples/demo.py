"""Segment a photograph with every method: python examples/demo.py FOLDER."""

import sys
from pathlib import Path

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

print(f"Köhler's thresholds are {thresholds.tolist()}.")
print(f"The segmented photograph is {(folder / 'segmented.png').resolve()}")
print("Beside it, kohler.png, otsu.png, chow_kaneko.png and layers.png show each method at work.")
