"""What the cells say of the marks that a mask has, and of those that it leaves out."""

import numpy as np

from .cells import Cells
from .contrast import Contrasts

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
    return (height > 0) & (height < _GHOST_DEPTH * grey_level) & (_sharpness(cells) < _SOFT)


def are_left_out(
    cells: Cells, found: Contrasts, gain: np.ndarray, is_page: np.ndarray, is_field: np.ndarray
) -> np.ndarray:
    """Test for weak edges apart from the objects: sharp words on a page, or many spots in a field.

    In a shadow, what counts as an edge has been lowered by a `gain`.
    """
    least = np.maximum.reduce([_FAINT_SHARE * found.edge, found.grain, _FAINT_NOISE * found.noise])
    is_kept = cells.highest(cells.contrast * gain > cells.least_contrast, 3) > 0
    is_weak = (cells.contrast > cells.per_frame(least)) & ~is_kept
    weak, edges = cells.totals(is_weak), cells.totals(cells.is_edge)
    is_suspect = (weak > _FEW) & (edges > 0)
    has_spots = is_suspect & is_field & (weak > _MANY_SPOTS * edges)
    if not (is_suspect & is_page).any():
        return has_spots
    excess = cells.contrast - _AS_SHARP * cells.per_frame(_sharpness(cells)) * cells.height
    is_sharp = cells.mean(is_weak * excess, cells.window) > 0
    is_dense = cells.mean(is_weak, cells.window) > _DENSE
    return has_spots | (is_suspect & is_page & (cells.totals(is_weak & is_sharp & is_dense) > _FEW))


def _sharpness(cells: Cells) -> np.ndarray:
    heights = cells.totals(cells.height * cells.is_edge)
    return cells.totals(cells.contrast * cells.is_edge) / np.maximum(heights, 1)
