"""What ``--count``, ``--per-object`` and ``--truth`` say of a frame's objects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._api._steps import measure, score
from ..._base._stored import Pixels
from ..._files import _units
from ..._files._model import Series
from ..._files._read import Entry
from ..._recipes._running import Run
from .._report import Record


@dataclass(frozen=True)
class Objects:
    """Those of a frame, which has no `run` if none of its pixels counts."""

    run: Run | None
    entry: Entry
    series: Series
    mask: Pixels | None
    backend: str | None

    def count(self) -> int:
        """Return their number."""
        return self.run.count() if self.run else 0

    def table(self, note: Callable[[str], None]) -> dict[str, np.ndarray]:
        """Return a row for each, in the file's units, with the intensities as they were read."""
        if self.run is None:
            return {"label": np.zeros(0)}
        frame, series = self.entry.frame, self.series
        extent = _units.extent(series, self.entry.place, frame, note)
        if extent is None or len(extent.sides) != frame.pixels.ndim:
            extent = _units.Extent((1,) * frame.pixels.ndim, "px")
        elif None in self.entry.place and series.scale.slice_depths:
            note("its slices are unevenly spaced, and its objects are measured as if they were not")
        objects = self.run.objects()
        table = measure(objects, frame.pixels, spacing=extent.sides, backend=self.backend)
        return table | {"unit": np.broadcast_to(extent.length, len(table["label"]))}

    def scores(self, truth: Pixels) -> Record:
        """Return how well they overlap the true ones."""
        assert self.run is not None
        return score(self.run.objects(), truth, mask=self.mask, backend=self.backend)._asdict()
