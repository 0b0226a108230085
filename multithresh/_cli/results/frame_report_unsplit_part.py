"""The warning that a threshold which was given leaves a class empty."""

import math
from collections.abc import Sequence

from ..._base.messages import warn
from ..._base.stored import Pixels, boxes_of, read_box
from ..._files.model import Raster
from ..jobs.masks import counted_in
from ..settings import DECIMAL_POINT


def warn_if_unsplit(frame: Raster, mask: Pixels | None, thresholds: Sequence[float]) -> None:
    """Look for thresholds outside a frame's values. A stored one is read only until none is."""
    pixels, counted = frame.pixels, counted_in(frame, mask)
    first, last = thresholds[0], thresholds[-1]
    least, greatest = math.inf, -math.inf
    for box in boxes_of(pixels):
        values = read_box(pixels, box)
        if counted is not None:
            values = values[..., read_box(counted, box)]
        if values.size:
            least, greatest = min(least, values.min().item()), max(greatest, values.max().item())
        if least <= first and last < greatest:
            return
    if least > greatest:  # nothing counts
        return
    finding = f"no pixel is above {last}" if greatest <= last else f"every pixel is above {first}"
    is_pair_of_whole_numbers = len(thresholds) == 2 and all(t % 1 == 0 for t in thresholds)
    advice = f". {DECIMAL_POINT}" if is_pair_of_whole_numbers else ""
    warn(f"{finding}, so that threshold splits nothing{advice}")
