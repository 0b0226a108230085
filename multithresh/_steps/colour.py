"""From colour to the one grey image that is thresholded."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from .._base import arrays, checks
from .._base.annotations import Integer
from .._base.array_types import Array
from .._base.messages import about, warn
from .._base.per_frame import Math
from .._dispatch.frames import Frames
from ..backends._protocol import Kernels
from ..backends._records import Mixing

Channel: TypeAlias = str | int
PRIMARIES = {"red": 0, "green": 1, "blue": 2}

# CIE XYZ from linear sRGB, with each row divided by that of the white of D65.
_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
) / [[0.95047], [1.0], [1.08883]]
_LAB_AXES = {"lab_a": (500.0, slice(0, 2)), "lab_b": (200.0, slice(1, 3))}  # a gain, and two rows
_LAB_CURVE = 0.008856, 7.787, 16 / 116  # where its straight part ends, its slope and its offset
# Each stain's amount from the optical densities, by the stains' colours in Ruifrok and Johnston.
_STAINS = np.linalg.inv([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11], [0.27, 0.57, 0.78]]).T
_DARKEST = 1e-6  # of white, which has an optical density of 1
_LOG_OF_DARKEST = math.log(_DARKEST)

_MOST_CHANNELS = 8  # a longer last axis may well be one of pixels
_WHITE_OF_BYTES = 255
_OVERSHOOT = 2  # of white: sharpening and resampling go less far above it
_UNDERSHOOT = 1 / 16  # of white: 12 bits in 16 stay below this


# The formulas take their constants as arguments, which a compiled loop holds in float32.


def _weighted_sum(
    xp: Math, red: Array, green: Array, blue: Array, of_red: Array, of_green: Array, of_blue: Array
) -> Array:
    """Return the sum of the colours, each times its weight."""
    return of_red * red + of_green * green + of_blue * blue


def _saturation(xp: Math, red: Array, green: Array, blue: Array, one: Array) -> Array:
    """Return the saturation of HSV."""
    most = xp.maximum(xp.maximum(red, green), blue)
    least = xp.minimum(xp.minimum(red, green), blue)
    return (most - least) / xp.where(most == 0, one, most)


def _linearise(xp: Math, colour: Array, white: Array) -> Array:
    """Undo sRGB's gamma, with the constants of that standard."""
    v = colour / white
    return xp.where(v > 0.04045, xp.pow((xp.abs(v) + 0.055) / 1.055, 2.4), v / 12.92)


def _opponent(xp: Math, red: Array, green: Array, blue: Array, gain: Array, *rest: Array) -> Array:
    """Return the gain times the difference of two of X, Y and Z, as the eye compresses those."""
    first = _weighted_sum(xp, red, green, blue, *rest[0:3])
    second = _weighted_sum(xp, red, green, blue, *rest[3:6])
    return gain * (_compress(xp, first, *rest[6:]) - _compress(xp, second, *rest[6:]))


def _compress(xp: Math, t: Array, knee: Array, slope: Array, offset: Array) -> Array:
    """Apply CIE Lab's cube root, which is linear near black."""
    return xp.where(t > knee, xp.pow(xp.abs(t), 1 / 3), slope * t + offset)


def _density(xp: Math, colour: Array, white: Array, darkest: Array) -> Array:
    """Return the optical density of a colour."""
    return xp.log(xp.maximum(colour / white, darkest)) / _LOG_OF_DARKEST


def _stain(xp: Math, red: Array, green: Array, blue: Array, least: Array, *weights: Array) -> Array:
    """Return the amount of one stain, from the optical densities of the three colours."""
    amount = _weighted_sum(xp, red, green, blue, *weights)
    # This is `maximum`, but quicker when compiled, since it needs no test of its own for NaN.
    return xp.where(amount < least, least, amount)


def _choose_mixing(channel: str, white: float, dtype: np.dtype) -> Mixing:
    """Return how a channel that comes as float32 is made of colours of some dtype."""
    if channel == "excess_green":  # 2G - R - B, in which plants stand out from soil
        return Mixing(_weighted_sum, (-1.0, 2.0, -1.0))
    if channel == "saturation":
        return Mixing(_saturation, (1.0,))
    if channel in _LAB_AXES:
        gain, rows = _LAB_AXES[channel]
        numbers = gain, *_XYZ[rows].ravel().tolist(), *_LAB_CURVE
        return Mixing(_opponent, numbers, _linearise, (white,))

    # An integer that was clipped to 0 would otherwise have over twice the density of a 1.
    is_whole = white > 1 and dtype.kind != "f"
    darkest = max(1 / white, _DARKEST) if is_whole else _DARKEST
    weights = _STAINS[_STAIN_NAMES.index(channel)].tolist()
    return Mixing(_stain, (0.0, *weights), _density, (white, darkest), is_cheap=True)


_STAIN_NAMES = "hematoxylin", "eosin", "dab"
FORMULAS = "excess_green", "saturation", *_LAB_AXES, *_STAIN_NAMES  # which come as float32
_NEED_WHITE = *_LAB_AXES, *_STAIN_NAMES  # the others give the same objects on any scale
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
    mixing = _choose_mixing(channel, float(white), arrays.host_dtype(channels))
    return kernels.mix_colours(channels, mixing, out)
