"""What a method's decision looked like, for a figure."""

from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.levels import Levels
from ..._dispatch.frames import Frames
from . import deciding
from .frame_warnings import Remarks
from .inner_range import closer_levels
from .method import MAX_LEVELS, Method, Options
from .table import Table


class Curves(NamedTuple):
    """A histogram, and any curves over its levels. The first of them is the score."""

    levels: np.ndarray
    counts: np.ndarray
    lines: dict[str, np.ndarray]


def curves_of(method: Method, frame: Frames, given: Options) -> Curves:
    """Return what a global method decides on in one frame, given its options and ``max_levels``."""
    options = dict(given)
    max_levels = checks.max_levels(options.pop("max_levels", MAX_LEVELS.default))
    options = method.checked(options)
    levels = frame.levels(max_levels)

    def counted(levels: Levels) -> Table:
        return deciding.each_table(frame, method, options, levels, lambda _, t: t)[0]

    table = counted(levels)
    remarks = Remarks(frame)
    if method.outliers == "left out":
        remarks.of_table(table, 0)
        closer = closer_levels(frame, levels, remarks, max_levels)
        if closer is not None:
            levels = closer
            table = counted(closer)
    lines = {} if method.curves is None else method.curves(table, **options)
    values = levels.upper(table.unfold(table.index)[None])[0]
    lines = {label: line * table.step for label, line in lines.items()}
    return Curves(values, table.counts, lines)
