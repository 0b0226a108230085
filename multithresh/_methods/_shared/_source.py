"""What a global method counts: an image's `Frames`, a histogram, or a pool of images."""

from __future__ import annotations

from typing import Any, Protocol, Self, TypeVar

import numpy as np

from ..._base._arrays import Array
from ..._base._blocks import Offsets
from ..._base._levels import Levels
from ..._base._rows import TableLoops
from ..._dispatch._frames import Visit

T = TypeVar("T")


class Source(Protocol):
    """Gives a table for each of its frames. `Frames` describes the members."""

    is_batch: bool
    table_loops: TableLoops
    is_long: tuple[bool, ...]

    def __len__(self) -> int: ...
    def __getitem__(self, frames: slice) -> Self: ...
    def name(self, frames: list[int]) -> str: ...
    def hand_back(self, thresholds: Array) -> Array: ...
    def levels(self, max_levels: Any) -> Levels: ...
    def relabelled(self, levels: Levels, table: np.ndarray) -> Self: ...
    def each_table(
        self, levels: Levels, pairs: Offsets | None, visit: Visit[T], on_host: bool = True
    ) -> list[T]: ...
