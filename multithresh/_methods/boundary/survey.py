"""The survey: on which side of the background the objects lie, and how wide they are.

Objects skew a band-passed image towards their own side, most of all in the octave of their width.
Noise, shading and the edge of a shadow are symmetric, and cancel.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._base import arrays
from ..._base.blocks import Box
from ..._dispatch.frames import Frames, Patch, Work
from ...backends._records import BAND, GAP
from .fields import (
    Field,
    Gathered,
    Sizes,
    along,
    assemble_maps,
    blocks_in,
    is_empty,
    join_gathered,
    shrunk_shape,
    split_by_frame,
)
from .height_scale import Heights
from .thumbnails import Thumbnails

_MOST_OCTAVES = 8
_LEAST_SIDE = 6  # pixels of the coarsest octave
_THUMBNAIL = 2**17  # pixels: the octaves below a thumbnail so small are surveyed on the host
_LEAST_FINE_OCTAVES = 2  # so that a thumbnail has a sixteenth of the pixels at the most

_REACH = 1 + BAND // 2  # of the smoothing and the band

# Each octave has so many octaves' less say than the one before. Nuclei have spots to overlook,
# and print must outvote logos and frames.
_BRIGHT_TILT = 0.75
_DARK_TILT = 1.5
_COARSE = slice(2, 5)  # the octaves of objects that stand out of heavy noise
_CLEAR = 0.1  # of the energy: noise does not make more skew
_USUAL_OCTAVE = 1.7  # of the objects that the window suits


class Survey(NamedTuple):
    """The means of d·|d| and of d² for each octave's band d, as (frames, views, octaves).

    The first view is of the whole frame. The second is of its middle, under a Hann window, which
    hardly sees a scan's frame.
    """

    skew: np.ndarray
    energy: np.ndarray

    def skewness(self, unit: np.ndarray) -> np.ndarray:
        """Return each frame's skew as a part of its energy: above 0 if the objects are bright.

        Only the whole view has both sides of a scan's frame, which then cancel.
        """
        say = 2 ** (-_DARK_TILT * self._octaves)
        return _ratio(self.skew[:, 0] @ say, self.energy[:, 0] @ say + unit**2)

    def coarse_skewness(self, unit: np.ndarray) -> np.ndarray:
        """Return the skewness of the octaves above the noise's, in the less bright view."""
        skew, energy = (means[..., _COARSE].sum(axis=-1) for means in self)
        return _ratio(skew, energy + unit[:, None] ** 2).min(axis=1)

    def sureness(self, is_bright: np.ndarray, unit: np.ndarray, shape: Sizes) -> np.ndarray:
        """Return the greater skewness of the second and third octave, in its chance errors."""
        skewness = _ratio(self._towards(is_bright), self.energy + unit[:, None, None] ** 2)[:, 0]
        pixels = math.prod(shape) / 2.0 ** (len(shape) * self._octaves)
        return (skewness * np.sqrt(pixels))[:, 1:3].max(axis=1, initial=0)

    def thinness(self, is_bright: np.ndarray) -> np.ndarray:
        """Return the finest octave's share in the skew of the first three."""
        skew = np.maximum(self._towards(is_bright)[:, 0, :3], 0)
        return _ratio(skew[:, 0], skew.sum(axis=1))

    def scale(self, is_bright: np.ndarray) -> np.ndarray:
        """Return the factor that reduces each frame's objects to the usual width."""
        skew = self._towards(is_bright)
        tilt = np.where(is_bright, _BRIGHT_TILT, _DARK_TILT)[:, None, None]
        say = skew * 2 ** (-tilt * self._octaves)

        # The objects' octave is the mean of those about the peak, if that peak is clear of the
        # noise.
        peak = abs(say).argmax(axis=-1, keepdims=True)
        is_clear = np.take_along_axis(skew > _CLEAR * self.energy, peak, axis=-1)[..., 0]
        weight = np.maximum(say, 0) ** 2 * (abs(self._octaves - peak) <= 1)
        octave = np.where(is_clear, _ratio(weight @ self._octaves, weight.sum(axis=-1)), 0)
        factor = 2 ** (octave.min(axis=1) - _USUAL_OCTAVE)
        return np.maximum(np.rint(factor), 1).astype(int)

    def skew_at(self, scale: int, is_bright: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Return how far the strokes of the reduced frames are skewed towards the objects' side.

        The finest octave is mostly noise, so it counts against them. So does one step of the data.
        """
        finest = scale.bit_length() - 1
        skew = self._towards(is_bright)[..., finest + 1 : finest + 3].sum(axis=-1)
        energy = self.energy[..., finest : finest + 3].sum(axis=-1)
        return _ratio(skew, energy + unit[:, None] ** 2).max(axis=1)

    def persistence_at(self, scale: int, unit: np.ndarray) -> np.ndarray:
        """Return the part of their energy that strokes keep an octave up. White noise keeps 1/4."""
        finest = scale.bit_length() - 1
        energy = self.energy[:, 1]
        coarser = energy[:, finest + 2 : finest + 4].sum(axis=-1)
        return _ratio(coarser, energy[:, finest + 1 : finest + 3].sum(axis=-1) + unit**2)

    @property
    def _octaves(self) -> np.ndarray:
        """The number of each octave, from the finest."""
        return np.arange(self.skew.shape[-1])

    def _towards(self, is_bright: np.ndarray) -> np.ndarray:
        """Return the skew with the sign that is positive on the objects' side."""
        return np.where(is_bright[:, None, None], self.skew, -self.skew)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Divide, and take a whole of 0 for 1."""
    return part / np.where(whole > 0, whole, 1)


def survey_frames(
    frames: Frames, heights: Heights, axes: tuple[bool, ...]
) -> tuple[Survey, Thumbnails | None]:
    """Take the fine octaves on the patches, and the coarse ones on thumbnails, if there is room."""
    shapes = _octave_shapes((1, *frames.shape), axes)
    is_large = [math.prod(shape) > _THUMBNAIL for shape in shapes]
    fine = min(max(sum(is_large), _LEAST_FINE_OCTAVES), len(shapes))
    coarsest_pixel = 2 ** (fine - 1)
    halo = tuple(coarsest_pixel * (_REACH + 1) if is_long else 0 for is_long in axes)
    work = functools.partial(_survey_patch, heights, axes, shapes[:fine], fine < len(shapes))
    found = frames.reduce(Work(work, heights.with_fringe(halo)), join_gathered)
    sums = np.stack([own.sums for own in found])

    thumbnails = None
    if fine < len(shapes):
        patch = frames.on_host(assemble_maps(found, 1, shapes[fine][1:])[0])
        field = Field(patch.values, patch.place, patch, bool((patch.values == GAP).any()))
        thumbnails = Thumbnails(field, along(axes, 2**fine))
        coarse, _ = _sum_octaves(field, patch.place, axes, shapes[fine:])
        sums = np.concatenate([sums, coarse], axis=-1)

    skew, energy, weight = sums.swapaxes(0, 1)
    # The last digits depend on the order in which the patches were added.
    means = _ratio(np.stack([skew, energy]), weight).astype(np.float32).astype(float)
    return Survey(*means), thumbnails


@functools.lru_cache(maxsize=32)
def _octave_shapes(shape: Sizes, axes: tuple[bool, ...]) -> list[Sizes]:
    """Return the shape of a batch of one frame in each octave that is large enough."""
    shapes = [shape]
    while len(shapes) < _MOST_OCTAVES:
        shape = shrunk_shape(shape, along(axes, 2))
        longest = sorted(np.compress(axes, shape))[-2:]  # a thin volume goes on as a plane
        if min(longest, default=0) < _LEAST_SIDE:
            break
        shapes.append(shape)
    return shapes


def _survey_patch(
    heights: Heights, axes: tuple[bool, ...], shapes: list[Sizes], has_thumbnail: bool, patch: Patch
) -> list[Gathered]:
    """Return a patch's sums in the fine octaves, and its piece of any thumbnail."""
    field = patch.own(heights).of(patch, is_clipped=True)
    sums, coarsest = _sum_octaves(field, patch.place, axes, shapes)
    thumbnail = [coarsest.shrink(along(axes, 2))] if has_thumbnail else []
    return split_by_frame(sums, thumbnail, blocks_in(patch.place, along(axes, 2 ** len(shapes))))


def _sum_octaves(
    field: Field, box: Box, axes: tuple[bool, ...], shapes: list[Sizes]
) -> tuple[np.ndarray, Field]:
    """Return a box's (frames, 3, views, octaves) skew, energy and weight, and the last octave."""
    sums = np.zeros((field.values.shape[0], 3, 2, len(shapes)))
    kernels = field.patch.kernels
    for octave, shape in enumerate(shapes):
        if octave:
            field = field.shrink(along(axes, 2))
            box = blocks_in(box, along(axes, 2))
        if not is_empty(box):
            smooth = kernels.smooth(field.values, axes, field.has_gaps)
            tapers = [_hann(length)[side] for length, side in zip(shape[1:], box[1:], strict=True)]
            found = kernels.band_sums(smooth, axes, field.has_gaps, field.local(box), tapers)
            sums[..., octave] = arrays.to_host(found)
    return sums, field


@functools.lru_cache(maxsize=32)
def _hann(length: int) -> np.ndarray:
    """Return a Hann window over the pixels of an axis."""
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
