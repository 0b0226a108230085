"""The other libraries that ``bench`` times beside ours, where they are installed."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..._base.array_types import AnyArray

Call = Callable[[AnyArray], AnyArray]  # from an image to its mask

_WINDOW = 15  # the side of our own methods' windows
# scikit-image and cuCIM have these as ``threshold_<name>``, with the same defaults as ours.
_SAME_NAME = "otsu", "isodata", "li", "mean", "minimum", "triangle", "yen", "niblack", "sauvola"
_LOCAL = {"local_mean": "mean", "local_gaussian": "gaussian"}  # of their `threshold_local`


class Rival(NamedTuple):
    """A library, the backend whose arrays it takes, and a way to find its version of a method."""

    name: str
    backend: str
    module: ModuleType
    finder: Callable[[ModuleType, str, np.dtype], Call | None]

    def find(self, method: str, dtype: np.dtype) -> Call | None:
        """Return the library's call for a method, if it has the method for this dtype."""
        return self.finder(self.module, method, dtype)


def load_rivals(has_gpu: bool) -> list[Rival]:
    """Return the libraries that can be imported. cuCIM counts only beside our own CUDA backend."""
    wanted = [
        ("scikit-image", "array_api", "skimage.filters", _find_in_filters),
        ("OpenCV", "array_api", "cv2", _find_in_opencv),
    ]
    if has_gpu:
        wanted.append(("cuCIM", "cuda", "cucim.skimage.filters", _find_in_filters))

    rivals = []
    for name, backend, module, finder in wanted:
        try:
            rivals.append(Rival(name, backend, importlib.import_module(module), finder))
        except Exception:  # one that is missing or broken only loses its column
            continue
    return rivals


def _find_in_filters(filters: ModuleType, method: str, _: np.dtype) -> Call | None:
    """Return a method of scikit-image, or of cuCIM, which has the same functions."""
    if method in _SAME_NAME:
        return lambda image: image > getattr(filters, f"threshold_{method}")(image)
    if method in _LOCAL:
        return lambda image: image > filters.threshold_local(image, _WINDOW, _LOCAL[method])
    return None


def _find_in_opencv(cv2: ModuleType, method: str, dtype: np.dtype) -> Call | None:
    """Return a method of OpenCV, most of whose methods take only bytes."""

    def one_threshold(flag: int) -> Call:
        return lambda image: cv2.threshold(image, 0, 1, cv2.THRESH_BINARY | flag)[1]

    def adaptive(kind: int) -> Call:
        return lambda image: cv2.adaptiveThreshold(image, 1, kind, cv2.THRESH_BINARY, _WINDOW, 0)

    calls = {}
    if dtype in (np.uint8, np.uint16):
        calls["otsu"] = one_threshold(cv2.THRESH_OTSU)
    if dtype == np.uint8:
        calls["triangle"] = one_threshold(cv2.THRESH_TRIANGLE)
        calls["local_mean"] = adaptive(cv2.ADAPTIVE_THRESH_MEAN_C)
        calls["local_gaussian"] = adaptive(cv2.ADAPTIVE_THRESH_GAUSSIAN_C)
    return calls.get(method)
