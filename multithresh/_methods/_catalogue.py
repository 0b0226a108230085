"""The one list of methods. Whatever names or offers a method reads it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import _checks
from . import _boundary, _chow_kaneko, _kohler, _otsu
from ._classic import (
    ght,
    huang,
    imagej_default,
    intermodes,
    isodata,
    li,
    max_entropy,
    mean,
    min_error,
    minimum,
    moments,
    percentile,
    renyi_entropy,
    shanbhag,
    triangle,
    yen,
)
from ._classic._shared import MOST_PASSES
from ._local import OBJECTS
from ._model import Method, Option, integer, number, optional
from ._window import (
    bernsen,
    bradley,
    local_gaussian,
    local_mean,
    niblack,
    nick,
    phansalkar,
    sauvola,
    wolf,
)

KOHLER = Method(
    "kohler",
    "pairs",
    "where boundaries have the most contrast",
    _kohler.decide,
    {
        "connectivity": Option(1, "1 for 4 neighbours, 2 for 8, or hexagonal"),
        "contrast": Option("linear", "differences of grey, or ratios", choices=_kohler.CONTRASTS),
        "small_class": Option(
            _kohler.SMALL_CLASS,
            "mark down classes with a smaller share; 0 is the published rule",
            number(0, 1),
        ),
    },
    title="Köhler",
    count=_kohler.count,
    curves=_kohler.curves,
    several=_kohler.several,
    several_options={
        "select": Option(
            "prominence", "which maxima give several thresholds", choices=_kohler.SELECTIONS
        )
    },
)
OTSU = Method(
    "otsu",
    "histogram",
    "the least squared error about the class means",
    _otsu.decide,
    title="Otsu",
    ignores_gaps=True,
    several=_otsu.several,
)


def _quiet(method: Method) -> Method:
    """Let levels that split nothing score anything, NaN too."""
    return replace(method, run=np.errstate(all="ignore")(method.run))


_HUGE = 1e100  # keeps products finite
_HISTOGRAM = [
    Method(
        "ght",
        "histogram",
        "least error with priors, tuned for pages",
        ght.decide,
        {
            "nu": Option(2**29.5, "weight of the prior on the spread, in pixels", number(0, _HUGE)),
            "tau": Option(2**3.125, "that spread, in 8-bit grey levels", number(0, _HUGE)),
            "kappa": Option(2**22.25, "weight of the prior on the sizes", number(0, _HUGE)),
            "omega": Option(2**-3.25, "the share that is expected to be dark", number(0, 1)),
        },
    ),
    Method("huang", "histogram", "the least fuzzy classes", huang.decide),
    Method("imagej_default", "histogram", "ImageJ's Default", imagej_default.decide),
    Method(
        "intermodes", "histogram", "midway between two peaks", intermodes.decide, is_sequential=True
    ),
    Method("isodata", "histogram", "midway between the class means", isodata.decide),
    Method(
        "li",
        "histogram",
        "the least cross entropy",
        li.decide,
        {
            "tolerance": Option(
                None, "stop at a move this small (default half a level)", optional(number(0))
            )
        },
        is_sequential=True,
    ),
    Method("max_entropy", "histogram", "the most entropy in the classes", max_entropy.decide),
    Method("mean", "histogram", "the mean grey level", mean.decide),
    Method(
        "min_error",
        "histogram",
        "where two fitted Gaussians cross",
        min_error.decide,
        is_sequential=True,
    ),
    Method(
        "minimum",
        "histogram",
        "the valley between two peaks",
        minimum.decide,
        {"max_num_iter": Option(MOST_PASSES, "most passes of smoothing", integer(1))},
        is_sequential=True,
    ),
    Method("moments", "histogram", "keeps the first three moments", moments.decide),
    Method(
        "percentile",
        "histogram",
        "a fixed share of the pixels",
        percentile.decide,
        {"share": Option(0.5, "the share that is background", number(0, 1))},
    ),
    Method("renyi_entropy", "histogram", "a blend of three entropies", renyi_entropy.decide),
    Method("shanbhag", "histogram", "equal information in the classes", shanbhag.decide),
    Method("triangle", "histogram", "the knee between a peak and its tail", triangle.decide),
    Method("yen", "histogram", "the most entropic correlation", yen.decide),
]
GLOBAL = {method.name: method for method in (KOHLER, OTSU, *map(_quiet, _HISTOGRAM))}

CHOW_KANEKO = Method(
    "chow_kaneko",
    "local",
    "a smooth surface through the thresholds of tiles, for uneven light",
    _chow_kaneko.fit,
    {
        "grid": Option(7, "tiles along each axis: N, or ROWS,COLUMNS"),
        "tile_method": Option(
            "otsu", "how a tile is thresholded", lambda _, name: GLOBAL[name], choices=GLOBAL
        ),
        "min_mean_gap": Option(
            None,
            "least gap between a tile's class means (default 4, or 4/255 of a deep range)",
            optional(number(0)),
        ),
        "max_std_ratio": Option(
            2.0, "most unequal spread of its classes, or none", optional(number(1, above=True))
        ),
        "min_peak_valley": Option(
            1.25, "least depth of its valley, or none", optional(number(0, above=True))
        ),
        "min_weight": Option(1.25, "weight of tiles to average over", number(0)),
    },
    title="Chow–Kaneko",
)


def _windowed(
    name: str, summary: str, fit: Callable[..., Any], size: int | None, **options: Option
) -> Method:
    hint = " (default an eighth of the width)" if size is None else ""
    window = Option(size, f"odd side of the window: N, or ROWS,COLUMNS{hint}")
    objects = Option("dark", "what stands out from the background", choices=OBJECTS)
    return Method(
        name, "local", summary, fit, {"window_size": window, **options, "objects": objects}
    )


def _k(default: float) -> Option:
    return Option(default, "how far the threshold lies from the mean", _checks.finite)


_OFFSET = Option(0.0, "how far the threshold lies from the mean", _checks.finite)
_R = Option(
    None,
    "half the grey scale (default 127.5, or half a deep range)",
    optional(number(0, above=True)),
)
_CONTRAST = Option(
    None, "least contrast of a window (default 15, or 15/255 of a deep range)", optional(number(0))
)
_STRICTNESS = Option(1.0, "higher ignores fainter edges", number(0, 1e6, above=True))

_BOUNDARY = _windowed(
    "boundary",
    "the level of strong edges nearby: the best on pages",
    _boundary.fit,
    51,
    strictness=_STRICTNESS,
)
_WINDOWS = [
    _windowed("bernsen", "midway between the extremes", bernsen.fit, 31, min_contrast=_CONTRAST),
    _windowed("bradley", "a part of a wide window's mean", bradley.fit, None, k=_k(0.15)),
    _windowed("local_gaussian", "the Gaussian mean", local_gaussian.fit, 15, offset=_OFFSET),
    _windowed("local_mean", "the mean", local_mean.fit, 15, offset=_OFFSET),
    _windowed("niblack", "the mean, less some deviation", niblack.fit, 15, k=_k(0.2)),
    _windowed("nick", "Niblack's rule, for pale pages", nick.fit, 19, k=_k(0.2)),
    _windowed("phansalkar", "Sauvola's rule, for dim nuclei", phansalkar.fit, 31, k=_k(0.25), r=_R),
    _windowed("sauvola", "a part of the mean, by the contrast", sauvola.fit, 15, k=_k(0.2), r=_R),
    _windowed("wolf", "Sauvola's rule, on the image's own range", wolf.fit, 75, k=_k(0.5)),
]
LOCAL = {method.name: method for method in (_BOUNDARY, CHOW_KANEKO, *_WINDOWS)}

METHODS = GLOBAL | LOCAL


def find(name: str) -> Method:
    """Return a method by its name."""
    is_known = type(name) is str and name in METHODS
    return METHODS[name if is_known else _checks.choice("method", name, METHODS)]
