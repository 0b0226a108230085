"""Some deviations above the background, for sparse and bright spots (CellProfiler's).

t = μ + k·σ, of the pixels that are left once a share is taken off each end.
"""

from ..._base.arrays import Array
from ..._base.messages import Argument, worded
from ..common.table import Table
from .shared import FAILED

_WHOLE = 1e-9  # levels: a result so little under a whole one has only been rounded down


def check_shares(low: float, high: float, **_: object) -> None:
    """Refuse shares that leave no pixel."""
    if low + high >= 1:
        shares = Argument(f"low={low:g}"), " and ", Argument(f"high={high:g}")
        raise ValueError(worded(*shares, " leave no pixel: they must add up to less than 1"))


def decide(table: Table, low: float, high: float, k: float) -> Array:
    """Return that level, rounded down."""
    rows = table.rows
    xp = table.rows.xp
    total = table.rows.real(table.total)
    start = xp.round(low * total)
    stop = total - xp.round(high * total)
    kept = rows.differences(xp.minimum(xp.maximum(rows.real(table.below), start), stop) - start)
    level = rows.real(table.index - table.first)
    count = xp.maximum(stop - start, 1.0)
    mean = rows.sum(kept * level) / count
    deviation = xp.sqrt(rows.sum(kept * (level - mean) ** 2) / count)
    found = xp.minimum(xp.maximum(mean + k * deviation + _WHOLE, 0.0), rows.real(table.last))
    return xp.where(stop > start, table.first + rows.floor(found), FAILED)
