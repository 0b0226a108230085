"""The namespace ``xp`` that a compiled formula of colours is handed. It stays in float32."""

import numpy as np

from . import scalar_math
from .jit import helper

_THIRD = np.float32(1 / 3)
# A float's bits are nearly its logarithm. So this, less a third of them, guesses x ** (-1 / 3).
_ROOT_BIAS = np.int32(0x54A2FA8C)
_NEWTON_STEPS = 3  # each of which squares the error of that guess, which is under 4%


@helper
def pow(base: np.float32, exponent: float) -> np.float32:
    """Raise a finite number to a power. Unlike any other, a cube root then runs in vectors."""
    if exponent != 1 / 3:
        return np.float32(np.power(base, exponent))
    bits = np.float32(np.float32(base).view(np.int32))
    inverse = np.int32(_ROOT_BIAS - np.int32(bits * _THIRD)).view(np.float32)
    for _ in range(_NEWTON_STEPS):
        inverse += inverse * _THIRD * (np.float32(1) - (base * inverse) * (inverse * inverse))
    return np.float32(base * inverse * inverse)


where = scalar_math.where
round = scalar_math.round
minimum = scalar_math.minimum
maximum = scalar_math.maximum
abs = scalar_math.abs
sqrt = scalar_math.sqrt
log = scalar_math.log
