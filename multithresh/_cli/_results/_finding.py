"""What a command finds in one frame, and how that is painted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ..._api._steps import smooth
from ..._base import _checks
from ..._base._stored import Pixels
from ..._files._model import Raster
from ..._files._read import Entry
from ..._methods._shared._local import in_words
from ..._methods._shared._model import Method, Options, Source
from ..._methods._shared._outcome import Call, Outcome, apply
from ..._recipes._choices import Choices, fixed_at
from ..._recipes._running import Run, grey_frames
from ..._steps._smoothing import sigmas
from .._jobs import _inputs
from .._report import Record, wrong_call
from .._settings import Settings
from ._painting import Painter
from ._pool import Pool
from ._recipes import recipe_for
from ._unsplit import warn_if_unsplit


class Found(NamedTuple):
    """A frame's part of its row, the same in words, and a function that paints it."""

    facts: Record
    text: str
    paint: Callable[[], Raster]
    label: Callable[[], Raster]  # paints its classes' numbers, if it has over two
    run: Run | None = None  # which has its objects, if it is a mask in which any pixel counts


@dataclass(frozen=True)
class Finder:
    """The checked recipe and options of a call. ``apply`` may have no method."""

    settings: Settings
    recipe: Choices
    classes: int
    options: Options = field(default_factory=dict)  # those that were given, and have a say
    max_levels: int = 65536
    several: bool = False
    pool: Pool | None = None

    @classmethod
    def of(cls, settings: Settings) -> Finder:
        """Refuse bad options, before any file is read."""
        method, given = settings.method, dict(settings.options)
        with wrong_call():
            if method is None:
                classes = max(len(settings.threshold) + 1, 2)
                finder = cls(settings, recipe_for(settings, classes), classes)
            else:
                max_levels = _checks.max_levels(given.pop("max_levels", 65536))
                known = method.checked(given, method.several is not None)
                classes = cast(int, known.get("classes", 2))
                several = classes != 2 or given.get("select") == "error"
                options = {name: given[name] for name in given if several or name in method.options}
                recipe = recipe_for(settings, classes)
                finder = cls(settings, recipe, classes, options, max_levels, several)
                finder._apply(_inputs.trial_image(settings), None, "array_api")
            sigmas("smooth", finder.recipe.smooth, _inputs.trial_image(settings).ndim)
        return finder

    def find(self, entry: Entry, mask: Pixels | None, backend: str | None) -> Found:
        """Threshold a frame."""
        frame, recipe, settings = entry.frame, self.recipe, self.settings
        is_mask = self.classes == 2 and not settings.labels
        if thresholds := list(settings.threshold):
            warn_if_unsplit(frame, mask, thresholds)
        elif self.pool is not None:
            thresholds = list(self.pool.thresholds_of(entry))
        elif self.several or not is_mask:
            outcome = self._apply(self.smoothed(frame.pixels, mask, backend), mask, backend)
            thresholds = list(np.ravel(outcome.threshold()))
        else:
            return self._by_recipe(recipe, frame, mask, backend)
        if is_mask and len(thresholds) == 1:
            found = self._by_recipe(fixed_at(recipe, thresholds[0]), frame, mask, backend)
            return Found(*_listed(thresholds), found.paint, found.label, found.run)

        def paint(labels: bool) -> Raster:
            painter = Painter(replace(settings, labels=labels), self.classes, None)
            smooth = replace(frame, pixels=self.smoothed(frame.pixels, mask, backend))
            return painter.by_thresholds(smooth, mask, thresholds, backend)

        return Found(*_listed(thresholds), partial(paint, settings.labels), partial(paint, True))

    def smoothed(self, pixels: Pixels, mask: Pixels | None, backend: str | None) -> Pixels:
        """Return the pixels that are thresholded."""
        sigma = self.recipe.smooth
        return smooth(pixels, sigma, mask=mask, backend=backend) if sigma else pixels

    def decide(self, source: Source) -> Outcome:
        """Run the method on a pool."""
        options = self._method.checked(self.options, self.several)
        return Outcome(self._method, source, options, self.max_levels, self.several)

    def nothing(self, frame: Raster, mask: Pixels | None) -> Found:
        """Return what is found in a frame in which no pixel counts."""
        facts: Record = {} if self._method.kind == "local" else {"thresholds": []}
        labeller = Painter(replace(self.settings, labels=True), self.classes, None)
        paint, label = (partial(own.nothing, frame, mask) for own in (self._painter({}), labeller))
        return Found(facts, "none", paint, label)

    def plot(
        self, path: Path, title: str, frame: Raster, mask: Pixels | None, backend: str | None
    ) -> None:
        """Draw how a frame is treated."""
        from ... import plot

        shared = {"mask": mask, "max_levels": self.max_levels, "backend": backend, **self.options}
        pixels = self.smoothed(frame.pixels, mask, backend)
        _inputs.save_plot(path, plot.method(pixels, self._method.name, title=title, **shared))

    @property
    def _method(self) -> Method:
        assert self.settings.method is not None
        return self.settings.method

    def _painter(self, chosen: Options) -> Painter:
        defaults = self.settings.method.defaults if self.settings.method else {}
        options = {**defaults, **self.options, **self.settings.steps, **chosen}
        return Painter(self.settings, self.classes, options.get("objects"))

    def _by_recipe(
        self, recipe: Choices, frame: Raster, mask: Pixels | None, backend: str | None
    ) -> Found:
        run = Run(recipe, grey_frames(None, frame.pixels, mask, None, backend))
        facts, text = _facts_of(run)
        painter = self._painter(facts)

        def paint() -> Raster:
            if self.settings.foreground or run.cleaning.does_anything:
                return painter.of_objects(frame, mask, run.objects(), bool(run.is_bright[0]))
            return painter.as_mask(frame, mask, run.above())

        return Found(facts, text, paint, paint, run)

    def _apply(self, pixels: Pixels, mask: Pixels | None, backend: str | None) -> Outcome:
        call = Call(pixels, mask, self.max_levels, backend=backend)
        return apply(self._method, call, self.options, several=self.several)


def _facts_of(run: Run) -> tuple[Record, str]:
    if (fit := run.fit) is None:
        return _listed(list(run.thresholds[0]))
    facts: Record = {name: value for name, (value,) in {**fit.chosen, **fit.verdict}.items()}
    if fit.tiles is None:
        return facts, in_words(fit.chosen) or "a threshold for each pixel"
    _, bimodal = fit.tiles
    facts |= {"tiles": bimodal.size, "bimodal": int(bimodal.sum())}
    return facts, f"{bimodal.sum()} of {bimodal.size} tiles are bimodal"


def _listed(thresholds: Sequence[float]) -> tuple[Record, str]:
    listed = [t.item() if isinstance(t, np.generic) else t for t in thresholds]
    return {"thresholds": listed}, " ".join(map(str, thresholds)) or "none"
