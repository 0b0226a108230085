"""The tags that make a TIFF a map."""

from __future__ import annotations

from collections.abc import Container

POSITION = 33550, 33922, 34264, 34735, 34736, 34737  # GeoTIFF's
NO_DATA = 42113  # GDAL's


def is_map(tags: Container[int]) -> bool:
    """Test the codes of a page's tags."""
    return any(code in tags for code in POSITION)
