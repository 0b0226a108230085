"""From the numbers that a medical file stores to the values that they stand for."""

from typing import NamedTuple

import numpy as np

_LARGEST_WHOLE = 2**14  # a slope or an intercept with which 16 bits still fit in 32


class Rescale(NamedTuple):
    """A straight line."""

    slope: float
    intercept: float

    def dtype(self, stored: np.dtype) -> np.dtype:
        """Return a type for the values. It does not depend on them, so that slices agree."""
        is_whole = all(float(k).is_integer() and abs(k) <= _LARGEST_WHOLE for k in self)
        is_short = stored.kind in "iu" and stored.itemsize <= 2
        return np.dtype(np.int32 if is_whole and is_short else np.float64)

    def applied(self, stored: np.ndarray) -> np.ndarray:
        """Return the values."""
        dtype = self.dtype(stored.dtype)
        return stored.astype(dtype) * dtype.type(self.slope) + dtype.type(self.intercept)
