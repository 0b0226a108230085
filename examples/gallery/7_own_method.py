"""A method of your own.

A few scratches lie on a grainy surface, and Otsu's method splits the grain in their place. Ng's
valley emphasis prefers a threshold that few pixels lie on. It is not built in, and takes ten lines.
"""

import matplotlib.pyplot as plt
import numpy as np

import multithresh as mt


@mt.register_method("valley_emphasis", reads="histogram")
def valley_emphasis(table: mt.Table) -> np.ndarray:
    """Prefer the splits of Otsu's that lie in a valley."""
    xp = table.xp
    p = table.counts / xp.sum(table.counts, axis=-1, keepdims=True)
    share_low = xp.cumulative_sum(p, axis=-1)
    share_high = share_low[:, -1:] - share_low
    sum_low = xp.cumulative_sum(p * table.values, axis=-1)
    sum_high = sum_low[:, -1:] - sum_low
    return (1 - p) * (sum_low**2 / share_low + sum_high**2 / share_high)


y, x = np.indices((256, 256))
scratches = (abs(y - 0.4 * x - 40) < 0.5) & (x < 150) | (abs(x + 0.2 * y - 230) < 0.5) & (y > 170)
grain = np.random.default_rng(0).normal(0, 10, y.shape)
surface = np.uint8(90 + grain + 90 * scratches)
masks = {name: mt.binarize(surface, name) for name in ("otsu", "valley_emphasis")}

figure, row = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
for axes, (title, pixels) in zip(row, {"a surface": surface, **masks}.items(), strict=True):
    axes.imshow(pixels, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("own_method.png")
