"""The registry of backends, and their kernels.

`Levels`, `Surface` and `Formula` are the records that a kernel may be handed, and `get_kernel`
lets a backend from outside build on another's work. docs/extending.md has the signatures.
"""

from .._base.levels import Levels
from ._records import Formula, Surface
from ._registry import get_kernel

__all__ = ["Formula", "Levels", "Surface", "get_kernel"]
