"""A page under uneven light.

No single threshold suits both the shadowed side of this page and the lit side, so Otsu's method
loses the text on the left. `auto` gives each pixel the level of the edges near it.
"""

import matplotlib.pyplot as plt
from skimage import data

import multithresh as mt

page = data.page()
panels = {"the page": page, "otsu": mt.binarize(page, "otsu"), "auto": mt.binarize(page, "auto")}

figure, row = plt.subplots(1, 3, figsize=(12, 2.4), layout="constrained")
for axes, (title, pixels) in zip(row, panels.items(), strict=True):
    axes.imshow(pixels, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("page.png")
