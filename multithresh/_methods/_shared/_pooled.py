"""One threshold for each channel of many images, which are never in memory together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..._base._arrays import Array
from ..._dispatch._frames import Frames
from ._counted import Counted
from ._histogram import Histogram, measure
from ._model import Method, Options
from ._outcome import Outcome

# Reads the images, and adds up ``count(channel, image, mask, backend)`` for each channel.
Over: TypeAlias = Callable[[Callable[..., Any]], Mapping[int, Any]]


def histogram(max_levels: int, _: int, image: Array, mask: Array, backend: str | None) -> Histogram:
    """Return one image's part of its channel's histogram."""
    return measure(Frames(image, mask, None, backend), max_levels)


def thresholds(
    method: Method,
    histograms: Mapping[int, Histogram],
    ndim: int,
    over: Over,
    options: Options,
    max_levels: int,
    several: bool,
) -> dict[int, np.ndarray]:
    """Return each channel's thresholds. A method of pairs reads the images once more."""

    def recount(count: Callable[[int, Frames], Any]) -> Mapping[int, np.ndarray]:
        return over(lambda c, image, mask, backend: count(c, Frames(image, mask, None, backend)))

    source = Counted(histograms, (True,) * ndim, recount)
    found = Outcome(
        method, source, method.checked(options, several), max_levels, several
    ).threshold()
    rows = zip(
        histograms, found.reshape(len(source), -1), source.levels(max_levels).top, strict=True
    )
    # A channel with too few classes has been padded with its maximum.
    return {channel: own[own < top] if several else own for channel, own, top in rows}
