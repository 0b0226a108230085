"""What a method's decision looked like, for a figure."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base._arrays import Array
from . import _global
from ._model import Method
from ._outcome import Outcome, apply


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
    **options: Any,
) -> tuple[Outcome, Curves | None]:
    """Run a method on one image. If it is global, also return what it decided on."""
    several = method.several is not None and any(name not in method.options for name in options)
    outcome = apply(method, image, options, mask, max_levels, None, backend, several)
    if method.kind == "local":
        return outcome, None
    options, levels = method.checked(options, several), outcome.source.levels(max_levels)
    (table,) = _global.each_table(outcome.source, method, options, levels, lambda _, table: table)
    lines = {} if method.curves is None else method.curves(table, **options)
    values = levels.upper(table.unfold(table.index)[None])[0]
    lines = {label: line * table.step for label, line in lines.items()}
    return outcome, Curves(values, table.counts, lines)
