"""Two steps for thin, dark objects: highlights are paper, and faint marks get a warning."""

import numpy as np

from ._cells import Cells
from ._least_contrast import Contrasts

_STROKE = 0.4  # windows: what is wider than this, and bears print, is a band
_LEAST_BAND = 0.25  # least contrasts: no threshold comes down to a band that is lower

_FAINT_SHARE = 0.3  # of the least contrast: the least contrast of a faint mark
_FAINT_NOISE = 16  # and the same in units of noise
_AS_SHARP = 0.9  # as the print: ink that shows through the paper is blurred
_DENSE = 0.1  # of the cells in a window: fewer faint marks are specks
_MANY = 0.1  # of the cells that have print


def above_highlights(cells: Cells) -> np.ndarray | None:
    """Return the least that each cell's threshold may be, or None if there is no band."""
    band, least_contrast = cells.opened(cells.grid.in_cells(_STROKE)), cells.least_contrast
    height = np.where(cells.is_gap, 0, band - cells.ground)
    is_band = height > _LEAST_BAND * least_contrast
    if not is_band.any():
        return None
    print_height = (
        cells.highest(cells.peak, cells.far) - least_contrast - cells.highest(band, cells.far)
    )
    bears_print = print_height > cells.highest(height, cells.far) / 2
    # The cells that a band's edge runs through are held up too.
    return cells.highest(np.where(is_band & bears_print, band + least_contrast / 2, -np.inf), 3)


def has_faint_marks(cells: Cells, found: Contrasts) -> np.ndarray:
    """Test each frame for weak edges that are many, apart from the print, and as sharp as it."""
    least = np.maximum.reduce([_FAINT_SHARE * found.edge, found.grain, _FAINT_NOISE * found.noise])
    is_print = cells.contrast > cells.least_contrast
    is_weak = (cells.contrast > cells.per_frame(least)) & ~(cells.highest(is_print, 3) > 0)
    enough = np.where(cells.totals(is_print) > 0, _MANY * cells.totals(is_print), np.inf)
    if not (cells.totals(is_weak) > enough).any():
        return np.zeros(len(enough), bool)
    sharpness = cells.totals(cells.contrast * is_print) / np.maximum(
        cells.totals(cells.height * is_print), 1
    )
    excess = cells.contrast - _AS_SHARP * cells.per_frame(sharpness) * cells.height
    is_sharp = cells.mean(is_weak * excess, cells.window) > 0
    is_dense = cells.mean(is_weak, cells.window) > _DENSE
    return cells.totals(is_weak & is_sharp & is_dense) > enough
