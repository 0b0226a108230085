"""What a pass over the patches brings to the host: some sums, and pieces of small maps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import arrays
from ..._base.blocks import Box
from .fields_field_part import Field, Sizes, is_empty


class Gathered(NamedTuple):
    """One frame's part of it. A piece is its box in the frame, and each map's values there."""

    sums: np.ndarray
    pieces: list[tuple[Box, np.ndarray]]


def for_each_frame(sums: np.ndarray, maps: Sequence[Field], box: Box) -> list[Gathered]:
    """Split a patch's sums, and a box of its maps, among its frames."""
    if not maps or is_empty(box):
        return [Gathered(own, []) for own in sums]
    values = arrays.to_host(maps[0].patch.xp.stack([field.over(box) for field in maps], axis=1))
    return [Gathered(own, [(box[1:], piece)]) for own, piece in zip(sums, values, strict=True)]


def joined(a: Gathered, b: Gathered) -> Gathered:
    """Put together what two patches found of one frame."""
    return Gathered(a.sums + b.sums, a.pieces + b.pieces)


def whole_maps(frames: Sequence[Gathered], count: int, shape: Sizes) -> np.ndarray:
    """Return the (count, frames, *shape) maps."""
    maps = np.empty((count, len(frames), *shape), np.int16)
    for frame, found in enumerate(frames):
        for box, piece in found.pieces:
            maps[:, frame][:, *box] = piece
    return maps
