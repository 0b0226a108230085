"""Fast, exact image thresholding on NumPy, CuPy, Dask, PyTorch and JAX arrays.

>>> import multithresh as mt
>>> from skimage import data
>>> image = data.coins()
>>> mt.threshold_kohler(image)
np.uint8(112)
>>> mt.binarize(image, "chow_kaneko").shape
(303, 384)
"""

from ._binarize import binarize
from ._chow_kaneko import ChowKanekoTiles, chow_kaneko_tiles, threshold_chow_kaneko
from ._classes import classify, quantize
from ._kohler import KohlerCurve, kohler_curve, threshold_kohler, threshold_multikohler
from ._layers import decompose
from ._layers._result import Layers, load_layers
from ._otsu import threshold_multiotsu, threshold_otsu
from .backends._registry import (
    BackendUnavailableError,
    available_backends,
    register_backend,
    use_backend,
)
from .backends._threads import get_num_threads, set_num_threads

__version__ = "0.1.0"

__all__ = [
    "BackendUnavailableError",
    "ChowKanekoTiles",
    "KohlerCurve",
    "Layers",
    "available_backends",
    "binarize",
    "chow_kaneko_tiles",
    "classify",
    "decompose",
    "get_num_threads",
    "kohler_curve",
    "load_layers",
    "quantize",
    "register_backend",
    "set_num_threads",
    "threshold_chow_kaneko",
    "threshold_kohler",
    "threshold_multikohler",
    "threshold_multiotsu",
    "threshold_otsu",
    "use_backend",
]
