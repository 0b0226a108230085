"""Labelling and measuring on the device, by CuPy's own kernels."""

import cupy
import numpy as np

from ..._base.array_types import AnyArray
from .._portable.runs import find_run_ends
from .._portable.runs import number_runs as portable_number_runs
from .._run_lengths import Runs

_SIGN = np.uint64(2**63)
_ALL_BITS = np.uint64(2**64 - 1)


def label_runs(flags: AnyArray, value: bool, connectivity: int) -> Runs:
    """Return the runs of the pixels that have a value, and the connected piece of each."""
    from cupyx.scipy import ndimage

    steps = abs(np.indices((3,) * flags.ndim) - 1)
    structure = (steps.sum(axis=0) <= connectivity) & (steps[0] == 0)  # frames do not touch
    labels, count = ndimage.label(flags if value else ~flags, structure)
    rows, starts, stops = find_run_ends(flags, value)
    pieces = cupy.reshape(labels, (-1, flags.shape[-1]))[rows, starts] - 1
    return Runs(rows, starts, stops, pieces, int(count), flags.shape)


def number_runs(labels: AnyArray) -> tuple[Runs, np.ndarray]:
    """Return the runs of equal numbers, which are found on the host, and each piece's number."""
    runs, numbers = portable_number_runs(labels)
    return Runs._make([*map(cupy.asarray, runs[:4]), *runs[4:]]), numbers


def fold_groups(how: str, values: AnyArray, groups: AnyArray, count: int) -> AnyArray:
    """Fold the float64 values of each of `count` groups by the ufunc of that name."""
    with values.device:
        if how == "add":
            sums = cupy.zeros(count, np.float64)
            cupy.add.at(sums, groups, values)
            return sums

        # CuPy's atomic minimum and maximum round doubles to float32, and drop NaN. So integers are
        # folded, which lie in the order of the floats. NaN gets the integer that always wins.
        winner = _ALL_BITS if how == "maximum" else np.uint64(0)
        bits = cupy.ascontiguousarray(values).view(np.uint64)
        keys = cupy.where(bits >= _SIGN, ~bits, bits | _SIGN)
        keys = cupy.where(cupy.isnan(values), winner, keys)
        folded = cupy.full(count, ~winner, np.uint64)
        getattr(cupy, how).at(folded, groups, keys)
        return cupy.where(folded >= _SIGN, folded ^ _SIGN, ~folded).view(np.float64)
