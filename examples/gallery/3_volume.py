"""A volume, whole or slice by slice.

Every method takes any number of axes. This simulated stack fades with depth, so one threshold for
the whole volume loses the deep slices. With `batch_axis=0`, each slice gets a threshold of its own.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import multithresh as mt

blobs = data.binary_blobs(96, n_dim=3, volume_fraction=0.3, rng=0)
fading = np.geomspace(1, 0.2, 96)[:, None, None]
volume = np.random.default_rng(0).poisson((100 + 400 * blobs) * fading).astype(np.uint16)

panels = {
    "the stack, from the side": volume,
    "one threshold": mt.binarize(volume, "otsu"),
    "a threshold for each slice": mt.binarize(volume, "otsu", batch_axis=0),
}
figure, row = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for axes, (title, voxels) in zip(row, panels.items(), strict=True):
    axes.imshow(voxels[:, 48], cmap="gray")
    axes.set(title=title, ylabel="depth", xticks=[], yticks=[])
figure.savefig("volume.png")
