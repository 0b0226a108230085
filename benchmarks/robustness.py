"""Spoil images as users' are spoiled, and print how a method bears it, and whether it says so.

Each folder has a NAME_gt.png or .tif beside each image. Only planes are taken.
"""

import argparse
import io
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import transform

import multithresh as mt
from benchmarks.pages import show, table
from benchmarks.quality import dice, examples

FAILURE = 50  # a Dice below this is a lost image


class Spoiled(NamedTuple):
    """An image, its objects, and the part of it that is scored."""

    image: np.ndarray
    truth: np.ndarray
    scored: object = ...


def levels(image, truth):
    """Return the ground's value, and how far the objects stand from it."""
    ground = np.median(image[~truth])
    return ground, max(abs(np.median(image[truth]) - ground), 1)


def as_bytes(image):
    low, high = np.quantile(image, [0, 0.9995])
    return image if image.dtype == np.uint8 else rounded(255 * (image - low) / (high - low), "u1")


def rounded(values, dtype):
    return np.rint(values).clip(0, np.iinfo(dtype).max).astype(dtype)


def off_black(image, truth):
    """Return 16 bits whose ground lies as far from 0 as that of a real camera does."""
    return rounded(image + 2.0 * levels(image, truth)[1], "u2")


def grey_and_noisy(image, truth, rng):
    ground, contrast = levels(image, truth)
    grey = 95 + 45 * (image - ground) / contrast
    return Spoiled(rounded(grey + rng.normal(0, 6, image.shape), "u1"), truth)


def offset(image, truth, rng):
    return Spoiled(rounded(image + 32768.0, "u2"), truth)


def caption(image, truth, rng):
    """Add an instrument's black bar with white lettering, below a picture of moderate contrast."""
    height = max(len(image) // 8, 24)
    bar = Image.new("L", (image.shape[1], height))
    font = ImageFont.load_default(height // 3)
    for line, text in enumerate(
        ["HV 5.00 kV   WD 8.1 mm   x 20,000   ", "2 um   SE   spot 3.0   "]
    ):
        ImageDraw.Draw(bar).text((4, line * height // 2), text * 9, 255, font)
    ground, contrast = levels(image, truth)
    dimmed = rounded(90 + 60 * (image - ground) / contrast, "u1")
    return Spoiled(np.vstack([dimmed, bar]), truth, np.s_[: len(image)])


def padding(image, truth, rng):
    margin = max(image.shape) // 4
    return Spoiled(
        np.pad(off_black(image, truth), margin), truth, np.s_[margin:-margin, margin:-margin]
    )


def seams(image, truth, rng):
    """Leave a black line between tiles, as a mosaic that was fused badly has."""
    rows, columns = np.indices(image.shape, sparse=True)
    is_tile = (rows % 128 < 127) & (columns % 128 < 127)
    return Spoiled(off_black(image, truth) * is_tile, truth[is_tile], is_tile)


def gutter(image, truth, rng):
    """Let the light fall to a third towards one edge."""
    light = np.interp(np.linspace(0, 1, image.shape[1]), [0.5, 0.9], [1, 1 / 3])
    return Spoiled(rounded(image * light, image.dtype), truth)


def jpeg(image, truth, rng):
    Image.fromarray(as_bytes(image)).save(file := io.BytesIO(), "JPEG", quality=50)
    return Spoiled(np.asarray(Image.open(file)), truth)


def half(image, truth, rng):
    small = (
        transform.downscale_local_mean(np.pad(a, 1, "edge"), 2)[:-1, :-1] for a in (image, truth)
    )
    return Spoiled(rounded(next(small), image.dtype), next(small) > 0.5)


def twice(image, truth, rng):
    large = (
        ndimage.zoom(1.0 * a, 2, order=1, mode="nearest", grid_mode=True) for a in (image, truth)
    )
    return Spoiled(rounded(next(large), image.dtype), next(large) > 0.5)


WAYS = {
    "as it is": lambda image, truth, rng: Spoiled(image, truth),
    "noise on a grey background": grey_and_noisy,
    "a camera's offset": offset,
    "a caption bar": caption,
    "padding": padding,
    "seams": seams,
    "a gutter's shadow": gutter,
    "JPEG": jpeg,
    "half the size": half,
    "twice the size": twice,
}


def trial(method, spoiled, is_bright):
    """Return the Dice, and whether there was a warning."""
    with warnings.catch_warnings(record=True, action="always") as said:
        objects = mt.binarize(spoiled.image, method, invert=not is_bright)
    return dice(objects[spoiled.scored], spoiled.truth), bool(said)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--most", type=int, default=8, help="images of each folder")
    parser.add_argument("--write", action="store_true", help="rewrite docs/choosing.md")
    arguments = parser.parse_args()
    cases = []
    for folder in arguments.folders:
        pairs, is_bright = examples(folder)
        spread = pairs[:: max(len(pairs) // arguments.most, 1)][: arguments.most]
        cases += [(image, truth, is_bright) for image, truth in spread if image.ndim == 2]
    rows = []
    rng = np.random.default_rng(0)
    for name, way in WAYS.items():
        found = [trial(arguments.method, way(x, truth, rng), side) for x, truth, side in cases]
        scores, warned = map(np.array, zip(*found, strict=True))
        lost = scores < FAILURE
        rows.append([name, f"{scores.mean():.1f}", lost.sum(), (lost & ~warned).sum()])
    header = [f"{len(cases)} images", "mean Dice", f"under {FAILURE}", "of those, with no warning"]
    show("choosing.md", "robustness", table(header, rows), arguments.write)


if __name__ == "__main__":
    main()
