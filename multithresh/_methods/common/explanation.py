"""What a method's decision looked like, for a figure."""

from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.array_types import Array
from ..._dispatch.frames import Frames
from . import running
from .frame_warnings import FrameWarnings
from .inner_range import find_closer_levels
from .method import MAX_LEVELS, Method, Options


class Curves(NamedTuple):
    """A histogram, and any curves over its levels. The first of them is the score."""

    levels: np.ndarray
    counts: np.ndarray
    lines: dict[str, Array]


def find_curves(method: Method, frame: Frames, given: Options) -> Curves:
    """Return what a global method decides on in one frame, given its options and ``max_levels``."""
    own_options = dict(given)
    max_levels = checks.max_levels(own_options.pop("max_levels", MAX_LEVELS.default))
    options = method.check_options(own_options)
    levels = frame.levels(max_levels)
    (table,) = running.map_tables(frame, method, options, levels, lambda table: table)

    # Show the closer levels, if the method would count again on those.
    if method.outliers == "left out":
        warnings = FrameWarnings(frame)
        warnings.check_table(table)
        closer = find_closer_levels(frame, levels, warnings, max_levels)
        if closer is not None:
            levels = closer
            (table,) = running.map_tables(frame, method, options, levels, lambda table: table)

    lines = {}
    if method.curves is not None:
        for label, line in method.curves(table, **options).items():
            lines[label] = line if label == "score" else line * table.step
    values = levels.upper(table.unfold(table.index)[None])[0]
    return Curves(values, np.asarray(table.counts), lines)
