"""Print each method's F-measure on folders of images, each with a NAME_gt.png or .tif beside it."""

import argparse
import multiprocessing
import warnings
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import filters

import multithresh as mt
from benchmarks.pages import show, table
from benchmarks.peers import doxa
from multithresh._files.model import Reading
from multithresh._files.read import in_memory, opened

GLOBAL = ["kohler", "otsu", "li", "triangle", "ght", "robust_background"]
DRAWS = 8  # of the examples to learn from
NO_SIDE = "auto", "chow_kaneko"


def ours(method, **options):
    def objects(image, is_bright):
        has_side = method in mt.available_methods("local") and method not in NO_SIDE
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


def doxas_paper(name, image):
    return doxa(image, name.upper())() > 0


def apart(name, image):
    """Run Doxa in a process of its own. Some images crash it, and it has then found nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
        try:
            return process.submit(doxas_paper, name, image).result()
        except BrokenProcessPool:
            return np.ones(image.shape, bool)


METHODS = {
    **{f"`{name}`": ours(name) for name in mt.available_methods("local")},
    "`sauvola`, window 75": ours("sauvola", window_size=75),
    **{
        f"Doxa's {name}": as_page(partial(apart, name))
        for name in ("ISauvola", "Sauvola", "Wolf", "NICK", "Su", "Gatos")
    },
    "scikit-image's Sauvola": as_page(lambda x: x > filters.threshold_sauvola(x)),
    "scikit-image's Niblack": as_page(lambda x: x > filters.threshold_niblack(x)),
    **{f"`{name}` (global)": ours(name) for name in GLOBAL},
    "`kohler`, `small_class=0` (global)": ours("kohler", small_class=0),
}


def read(path):
    reading = Reading(volume=path.suffix == ".tif")
    with opened(path, reading) as stack:
        return np.squeeze(in_memory(next(stack.frames), reading).pixels)


def examples(folder):
    """Return each image with its objects, and whether those are bright.

    The objects are white in the truth, unless that is mostly white, as a page's is.
    """
    pairs = []
    for truth_path in sorted(folder.glob("*_gt.*")):
        (path,) = (p for p in folder.iterdir() if p.stem == truth_path.stem.removesuffix("_gt"))
        pairs.append((read(path), read(truth_path) > 0))
    if not pairs:
        raise SystemExit(f"{folder} has no NAME_gt.png or NAME_gt.tif")
    are_white = np.median([white.mean() for _, white in pairs]) < 0.7
    pairs = [(image, white if are_white else ~white) for image, white in pairs]
    rises = [
        x[t].mean() - x[ndimage.binary_dilation(t, iterations=5) & ~t].mean() for x, t in pairs
    ]
    return pairs, bool(np.median(rises) > 0)


def dice(objects, truth):
    return 200 * (objects & truth).sum() / (objects.sum() + truth.sum())


def scores(folder):
    """Return each method's Dice on each image. The peers take no volume."""
    found = {name: [] for name in METHODS}
    pairs, is_bright = examples(folder)
    for image, truth in pairs:
        for name, method in METHODS.items():
            if image.ndim == 2 or name.startswith("`"):
                with warnings.catch_warnings(action="ignore"):
                    objects = method(image, is_bright)
                found[name].append(dice(objects, truth))
    found["`learn`, from three examples"] = learned(folder)
    found["`learn`, from a quarter of one"] = learned(folder, corner=True, examples_each=1)
    return found


def learned(folder, corner=False, examples_each=3):
    """Return the mean Dice of recipes on the images that were not their examples.

    With a `corner`, only the quarter of each example that has the most objects is painted.
    """
    pairs, _ = examples(folder)
    rng = np.random.default_rng(0)
    means = []
    for _ in range(DRAWS if len(pairs) > 1 else 0):
        order = rng.permutation(len(pairs))
        taught, unseen = np.split(order, [min(examples_each, len(pairs) - 1)])
        images, truths = zip(*(pairs[k] for k in taught), strict=True)
        masks = [best_quarter(truth) for truth in truths] if corner else None
        with warnings.catch_warnings(action="ignore"):
            recipe = mt.learn(images, truths, masks=masks)
            means.append(np.mean([dice(recipe(pairs[k][0]), pairs[k][1]) for k in unseen]))
    return means


def best_quarter(truth):
    quarter = np.zeros_like(truth)
    quarter[..., : truth.shape[-2] // 2, : truth.shape[-1] // 2] = True
    corners = quarter, quarter[..., ::-1], quarter[..., ::-1, :], quarter[..., ::-1, ::-1]
    return max(corners, key=lambda corner: (corner & truth).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--write", action="store_true", help="rewrite docs/choosing.md")
    arguments = parser.parse_args()
    results = [scores(folder) for folder in arguments.folders]
    means = {name: [np.mean(r[name] or np.nan) for r in results] for name in results[0]}
    rows = [
        [name, *("" if np.isnan(mean) else f"{mean:.1f}" for mean in means[name])]
        for name in sorted(means, key=lambda name: -np.nanmean(means[name]))
    ]
    worst = ["`auto`, its worst image", *(f"{min(r['`auto`']):.1f}" for r in results)]
    header = ["method", *(folder.name for folder in arguments.folders)]
    show("choosing.md", "scores", table(header, [*rows, worst]), arguments.write)


if __name__ == "__main__":
    main()
