"""Print each method's F-measure on a folder of images, each with a NAME_gt.png beside it."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from skimage import filters

import multithresh as mt
from benchmarks.pages import table
from multithresh._files._model import Reading
from multithresh._files._read import one_image

METHODS = {
    "Köhler": mt.binarize,
    "Köhler, `small_class=0`": partial(mt.binarize, small_class=0),
    "Otsu": partial(mt.binarize, method="otsu"),
    "Chow–Kaneko": partial(mt.binarize, method="chow_kaneko"),
    "Chow–Kaneko, Köhler tiles": partial(mt.binarize, method="chow_kaneko", tile_method="kohler"),
    "Chow–Kaneko, `max_std_ratio=None`": partial(
        mt.binarize, method="chow_kaneko", max_std_ratio=None
    ),
    "scikit-image Otsu": lambda x: x > filters.threshold_otsu(x),
    "scikit-image Sauvola, window 25": lambda x: x > filters.threshold_sauvola(x, 25),
}


def f_measure(found, truth):
    """Score the rarer class of the truth, be it dark ink or bright nuclei. This equals Dice."""
    if truth.mean() > 0.5:
        found, truth = ~found, ~truth
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def scores(folder):
    found = {name: [] for name in METHODS}
    for truth_path in sorted(folder.glob("*_gt.png")):
        (path,) = (p for p in folder.iterdir() if p.stem == truth_path.stem.removesuffix("_gt"))
        image, truth = (one_image(p, Reading()).pixels for p in (path, truth_path))
        for name, method in METHODS.items():
            with warnings.catch_warnings(action="ignore"):
                found[name].append(f_measure(method(image), truth > 0))
    if not any(found.values()):
        raise SystemExit(f"{folder} has no *_gt.png")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    folders = parser.parse_args().folders
    results = [scores(folder) for folder in folders]
    header = [text for folder in folders for text in (f"{folder.name}, mean", "worst")]
    rows = [
        [name, *(f"{f(r[name]):.3f}" for r in results for f in (np.mean, min))] for name in METHODS
    ]
    print(table(["method", *header], rows))


if __name__ == "__main__":
    main()
