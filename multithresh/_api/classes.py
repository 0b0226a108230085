"""Applying thresholds: a label, or the class's mean, for each pixel."""

import numpy as np

from .._base import arrays
from .._base.annotations import Axes, gives_array
from .._base.array_types import AnyArray
from .._base.levels import cuts_at
from .._base.messages import warn
from .._dispatch.frames import Frames
from .._methods.common import class_means
from .._methods.common.frame_warnings import FrameWarnings


@gives_array
def classify(
    image: AnyArray,
    thresholds: AnyArray,
    *,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Label each pixel with its class: ``k`` where ``t[k-1] < x <= t[k]``.

    Parameters
    ----------
    image, batch_axis, backend
        As in `threshold_kohler`.
    thresholds : scalar or array
        Ascending, of any real type; they are compared exactly. With `batch_axis` the batch
        comes first: shape (frames,) is one threshold for each frame and (frames, n) several.
        A scalar, shape (1, n) or a flat list of any other length serves all frames.

    Returns
    -------
    array
        Labels from 0, in the smallest unsigned type that holds them. NaN gets 0.

    Examples
    --------
    >>> mt.classify([5, 10, 11, 40], [10, 20])
    array([0, 0, 1, 2], dtype=uint8)
    """
    frames = Frames(image, None, batch_axis, backend)
    cuts, passed = _as_cuts(thresholds, frames)
    highest = cuts.shape[1]
    labels = np.minimum(passed[:, None] + np.arange(highest + 1), highest)
    labels = labels.astype(np.min_scalar_type(highest))
    return frames.caller.pixels(frames.lookup(cuts, labels))


@gives_array
def quantize(
    image: AnyArray,
    thresholds: AnyArray,
    *,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> AnyArray:
    """Replace each pixel by the mean of its class.

    Parameters
    ----------
    image, thresholds, batch_axis, backend
        As in `classify`.

    Returns
    -------
    array
        In the image's dtype, so integer means are rounded, halves to even. NaN and
        infinities stay as they are, and count toward no mean.

    Examples
    --------
    >>> mt.quantize([1.0, 2.0, 10.0, 20.0, np.nan], 5)
    array([ 1.5,  1.5, 15. , 15. ,  nan])
    """
    return paint_means(image, thresholds, None, batch_axis, backend)


def paint_means(
    image: AnyArray,
    thresholds: AnyArray,
    mask: AnyArray | None,
    batch_axis: Axes | None,
    backend: str | None,
) -> AnyArray:
    """Do what `quantize` does, with means that count only the pixels of a mask."""
    frames = Frames(image, mask, batch_axis, backend)
    cuts, _ = _as_cuts(thresholds, frames)
    warnings = FrameWarnings(frames)
    means = class_means.class_means(frames, cuts, warnings)
    warnings.issue()
    if frames.dtype_name == "bool":
        means = means.astype(bool)
    return frames.caller.greys(frames.lookup(cuts, means, frames.dtype.kind == "f"))


def _as_cuts(thresholds: AnyArray, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
    """Return a caller's thresholds in the frames' dtype, and how many lie below its range."""
    return cuts_at(_as_rows(thresholds, frames), frames.dtype, len(frames))


def _as_rows(thresholds: AnyArray, frames: Frames) -> np.ndarray:
    """Check a caller's thresholds, and return them as one row, or as a row for each frame."""
    values = _on_host(thresholds)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"thresholds must be real numbers, got dtype {values.dtype}")
    batch = frames.layout.batch
    starts_with_batch = values.shape[: len(batch)] == batch and values.ndim <= len(batch) + 1
    if len(batch) > 1 and starts_with_batch:
        values = values.reshape(len(frames), -1)
    elif len(batch) == 1 and values.shape == batch:
        if isinstance(thresholds, list | tuple) and values.size > 1 and _is_ascending(values):
            warn(
                f"thresholds={thresholds!r} is taken as one for each of the {len(frames)} frames. "
                "To say so pass an array; to use them all on every frame pass [thresholds]."
            )
        values = values[:, None]
    elif values.ndim < 2:
        values = values.reshape(1, -1)
    elif not batch or values.ndim > 2 or len(values) not in (1, len(frames)):
        allowed = "() or (n,)"
        if batch:
            allowed = f"(n,), (1, n) or ({', '.join(map(str, batch))}, n)"
        raise ValueError(f"thresholds must have shape {allowed}, got {values.shape}")
    if np.isnan(values).any() or not _is_ascending(values):
        raise ValueError(f"thresholds must be ascending and not NaN, got {thresholds!r}")
    return values


def _is_ascending(values: np.ndarray) -> bool:
    return bool((values[..., 1:] >= values[..., :-1]).all())


def _on_host(thresholds: AnyArray) -> np.ndarray:
    """Return a caller's thresholds as a NumPy array."""
    if isinstance(thresholds, list | tuple):  # it may hold 0-d arrays on a device
        return arrays.as_array("thresholds", [_on_host(item) for item in thresholds])
    return arrays.widen_bfloat16(arrays.to_host(arrays.as_array("thresholds", thresholds)))
