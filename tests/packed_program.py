"""A program for `make test-packed`, which packs it with PyInstaller and runs it twice.

It takes a folder to work in, and prints how many of its loops came from the cache.
"""

import os
import sys

import numpy as np
import tifffile
from PIL import Image

import multithresh as mt
from multithresh._cli import main

assert getattr(sys, "frozen", False)
os.chdir(sys.argv[1])

truth = np.zeros((200, 300), bool)
truth[50:70, 100:130] = True
image = np.uint8(40 + 150 * truth + np.random.default_rng(0).integers(0, 9, truth.shape))
for method in ("otsu", "kohler", "auto"):
    compiled = mt.binarize(image, method, backend="numba")
    assert np.array_equal(compiled, mt.binarize(image, method, backend="array_api"))

# Readers, writers and codecs are imported by name.
Image.fromarray(image).save("a.jpg", quality=95)
tifffile.imwrite("b.tif", image, compression="lzw")
assert main(["otsu", "a.jpg", "b.tif", "-o", "masks", "--format", "png"]) == 0
for name in ("a.png", "b.png"):
    assert np.array_equal(np.asarray(Image.open(f"masks/{name}")) > 0, truth)

loop = sys.modules["multithresh.backends._numba.counting"].count_frames
print("from the cache:", len(loop.stats.cache_hits))
