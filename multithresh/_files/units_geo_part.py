"""The tags that make a TIFF a map."""

import math
from collections.abc import Container, Mapping
from typing import Any

_PIXEL_SCALE, _TRANSFORMATION, _KEYS = 33550, 34264, 34735
POSITION = _PIXEL_SCALE, 33922, _TRANSFORMATION, _KEYS, 34736, 34737  # GeoTIFF's
_LINEAR_UNIT, _METRE = 3076, 9001  # one of its keys, and a value
NO_DATA = 42113  # GDAL's


def is_map(tags: Container[int]) -> bool:
    """Test the codes of a page's tags."""
    return any(code in tags for code in POSITION)


def sides_in_metres(tags: Mapping[int, Any]) -> tuple[float, float] | None:
    """Return a pixel's height and width, on a map that says that it is in metres."""
    values = {code: tags[code][-1] for code in POSITION if code in tags}
    keys = values.get(_KEYS, ())  # four numbers each, with the key first and its value last
    if dict(zip(keys[4::4], keys[7::4], strict=False)).get(_LINEAR_UNIT) != _METRE:
        return None
    if matrix := values.get(_TRANSFORMATION):
        width = math.hypot(matrix[0], matrix[4])
        area = abs(matrix[0] * matrix[5] - matrix[1] * matrix[4])
        height = area / width if width else 0  # which keeps the area of a sheared pixel too
    else:
        width, height, *_ = map(abs, values.get(_PIXEL_SCALE, (0, 0)))
    return (float(height), float(width)) if height and width else None
