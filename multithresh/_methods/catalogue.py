"""The one list of methods. Whatever names or offers a method reads it."""

import importlib
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType, ModuleType

import numpy as np

from .._base import checks
from .._base.messages import warn
from . import chow_kaneko, kohler, otsu
from .boundary.fit import fit as fit_boundary
from .boundary.settling import MAX_SCALE
from .classic import (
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
    robust_background,
    shanbhag,
    triangle,
    yen,
)
from .classic.shared import MOST_PASSES
from .common.local import OBJECTS, OBJECTS_OPTION, check_sizes, window_option
from .common.method import Fit, Method, Option, integer, number, optional
from .describing import describe_function
from .window import (
    bernsen,
    bradley,
    by_histogram,
    local_gaussian,
    local_mean,
    local_midrange,
    niblack,
    nick,
    phansalkar,
    sauvola,
    wolf,
)

ENTRY_POINT_GROUP = "multithresh.methods"
# The command's tools, and the other rows of its benchmark. No method could go by these names.
RESERVED = frozenset(
    [
        "try",
        "learn",
        "apply",
        "layers",
        "measure",
        "restore",
        "backends",
        "compile",
        "bench",
        "multikohler",
        "multiotsu",
        "copy",
        "threshold",
        "range",
    ]
)

_entries: dict[str, Method] = {}
_loading = threading.RLock()
_has_loaded = False


class _Listing(Mapping[str, Method]):
    """The methods of some kinds, by their names.

    Other packages are asked for theirs only when a name is unknown, or when all are listed.
    """

    def __init__(self, *kinds: str) -> None:
        self._kinds = kinds

    def __getitem__(self, name: str) -> Method:
        if isinstance(name, str) and name not in _entries:
            _load_packages()
        method = _entries[name]
        if method.kind not in self._kinds:
            raise KeyError(name)
        return method

    def __iter__(self) -> Iterator[str]:
        _load_packages()
        return (name for name, method in list(_entries.items()) if method.kind in self._kinds)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return True  # which needs no search for packages


METHODS = _Listing("histogram", "pairs", "local")
GLOBAL = _Listing("histogram", "pairs")
LOCAL = _Listing("local")


def find_method(name: str) -> Method:
    """Return a method by its name."""
    if type(name) is not str or name not in _entries:
        checks.choice("method", name, METHODS)
    return _entries[name]


def check_new_name(name: object) -> None:
    """Refuse a name that is ours, or that could not be a command and stand in a recipe's file."""
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError(
            f"name must be lower-case letters, digits and underscores, from a letter, got {name!r}"
        )
    if name in BUILT_IN or name in RESERVED:
        raise ValueError(f"name {name!r} is one of multithresh's own: choose another")


def add_method(method: Method) -> None:
    """Put a method into the catalogue, in the place of any that was added under its name."""
    _entries[method.name] = method


def _load_packages() -> None:
    """Import, once, the modules in which other packages register their methods."""
    global _has_loaded
    with _loading:
        if _has_loaded:
            return
        _has_loaded = True  # so that a module which lists the methods does not start again
        from importlib.metadata import entry_points

        for point in entry_points(group=ENTRY_POINT_GROUP):
            try:
                importlib.import_module(point.module)
            except Exception as error:  # one broken package must not spoil the others
                warn(f"the methods of {point.name!r} ({point.module}) failed to load: {error!r}")


KOHLER = Method(
    "kohler",
    "pairs",
    "where boundaries have the most contrast",
    kohler.decide,
    {
        "connectivity": kohler.CONNECTIVITY,
        "contrast": Option("linear", "differences of grey, or ratios", choices=kohler.CONTRASTS),
        "small_class": Option(
            kohler.SMALL_CLASS,
            "mark down classes with a smaller share; 0 is the published rule",
            number(0, 1),
        ),
    },
    title="Köhler",
    offsets=kohler.find_offsets,
    own_tables=kohler.find_own_tables,
    curves=kohler.curves,
    several=kohler.several,
    several_options={
        "select": Option(
            "prominence", "which maxima give several thresholds", choices=kohler.SELECTIONS
        )
    },
)
OTSU = Method(
    "otsu",
    "histogram",
    "the least squared error about the class means",
    otsu.decide,
    title="Otsu",
    ignores_gaps=True,
    several=otsu.several,
)


def _classic_method(
    module: ModuleType,
    summary: str,
    *,
    is_sequential: bool = False,
    is_coarse: bool = False,
    check_together: Callable[..., None] | None = None,
    **options: Option,
) -> Method:
    """Describe the classic global method that has its module's name."""
    run = np.errstate(all="ignore")(module.decide)  # levels that split nothing may score NaN
    name = module.__name__.rpartition(".")[2]
    return Method(
        name,
        "histogram",
        summary,
        run,
        options,
        is_sequential=is_sequential,
        outliers="left out" if is_coarse else "pull",
        check_together=check_together,
    )


_WEIGHT = number(0, 1e100)  # which keeps products finite
_TOLERANCE = Option(None, "stop at a move this small (default half a level)", optional(number(0)))
_PASSES = Option(MOST_PASSES, "most passes of smoothing", integer(1))

_CLASSIC = [
    _classic_method(
        ght,
        "least error with priors, tuned for pages",
        nu=Option(2**29.5, "weight of the prior on the spread, in pixels", _WEIGHT),
        tau=Option(2**3.125, "that spread, in 8-bit grey levels", _WEIGHT),
        kappa=Option(2**22.25, "weight of the prior on the sizes", _WEIGHT),
        omega=Option(2**-3.25, "the share that is expected to be dark", number(0, 1)),
    ),
    _classic_method(huang, "the least fuzzy classes", is_coarse=True),
    _classic_method(imagej_default, "ImageJ's Default", is_coarse=True),
    _classic_method(intermodes, "midway between two peaks", is_sequential=True, is_coarse=True),
    _classic_method(isodata, "midway between the class means"),
    _classic_method(li, "the least cross entropy", is_sequential=True, tolerance=_TOLERANCE),
    _classic_method(max_entropy, "the most entropy in the classes", is_coarse=True),
    _classic_method(mean, "the mean grey level"),
    _classic_method(min_error, "where two fitted Gaussians cross", is_sequential=True),
    _classic_method(
        minimum,
        "the valley between two peaks",
        is_sequential=True,
        is_coarse=True,
        max_num_iter=_PASSES,
    ),
    _classic_method(moments, "keeps the first three moments"),
    describe_function("percentile", "histogram", percentile.percentile, {"share": (0, 1)}),
    _classic_method(renyi_entropy, "a blend of three entropies", is_coarse=True),
    _classic_method(
        robust_background,
        "some deviations above the background, for sparse spots",
        is_coarse=True,
        check_together=robust_background.check_shares,
        low=Option(0.05, "the share of darkest pixels to leave out", number(0, 1)),
        high=Option(0.05, "the share of brightest pixels to leave out", number(0, 1)),
        k=Option(2.0, "deviations above the mean of the rest", number(-1e6, 1e6)),
    ),
    _classic_method(shanbhag, "equal information in the classes", is_coarse=True),
    _classic_method(triangle, "the knee between a peak and its tail", is_coarse=True),
    _classic_method(yen, "the most entropic correlation", is_coarse=True),
]
# The methods that learning tries, and the values of their options that are worth a try.
_TRIALS: dict[str, dict[str, tuple]] = {
    "auto": {"strictness": (0.5, 2)},
    "boundary": {
        "scale": (2, 4, 8, 16),
        "strictness": (0.5, 2),
        "window_size": (25, 101),
    },
    "sauvola": {"window_size": (31, 75, 151, 301), "k": (0.02, 0.05, 0.1, 0.35)},
    "chow_kaneko": {"grid": (3,)},
    "otsu": {},
    "li": {},
    "kohler": {},
    "triangle": {},
}


CHOW_KANEKO = Method(
    "chow_kaneko",
    "local",
    "a smooth surface through the thresholds of tiles, for uneven light",
    chow_kaneko.fit,
    {
        "grid": Option(
            7,
            "tiles along each axis: N, or ROWS,COLUMNS",
            screen=check_sizes,
            check_axes=checks.for_each_axis,
        ),
        "tile_method": Option(
            "otsu", "how a tile is thresholded", lambda _, name: GLOBAL[str(name)], choices=GLOBAL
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


def _window_method(
    name: str,
    summary: str,
    fit: Callable[..., Fit],
    size: int | None,
    is_slow: bool = False,
    **options: Option,
) -> Method:
    """Describe a classic local method. All of them take a window's size and the objects' side."""
    hint = " (default an eighth of the width)" if size is None else ""

    options = {"window_size": window_option(size, hint), **options, "objects": OBJECTS_OPTION}
    return Method(name, "local", summary, fit, options, needs_compiling=is_slow)


def _k_option(default: float) -> Option:
    """Describe the option ``k`` of Niblack's method and its kin."""
    return Option(default, "how far the threshold lies from the mean", checks.finite)


_OFFSET = Option(0.0, "how far the threshold lies from the mean", checks.finite)
_R = Option(
    None,
    "half the grey scale (default 127.5, or half a deep range)",
    optional(number(0, above=True)),
)
_CONTRAST = Option(
    None, "least contrast of a window (default 15, or 15/255 of a deep range)", optional(number(0))
)


def _check_scale(name: str, value: object) -> int | str:
    """Check the option ``scale``, which is an integer or "auto"."""
    if isinstance(value, str):
        return checks.choice(name, value, ("auto",))
    return checks.integer(name, value, 1, MAX_SCALE)


def _boundary_method(name: str, summary: str, objects: str, scale: int | str) -> Method:
    """Describe `boundary` or `auto`, which differ only in two defaults."""
    options = {
        "window_size": window_option(51),
        "strictness": Option(1.0, "higher ignores fainter edges", number(0, 1e6, above=True)),
        "objects": replace(OBJECTS_OPTION, default=objects, choices=(*OBJECTS, "auto")),
        "scale": Option(scale, "how many times to reduce large objects: N, or auto", _check_scale),
    }
    return Method(name, "local", summary, fit_boundary, options)


_AUTO = _boundary_method("auto", "pages, cells and particles; try this one first", "auto", "auto")
_BOUNDARY = _boundary_method("boundary", "the level of the strong edges nearby", "dark", 1)
_WINDOWS = [
    _window_method(
        "bernsen", "the midrange, if there is contrast", bernsen.fit, 31, min_contrast=_CONTRAST
    ),
    _window_method(
        "bradley", "a part of a wide window's mean", bradley.fit, None, k=_k_option(0.15)
    ),
    _window_method("local_gaussian", "the Gaussian mean", local_gaussian.fit, 15, offset=_OFFSET),
    _window_method("local_mean", "the mean", local_mean.fit, 15, offset=_OFFSET),
    _window_method(
        "local_median", "the median", by_histogram.median, 15, is_slow=True, offset=_OFFSET
    ),
    describe_function("local_midrange", "window", local_midrange.local_midrange),
    _window_method(
        "local_otsu", "Otsu's threshold of the window", by_histogram.otsu, 31, is_slow=True
    ),
    describe_function("niblack", "window", niblack.niblack),
    _window_method("nick", "Niblack's rule, for pale pages", nick.fit, 19, k=_k_option(0.2)),
    _window_method(
        "phansalkar", "Sauvola's rule, for dim nuclei", phansalkar.fit, 31, k=_k_option(0.25), r=_R
    ),
    _window_method(
        "sauvola", "a part of the mean, by the contrast", sauvola.fit, 15, k=_k_option(0.2), r=_R
    ),
    _window_method(
        "wolf", "Sauvola's rule, on the image's own range", wolf.fit, 75, k=_k_option(0.5)
    ),
]

for _method in (KOHLER, OTSU, *_CLASSIC, _AUTO, _BOUNDARY, CHOW_KANEKO, *_WINDOWS):
    _entries[_method.name] = replace(_method, trials=_TRIALS.get(_method.name))
BUILT_IN = MappingProxyType(dict(_entries))
