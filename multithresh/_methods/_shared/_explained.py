"""What a method's decision looked like, for a figure."""

from typing import NamedTuple

import numpy as np

from ..._base._arrays import Array
from ..._base._levels import Levels
from .._tables._table import Table
from . import _global
from ._inner_range import closer_levels
from ._model import Method
from ._outcome import Call, Outcome, apply
from ._remarks import Remarks


class Curves(NamedTuple):
    """A histogram, and any curves over its levels. The first of them is the score."""

    levels: np.ndarray
    counts: np.ndarray
    lines: dict[str, np.ndarray]


def explained(
    method: Method,
    image: Array,
    mask: Array | None = None,
    max_levels: int = 65536,
    backend: str | None = None,
    **options: object,
) -> tuple[Outcome, Curves | None]:
    """Run a method on one image. If it is global, also return what it decided on."""
    several = method.several is not None and any(name not in method.options for name in options)
    outcome = apply(method, Call(image, mask, max_levels, None, backend), options, several=several)
    if method.kind == "local":
        return outcome, None
    options, levels = method.checked(options, several), outcome.source.levels(max_levels)

    def counted(levels: Levels) -> Table:
        return _global.each_table(outcome.source, method, options, levels, lambda _, t: t)[0]

    table, remarks = counted(levels), Remarks(outcome.source)
    if method.outliers == "left out":
        remarks.of_table(table, 0)
        if (closer := closer_levels(outcome.source, levels, remarks, max_levels)) is not None:
            levels, table = closer, counted(closer)
    lines = {} if method.curves is None else method.curves(table, **options)
    values = levels.upper(table.unfold(table.index)[None])[0]
    lines = {label: line * table.step for label, line in lines.items()}
    return outcome, Curves(values, table.counts, lines)
