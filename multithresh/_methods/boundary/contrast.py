"""The least contrast of an edge, which noise, grain and show-through do not reach."""

from typing import NamedTuple

import numpy as np

from .fields import Grid
from .scaling import RIPPLE, Heights
from .survey import Survey
from .top_hat import BIN_EDGES

_STRONG_SHARE = 0.7  # of Otsu's split of the contrasts, which rejects show-through
# In quartiles, the most that the split may be. It is low so that bright debris does not set it,
# and high so that ink does not show through.
_BRIGHT_CAP, _DARK_CAP = 20, 40
_NOISE_MARGIN = 10  # quartiles, shared among the axes: the more there are, the less noise varies
_GRAIN_MEDIANS, _GRAIN_QUARTILES = 3.5, 6  # of the height, which reject grain
_MOST_GRAIN = 24  # grey levels of 8 bits

_NOISE_TAIL = 2.4  # pure noise has a tail of about 1.8, and JPEG's a little more
_NOISE_PERSISTENCE = 0.55  # JPEG's noise keeps less of its energy an octave up, and writing more
_PERSISTENCE_SAY = 2.5  # tails for each unit of it
_FULL_SKEW = 0.05  # blank paper leans less than this


class Contrasts(NamedTuple):
    """Each frame's contrasts, in heights."""

    edge: np.ndarray
    noise: np.ndarray  # the lower quartile, over the number of axes
    grain: np.ndarray
    of_noise: np.ndarray  # what the least contrast would be, were there no strong edges


def contrasts(
    counts: np.ndarray, heights: Heights, survey: Survey, grid: Grid, strictness: float
) -> Contrasts:
    """Find them from the (frames, 2, bins) histograms of contrast and of height."""
    of_contrast, above_ground = counts.swapaxes(0, 1)
    scale, axes, is_bright = max(grid.factors), max(sum(grid.axes), 1), heights.step > 0
    unit, grey_level = heights.unit / scale, heights.grey_level / scale  # means have finer steps

    # The edge of a far outlier would take Otsu's split.
    split = _otsu(
        of_contrast, np.where(heights.inner_span < heights.span, heights.inner_span, np.inf)
    )
    quartile = np.maximum(_quantile(of_contrast, 0.25), np.maximum(unit, 1) / 2)
    rough_quartile = np.maximum(_quantile(of_contrast, 0.25, first=1), unit)  # without what is flat
    strong = np.minimum(split, np.where(is_bright, _BRIGHT_CAP, _DARK_CAP) * rough_quartile)

    # JPEG and clipping flatten most of the noise, which empties the quartile, and leave the rest.
    # The opening sinks to that rest, so the usual height shows it.
    grain = np.minimum(
        _GRAIN_MEDIANS * _quantile(above_ground, 0.5),
        _GRAIN_QUARTILES * _quantile(above_ground, 0.25),
    )
    grain = np.maximum(np.minimum(grain, _MOST_GRAIN * grey_level), RIPPLE * unit)

    # Faint ink is no deeper than grain, so the grain gives way as far as there is structure.
    tail = (split / np.maximum(quartile, unit) - 1) * axes  # JPEG's blocks rise by whole steps
    persistence = np.minimum(survey.persistence_at(scale, unit), 1)
    excess = tail - _NOISE_TAIL + _PERSISTENCE_SAY * (persistence - _NOISE_PERSISTENCE)
    skew = survey.skew_at(scale, is_bright, unit) / _FULL_SKEW
    structure = excess.clip(0, 1) * skew.clip(0, 1)

    noise = quartile / axes
    above_noise = _STRONG_SHARE * strong + (_NOISE_MARGIN - structure) * noise
    edge = strictness * np.maximum(above_noise, (1 - structure) * grain)
    of_noise = strictness * np.maximum(_NOISE_MARGIN * noise, RIPPLE * unit)
    # It is whole, so that no rounding of the survey shows.
    return Contrasts(np.ceil(edge), noise, grain, of_noise)


def _quantile(counts: np.ndarray, share: float, first: int = 0) -> np.ndarray:
    """Return a quantile of each row's bins from the `first`, which are taken as evenly filled."""
    counts, edges, rows = counts[:, first:], BIN_EDGES[first:], np.arange(len(counts))
    below = counts.cumsum(axis=1)
    rank = share * below[:, -1]
    place = (below >= rank[:, None]).argmax(axis=1)
    unfilled = (below[rows, place] - rank) / np.maximum(counts[rows, place], 1)
    return edges[place + 1] - unfilled * np.diff(edges)[place]


def _otsu(counts: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Return each row's Otsu threshold, with no value counted as more than `most`.

    The best split lies midway between its classes' means, which is more exact than a bin.
    """
    centres = np.minimum((BIN_EDGES[:-1] + BIN_EDGES[1:]) / 2, most[:, None])
    below, mass = counts.cumsum(axis=1, dtype=float), (counts * centres).cumsum(axis=1)
    above = below[:, -1:] - below
    low_mean, high_mean = mass / np.maximum(below, 1), (mass[:, -1:] - mass) / np.maximum(above, 1)
    best = (below * above * (high_mean - low_mean) ** 2).argmax(axis=1, keepdims=True)
    return np.take_along_axis((low_mean + high_mean) / 2, best, axis=1)[:, 0]
