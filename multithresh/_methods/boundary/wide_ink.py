"""Objects that are wider than the window, which the opening has taken for background.

A walk over the background's cells gains height only at sharp steps, and loses it at any. What is
lifted far from both ends of an axis, and bears no print, is an object. Shadows and stains are
soft, and a scan's frame begins before the walk does, so they stay background.
"""

import numpy as np

from .cells import Cells

_LEAST_DEPTH = 3  # least contrasts: the ink's depth where there is no other ink to go by
_DEEP_INK = 0.98  # the quantile of the heights at edges that is the ink's depth
_SHARP = 0.6  # of the depth, within two cells
_LIFTED = 0.75  # of the depth
_BARE = 0.2  # of the cells: at least so many are paper, and fewer are lighter than that
_OFF_PAPER = 0.5  # of the depth: a wide object is so much darker than the paper
_PRINT = 1 / 8  # of the lift: what stands so much higher still is print
_MOST_PRINT = 0.02  # of an object's cells: specks
_RIM = 5  # cells: the opening leaves out an object's rim, which a box so wide takes in


def find_ceiling(cells: Cells) -> np.ndarray | None:
    """Return the most that each cell's threshold may be, or None if nothing is wide."""
    background = cells.background
    least_contrast = cells.least_contrast
    slope = _slope(cells)
    if not (slope > _SHARP * _LEAST_DEPTH * least_contrast).any():
        return None

    # A wide object is lifted by sharp steps that are nearly as deep as the frame's ink.
    depth = np.maximum(_LEAST_DEPTH * least_contrast, cells.per_frame(_ink_depth(cells)))
    lift = _lift(cells, cells.highest(slope, 3) > _SHARP * depth)
    is_wide = lift > _LIFTED * depth
    if not is_wide.any():
        return None

    # Nothing is much lighter than paper. Between the bright grains of a rock, all would be lifted.
    is_wide &= background - _paper(cells) > _OFF_PAPER * depth
    if not is_wide.any():
        return None

    # What bears print is a shadow or a band, and no object.
    is_printed = cells.peak - least_contrast > cells.highest(background, cells.far) + _PRINT * lift
    printed_share = cells.mean(is_wide & is_printed, cells.far)
    is_wide &= printed_share < _MOST_PRINT * cells.mean(is_wide, cells.far)

    # Half-way up, an object has its outline. Its thin parts nearby are held to the same level.
    half_way = cells.highest(np.where(is_wide, background - lift / 2, -np.inf), cells.far)
    half_way[half_way == -np.inf] = np.inf
    above_background = np.maximum(half_way, cells.highest(background, 3) + least_contrast / 2)
    return np.where(cells.highest(is_wide, _RIM) > 0, half_way, above_background)


def _steps(background: np.ndarray, axis: int) -> np.ndarray:
    """Return the rise from each cell to the next along an axis, which is 0 at a gap."""
    steps = np.diff(background, axis=axis)
    return np.where(np.isfinite(steps), steps, 0)


def _slope(cells: Cells) -> np.ndarray:
    """Return the length of the background's central differences."""
    squares = np.zeros_like(cells.background)
    for axis in np.flatnonzero(cells.grid.axes).tolist():
        steps = _steps(cells.background, axis).swapaxes(0, axis)
        across = np.zeros_like(squares).swapaxes(0, axis)
        across[1:] += steps
        across[:-1] += steps
        squares += (across * across).swapaxes(0, axis)
    return np.sqrt(squares)


def _paper(cells: Cells) -> np.ndarray:
    """Return the height of each frame's bare background, in a shape that broadcasts."""
    frames = zip(cells.background, cells.is_gap, strict=True)
    levels = [
        np.quantile(background[~gap], _BARE) if not gap.all() else 0 for background, gap in frames
    ]
    return cells.per_frame(np.array(levels))


def _ink_depth(cells: Cells) -> np.ndarray:
    """Return the height that each frame's deepest ink has, or 0 if it has no edge."""
    is_edge = cells.is_edge
    heights = np.sort(np.where(is_edge, cells.height, 0).reshape(len(is_edge), -1), axis=1)
    deeper = ((1 - _DEEP_INK) * cells.totals(is_edge)).astype(int)
    return heights[np.arange(len(heights)), -1 - deeper]


def _lift(cells: Cells, is_sharp: np.ndarray) -> np.ndarray:
    """Return how far each cell is lifted from both ends, along the axis on which that is most."""
    lift = np.zeros_like(cells.background)
    for axis in np.flatnonzero(cells.grid.axes).tolist():
        background = cells.background.swapaxes(axis, -1)
        sharp = is_sharp.swapaxes(axis, -1)
        most = lift.swapaxes(axis, -1)

        lines = sharp.any(axis=-1)
        background = background[lines]
        sharp = sharp[lines]
        start = cells.window[axis] - 1
        forth = _walk(background, sharp, start)
        back = _walk(background[:, ::-1], sharp[:, ::-1], start)[:, ::-1]
        most[lines] = np.maximum(most[lines], np.minimum(forth, back))
    return lift


def _walk(background: np.ndarray, is_sharp: np.ndarray, start: int) -> np.ndarray:
    """Return the height of a walk along each line. It begins at `start`, and never goes below 0."""
    steps = np.zeros(background.shape)
    steps[:, 1:] = _steps(background, 1)
    steps[:, :start] = 0
    total = np.where(is_sharp, steps, np.minimum(steps, 0)).cumsum(axis=1)
    return total - np.minimum.accumulate(total, axis=1)


# Among thin, dark objects, a highlighter's band is paper.


_STROKE = 0.4  # windows: what is wider than this, and bears print, is a band
_LEAST_BAND = 0.25  # least contrasts: no threshold comes down to a band that is lower


def find_floor(cells: Cells) -> np.ndarray | None:
    """Return the least that each cell's threshold may be, or None if there is no band."""
    band = cells.open(cells.grid.in_cells(_STROKE))
    least_contrast = cells.least_contrast
    height = np.where(cells.is_gap, 0, band - cells.background)
    is_band = height > _LEAST_BAND * least_contrast
    if not is_band.any():
        return None

    print_height = cells.highest(cells.peak, cells.far) - cells.highest(band, cells.far)
    bears_print = print_height - least_contrast > cells.highest(height, cells.far) / 2
    # The cells that a band's edge runs through are held up too.
    return cells.highest(np.where(is_band & bears_print, band + least_contrast / 2, -np.inf), 3)
