"""Some deviations above the background, for sparse and bright spots (CellProfiler's).

t = μ + k·σ, of the pixels that are left once a share is taken off each end.
"""

from ..._base.array_types import Array
from ..._base.messages import Argument, compose
from ..common.method import FAILED
from ..common.table import LevelTable

_WHOLE = 1e-9  # levels: a result so little under a whole one has only been rounded down


def check_shares(low: float, high: float, **_: object) -> None:
    """Refuse shares that leave no pixel."""
    if low + high >= 1:
        shares = Argument(f"low={low:g}"), " and ", Argument(f"high={high:g}")
        raise ValueError(compose(*shares, " leave no pixel: they must add up to less than 1"))


def decide(table: LevelTable, low: float, high: float, k: float) -> Array:
    """Return the level `k` deviations above the mean of the middle pixels, rounded down."""
    rows = table.rows
    xp = rows.xp
    total = rows.real(table.total)

    # Of the pixels in their order, those from `start` up to `stop` are kept.
    start = xp.round(low * total)
    stop = total - xp.round(high * total)
    kept_below = xp.minimum(xp.maximum(rows.real(table.below), start), stop) - start
    kept = rows.differences(kept_below)

    level = rows.real(table.index - table.first)
    count = xp.maximum(stop - start, 1.0)
    mean = rows.sum(kept * level) / count
    deviation = xp.sqrt(rows.sum(kept * (level - mean) ** 2) / count)
    found = mean + k * deviation + _WHOLE
    found = xp.minimum(xp.maximum(found, 0.0), rows.real(table.last))
    return xp.where(stop > start, table.first + rows.floor(found), FAILED)
