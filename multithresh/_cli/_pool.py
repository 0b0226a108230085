"""The first pass of ``--pool``: one threshold for each channel, from all frames of all inputs."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._files._model import RefusedError
from .._methods._pooled import pooled
from ._report import Attempt
from ._shared import Inputs


class Pool:
    """Finds the thresholds. A file that fails counts for nothing, and is left out from then on."""

    def __init__(self, arguments: Namespace, inputs: Inputs, paths: Sequence[Path]) -> None:
        self.arguments, self.inputs, self.paths = arguments, inputs, paths
        self.failed: set[Path] = set()
        self.thresholds: dict[int, np.ndarray] = {}
        self._channels = {arguments.channel or 0}
        self._dtype: np.dtype | None = None

    def choose(self, options: dict[str, Any], several: bool, max_levels: int) -> None:
        """Read the inputs, a channel at a time, so that each plane is decoded once."""
        while waiting := self._channels - self.thresholds.keys():
            channel, method = min(waiting), self.arguments.method
            self.thresholds[channel] = np.zeros(0)
            with Attempt("--pool") as attempt:
                found = pooled(method, partial(self._over, channel), options, max_levels, several)
                self.thresholds[channel] = np.ravel(found)
            if attempt.failed:
                self.failed.update(self.paths)
                return

    def _over(
        self, channel: int, function: Callable[..., Any], combine: Any, most: Any = None
    ) -> Any:
        paths = [path for path in self.paths if path not in self.failed]

        def work(number: int, attempt: Attempt) -> Any:
            total = dtype = None
            with self.inputs.opened(paths[number], attempt) as (stack, counted):
                if self.arguments.channel is None:
                    self._channels |= stack.channels
                for entry in stack.entries(channel if self.arguments.channel is None else None):
                    self.inputs.jobs.check()
                    pixels = entry.frame.pixels
                    dtype = _same(dtype or self._dtype, pixels.dtype)
                    found = function(pixels, counted(entry), self.inputs.backend(stack, pixels))
                    total = found if total is None else combine(total, found)
                    if most:
                        break
            return total, dtype

        total = None
        for some in [[path] for path in paths] if most else [paths]:
            paths = some
            for attempt, outcome in self.inputs.jobs.each(work, paths, desc="counting"):
                with attempt:
                    if outcome is not None and outcome[0] is not None:
                        self._dtype = _same(self._dtype, outcome[1])
                        total = outcome[0] if total is None else combine(total, outcome[0])
                if attempt.failed:
                    self.failed.add(Path(attempt.path))
            if most and total is not None:
                break
        if total is None:
            raise RefusedError("no input has a pixel that counts")
        return total


def _same(known: Any, dtype: np.dtype) -> np.dtype:
    dtype = dtype.newbyteorder("=")
    if known is not None and known != dtype:
        raise RefusedError(f"--pool needs one type of pixel, and this is {dtype} among {known}")
    return dtype
