"""Ink takes a share of the light, so its edges fade in a shadow. What an edge is follows that."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base.arrays_arrays_part import Array
from ..._base.per_frame import Math
from ...backends._records_edges_part import TOP
from .cells import Cells
from .contrast import Contrasts
from .contrast_marks_part import mark_height
from .fields_field_part import Field
from .scaling import Heights

_SHADE = 0.7  # of the light where the print is: ground that is darker than this is in shadow
_BUMP = 0.05  # of the marks' height: shading leaves most of a page nearer to its local mean
_WORTH = 1.25  # a gain that is nowhere greater is not worth its pass


@dataclass(frozen=True)
class Light:
    """Each frame's top-hat has a gain of ``lit / (black - ground)``, from 1 up to `most_gain`."""

    black: np.ndarray  # the height of the value 0
    lit: np.ndarray
    most_gain: np.ndarray

    @classmethod
    def of(cls, cells: Cells, heights: Heights, found: Contrasts, is_page: np.ndarray) -> Self:
        """Find the shadows of the frames that are pages, and have black at 0."""
        black, edges = -heights.origin / heights.step, cells.totals(cells.is_edge)
        ground = np.maximum(cells.ground, 0)
        lit = _SHADE * (black - cells.totals(ground * cells.is_edge) / np.maximum(edges, 1))
        darkest = black - ground.reshape(len(ground), -1).max(axis=1)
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

    def gain_of_cells(self, cells: Cells) -> np.ndarray:
        """Return the gain of each cell, or of each frame if there is no shadow."""
        if self.is_even:
            return cells.per_frame(self.most_gain)
        return _gain(np, cells.ground, 0, *map(cells.per_frame, vars(self).values()))

    def evened(self, smooth: Field, top_hat: Field) -> tuple[Field, Field]:
        """Return a top-hat as if it had no shadow, and its gain."""
        each, numbers = smooth.patch.each, (self.black, self.lit, self.most_gain)
        gain = each(_gain, smooth.over(top_hat.box), top_hat.values, *numbers)
        evened = each(_with_gain, top_hat.values, gain, dtype=np.int16)
        return top_hat.holding(evened), top_hat.holding(gain)


def _lies_on_paper(cells: Cells) -> np.ndarray:
    """Test for a ground that is mostly smooth. Wide, dark objects in it are no shadows."""
    is_ground = ~cells.is_gap
    ground = np.where(is_ground, cells.ground, 0)
    around = cells.mean(ground, cells.window) / np.maximum(
        cells.mean(is_ground, cells.window), 1e-6
    )
    bumps = abs(ground - around) > _BUMP * cells.per_frame(mark_height(cells))
    return cells.totals(bumps & is_ground) < cells.totals(is_ground) / 2


def _gain(
    xp: Math, smooth: Array, top_hat: Array, black: Array, lit: Array, most_gain: Array
) -> Array:
    light = xp.maximum(black - (smooth - top_hat), 1.0)
    return xp.minimum(xp.maximum(lit / light, 1.0), most_gain)


def _with_gain(xp: Math, top_hat: Array, gain: Array) -> Array:
    return xp.where(top_hat < 0, top_hat, xp.minimum(top_hat * gain, TOP))
