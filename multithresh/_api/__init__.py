"""The public names."""

import inspect

from .._base.threads import get_num_threads, set_num_threads
from .._base.version import __version__ as __version__
from .._methods.common.histogram import Histogram
from .._methods.common.table_function import Table
from .._methods.layers_result import Layers
from .._methods.window.window_function import Window
from .._recipes.learning import learn
from .._recipes.recipe import Recipe, load_recipe
from .._steps.scoring import Score
from ..backends._protocol import BackendUnavailableError
from ..backends._registry import available_backends, register_backend, use_backend
from .by_name import available_methods, binarize, histogram, register_method, threshold, try_all
from .classes import classify, quantize
from .decomposition import decompose, load_layers
from .global_thresholds import (
    KohlerCurve,
    kohler_curve,
    threshold_isodata,
    threshold_kohler,
    threshold_li,
    threshold_mean,
    threshold_minimum,
    threshold_multikohler,
    threshold_multiotsu,
    threshold_otsu,
    threshold_triangle,
    threshold_yen,
)
from .guest import as_guest
from .local_thresholds import (
    ChowKanekoTiles,
    chow_kaneko_tiles,
    threshold_boundary,
    threshold_chow_kaneko,
    threshold_local,
    threshold_niblack,
    threshold_sauvola,
)
from .steps import apply_hysteresis_threshold, clean, grey, label, measure, score, smooth, split

__all__ = [
    "BackendUnavailableError",
    "ChowKanekoTiles",
    "Histogram",
    "KohlerCurve",
    "Layers",
    "Recipe",
    "Score",
    "Table",
    "Window",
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
    "register_method",
    "score",
    "set_num_threads",
    "smooth",
    "split",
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

_TAKE_NO_ARRAY = (
    "available_backends",
    "available_methods",
    "get_num_threads",
    "register_backend",
    "register_method",
    "set_num_threads",
    "use_backend",
)
for _name in __all__:
    if inspect.isfunction(globals()[_name]) and _name not in _TAKE_NO_ARRAY:
        globals()[_name] = as_guest(globals()[_name])
    # A pickle then names each by its public path, which no later release will change.
    globals()[_name].__module__ = "multithresh"
for _class, _name in (
    (Recipe, "__call__"),
    (Recipe, "label"),
    (Layers, "plane"),
    (Layers, "reconstruct"),
):
    setattr(_class, _name, as_guest(getattr(_class, _name)))
