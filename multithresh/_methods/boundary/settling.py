"""From the survey and the third pass to all that the local threshold needs."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.per_frame import concat_frames, select_frames
from ..._dispatch.frames import Frames, Work
from ...backends._records import GAP, TOP
from . import contrast, wide_ink
from .cells import Cells
from .contrast import Contrasts, Light, find_contrasts
from .fields import Gathered, Grid, Sizes, assemble_maps, join_gathered, shrunk_shape
from .height_scale import Heights
from .reducing import Reduced, Spool
from .survey import Survey
from .top_hat import measure_patch

MAX_SCALE = 64
NO_LIMIT = GAP

_KEPT_PIXELS = 2**25  # a top-hat takes two bytes for each

# Noise and JPEG skew a frame a little, and a scan's frame skews a page to bright.
_CLEAR_SKEWNESS = 0.03
_CLEAR_SKEWNESS_OF_PAPER = 0.08
_CLEAR_COARSE_SKEWNESS = 0.15  # which noise does not dilute, and a scan's frame does not reach
_PAPER_RIPPLE = 3  # steps: JPEG's flat blocks give a band of less, to either side
_WRITING_SCALE = 2  # dark objects that need no greater one are writing
# Smoothing lowers a thin stroke and widens it, so over this range of thinness its level is raised.
_THIN = (0.27, 0.47)
_THIN_WEIGHT = 1.45


class Asked(NamedTuple):
    """The options that a call has given."""

    window: Sizes
    objects: str
    scale: int | str
    strictness: float

    @property
    def adapts(self) -> bool:
        """Whether the scale is ours to choose, and with it all that `auto` does for a frame."""
        return self.scale == "auto"

    @property
    def axes(self) -> tuple[bool, ...]:
        """Along which axes pixels are neighbours."""
        return tuple(width > 1 for width in self.window)


@dataclass(frozen=True)
class Measured:
    """What the third pass has found, as arrays with an item for each frame."""

    least_contrasts: np.ndarray
    light: Light
    weight: np.ndarray  # by which the level of its edges is raised
    limits: np.ndarray  # None, or the least and the most threshold of each cell, in int16
    noise: np.ndarray  # a contrast at full size
    mark_height: np.ndarray
    is_page: np.ndarray
    has_marks_left_out: np.ndarray
    has_only_ghosts: np.ndarray


def choose_sides(survey: Survey, heights: Heights, objects: str) -> tuple[np.ndarray, np.ndarray]:
    """Return which frames have bright objects, and which are clearly skewed the other way."""
    skewness = survey.skewness(heights.unit)
    is_paper_skewed_bright = (
        survey.skewness(_PAPER_RIPPLE * heights.unit) > _CLEAR_SKEWNESS_OF_PAPER
    )
    is_bright_in_noise = (
        survey.coarse_skewness(_PAPER_RIPPLE * heights.unit) > _CLEAR_COARSE_SKEWNESS
    )
    is_paper_skewed_bright |= is_bright_in_noise & (skewness > _CLEAR_SKEWNESS)
    is_skewed_bright = np.where(
        heights.is_light, is_paper_skewed_bright, skewness > _CLEAR_SKEWNESS
    )
    is_skewed_dark = skewness < -_CLEAR_SKEWNESS

    if objects == "auto":  # a frame that is skewed neither way is a blank page, or an empty well
        is_empty_well = ~(is_skewed_dark | heights.is_light)
        return is_skewed_bright | is_empty_well, np.zeros(len(skewness), bool)
    if objects == "bright":
        return np.ones(len(skewness), bool), is_skewed_dark
    return np.zeros(len(skewness), bool), is_skewed_bright


def settle_frames(
    frames: Frames, heights: Heights, survey: Survey, asked: Asked, spool: Spool
) -> tuple[Reduced, Measured]:
    """Reduce and measure some frames, given heights in which their objects are high."""
    widths = survey.scale(heights.step > 0)
    wanted = widths if asked.adapts else np.full_like(widths, asked.scale)
    scales = np.minimum(wanted, max(Grid.of(frames.shape, asked.window, MAX_SCALE).factors))

    # A mask that is to be judged is made at once, so its top-hat is not held for long.
    keeps = asked.adapts and not frames.is_lazy and math.prod(frames.shape) <= _KEPT_PIXELS
    reduced = Reduced.of(frames, heights, scales, asked.window, spool, keeps)
    work = Work(partial(measure_patch, reduced), reduced.halo)
    gathered: list[Gathered] = frames.reduce(work, join_gathered)

    # Frames of one scale share a grid and are measured together, and then put back in order.
    parts = []
    for scale, grid in reduced.grids.items():  # in ascending order
        alike = scales == scale
        own = list(itertools.compress(gathered, alike))
        own_heights = select_frames(heights, alike)
        counts = np.stack([one.sums for one in own])
        own_survey = Survey(*(means[alike] for means in survey))
        found = find_contrasts(counts, own_heights, own_survey, grid, asked.strictness)
        maps = assemble_maps(own, 3, shrunk_shape(grid.shape, grid.cell)[1:])
        cells = Cells(maps, frames.on_host(maps[0]), grid, found.edge)
        parts.append(
            _measure_cells(cells, own_heights, own_survey, found, widths[alike], asked.adapts)
        )
    place_by_scale = np.argsort(np.argsort(scales, kind="stable"))
    return reduced, select_frames(concat_frames(parts), place_by_scale)


def _measure_cells(
    cells: Cells,
    heights: Heights,
    survey: Survey,
    found: Contrasts,
    widths: np.ndarray,
    adapts: bool,
) -> Measured:
    """Read from the cells of some frames all that their local threshold needs."""
    is_bright = heights.step > 0
    scale = max(cells.grid.factors)
    is_writing = ~is_bright & (widths <= _WRITING_SCALE)
    is_page = is_writing & heights.is_light
    is_field = is_bright & (scale == 1) & adapts
    light = Light.of(cells, heights, found, is_page & adapts)
    weight = np.interp(survey.thinness(is_bright), _THIN, (1, _THIN_WEIGHT))
    gain = light.gain_of_cells(cells)
    return Measured(
        least_contrasts=found.edge,
        light=light,
        weight=np.round(weight, 2) if adapts and scale == 1 else np.ones_like(weight),
        limits=_find_limits(cells, is_writing),
        noise=found.noise * scale,
        mark_height=contrast.mark_height(cells),
        is_page=is_page,
        has_marks_left_out=contrast.are_left_out(cells, found, gain, is_page, is_field),
        has_only_ghosts=is_page & adapts & contrast.are_ghosts(cells, heights.grey_level),
    )


def _find_limits(cells: Cells, is_writing: np.ndarray) -> np.ndarray:
    """Return, for each frame, the least and the most threshold of each cell, or None."""
    found = np.full(len(is_writing), None)
    least = wide_ink.find_floor(cells) if is_writing.any() else None
    most = wide_ink.find_ceiling(cells)
    if least is None and most is None:
        return found
    limits = np.full((2, *cells.background.shape), NO_LIMIT, np.int16)
    if least is not None:
        limits[0, is_writing] = least[is_writing].clip(NO_LIMIT, TOP)
    if most is not None:
        limits[1] = np.where(most < TOP, np.maximum(most, 0), NO_LIMIT)
    has_limits = (limits.reshape(2, len(is_writing), -1) != NO_LIMIT).any(axis=(0, 2))
    for frame in np.flatnonzero(has_limits):
        found[frame] = limits[:, frame].copy()
    return found
