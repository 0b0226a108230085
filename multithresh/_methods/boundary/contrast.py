"""What counts as an edge: the least contrast, the marks that it leaves out, and the light."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._base.array_types import AnyArray, Array
from ..._base.per_frame import Math, PerFrame
from ...backends._records import TOP
from .cells import Cells
from .fields import Field, Grid
from .height_scale import RIPPLE, Heights
from .survey import Survey
from .top_hat import BIN_EDGES

_STRONG_SHARE = 0.7  # of Otsu's split of the contrasts, which rejects show-through
# In quartiles, the most that the split may be. It is low so that bright debris does not set it,
# and high so that ink does not show through.
_BRIGHT_CAP = 20
_DARK_CAP = 40
_NOISE_MARGIN = 10  # quartiles, shared among the axes: the more there are, the less noise varies
_GRAIN_MEDIANS = 3.5  # of the height: grain stays under so many medians,
_GRAIN_QUARTILES = 6  # and under so many lower quartiles
_MOST_GRAIN = 24  # grey levels of 8 bits

_NOISE_TAIL = 2.4  # pure noise has a tail of about 1.8, and JPEG's a little more
_NOISE_PERSISTENCE = 0.55  # JPEG's noise keeps less of its energy an octave up, and writing more
_PERSISTENCE_SAY = 2.5  # tails for each unit of it
_FULL_SKEW = 0.05  # blank paper is less skewed than this


class Contrasts(NamedTuple):
    """Each frame's contrasts, in heights."""

    edge: np.ndarray
    noise: np.ndarray  # the lower quartile, over the number of axes
    grain: np.ndarray
    of_noise: np.ndarray  # what the least contrast would be, were there no strong edges


def find_contrasts(
    counts: np.ndarray, heights: Heights, survey: Survey, grid: Grid, strictness: float
) -> Contrasts:
    """Find each frame's contrasts, from (frames, 2, bins) histograms of contrast and height."""
    of_contrast, above_background = counts.swapaxes(0, 1)
    scale = max(grid.factors)
    axes = max(sum(grid.axes), 1)
    is_bright = heights.step > 0
    unit = heights.unit / scale  # the means of a reduced frame have finer steps
    grey_level = heights.grey_level / scale

    # The edge of a far outlier would take Otsu's split.
    has_outliers = heights.inner_span < heights.span
    split = _otsu(of_contrast, np.where(has_outliers, heights.inner_span, np.inf))
    quartile = np.maximum(_quantile(of_contrast, 0.25), np.maximum(unit, 1) / 2)
    rough_quartile = np.maximum(_quantile(of_contrast, 0.25, first=1), unit)  # without what is flat
    strong = np.minimum(split, np.where(is_bright, _BRIGHT_CAP, _DARK_CAP) * rough_quartile)

    # JPEG and clipping flatten most of the noise, which empties the quartile, and leave the rest.
    # The opening sinks to that rest, so the usual height shows it.
    grain = np.minimum(
        _GRAIN_MEDIANS * _quantile(above_background, 0.5),
        _GRAIN_QUARTILES * _quantile(above_background, 0.25),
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
    counts = counts[:, first:]
    edges = BIN_EDGES[first:]
    rows = np.arange(len(counts))
    below = counts.cumsum(axis=1)
    rank = share * below[:, -1]
    place = (below >= rank[:, None]).argmax(axis=1)
    unfilled = (below[rows, place] - rank) / np.maximum(counts[rows, place], 1)
    return edges[place + 1] - unfilled * (edges[place + 1] - edges[place])


def _otsu(counts: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Return each row's Otsu threshold, with no value counted as more than `most`.

    The best split lies midway between its classes' means, which is more exact than a bin.
    """
    centres = np.minimum((BIN_EDGES[:-1] + BIN_EDGES[1:]) / 2, most[:, None])
    below = counts.cumsum(axis=1, dtype=float)
    mass = (counts * centres).cumsum(axis=1)
    above = below[:, -1:] - below
    low_mean = mass / np.maximum(below, 1)
    high_mean = (mass[:, -1:] - mass) / np.maximum(above, 1)
    best = (below * above * (high_mean - low_mean) ** 2).argmax(axis=1, keepdims=True)
    return np.take_along_axis((low_mean + high_mean) / 2, best, axis=1)[:, 0]


# What the cells say of the marks that a mask has, and of those that it leaves out.


_FAINT_SHARE = 0.15  # of the least contrast: a faint mark has more
_FAINT_NOISE = 16  # and the same in units of noise
_FEW = 100  # cells: a word or two, or a dozen spots
_AS_SHARP = 0.9  # as the print: ink that shows through the paper is blurred
_DENSE = 0.1  # of the cells in a window: fewer faint marks on a page are specks
_MANY_SPOTS = 0.3  # of the cells that have an edge

_GHOST_DEPTH = 24  # grey levels of 8 bits
_SOFT = 0.57  # contrast for each height: sharp print has 0.6


def mark_height(cells: Cells) -> np.ndarray:
    """Return the mean height of the cells that have an edge, or 0."""
    return cells.totals(cells.height * cells.is_edge) / np.maximum(cells.totals(cells.is_edge), 1)


def are_ghosts(cells: Cells, grey_level: np.ndarray) -> np.ndarray:
    """Test each frame for marks that are all shallow and soft."""
    height = mark_height(cells)
    is_shallow = (height > 0) & (height < _GHOST_DEPTH * grey_level)
    return is_shallow & (_sharpness(cells) < _SOFT)


def are_left_out(
    cells: Cells, found: Contrasts, gain: np.ndarray, is_page: np.ndarray, is_field: np.ndarray
) -> np.ndarray:
    """Test for weak edges apart from the objects: sharp words on a page, or many spots in a field.

    In a shadow, what counts as an edge has been lowered by a `gain`.
    """
    least = np.maximum.reduce([_FAINT_SHARE * found.edge, found.grain, _FAINT_NOISE * found.noise])
    is_kept = cells.highest(cells.contrast * gain > cells.least_contrast, 3) > 0
    is_weak = (cells.contrast > cells.per_frame(least)) & ~is_kept
    weak = cells.totals(is_weak)
    edges = cells.totals(cells.is_edge)

    # In a field, their number alone tells.
    is_suspect = (weak > _FEW) & (edges > 0)
    has_spots = is_suspect & is_field & (weak > _MANY_SPOTS * edges)
    if not (is_suspect & is_page).any():
        return has_spots

    # On a page they must be as sharp as the print, and stand together as words do.
    excess = cells.contrast - _AS_SHARP * cells.per_frame(_sharpness(cells)) * cells.height
    is_sharp = cells.mean(is_weak * excess, cells.window) > 0
    is_dense = cells.mean(is_weak, cells.window) > _DENSE
    has_words = cells.totals(is_weak & is_sharp & is_dense) > _FEW
    return has_spots | (is_suspect & is_page & has_words)


def _sharpness(cells: Cells) -> np.ndarray:
    """Return the contrast of each frame's marks, as a part of their height."""
    heights = cells.totals(cells.height * cells.is_edge)
    return cells.totals(cells.contrast * cells.is_edge) / np.maximum(heights, 1)


# Ink takes a share of the light, so its edges fade in a shadow. What an edge is follows that.


_SHADE = 0.7  # of the light where the print is: background that is darker than this is in shadow
_BUMP = 0.05  # of the marks' height: shading leaves most of a page nearer to its local mean
_WORTH = 1.25  # a gain that is nowhere greater is not worth its pass


@dataclass(frozen=True)
class Light:
    """How each frame's shadows are evened out.

    Its top-hat has a gain of ``lit / (black - background)``, from 1 up to `most_gain`.
    """

    black: np.ndarray  # the height of the value 0
    lit: np.ndarray
    most_gain: np.ndarray

    @classmethod
    def of(cls, cells: Cells, heights: Heights, found: Contrasts, is_page: np.ndarray) -> Self:
        """Find the shadows of the frames that are pages, and have black at 0."""
        black = -heights.origin / heights.step
        edges = cells.totals(cells.is_edge)
        background = np.maximum(cells.background, 0)
        under_print = cells.totals(background * cells.is_edge) / np.maximum(edges, 1)
        lit = _SHADE * (black - under_print)

        darkest = black - background.reshape(len(background), -1).max(axis=1)
        most_gain = found.edge / found.of_noise  # so that no noise becomes an edge
        is_worth = (lit > _WORTH * darkest) & (most_gain > _WORTH) & (edges > 0)
        has_shadow = is_page & (heights.end >= 0) & is_worth
        if has_shadow.any():
            has_shadow &= _lies_on_paper(cells)
        return cls(*np.where(has_shadow, [black, lit, most_gain], 1.0))

    @property
    def is_even(self) -> bool:
        """Whether no frame has a shadow."""
        return bool((self.most_gain == 1).all())

    @property
    def numbers(self) -> tuple[PerFrame, ...]:
        """What the formulas of the gain take after their arrays."""
        return self.black, self.lit, self.most_gain, 1.0

    def gain_of_cells(self, cells: Cells) -> AnyArray:
        """Return the gain of each cell, or of each frame if there is no shadow."""
        if self.is_even:
            return cells.per_frame(self.most_gain)
        black, lit, most_gain = map(cells.per_frame, (self.black, self.lit, self.most_gain))
        return _gain(np, cells.background, 0, black, lit, most_gain, 1.0)

    def even_out(self, smooth: Field, top_hat: Field) -> Field:
        """Return a top-hat as if it had no shadow."""
        pixels = smooth.over(top_hat.box), top_hat.values
        return top_hat.holding(
            smooth.patch.each(_with_gain, *pixels, *self.numbers, dtype=np.int16)
        )


def _lies_on_paper(cells: Cells) -> np.ndarray:
    """Test for a background that is mostly smooth. Wide, dark objects in it are no shadows."""
    is_background = ~cells.is_gap
    background = np.where(is_background, cells.background, 0)
    share_valid = np.maximum(cells.mean(is_background, cells.window), 1e-6)  # never quite 0
    around = cells.mean(background, cells.window) / share_valid
    bumps = abs(background - around) > _BUMP * cells.per_frame(mark_height(cells))
    return cells.totals(bumps & is_background) < cells.totals(is_background) / 2


def _gain(
    xp: Math,
    smooth: Array,
    top_hat: Array | float,
    black: Array,
    lit: Array,
    most_gain: Array,
    one: Array | float,  # as a number in the source, it would widen a compiled loop's floats
) -> Array:
    """Return by how much an edge is strengthened, for the light that its background lacks."""
    light = xp.maximum(black - (smooth - top_hat), one)
    return xp.minimum(xp.maximum(lit / light, one), most_gain)


def _with_gain(xp: Math, smooth: Array, top_hat: Array, *of_light: Array) -> Array:
    """Multiply a top-hat by its gain. A gap stays a gap."""
    strengthened = top_hat * _gain(xp, smooth, top_hat, *of_light)
    return xp.where(top_hat < 0, top_hat, xp.minimum(strengthened, TOP))


def without_gain(
    xp: Math, level: Array, smooth: Array, top_hat: Array, weight: Array, *of_light: Array
) -> Array:
    """Take the gain off the level of some strengthened edges, and give that a weight."""
    return level / _gain(xp, smooth, top_hat, *of_light) * weight
