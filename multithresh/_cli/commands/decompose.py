"""The ``layers`` and ``restore`` commands."""

import math
from typing import Any

import numpy as np

from ..._api.decomposition import decompose
from ..._base.levels import round_down
from ..._files.format_table import WRITTEN
from ..._files.mark import SOFTWARE
from ..._files.model import Raster, Reading, Series, Writing
from ..._files.paths import locate
from ..._files.write import write
from ..._methods.common.method import Options
from ..._methods.layers_result import read_layers
from ..jobs import planning, workers
from ..jobs.replacing import Guard, check_plot, protect
from ..report import Attempt, Record, UsageError, print_result, wrong_call
from ..settings import Job, Settings


def run_layers(settings: Settings, arguments: Options) -> int:
    """Decompose one image."""
    options: dict[str, Any] = dict(arguments)
    with wrong_call():  # a tiny image lets bad options be refused before any file is read
        decompose(np.eye(2, dtype=np.uint8), backend="array_api", **options)
    (source,) = settings.inputs
    target = settings.target
    planning.check_suffix("-o", target, [".npz"])
    protect([source, settings.mask], [target, settings.plot])
    check_plot(settings.plot, [source])
    inputs = workers.Inputs(settings, [Job([source], [])])

    with Attempt(source) as attempt:
        frame, mask, backend = inputs.one_image(source, attempt)
        layers = decompose(frame.pixels, mask=mask, backend=backend, **options)
        layers._dpi = frame.dpi
        if target:
            target.parent.mkdir(parents=True, exist_ok=True)
            layers.save(target)
        if settings.plot:
            from ... import plot

            workers.save_plot(settings.plot, plot.layers(layers, title=source.name))

        record: Record = {
            "input": str(source),
            "frame": 0,
            "method": "layers",
            "layers": len(layers),
            "low": layers.low.tolist(),
            "high": layers.high.tolist(),
            "psnr": [value if math.isfinite(value) else None for value in layers.psnr.tolist()],
        }
        steps = " ".join(f"{value:.2f}" for value in layers.psnr)
        print_result(settings.json, record, f"{source}: {len(layers)} layers, PSNR {steps} dB")
    return int(attempt.failed)


def run_restore(settings: Settings) -> int:
    """Write the sum of a file's layers as an image of the original's type."""
    (source,) = settings.inputs
    target = settings.target
    assert target is not None  # the parser requires it
    planning.check_suffix("-o", target, WRITTEN)
    protect([source], [target])
    with Attempt(source) as attempt:
        limit = Reading(max_pixels=settings.max_pixels)
        layers = read_layers(locate(source), lambda shape: limit.check_size(*shape[::-1]))
    if attempt.failed:
        return 1
    if (settings.layers or 0) > len(layers):
        raise UsageError(f"--layers {settings.layers} is too many: {source} has {len(layers)}")
    with Attempt(source) as attempt:
        Guard([], target, settings.overwrite).check(target, attempt.note)
        # The few sums are rounded before they are painted, so no image of floats is made.
        layers._backend = "array_api"
        pixels = layers._paint(_in_dtype(layers._sums(settings.layers), layers.dtype))
        outer = pixels.shape[:-2]
        frames = ((0, at, Raster(pixels[at], layers._dpi)) for at in np.ndindex(outer))
        series = Series(lambda _: None, outer, "Q" * len(outer))
        write(target, [series], frames, Writing(attempt.note, SOFTWARE))
    return int(attempt.failed)


def _in_dtype(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round sums of layers to an image's dtype. Those of a bilevel image become 0 and 255."""
    if dtype.kind == "b":
        return (values > 0.5) * np.uint8(255)
    if dtype.kind != "f":
        limits = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], np.longdouble)
        lowest, highest = round_down(limits, values.dtype)
        values = np.clip(np.rint(values), lowest, highest)
    return values.astype(dtype)
