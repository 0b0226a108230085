"""From colour to the one grey image that is thresholded."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import TypeAlias

import numpy as np

from .._base import arrays, checks
from .._base.annotations import Integer
from .._base.array_types import AnyArray, Array
from .._base.messages import about, warn
from .._dispatch.frames import Frames
from ..backends._protocol import Kernels

Channel: TypeAlias = str | int
PRIMARIES = {"red": 0, "green": 1, "blue": 2}

# CIE XYZ from linear sRGB, with each row divided by that of the white of D65.
_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
) / [[0.95047], [1.0], [1.08883]]
# Each stain's amount from the optical densities, by the stains' colours in Ruifrok and Johnston.
_STAINS = np.linalg.inv([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11], [0.27, 0.57, 0.78]]).T
_DARKEST = 1e-6  # of white, which has an optical density of 1

_MOST_CHANNELS = 8  # a longer last axis may well be one of pixels
_WHITE_OF_BYTES = 255
_OVERSHOOT = 2  # of white: sharpening and resampling go less far above it
_UNDERSHOOT = 1 / 16  # of white: 12 bits in 16 stay below this


def _excess_green(xp: ModuleType, rgb: list[Array], white: float) -> Array:
    """Return 2G - R - B, in which plants stand out from soil."""
    red, green, blue = rgb
    return 2 * green - red - blue


def _saturation(xp: ModuleType, rgb: list[Array], white: float) -> Array:
    """Return the saturation of HSV."""
    red, green, blue = rgb
    most = xp.maximum(xp.maximum(red, green), blue)
    least = xp.minimum(xp.minimum(red, green), blue)
    return (most - least) / xp.where(most == 0, 1.0, most)


def _lab(gain: float, rows: slice, xp: ModuleType, rgb: list[Array], white: float) -> Array:
    """Return the gain times the difference of two of X, Y and Z, as the eye compresses those."""
    linear = [_linearise(xp, plane / white) for plane in rgb]
    first, second = (_compress(xp, _weighted_sum(row, linear)) for row in _XYZ[rows])
    return gain * (first - second)


def _linearise(xp: ModuleType, v: Array) -> Array:
    """Undo sRGB's gamma, with the constants of that standard."""
    return xp.where(v > 0.04045, ((xp.abs(v) + 0.055) / 1.055) ** 2.4, v / 12.92)


def _compress(xp: ModuleType, t: Array) -> Array:
    """Apply CIE Lab's cube root, which is linear near black."""
    return xp.where(t > 0.008856, xp.abs(t) ** (1 / 3), 7.787 * t + 16 / 116)


def _stain(which: int, xp: ModuleType, rgb: list[Array], white: float) -> Array:
    """Return the amount of one stain, from the optical densities of the three colours."""
    scale = float(np.log(_DARKEST))
    densities = [xp.log(xp.maximum(plane / white, _DARKEST)) / scale for plane in rgb]
    return xp.maximum(_weighted_sum(_STAINS[which], densities), 0.0)


def _weighted_sum(weights: np.ndarray, planes: list[Array]) -> AnyArray:
    """Return the sum of some planes, each times its weight."""
    return sum(weight * plane for weight, plane in zip(weights.tolist(), planes, strict=True))


# The channels that come as float32.
FORMULAS: dict[str, Callable[[ModuleType, list[Array], float], Array]] = {
    "excess_green": _excess_green,
    "saturation": _saturation,
    "lab_a": partial(_lab, 500, slice(0, 2)),
    "lab_b": partial(_lab, 200, slice(1, 3)),
    "hematoxylin": partial(_stain, 0),
    "eosin": partial(_stain, 1),
    "dab": partial(_stain, 2),
}
_STAIN_NAMES = "hematoxylin", "eosin", "dab"
_NEED_WHITE = "lab_a", "lab_b", *_STAIN_NAMES  # the others give the same objects on any scale
NAMES = "luma", *PRIMARIES, *FORMULAS


def check_channel(channel: object) -> Channel:
    """Return a channel's name or number."""
    if isinstance(channel, str):
        return checks.choice("channel", channel, NAMES)
    return checks.integer("channel", channel, 0)


def grey(image: Array, channel: Channel, axis: Integer, backend: str | None) -> Array:
    """Return a channel of an image, in the caller's array type."""
    shape = tuple(np.shape(image))
    if len(shape) < 2:
        raise ValueError(f"image must have an axis of colours and one more, got shape {shape}")
    axis = checks.integer("channel_axis", axis, -len(shape), len(shape) - 1)
    if isinstance(channel, str):
        has_channel = shape[axis] in (3, 4)
        needs = "3 or 4 colours"
    else:
        has_channel = channel < shape[axis]
        needs = f"{channel + 1} channels"
    if not has_channel:
        raise ValueError(about(f"channel={channel!r}", f"needs {needs} on axis {axis} of {shape}"))
    if axis == -1 and _is_too_long_for_channels(shape):
        warn(
            f"channel={channel} is taken from the last axis of shape {shape}, which looks like "
            "an axis of pixels. Say where the channels lie with channel_axis=, counting from 0."
        )

    # The channels are taken in as the frames of a batch, and merged pixel by pixel.
    frames = Frames(image, None, axis, backend, colour_warning=False)
    is_fraction = frames.dtype.kind == "f" or frames.dtype_name == "bool"
    white = 1 if is_fraction else int(np.iinfo(frames.dtype).max)
    dtype = np.dtype(np.float32) if channel in FORMULAS else frames.dtype

    merge = partial(convert_block, channel, white)
    if channel in _NEED_WHITE and frames.is_lazy:
        merge = partial(_check_and_merge, channel, white)
    elif channel in _NEED_WHITE and not frames.is_traced and frames.dtype.itemsize > 1:
        brightest = float(frames[0:3].bounds()[:, 1].max())
        _check_scale(channel, white, brightest, warn)
    values, caller = frames.merge_frames(merge, dtype)
    if channel in FORMULAS:
        return caller.pixels(values)
    return caller.greys(values)


def _is_too_long_for_channels(shape: tuple[int, ...]) -> bool:
    """Test the last axis, which in (channels, rows, columns) or in a grey plane holds pixels."""
    *others, last = shape
    return last > _MOST_CHANNELS and (len(others) == 1 or min(others) < last)


def check_scale(
    channel: Channel, white: float, channels: Array, note: Callable[[str], None]
) -> None:
    """Say so if a block, which has its colours first, is plainly not on the scale of its white."""
    if channel in _NEED_WHITE and arrays.host_dtype(channels).itemsize > 1:
        xp = arrays.namespace(channels)
        colours = xp.astype(channels[:3, ...], xp.float32)
        brightest = xp.max(xp.where(xp.isfinite(colours), colours, 0.0))
        _check_scale(channel, white, float(brightest), note)


def _check_scale(
    channel: Channel, white: float, brightest: float, note: Callable[[str], None]
) -> None:
    """Say so if the brightest colour is far above white, or far below it."""
    if brightest > _OVERSHOOT * white:
        finding = "go far above that"
    elif white > _WHITE_OF_BYTES and 0 < brightest < _UNDERSHOOT * white:
        finding = "stay far below that"
    else:
        return
    advice = "Scale them, or convert colours of 0 to 255 to uint8."
    complaint = f"takes {white} for white, and the colours {finding}. {advice}"
    note(about(f"channel={channel}", complaint))


def _check_and_merge(
    channel: Channel, white: float, kernels: Kernels, channels: Array, out: np.ndarray | None = None
) -> Array:
    """Convert a chunk of a lazy image, which cannot be looked at any sooner."""
    check_scale(channel, white, channels, warn)
    return convert_block(channel, white, kernels, channels, out)


def convert_block(
    channel: Channel, white: float, kernels: Kernels, channels: Array, out: np.ndarray | None = None
) -> Array:
    """Return the grey values of a block that has its channels on the first axis."""
    if isinstance(channel, int) or channel in PRIMARIES:
        number = channel if isinstance(channel, int) else PRIMARIES[channel]
        return channels[number, ...]
    if channel == "luma":
        return kernels.luma(channels, out)
    xp = arrays.namespace(channels)
    is_narrow = arrays.host_dtype(channels).itemsize <= 2
    real = xp.float32 if is_narrow else arrays.widest_float(channels)
    rgb = [xp.astype(channels[k, ...], real) for k in range(3)]
    if channel in _STAIN_NAMES and white > 1 and arrays.host_dtype(channels).kind != "f":
        # A colour that was clipped to 0 would otherwise have over twice the density of a 1.
        rgb = [xp.maximum(plane, 1.0) for plane in rgb]
    return arrays.cast(FORMULAS[channel](xp, rgb, float(white)), xp.float32)
