"""What a command finds in one frame, and how that is painted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ..._base import _checks
from ..._base._stored import Pixels
from ..._files._model import Raster
from ..._files._read import Entry
from ..._methods._shared._local import in_words
from ..._methods._shared._model import Fit, Method, Options, Source
from ..._methods._shared._outcome import Call, Outcome, apply
from .._jobs import _inputs
from .._report import Record, wrong_call
from .._settings import Settings
from ._painting import Painter
from ._pool import Pool
from ._unsplit import warn_if_unsplit


class Found(NamedTuple):
    """A frame's part of its row, the same in words, and a function that paints it."""

    facts: Record
    text: str
    paint: Callable[[], Raster]


@dataclass(frozen=True)
class Finder:
    """The checked method and options of a call. ``apply`` has no method."""

    settings: Settings
    classes: int
    options: Options = field(default_factory=dict)  # those that were given, and have a say
    max_levels: int = 65536
    several: bool = False
    pool: Pool | None = None

    @classmethod
    def of(cls, settings: Settings) -> Finder:
        """Refuse bad options, before any file is read."""
        method, given = settings.method, dict(settings.options)
        if method is None:
            return cls(settings, len(settings.threshold) + 1)
        with wrong_call():
            max_levels = _checks.max_levels(given.pop("max_levels", 65536))
            classes = cast(int, method.checked(given, method.several is not None).get("classes", 2))
            several = classes != 2 or given.get("select") == "error"
            options = {name: given[name] for name in given if several or name in method.options}
            finder = cls(settings, classes, options, max_levels, several)
            finder._apply(_inputs.trial_image(settings), None, "array_api")
        return finder

    def find(self, entry: Entry, mask: Pixels | None, backend: str | None) -> Found:
        """Threshold a frame."""
        frame = entry.frame
        thresholds: Sequence[float] | np.ndarray = self.settings.threshold
        if self.settings.method is None:
            warn_if_unsplit(frame, mask, self.settings.threshold)
        elif self.pool is not None:
            thresholds = self.pool.thresholds_of(entry)
        else:
            outcome = self._apply(frame.pixels, mask, backend)
            if outcome.fit is not None:
                return self._local(frame, mask, outcome, outcome.fit)
            thresholds = np.ravel(outcome.threshold())
        listed = [t.item() if isinstance(t, np.generic) else t for t in thresholds]
        paint = partial(self._painter({}).by_thresholds, frame, mask, thresholds, backend)
        return Found({"thresholds": listed}, " ".join(map(str, thresholds)) or "none", paint)

    def decide(self, source: Source) -> Outcome:
        """Run the method on a pool."""
        options = self._method.checked(self.options, self.several)
        return Outcome(self._method, source, options, self.max_levels, self.several)

    def nothing(self, frame: Raster, mask: Pixels | None) -> Found:
        """Return what is found in a frame in which no pixel counts."""
        facts: Record = {} if self._method.kind == "local" else {"thresholds": []}
        return Found(facts, "none", partial(self._painter({}).nothing, frame, mask))

    def plot(
        self, path: Path, title: str, frame: Raster, mask: Pixels | None, backend: str | None
    ) -> None:
        """Draw how a frame is treated."""
        from ... import plot

        shared = {"mask": mask, "max_levels": self.max_levels, "backend": backend, **self.options}
        _inputs.save_plot(path, plot.method(frame.pixels, self._method.name, title=title, **shared))

    @property
    def _method(self) -> Method:
        assert self.settings.method is not None
        return self.settings.method

    def _painter(self, chosen: Options) -> Painter:
        defaults = self.settings.method.defaults if self.settings.method else {}
        options = {**defaults, **self.options, **chosen}
        return Painter(self.settings, self.classes, options.get("objects"))

    def _local(self, frame: Raster, mask: Pixels | None, outcome: Outcome, fit: Fit) -> Found:
        facts: Record = {name: value for name, (value,) in fit.chosen.items()}
        painter, text = self._painter(facts), in_words(fit.chosen) or "a threshold for each pixel"
        facts |= {name: value for name, (value,) in fit.verdict.items()}
        if fit.tiles is not None:
            _, bimodal = fit.tiles
            facts |= {"tiles": bimodal.size, "bimodal": int(bimodal.sum())}
            text = f"{bimodal.sum()} of {bimodal.size} tiles are bimodal"
        return Found(facts, text, lambda: painter.as_mask(frame, mask, outcome.mask()))

    def _apply(self, pixels: Pixels, mask: Pixels | None, backend: str | None) -> Outcome:
        call = Call(pixels, mask, self.max_levels, backend=backend)
        return apply(self._method, call, self.options, several=self.several)
