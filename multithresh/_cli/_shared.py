"""What the commands that read images have in common."""

from __future__ import annotations

import importlib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._base._atomic import whole_file
from .._files._model import Reading
from .._files._read import one_image
from ..backends._registry import choose
from ._paths import PLOT_SUFFIXES, check_suffix
from ._report import Attempt, UsageError, wrong_call


def reading(arguments: Namespace, attempt: Attempt) -> Reading:
    """Return how to read an input."""
    return Reading(arguments.channel, arguments.volume, arguments.max_pixels, attempt.note)


def library_options(arguments: Namespace) -> dict[str, Any]:
    """Return the library's options that were given, so that its own defaults hold for the rest."""
    return {
        name: getattr(arguments, name) for name in arguments.library_options if name in arguments
    }


def trial_image(arguments: Namespace) -> np.ndarray:
    """Return a tiny image, on which the library can refuse bad options before any file is read."""
    return np.eye(2, dtype=np.uint8)[None] if arguments.volume else np.eye(2, dtype=np.uint8)


def prepare(arguments: Namespace) -> dict[str, Any]:
    """Check the backend and the plot, and return the ``backend`` and ``mask`` options."""
    check_suffix("--plot", arguments.plot, PLOT_SUFFIXES)
    with wrong_call():
        choose(trial_image(arguments), arguments.backend)
        if arguments.plot:
            importlib.import_module("multithresh.plot")
    mask = None
    if arguments.mask:
        with Attempt(arguments.mask) as attempt:
            how = Reading(None, arguments.volume, arguments.max_pixels, attempt.note)
            mask = one_image(arguments.mask, how).pixels != 0
        if attempt.failed:
            raise UsageError("--mask could not be read")
    return {"backend": arguments.backend, "mask": mask}


def save_plot(path: Path, name: str, *arguments: Any, **options: Any) -> None:
    """Draw one of the figures of `multithresh.plot` into a file."""
    figure = getattr(importlib.import_module("multithresh.plot"), name)(*arguments, **options)
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
