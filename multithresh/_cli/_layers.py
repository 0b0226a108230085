"""The ``layers`` and ``restore`` commands."""

from __future__ import annotations

import math
from argparse import Namespace

import numpy as np

from .._api._layers import decompose
from .._base._levels import round_down
from .._files._formats import WRITTEN
from .._files._mark import SOFTWARE
from .._files._model import Frame, Reading, Series, Writing
from .._files._pipes import located
from .._files._write import write
from .._methods._layers._result import loaded
from . import _paths, _shared
from ._replacing import Guard, check_plot, protect
from ._report import Attempt, UsageError, result, wrong_call


def run_layers(arguments: Namespace) -> int:
    """Decompose one image."""
    options = _shared.library_options(arguments)
    with wrong_call():
        decompose(_shared.trial_image(arguments), backend="array_api", **options)
    source, target = arguments.input, arguments.output
    _paths.check_suffix("-o", target, [".npz"])
    protect([source, arguments.mask], [target, arguments.plot])
    check_plot(arguments.plot, [source])
    inputs = _shared.Inputs(arguments, 1)

    with Attempt(source) as attempt:
        frame, mask, backend = inputs.one_image(source, attempt)
        layers = decompose(frame.pixels, mask=mask, backend=backend, **options)
        layers._dpi = frame.dpi
        if target:
            target.parent.mkdir(parents=True, exist_ok=True)
            layers.save(target)
        if arguments.plot:
            from .. import plot

            _shared.save_plot(arguments.plot, plot.layers(layers, title=source.name))
        record = {"input": str(source), "frame": 0, "method": "layers", "layers": len(layers)}
        record |= {"low": layers.low.tolist(), "high": layers.high.tolist()}
        record["psnr"] = [value if math.isfinite(value) else None for value in layers.psnr.tolist()]
        steps = " ".join(f"{value:.2f}" for value in layers.psnr)
        result(arguments.json, record, f"{source}: {len(layers)} layers, PSNR {steps} dB")
    return int(attempt.failed)


def run_restore(arguments: Namespace) -> int:
    """Write the sum of a file's layers as an image of the original's type."""
    _paths.check_suffix("-o", arguments.output, WRITTEN)
    protect([arguments.input], [arguments.output])
    with Attempt(arguments.input) as attempt:
        limit = Reading(max_pixels=arguments.max_pixels)
        layers = loaded(located(arguments.input), lambda shape: limit.check_size(*shape[::-1]))
    if attempt.failed:
        return 1
    if (arguments.layers or 0) > len(layers):
        raise UsageError(
            f"--layers {arguments.layers} is too many: {arguments.input} has {len(layers)}"
        )
    with Attempt(arguments.input) as attempt:
        Guard([], arguments.output, arguments.overwrite).check(arguments.output, attempt.note)
        # The few sums are rounded before they are painted, so no image of floats is made.
        layers._backend = "array_api"
        pixels = layers._paint(_in_dtype(layers._sums(arguments.layers), layers.dtype))
        outer = pixels.shape[:-2]
        frames = ((0, at, Frame(pixels[at], layers._dpi)) for at in np.ndindex(outer))
        series = Series(lambda _: None, outer, "Q" * len(outer))
        write(arguments.output, [series], frames, Writing(attempt.note, SOFTWARE))
    return int(attempt.failed)


def _in_dtype(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "b":
        return (values > 0.5) * np.uint8(255)
    if dtype.kind != "f":
        limits = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], np.longdouble)
        np.clip(np.rint(values, out=values), *round_down(limits, values.dtype), out=values)
    return values.astype(dtype)
