"""Running a method of the catalogue, of whatever kind, and what comes of it."""

from __future__ import annotations

from typing import Any

from ..._base import _arrays, _checks
from ..._base._arrays import Array
from ..._dispatch._frames import Frames
from . import _global
from ._counted import of_hist
from ._model import MAX_LEVELS, Fit, Method, Options, Source


class Outcome:
    """What a method found: the `thresholds` of each frame, or if it is local, a `fit`."""

    __slots__ = ("fit", "source", "thresholds")

    def __init__(
        self, method: Method, source: Source, options: Options, max_levels: Any, several: bool
    ) -> None:
        self.source: Any = source  # which is `Frames` wherever pixels are wanted
        self.fit: Fit | None = None
        if method.kind == "local":
            self.fit = method.run(source, max_levels=_checks.max_levels(max_levels), **options)
        elif several:
            self.thresholds = _global.several_thresholds(source, method, options, max_levels)
        else:
            self.thresholds = _global.one_threshold(source, method, options, max_levels)

    def threshold(self) -> Array:
        """Return the threshold, or one for each pixel, as the caller wants it."""
        if self.fit is None:
            return self.source.hand_back(self.thresholds)
        return self.source.caller.surface(self.fit.surface())

    def mask(self, invert: bool = False) -> Array:
        """Return ``image > threshold``, or its complement."""
        frames: Frames = self.source
        above = frames.compare(self.thresholds) if self.fit is None else self.fit.above()
        return frames.caller.pixels(_arrays.inverted(above) if invert else above)


def apply(
    method: Method,
    image: Array,
    options: Options,
    mask: Array | None = None,
    max_levels: Any = 65536,
    batch_axis: Any = None,
    backend: str | None = None,
    several: bool = False,
    hist: Any = None,
    nbins: Any = None,
) -> Outcome:
    """Check a call, and run the method. `nbins` is scikit-image's limit on the bins of floats."""
    options = method.checked(options, several) if options or several else method.defaults
    if hist is None and image is not None:
        source: Source = Frames(image, mask, batch_axis, backend)
    elif hist is None:
        raise TypeError("image must have a real dtype, got object None: give an image, or hist=")
    elif image is not None or mask is not None or batch_axis is not None:
        raise ValueError("hist= stands in for the image, so give no image, mask or batch_axis too")
    elif method.kind != "histogram":
        raise ValueError(f"method {method.name!r} needs the image itself, and cannot take hist=")
    else:
        source = of_hist(hist)
    if nbins is not None:
        nbins = _checks.integer("nbins", nbins, 2, _checks.MAX_LEVELS)
        if isinstance(source, Frames) and source.dtype.kind == "f":
            max_levels = nbins if max_levels == MAX_LEVELS.default else min(nbins, max_levels)
    return Outcome(method, source, options, max_levels, several)
