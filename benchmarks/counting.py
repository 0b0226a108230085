"""Print how well the objects are found and counted, beside two pipelines that are told their size.

Each folder of labels has a NAME_labels.png or .tif for each image NAME, which lies in a folder of
the same name anywhere below DATA.
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import feature, filters, segmentation

import multithresh as mt
from benchmarks.pages import show, table
from benchmarks.quality import read

SPACINGS = {"embryo3d": (1.75, 0.8, 0.8)}  # of the sets whose voxels are no cubes
SMALLEST = 1 / 6  # of the median object: every pipeline drops what is smaller


class Told(NamedTuple):
    """What a user would say about a set of images."""

    is_bright: bool
    min_size: int
    radius: float
    spacing: np.ndarray  # in the finest side of a pixel


def ours(**steps):
    def labels(image, told):
        side = "bright" if told.is_bright else "dark"
        recipe = mt.Recipe(objects=side, min_size=told.min_size, fill_holes=True, **steps)
        return recipe.label(image, spacing=told.spacing)

    return labels


def like_scikit_image(image, told):
    """Take Otsu's mask, and the watershed of its depth from peaks that lie a radius apart."""
    image = image.astype(float) * (1 if told.is_bright else -1)
    mask = ndimage.binary_fill_holes(image > filters.threshold_otsu(image))
    depth = ndimage.distance_transform_edt(mask, told.spacing)
    return flood(depth, mask, told.radius, told.min_size)


def like_cellprofiler(image, told):
    """Take Li's mask, and part it by intensity, as IdentifyPrimaryObjects does by default.

    Its filter and the distance between its peaks follow the least diameter, here the radius.
    """
    image = image.astype(float) * (1 if told.is_bright else -1)
    image -= image.min()
    smoothed = ndimage.gaussian_filter(image, 1)
    mask = ndimage.binary_fill_holes(smoothed > filters.threshold_li(image))
    heights = ndimage.gaussian_filter(image, told.radius / 3.5 / told.spacing)
    return flood(heights, mask, told.radius / 1.5, told.min_size)


def flood(heights, mask, apart, min_size):
    apart = max(1, round(apart))
    peaks = feature.peak_local_max(heights * mask, min_distance=apart, exclude_border=False)
    markers = np.zeros(mask.shape, int)
    markers[*peaks.T] = np.arange(1, len(peaks) + 1)
    return without_small(segmentation.watershed(-heights, markers, mask=mask), min_size)


def without_small(labels, min_size):
    return np.where(np.bincount(labels.ravel())[labels] >= min_size, labels, 0)


PIPELINES = {
    "like scikit-image's": like_scikit_image,
    "like CellProfiler's": like_cellprofiler,
    "`auto`": ours(),
    "`auto` and `split`": ours(split=True),
}


def examples(data, folder):
    """Return each image of a set with its labels."""
    pairs = []
    for truth in sorted(folder.glob("*_labels.*")):
        name = truth.stem.removesuffix("_labels")
        pairs.append((read(min(data.glob(f"**/{folder.name}/{name}.*"))), read(truth)))
    return pairs


def tell(name, pairs):
    ndim = pairs[0][0].ndim
    spacing = np.array(SPACINGS.get(name, [1.0] * ndim))
    spacing /= spacing.min()
    sizes = np.concatenate(
        [np.unique(truth[truth > 0], return_counts=True)[1] for _, truth in pairs]
    )
    rises = []
    for image, truth in pairs:
        around = ndimage.binary_dilation(truth > 0, iterations=5) & (truth == 0)
        rises.append(image[truth > 0].mean() - image[around].mean())
    unit_ball = math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1)
    radius = (np.median(sizes) * spacing.prod() / unit_ball) ** (1 / ndim)
    return Told(bool(np.median(rises) > 0), round(SMALLEST * np.median(sizes)), radius, spacing)


def score(labels, truth):
    """Return the F1 of objects, matched at an IoU over 0.5, and the count's error, in percent."""
    found = np.unique(labels, return_inverse=True)[1].ravel()
    true = np.unique(truth, return_inverse=True)[1].ravel()
    shared = np.zeros((found.max() + 1, true.max() + 1))
    np.add.at(shared, (found, true), 1)
    union = shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared
    matches = np.count_nonzero(2 * shared[1:, 1:] > union[1:, 1:])
    f1 = 2 * matches / (found.max() + true.max())
    return 100 * f1, 100 * abs(found.max() - true.max()) / true.max()


def summarise(scores):
    """Return the mean F1, and the median error: one mask of noise has thousands of objects."""
    f1s, errors = np.transpose(scores)
    return np.mean(f1s), np.median(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder whose instances/ has a folder per set")
    parser.add_argument("--write", action="store_true", help="rewrite docs/recipes.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    scores = {}
    for folder in sorted((arguments.data / "instances").glob("*/")):
        pairs = examples(arguments.data, folder)
        told = tell(folder.name, pairs)
        scores[folder.name] = [
            summarise([score(pipeline(image, told), truth) for image, truth in pairs])
            for pipeline in PIPELINES.values()
        ]
    scores["mean"] = np.mean(list(scores.values()), axis=0)
    rows = [
        [name, *(f"{f1:.1f} ({error:.0f}%)" for f1, error in row)] for name, row in scores.items()
    ]
    show("recipes.md", "counts", table(["set", *PIPELINES], rows), arguments.write)


if __name__ == "__main__":
    main()
