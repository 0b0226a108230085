"""Running a method of the catalogue, of whatever kind, and what comes of it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..._base import arrays, checks
from ..._base.annotations import Integer, Integers
from ..._base.arrays import Array
from ..._dispatch.frames import Frames
from . import deciding
from .histogram import Counted, HistLike, Histogram, PoolName, Recount, of_hist
from .method import MAX_LEVELS, Fit, Method, Options, Source


class Call(NamedTuple):
    """The arguments that all methods share, unchecked. `nbins` is scikit-image's."""

    image: Array
    mask: Array | None = None
    max_levels: Integer = 65536
    batch_axis: Integers | None = None
    backend: str | None = None
    hist: HistLike | None = None
    nbins: Integer | None = None


class Outcome:
    """What a method found: the `thresholds` of each frame, or if it is local, a `fit`."""

    __slots__ = ("fit", "source", "thresholds")

    def __init__(
        self, method: Method, source: Source, options: Options, max_levels: Integer, several: bool
    ) -> None:
        self.source = source
        self.fit: Fit | None = None
        if method.kind == "local":
            self.fit = method.run(source, max_levels=checks.max_levels(max_levels), **options)
        elif several:
            self.thresholds = deciding.several_thresholds(source, method, options, max_levels)
        else:
            self.thresholds = deciding.one_threshold(source, method, options, max_levels)

    def threshold(self) -> Array:
        """Return the threshold, or one for each pixel, as the caller wants it."""
        if self.fit is None:
            return self.source.hand_back(self.thresholds)
        assert isinstance(self.source, Frames)
        return self.source.caller.surface(self.fit.surface())

    def mask(self, invert: bool = False) -> Array:
        """Return ``image > threshold``, or its complement."""
        assert isinstance(self.source, Frames)
        if self.fit is None:
            above = self.source.compare(self.thresholds)
        else:
            above = self.fit.above()
        return self.source.caller.pixels(arrays.inverted(above) if invert else above)


def apply(method: Method, call: Call, options: Options, *, several: bool = False) -> Outcome:
    """Check a call, and run the method: for `several` thresholds, or for one."""
    if options or several:
        options = method.checked(options, several)
    else:
        options = method.defaults
    source = _source(method, call)
    max_levels = call.max_levels
    if call.nbins is not None:
        nbins = checks.integer("nbins", call.nbins, 2, checks.MAX_LEVELS)
        if isinstance(source, Frames) and source.dtype.kind == "f":
            if max_levels == MAX_LEVELS.default:
                max_levels = nbins
            else:
                max_levels = min(nbins, max_levels)
    return Outcome(method, source, options, max_levels, several)


def _source(method: Method, call: Call) -> Source:
    if call.hist is None and call.image is not None:
        return Frames(call.image, call.mask, call.batch_axis, call.backend)
    if call.hist is None:
        raise TypeError("image must have a real dtype, got object None: give an image, or hist=")
    if call.image is not None or call.mask is not None or call.batch_axis is not None:
        raise ValueError("hist= stands in for the image, so give no image, mask or batch_axis too")
    if method.kind != "histogram":
        raise ValueError(f"method {method.name!r} needs the image itself, and cannot take hist=")
    return of_hist(call.hist)


# One threshold for each channel of many images, which are never in memory together.


Total = TypeVar("Total", Histogram, np.ndarray)
Count: TypeAlias = Callable[[PoolName, Frames], Total]  # takes a channel, and one of its frames
Decide: TypeAlias = Callable[[Source], Outcome]


def thresholds(
    histograms: Mapping[PoolName, Histogram], ndim: int, again: Recount, decide: Decide
) -> dict[PoolName, np.ndarray]:
    """Return each channel's thresholds. A method of pairs counts the images `again`."""
    is_batch = len(histograms) > 1
    found = decide(Counted(histograms, np.asarray, (True,) * ndim, again, is_batch=is_batch))
    rows = dict(zip(histograms, found.thresholds, strict=True))
    if found.thresholds.ndim == 1:
        return {channel: np.ravel(threshold) for channel, threshold in rows.items()}
    # Of several, a channel with too few classes has been padded with its maximum.
    return {channel: own[own < histograms[channel]._bounds[0, 1]] for channel, own in rows.items()}
