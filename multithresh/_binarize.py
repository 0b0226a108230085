"""Choosing a threshold and applying it, in one call."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from . import _checks
from ._chow_kaneko._tiles import fit
from ._kohler import kohler_thresholds
from ._otsu import otsu_thresholds
from .backends._arrays import Array
from .backends._frames import Frames

_METHODS: dict[str, Callable[..., Any]] = {
    "kohler": kohler_thresholds,
    "otsu": otsu_thresholds,
    "chow_kaneko": fit,
}


def binarize(
    image: Array,
    method: str = "kohler",
    *,
    mask: Array | None = None,
    batch_axis: int | None = None,
    backend: str | None = None,
    **options: Any,
) -> Array:
    """Return the foreground: exactly ``image > threshold_<method>(image)``.

    Parameters
    ----------
    image, mask, batch_axis, backend
        As in `threshold_kohler`. The mask limits what the threshold is chosen on; every
        pixel is then compared with it.
    method : {"kohler", "otsu", "chow_kaneko"}
        How to choose the threshold.
    **options
        The other arguments of that method's ``threshold_*`` function.

    Returns
    -------
    array of bool
        In the image's shape and array type. NaN gives False.

    Examples
    --------
    >>> mt.binarize([[10, 12, 200], [11, 190, 210]])
    array([[False, False,  True],
           [False,  True,  True]])
    """
    choose = _METHODS[_checks.choice("method", method, _METHODS)]
    for name, value in options.items():
        _, *allowed = inspect.signature(choose).parameters
        if name not in allowed:
            raise TypeError(
                f"method {method!r} has no option {name}={value!r}; it takes {', '.join(allowed)}"
            )
    frames = Frames(image, mask, batch_axis, backend)
    chosen = choose(frames, **options)
    return frames.compare_surface(chosen.surface) if choose is fit else frames.compare(chosen)
