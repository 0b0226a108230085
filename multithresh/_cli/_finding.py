"""What a command finds in one frame, and how that is painted."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._files._model import Frame
from .._files._read import Entry
from .._methods._shared._local import in_words
from .._methods._shared._model import Source
from .._methods._shared._outcome import Outcome, apply
from . import _shared
from ._painting import Painter
from ._pool import Pool
from ._report import wrong_call
from ._unsplit import warn_if_unsplit


class Found(NamedTuple):
    """A frame's part of its row, the same in words, and a function that paints it."""

    facts: dict[str, Any]
    text: str
    paint: Callable[[], Frame]


class Finder:
    """The checked method and options of a call. ``apply`` has no method."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.method = arguments, arguments.method
        self.pool: Pool | None = None
        if self.method is None:
            self.classes = len(arguments.threshold) + 1
            self.painter = Painter(arguments, self.classes, None)
            return
        options = _shared.library_options(arguments)
        self.max_levels, self.classes = options.pop("max_levels", 65536), options.get("classes", 2)
        with wrong_call():
            checked = self.method.checked(options, self.method.several is not None)
            self.several = self.classes != 2 or options.get("select") == "error"
            names = options.keys() if self.several else options.keys() & self.method.options.keys()
            self.options = {name: options[name] for name in names}
            self._apply(_shared.trial_image(arguments), None, "array_api")
        self.painter = Painter(arguments, self.classes, checked.get("objects"))

    def find(self, entry: Entry, mask: Any, backend: str | None) -> Found:
        """Threshold a frame."""
        frame = entry.frame
        if self.method is None:
            thresholds = self.arguments.threshold
            warn_if_unsplit(frame, mask, thresholds)
        elif self.pool is not None:
            thresholds = self.pool.thresholds_of(entry)
        elif self.method.kind == "local":
            return self._local(frame, mask, self._apply(frame.pixels, mask, backend))
        else:
            thresholds = np.ravel(self._apply(frame.pixels, mask, backend).threshold())
        listed = [t.item() if isinstance(t, np.generic) else t for t in thresholds]
        paint = partial(self.painter.by_thresholds, frame, mask, thresholds, backend)
        return Found({"thresholds": listed}, " ".join(map(str, thresholds)) or "none", paint)

    def decide(self, source: Source) -> Outcome:
        """Run the method on a pool."""
        options = self.method.checked(self.options, self.several)
        return Outcome(self.method, source, options, self.max_levels, self.several)

    def nothing(self, frame: Frame, mask: Any) -> Found:
        """Return what is found in a frame in which no pixel counts."""
        facts: dict[str, Any] = {} if self.method.kind == "local" else {"thresholds": []}
        return Found(facts, "none", partial(self.painter.nothing, frame, mask))

    def plot(self, title: str, frame: Frame, mask: Any, backend: str | None) -> None:
        """Draw how a frame is treated."""
        from .. import plot

        shared = {"mask": mask, "max_levels": self.max_levels, "backend": backend, **self.options}
        figure = plot.method(frame.pixels, self.method.name, title=title, **shared)
        _shared.save_plot(self.arguments.plot, figure)

    def _local(self, frame: Frame, mask: Any, outcome: Outcome) -> Found:
        assert outcome.fit is not None
        painter, facts, text = self.painter, {}, "a threshold for each pixel"
        if outcome.fit.chosen is not None:
            facts = {name: value for name, (value,) in outcome.fit.chosen.items()}
            painter = Painter(self.arguments, self.classes, facts["objects"])
            text = in_words(outcome.fit.chosen)
        if outcome.fit.tiles is not None:
            _, bimodal = outcome.fit.tiles
            facts = {"tiles": bimodal.size, "bimodal": int(bimodal.sum())}
            text = f"{facts['bimodal']} of {facts['tiles']} tiles are bimodal"
        return Found(facts, text, lambda: painter.as_mask(frame, mask, outcome.mask()))

    def _apply(self, pixels: Any, mask: Any, backend: str | None) -> Outcome:
        shared = mask, self.max_levels, None, backend
        return apply(self.method, pixels, self.options, *shared, self.several)
