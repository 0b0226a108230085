"""One threshold for each channel of many images, which are never in memory together."""

from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

import numpy as np

from ..._dispatch.frames import Frames
from .histogram import Counted, PoolName, Recount
from .histogram_histogram_part import Histogram
from .method import Source
from .outcome import Outcome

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
