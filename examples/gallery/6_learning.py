"""From a wrong mask to a right one.

Green leaves lie on soil that is just as bright, so `auto` finds the dappled light in their place.
A painted corner of three pictures gives a recipe, which then finds the leaves of a fourth.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, filters

import multithresh as mt


def field(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a picture, and where its leaves are."""
    rng = np.random.default_rng(seed)
    leaves = data.binary_blobs(256, 0.12, volume_fraction=0.25, rng=rng)
    light = 1 + 4 * filters.gaussian(rng.normal(size=leaves.shape), 5).clip(-0.15, 0.15)
    colours = np.where(leaves[..., None], [80, 125, 70], [130, 100, 75]) * light[..., None]
    return np.uint8(colours + rng.normal(0, 4, colours.shape)), leaves


examples, painted = zip(*map(field, range(3)), strict=True)
corner = np.zeros((256, 256), bool)
corner[:128, :128] = True
recipe = mt.learn(examples, [leaves & corner for leaves in painted], masks=[corner] * 3)

picture, truth = field(3)
masks = {"auto": mt.Recipe(channel="luma")(picture), "learned": recipe(picture)}
scores = {name: mt.score(mask, truth).dice for name, mask in masks.items()}

figure, row = plt.subplots(1, 3, figsize=(10, 3.9), layout="constrained")
figure.suptitle(repr(recipe))
row[0].imshow(picture)
row[0].set(title="another picture", xticks=[], yticks=[])
for axes, (name, mask) in zip(row[1:], masks.items(), strict=True):
    axes.imshow(mask, cmap="gray")
    axes.set(title=f"{name}: Dice {scores[name]:.2f}", xticks=[], yticks=[])
figure.savefig("learning.png")
