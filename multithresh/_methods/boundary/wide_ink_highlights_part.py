"""Among thin, dark objects, a highlighter's band is paper."""

import numpy as np

from .cells import Cells

_STROKE = 0.4  # windows: what is wider than this, and bears print, is a band
_LEAST_BAND = 0.25  # least contrasts: no threshold comes down to a band that is lower


def least_level(cells: Cells) -> np.ndarray | None:
    """Return the least that each cell's threshold may be, or None if there is no band."""
    band, least_contrast = cells.opened(cells.grid.in_cells(_STROKE)), cells.least_contrast
    height = np.where(cells.is_gap, 0, band - cells.ground)
    is_band = height > _LEAST_BAND * least_contrast
    if not is_band.any():
        return None
    print_height = cells.highest(cells.peak, cells.far) - cells.highest(band, cells.far)
    bears_print = print_height - least_contrast > cells.highest(height, cells.far) / 2
    # The cells that a band's edge runs through are held up too.
    return cells.highest(np.where(is_band & bears_print, band + least_contrast / 2, -np.inf), 3)
