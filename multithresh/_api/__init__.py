"""The public names."""

from .._base._threads import get_num_threads, set_num_threads
from .._base._version import __version__ as __version__
from .._methods._layers._result import Layers
from .._methods._shared._histogram import Histogram
from .._recipes._learning import learn
from .._recipes._recipe import Recipe, load_recipe
from .._steps._scoring import Score
from ..backends._interface import BackendUnavailableError
from ..backends._registry import available_backends, register_backend, use_backend
from ._by_name import available_methods, binarize, histogram, threshold, try_all
from ._chow_kaneko import ChowKanekoTiles, chow_kaneko_tiles, threshold_chow_kaneko
from ._classes import classify, quantize
from ._global import (
    threshold_isodata,
    threshold_li,
    threshold_mean,
    threshold_minimum,
    threshold_multiotsu,
    threshold_otsu,
    threshold_triangle,
    threshold_yen,
)
from ._kohler import KohlerCurve, kohler_curve, threshold_kohler, threshold_multikohler
from ._layers import decompose, load_layers
from ._local import threshold_boundary, threshold_local, threshold_niblack, threshold_sauvola
from ._steps import apply_hysteresis_threshold, clean, grey, label, measure, score, smooth

__all__ = [
    "BackendUnavailableError",
    "ChowKanekoTiles",
    "Histogram",
    "KohlerCurve",
    "Layers",
    "Recipe",
    "Score",
    "apply_hysteresis_threshold",
    "available_backends",
    "available_methods",
    "binarize",
    "chow_kaneko_tiles",
    "classify",
    "clean",
    "decompose",
    "get_num_threads",
    "grey",
    "histogram",
    "kohler_curve",
    "label",
    "learn",
    "load_layers",
    "load_recipe",
    "measure",
    "quantize",
    "register_backend",
    "score",
    "set_num_threads",
    "smooth",
    "threshold",
    "threshold_boundary",
    "threshold_chow_kaneko",
    "threshold_isodata",
    "threshold_kohler",
    "threshold_li",
    "threshold_local",
    "threshold_mean",
    "threshold_minimum",
    "threshold_multikohler",
    "threshold_multiotsu",
    "threshold_niblack",
    "threshold_otsu",
    "threshold_sauvola",
    "threshold_triangle",
    "threshold_yen",
    "try_all",
    "use_backend",
]
