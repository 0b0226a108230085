"""The kernels that interpolate a grid of thresholds."""

from __future__ import annotations

import functools

import numpy as np

from ..._base import blocks
from ..._base.arrays import native
from ..._base.blocks import Box
from .._records import Surface
from . import pixel_loops as loops
from . import staging

_LONG = 2**16  # pixels: a longer row is not worth a table of weights


def interpolate(image: np.ndarray, surface: Surface) -> np.ndarray:
    return _over_surface(image, surface, np.empty(image.shape, surface.values.dtype))


def compare_surface(image: np.ndarray, surface: Surface) -> np.ndarray:
    return _over_surface(image, surface, np.empty(image.shape, bool))


def _over_surface(image: np.ndarray, surface: Surface, out: np.ndarray) -> np.ndarray:
    long = [axis for axis, length in enumerate(image.shape[1:]) if length > 1] or [0]
    if all(len(at) == 1 or axis in long for axis, at in enumerate(surface.centres)):
        # Along an axis of one pixel and one centre, nothing changes.
        def squeezed(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(array), *(array.shape[axis + 1] for axis in long))

        surface = Surface(squeezed(surface.values), tuple(surface.centres[k] for k in long))
        image, view = squeezed(image), squeezed(out)
    else:
        view = out
    if staging.is_extended(image) or staging.NARROW <= image.shape[-1] <= _LONG:
        _by_rows(image, surface, view)
    elif image.ndim > 2 and image.shape[-1] < staging.NARROW:
        _by_columns(image, surface, view)
    else:
        column = Surface(surface.values[..., None], (*surface.centres, np.zeros(1)))
        _by_columns(image[..., None], column, view[..., None])
    return out


def _by_columns(image: np.ndarray, surface: Surface, out: np.ndarray) -> None:
    def write(box: Box) -> None:
        part, (*leading, length, width) = surface[box], blocks.box_shape(box[1:])
        knots = part.values[0]
        for axis, count in enumerate(leading):
            knots = part.expand(knots, axis, count)
        *beside, weights = part.weights(-1, width)
        slabs = out[box].reshape(-1, length, width)
        values = native(image[box]).reshape(slabs.shape) if out.dtype == bool else None
        knots = np.ascontiguousarray(knots).reshape(-1, *knots.shape[-2:])
        loops.surface_columns(values, knots, part.centres[-2], np.array(beside), weights, slabs)

    staging.for_each(write, blocks.cut_frames(image.shape, staging.budget(image)), image)


def _by_rows(image: np.ndarray, surface: Surface, out: np.ndarray) -> None:
    @functools.lru_cache(maxsize=2)
    def along_rows(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        line = Surface(surface.values, (surface.centres[-1] - start,))
        starts = np.clip(np.ceil([0, *line.centres[0], stop - start]), 0, stop - start)
        return starts.astype(np.intp), line.weights(0, stop - start)[2]

    def write(box: Box) -> None:
        part, (*leading, width) = surface[box], blocks.box_shape(box[1:])
        knots = part.values[0]
        for axis, length in enumerate(leading):
            knots = part.expand(knots, axis, length)
        line = knots.reshape(-1, knots.shape[-1]), *along_rows(box[-1].start, box[-1].stop)
        rows = out[box].reshape(-1, width)
        if out.dtype != bool:
            loops.surface_rows(None, *line, rows)
        elif staging.is_extended(image):
            loops.surface_rows(None, *line, thresholds := np.empty(rows.shape))
            np.greater(image[box].reshape(rows.shape), thresholds, out=rows)
        else:
            loops.surface_rows(native(image[box]).reshape(rows.shape), *line, rows)

    # Each block costs some Python, so they are large, unless they need memory in proportion:
    # for a copy, for the weights of very long rows, or for the knots of a very fine grid.
    is_light = staging.is_native(image) and 64 * len(surface.centres[-1]) <= image.shape[-1]
    most = _LONG if image.shape[-1] > _LONG else staging.BLOCK * (16 if is_light else 1)
    staging.for_each(write, blocks.cut_frames(image.shape, staging.budget(image, most)), image)
