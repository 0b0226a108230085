"""Figures that show why a method chose what it did. They need the ``plot`` extra.

Each function returns a `matplotlib.figure.Figure`, to save with its ``savefig``. A volume is
shown by its middle slice, and a 1-D signal as a line.
"""

from ._figures import chow_kaneko, kohler, layers, method, otsu
from ._sheet import try_all

__all__ = ["chow_kaneko", "kohler", "layers", "method", "otsu", "try_all"]
