"""The namespace ``xp`` that a compiled formula is handed: NumPy's, for single numbers."""

import numpy as np

from .jit import helper


@helper
def where(condition: bool, if_true: float, if_false: float) -> float:
    """Choose one of two numbers. Numba's own `where` would allocate an array for the result."""
    return if_true if condition else if_false


round = np.rint
minimum = np.minimum
maximum = np.maximum
abs = np.abs
sqrt = np.sqrt
log = np.log
log1p = np.log1p
log2 = np.log2
log10 = np.log10
exp = np.exp
tanh = np.tanh
floor = np.floor
ceil = np.ceil
hypot = np.hypot
pow = np.power
