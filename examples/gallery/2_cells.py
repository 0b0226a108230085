"""Counting cells.

This script simulates 40 fluorescent nuclei, of which some are five times as bright as others, on
an uneven background. It then counts the objects in each mask. Otsu's threshold drops dim nuclei.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import draw, filters

import multithresh as mt

rng = np.random.default_rng(0)
nuclei = np.zeros((320, 512))
for place in np.ndindex(5, 8):
    centre = 64 * np.array(place) + rng.uniform(20, 44, 2)
    inside = draw.ellipse(*centre, *rng.uniform(9, 16, 2), rotation=rng.uniform(0, 3))
    nuclei[inside] = rng.uniform(150, 750)
field = rng.poisson(filters.gaussian(nuclei, 1.5) + np.linspace(100, 300, 512)).astype(np.uint16)

figure, row = plt.subplots(1, 3, figsize=(12, 2.9), layout="constrained")
row[0].imshow(field, cmap="gray")
row[0].set(title="40 nuclei", xticks=[], yticks=[])
for axes, method in zip(row[1:], ["otsu", "auto"], strict=True):
    mask = mt.binarize(field, method)
    count = mt.label(mt.clean(mask, min_size=100)).max()
    axes.imshow(mask, cmap="gray")
    axes.set(title=f"{method} finds {count}", xticks=[], yticks=[])
figure.savefig("cells.png")
