"""When a few pixels lie so far out that they must not set an image's scale."""

from types import ModuleType

from ..._base.arrays_arrays_part import Array

_PIXELS_PER_OUTLIER = 10_000  # so 0.01% of the pixels, at each end
HEADROOM = 8  # times the range of the rest: an outlier that is further off may be cut down to this


def outlier_count(xp: ModuleType, pixels: Array) -> Array:
    """Return how many of the outermost pixels at each end may be outliers: at least one."""
    return xp.maximum(pixels // _PIXELS_PER_OUTLIER, 1)


def is_inflated(span: Array, inner_span: Array) -> Array:
    """Test whether those pixels more than double the range. A flat rest has no range to offer."""
    return (inner_span > 0) & (span - inner_span > inner_span)
