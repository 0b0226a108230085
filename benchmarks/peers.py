"""Other libraries' calls, as the benchmarks race them."""

import cv2
import doxapy
import numpy as np
from skimage import filters

OPENCV, SCIKIT, ADAPTIVE = "OpenCV's Otsu", "scikit-image's Otsu", "OpenCV's adaptive mean"


def opencv(x):
    return lambda: cv2.threshold(x, 0, 255, cv2.THRESH_OTSU)


def scikit(x):
    return lambda: x > filters.threshold_otsu(x)


def adaptive(x, size=51, offset=0):
    return lambda: cv2.adaptiveThreshold(x, 255, cv2.ADAPTIVE_THRESH_MEAN_C, 0, size, offset)


def doxa(x, name, **options):
    def run():
        method = doxapy.Binarization(getattr(doxapy.Binarization.Algorithms, name))
        method.initialize(x)
        method.to_binary(out := np.empty_like(x), options)
        return out

    return run
