"""The ``compile`` command: runs the methods on made-up images, so that their loops are cached."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._api import steps
from ..._api.by_name import binarize, threshold
from ..._base.messages import silence_warnings
from ..._methods.catalogue import METHODS
from ...backends import _registry
from ..report import UsageError, progress, say
from ..settings import Settings
from . import bench

DTYPES = bench.WHITES | {"int16": 4095, "int32": 4095, "float64": 1}


def run(settings: Settings) -> int:
    """Compile the methods that are named, or else all of them and the steps."""
    _registry.load("numba")
    from ...backends._numba import cache

    cache.unsaved.clear()
    folder = cache.find_writable_folder()
    if folder is None:
        raise UsageError("no folder for the cache can be written: name one in NUMBA_CACHE_DIR")
    jobs = list(itertools.product(settings.dtypes or bench.WHITES, settings.names or METHODS))
    with (
        silence_warnings(),
        _registry.use_backend("numba"),
        progress(len(jobs), "method") as advance,
    ):
        for dtype, method in jobs:
            for scene in _scenes():
                image = (scene * (DTYPES[dtype] / 255)).astype(dtype)
                for mask in (None, scene > 40):
                    binarize(image, method, mask=mask)
                    threshold(image, method, mask=mask)
                if method == "otsu" and not settings.names:
                    steps.clean(steps.smooth(image, 1) > 0, min_size=2)
                    steps.measure(labels=steps.split(scene > 128), image=image)
                    steps.label(steps.grey(np.stack([image] * 3, axis=-1)))
            if cache.unsaved:
                break
            advance(1)

    if cache.unsaved:
        cause = getattr(cache.unsaved[0], "strerror", None) or repr(cache.unsaved[0])
        advice = "Make room there, or name another folder in NUMBA_CACHE_DIR"
        say(f"error: the compiled loops could not be kept in {folder}: {cause}. {advice}")
        return 1
    say(f"the compiled loops are in {folder}")
    return 0


def _scenes() -> Iterator[np.ndarray]:
    """Yield images that take different loops, by their size and by what `auto` makes of them."""
    small = bench.make_scene(96, 96)
    large = bench.make_scene(1100, 1100)
    yield from (small, large, np.pad(large // 2 + 100, 50), np.stack([small] * 64))

    # The second opinion of `auto` replaces the first of these masks, and fills the second.
    y, x = np.indices((400, 400))
    grain = np.random.default_rng(0).normal(0, 1, y.shape)
    mottle = np.sin(y / 1.5) * np.sin(x / 1.5)
    one_object = 50 + (np.hypot(y - 200, x - 200) < 170) * (120 + 20 * grain)
    tissue = 238 - (np.hypot(y % 200 - 100, x % 200 - 100) < 50) * (80 + 35 * mottle)
    shaded_print = (230 - 180 * ((y % 24 < 3) & (x % 12 < 8))) * np.clip(x / 150, 0.1, 1)
    yield from ((light + grain).astype(np.uint8) for light in (one_object, tissue, shaded_print))
