"""The dispatcher and the kernels behind it.

`Levels` and `Surface` are the two records that a kernel may be handed, and `get_kernel`
lets a backend from outside build on another's work. docs/extending.md has the signatures.
"""

from ._levels import Levels
from ._registry import get_kernel
from ._surface import Surface

__all__ = ["Levels", "Surface", "get_kernel"]
