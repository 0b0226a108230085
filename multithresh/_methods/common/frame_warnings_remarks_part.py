"""What the caller must be told of an image, so that no answer is nonsense in silence."""

import numpy as np

from ..._base.arrays_arrays_part import Array
from ..._base.levels import Levels
from ..._base.messages import Argument, NothingToCountError, warn, worded
from ..._dispatch.frames import Frames
from . import frame_warnings
from .method import Source
from .table import Table

_NOTHING_COUNTS = (
    "no countable pixel: all are NaN, infinite or hidden by the mask "
    "(which counts where it is True)"
)
_ONLY_NOISE = "nothing stands out from the noise, as in an empty well, so only noise is split."
_REMARKS = {
    "crowded": "one extreme value has squeezed all the others into a few bins. If it stands for "
    "missing data, leave it out",
    "swamped": "a few extreme pixels have squeezed all the others into a few bins. If they are "
    "outliers, leave them out",
    "lone": "the threshold sets one single value apart from all the others. If that is padding, "
    "a rim, a hot pixel or missing data, leave it out",
    "far": "the threshold sets apart only a handful of far outliers. If they are not what you look "
    "for, leave them out",
    "pulled": "a few far outliers have pulled the threshold away from where the other pixels put "
    "it. If they are hot pixels or missing data, leave them out",
}


class NoiseWarning(UserWarning):
    """A threshold has only split the noise."""


class Remarks:
    """Collects the frames that each remark is about, from any thread, and then makes them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.frames: dict[str, set[int]] = {}
        self.failed: dict[str, set[int]] = {}  # by the method's name
        self.stretched: set[int] = set()  # frames whose bins a few outliers may have made coarse
        self._crowds: dict[int, tuple[int, int]] = {}  # the levels that most pixels are swamped in

    def of_table(self, table: Table, first: int) -> None:
        """Look for frames, numbered from `first`, with no pixels or with squeezed ones."""
        if table.rows.may_hold(table.empty):
            self.note("empty", table.rows.which(table.empty), first)
        if table.levels.exact:
            return
        self.note("crowded", frame_warnings.crowded(table), first)
        self.stretched.update(first + row for row in frame_warnings.stretched(table))
        crowds = frame_warnings.swamped(table)
        self.note("swamped", list(crowds), first)
        self._crowds |= {first + row: ends for row, ends in crowds.items()}

    def of_split(self, table: Table, level: Array, first: int, classes: int = 2) -> None:
        """Look for a split that sets apart one value from many, or only a few far pixels."""
        lone, far = frame_warnings.lone_and_far(table, level, classes)
        self.note("lone", lone, first)
        self.note("far", far, first)

    def of_bounds(self, bounds: np.ndarray) -> np.ndarray:
        """Note the frames whose bounds are crossed, and return which those are."""
        is_empty = bounds[:, 0] > bounds[:, 1]
        self.note("empty", np.flatnonzero(is_empty).tolist(), 0)
        return is_empty

    def note(self, kind: str, rows: list[int], first: int) -> None:
        """Remember rows of a table whose first row is frame `first`."""
        if rows:
            self.frames.setdefault(kind, set()).update(first + row for row in rows)

    def make(self, levels: Levels | None = None) -> None:
        """Warn of all that was found, or refuse an image with nothing to count."""
        if not (self.frames or self.failed):
            return
        name = self.source.name
        if empty := self.frames.get("empty"):
            if len(empty) == len(self.source):
                raise NothingToCountError(f"image has {_NOTHING_COUNTS}")
            warn(f"{name(empty)} has {_NOTHING_COUNTS}. It gets no foreground.")
        told: set[int] = set()  # these remarks share their cause, so a frame gets only the first
        for kind, remark in _REMARKS.items():
            frames = self.frames.get(kind, set()) - told
            if frames and kind in ("crowded", "swamped"):
                if levels is None or not isinstance(self.source, Frames):
                    continue
                crowds = self._crowds if kind == "swamped" else {}
                frames = frame_warnings.squeezed(self.source, levels, frames, crowds)
            if frames:
                warn(worded(f"in {name(frames)} {remark} with ", Argument("mask="), "."))
                told |= frames
        if noisy := self.frames.get("noise"):
            warn(f"in {name(noisy)} {_ONLY_NOISE}", NoiseWarning)
        for method, failed in self.failed.items():
            warn(f"method {method!r} fails on {name(failed)}, so Otsu's threshold is used")
