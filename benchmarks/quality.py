"""Print each method's F-measure on folders of images, each with a NAME_gt.png beside it."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from skimage import filters

import multithresh as mt
from benchmarks.pages import show, table
from benchmarks.peers import doxa
from multithresh._files._model import Reading
from multithresh._files._read import opened

GLOBAL = ["kohler", "otsu", "li", "triangle", "ght"]


def ours(method, **options):
    def objects(image, is_bright):
        has_side = method in mt.available_methods("local") and method != "chow_kaneko"
        side = {"objects": "bright" if is_bright else "dark"} if has_side else {}
        return mt.binarize(image, method, invert=not is_bright, **side, **options)

    return objects


def as_page(find_paper):
    """Give a peer, which knows only dark objects in 8 bits, bright ones stretched and inverted."""

    def objects(image, is_bright):
        if is_bright:
            image = np.uint8(255 - 255.0 * (image - image.min()) // np.ptp(image))
        return ~find_paper(np.array(image))

    return objects


METHODS = {
    **{f"`{name}`": ours(name) for name in mt.available_methods("local")},
    "`sauvola`, window 75": ours("sauvola", window_size=75),
    **{
        f"Doxa's {name}": as_page(lambda x, name=name: doxa(x, name.upper())() > 0)
        for name in ("ISauvola", "Sauvola", "Wolf", "NICK", "Su", "Gatos")
    },
    "scikit-image's Sauvola": as_page(lambda x: x > filters.threshold_sauvola(x)),
    "scikit-image's Niblack": as_page(lambda x: x > filters.threshold_niblack(x)),
    **{f"`{name}` (global)": ours(name) for name in GLOBAL},
    "`kohler`, `small_class=0` (global)": ours("kohler", small_class=0),
}


def read(path):
    with opened(path, Reading()) as stack:
        return next(stack.frames).pixels


def scores(folder):
    """Score the rarer class of the truth, be it dark ink or bright nuclei. This equals Dice."""
    found = {name: [] for name in METHODS}
    for truth_path in sorted(folder.glob("*_gt.png")):
        (path,) = (p for p in folder.iterdir() if p.stem == truth_path.stem.removesuffix("_gt"))
        image, white = read(path), read(truth_path) > 0
        truth = white if (is_bright := bool(white.mean() < 0.5)) else ~white
        for name, method in METHODS.items():
            with warnings.catch_warnings(action="ignore"):
                objects = method(image, is_bright)
            found[name].append(200 * (objects & truth).sum() / (objects.sum() + truth.sum()))
    if not any(found.values()):
        raise SystemExit(f"{folder} has no *_gt.png")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--write", action="store_true", help="rewrite docs/choosing.md")
    arguments = parser.parse_args()
    results = [scores(folder) for folder in arguments.folders]
    header = [text for folder in arguments.folders for text in (f"{folder.name}, mean", "worst")]
    ranked = sorted(METHODS, key=lambda name: -np.mean(results[0][name]))
    rows = [
        [name, *(f"{f(r[name]):.1f}" for r in results for f in (np.mean, min))] for name in ranked
    ]
    show("choosing.md", "scores", table(["method", *header], rows), arguments.write)


if __name__ == "__main__":
    main()
