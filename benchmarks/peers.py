"""Other libraries' calls, as the benchmarks race them."""

import cv2
import doxapy
import numpy as np
from skimage import filters

OPENCV = "OpenCV's Otsu"
SCIKIT = "scikit-image's Otsu"
ADAPTIVE = "OpenCV's adaptive mean"


def opencv(x):
    return lambda: cv2.threshold(x, 0, 255, cv2.THRESH_OTSU)


def scikit(x):
    return lambda: x > filters.threshold_otsu(x)


def adaptive(x, size=51, offset=0):
    return lambda: cv2.adaptiveThreshold(x, 255, cv2.ADAPTIVE_THRESH_MEAN_C, 0, size, offset)


def adaptive_gaussian(x, size=51):
    return lambda: cv2.adaptiveThreshold(x, 255, cv2.ADAPTIVE_THRESH_GAUSSIAN_C, 0, size, 0)


def erode_and_dilate(x, size=51):
    """Find the extremes that Bernsen's rule needs, and no more."""
    box = np.ones((size, size), np.uint8)
    return lambda: (cv2.erode(x, box), cv2.dilate(x, box))


def box_filters(x, size=51, k=0.2, r=0.5):
    """Build Sauvola's mask from OpenCV's filters, in float32."""

    def run():
        mean = cv2.boxFilter(x, cv2.CV_32F, (size, size))
        variance = cv2.sqrBoxFilter(x, cv2.CV_32F, (size, size)) - mean * mean
        return x > mean * (1 + k * (np.sqrt(np.maximum(variance, 0)) / r - 1))

    return run


def doxa(x, name, **options):
    def run():
        method = doxapy.Binarization(getattr(doxapy.Binarization.Algorithms, name))
        method.initialize(x)
        method.to_binary(out := np.empty_like(x), options)
        return out

    return run
