"""Labelling on the device, by CuPy's own kernels."""

import cupy
import numpy as np

from ..._base.array_types import AnyArray
from .._portable.runs import find_run_ends
from .._run_lengths import Runs


def label_runs(flags: AnyArray, value: bool, connectivity: int) -> Runs:
    """Return the runs of the pixels that have a value, and the connected piece of each."""
    from cupyx.scipy import ndimage

    steps = abs(np.indices((3,) * flags.ndim) - 1)
    structure = (steps.sum(axis=0) <= connectivity) & (steps[0] == 0)  # frames do not touch
    labels, count = ndimage.label(flags if value else ~flags, structure)
    rows, starts, stops = find_run_ends(flags, value)
    pieces = cupy.reshape(labels, (-1, flags.shape[-1]))[rows, starts] - 1
    return Runs(rows, starts, stops, pieces, int(count), flags.shape)
