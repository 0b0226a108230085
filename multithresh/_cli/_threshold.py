"""The ``kohler``, ``otsu`` and ``chow-kaneko`` commands."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._files._model import Frame, Stack
from .._files._read import opened
from .._files._write import FORMATS, write
from .._methods._api._classes import classify, quantize
from .._methods._outcome import apply
from . import _paths, _shared
from ._report import Attempt, UsageError, progress, result, wrong_call


class _Outcome(NamedTuple):
    facts: dict[str, Any]
    text: str
    pixels: np.ndarray | None


def run(arguments: Namespace) -> int:
    """Threshold every frame of every input."""
    options = _shared.library_options(arguments)
    with wrong_call():
        _segment(_shared.trial_image(arguments), arguments, False, backend="array_api", **options)
    pairs = _paths.plan(arguments.inputs, arguments.output, arguments.format)
    inputs, outputs = zip(*pairs, strict=True)
    _paths.protect([*inputs, arguments.mask], [*outputs, arguments.plot])
    if arguments.plot and len(pairs) > 1:
        raise UsageError(f"--plot draws one image, and there are {len(pairs)} inputs")
    if arguments.labels and any(path and FORMATS[path.suffix.lower()].lossy for path in outputs):
        raise UsageError("--labels would not survive a lossy format: write .png, .tif or .mkv")
    options |= _shared.prepare(arguments)

    failures = 0
    for source, target in progress(pairs, len(pairs), "file"):
        with (
            Attempt(source) as attempt,
            opened(source, _shared.reading(arguments, attempt)) as stack,
        ):
            frames = _results(source, stack, arguments, options, target is not None)
            if target is not None:
                write(target, replace(stack, frames=frames), attempt.note)
            for _ in frames:  # with no output, nothing else has drawn them
                pass
        failures += attempt.failed
    return int(failures > 0)


def _results(
    source: Path, stack: Stack, arguments: Namespace, options: dict[str, Any], paint: bool
) -> Iterator[Frame]:
    """Yield each frame's result if asked to `paint`, and print what was found."""
    expected = stack.count or stack.calibration.get("expected")
    for index, frame in enumerate(progress(stack.frames, expected, "frame")):
        facts, text, pixels = _segment(frame.pixels, arguments, paint, **options)
        if arguments.plot and index == 0:
            _shared.save_plot(
                arguments.plot,
                "method",
                frame.pixels,
                arguments.method.name,
                title=source.name,
                **options,
            )
        if pixels is not None:
            yield replace(frame, pixels=pixels)
        record = {"input": str(source), "frame": index, "method": arguments.method.name, **facts}
        name = source if stack.count == 1 else f"{source} frame {index}"
        result(arguments.json, record, f"{name}: {text}")


def _segment(image: np.ndarray, arguments: Namespace, paint: bool, **options: Any) -> _Outcome:
    method, classes, backend = arguments.method, options.get("classes", 2), options.pop("backend")
    several = classes != 2 or options.get("select") == "error"
    shared = options.pop("mask", None), options.pop("max_levels", 65536), None, backend
    if not several:
        method.checked(options, method.several is not None)
        options = {name: value for name, value in options.items() if name in method.options}
    outcome = apply(method, image, options, *shared, several)
    if method.kind == "local":
        pixels = _black_and_white(outcome.mask()) if paint else None
        if outcome.tiles is None:
            return _Outcome({}, "done", pixels)
        passed, count = int(outcome.tiles[1].sum()), outcome.tiles[1].size
        return _Outcome(
            {"tiles": count, "bimodal": passed}, f"{passed} of {count} tiles are bimodal", pixels
        )
    thresholds = np.ravel(outcome.threshold())
    pixels = None
    if paint and arguments.labels:
        pixels = classify(image, thresholds, backend=backend).astype(
            np.min_scalar_type(classes - 1)
        )
    elif paint and classes == 2:
        pixels = _black_and_white(classify(image, thresholds, backend=backend))
    elif paint:
        pixels = quantize(image, thresholds, backend=backend)
    return _Outcome(
        {"thresholds": thresholds.tolist()}, " ".join(map(str, thresholds)) or "none", pixels
    )


def _black_and_white(mask: np.ndarray) -> np.ndarray:
    pixels = mask.view(np.uint8)
    pixels *= 255
    return pixels
