"""The connected components of a mask: patches are labelled alone, and their pieces are joined.

A piece is the part of an object that one patch holds. All that is kept of a patch is a row for each
piece, and the runs along its seams. To paint the objects, a patch that is not in memory is labelled
again.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import arrays
from .._base.array_types import Array
from .._base.threads import get_num_threads
from .._dispatch.frames import Frames, Patch, Work
from ..backends._run_lengths import (
    Runs,
    find_components,
    find_touching,
    fold_groups,
    spaced_positions,
)

Corner: TypeAlias = tuple[int, ...]  # where a patch begins in the batch
_Patches: TypeAlias = dict[Corner, tuple[Runs | None, slice]]  # any runs kept, and which pieces
Columns: TypeAlias = dict[str, np.ndarray]


class Subject(NamedTuple):
    """Which pixels make the objects."""

    connectivity: int
    value: bool = True  # or False, for the background
    is_the_mask: bool = False  # so the frames' own values are the objects' intensities

    def runs(self, patch: Patch) -> Runs:
        """Label a patch."""
        flags = patch.mask if self.is_the_mask else patch.flags()
        return patch.kernels.label_runs(flags, self.value, self.connectivity)


class LabelledPatch:
    """A patch's runs, where they lie in the batch, and the sums that are taken of its pieces."""

    def __init__(self, patch: Patch, runs: Runs, shape: tuple[int, ...]) -> None:
        self.patch = patch
        self.runs = runs
        self.shape = shape
        self.xp = arrays.namespace(runs.rows)
        self.lengths = self.real(runs.stops - runs.starts)
        corner = np.array([side.start for side in patch.place[:-1]])
        self._rows = np.indices(runs.shape[:-1]).reshape(len(corner), -1) + corner[:, None]

    def real(self, values: Array) -> Array:
        """Return numbers as float64, which a device can fold, and which counts exactly."""
        return self.xp.astype(values, self.xp.float64, copy=False)

    def by_row(self, function: Callable[[np.ndarray], np.ndarray]) -> Array:
        """Return for each run a function of the (axes, rows) places of the rows in the batch."""
        return self.xp.take(arrays.to_library(function(self._rows), self.lengths), self.runs.rows)

    def along(self, axis: int) -> Array:
        """Return where each run begins along an axis of the batch."""
        if axis == len(self.shape) - 1:
            return self.real(self.runs.starts) + self.patch.place[-1].start
        return self.by_row(lambda rows: rows[axis].astype(float))

    def at_faces(self, are_seams: bool) -> Array:
        """Test each run for lying at a seam of the patch, or else at the border of its frame."""
        faces: list[list[int]] = [[]]  # for each axis, the positions that count; none across frames
        for side, length in zip(self.patch.place[1:], self.shape[1:], strict=True):
            is_flat = length == 1 and max(self.shape[1:]) > 1  # such an axis changes nothing
            starts_at_seam = side.start > 0
            ends_at_seam = side.stop < length
            positions = []
            if starts_at_seam == are_seams and not is_flat:
                positions.append(side.start)
            if ends_at_seam == are_seams and not is_flat:
                positions.append(side.stop - 1)
            faces.append(positions)
        found = self.by_row(partial(_lie_at, faces[:-1]))
        for at in faces[-1]:
            column = at - self.patch.place[-1].start
            found = found | ((self.runs.starts <= column) & (column < self.runs.stops))
        return found

    def seam(self) -> np.ndarray:
        """Return the spaced position, the length and the piece of each run at a seam."""
        (chosen,) = self.xp.nonzero(self.at_faces(are_seams=True))
        rows, starts, stops, pieces = (arrays.to_host(own[chosen]) for own in self.runs[:4])
        place = *self._rows[:, rows], starts + np.int64(self.patch.place[-1].start)
        return np.stack([spaced_positions(place, self.shape), stops - starts, pieces])


def _lie_at(faces: list[list[int]], rows: np.ndarray) -> np.ndarray:
    """Test each row for lying at any of some positions along each axis."""
    found = np.zeros(rows.shape[1], bool)
    for places, own in zip(rows, faces, strict=True):
        for at in own:
            found |= places == at
    return found


class Column(NamedTuple):
    """A number for each run or pixel of a patch, and the ufunc that folds those of an object."""

    name: str
    fold: str
    values: Array
    pieces: Array | None = None  # of each value, unless there is one for each run


Measure: TypeAlias = Callable[[LabelledPatch], Iterator[Column]]


class _PatchPieces(NamedTuple):
    """What is kept of a patch: the numbers of its pieces, and its runs at the seams."""

    corner: Corner
    piece_count: int
    columns: dict[tuple[str, str], np.ndarray]  # by name and fold
    seam: np.ndarray
    runs: Runs | None


def _measure_patch(
    subject: Subject,
    measures: tuple[Measure, ...],
    shape: tuple[int, ...],
    keeps_runs: bool,
    patch: Patch,
) -> list[list[_PatchPieces]]:
    """Label a patch, and measure its pieces. Its first frame stands for all that it has."""
    runs = subject.runs(patch)
    labelled = LabelledPatch(patch, runs, shape)
    columns = {}
    for measure in measures:
        for column in measure(labelled):
            pieces = runs.pieces if column.pieces is None else column.pieces
            folded = patch.kernels.fold_groups(column.fold, column.values, pieces, runs.piece_count)
            columns[column.name, column.fold] = arrays.to_host(folded)

    kept_runs = runs if keeps_runs else None
    found = _PatchPieces(_corner(patch), runs.piece_count, columns, labelled.seam(), kept_runs)
    other_frames: list[list[_PatchPieces]] = [[] for _ in range(patch.shape[0] - 1)]
    return [[found], *other_frames]


class Components:
    """The objects of all frames, with the `columns` that some measures give for each."""

    def __init__(
        self, frames: Frames, subject: Subject, *measures: Measure, will_paint: bool = False
    ) -> None:
        self._frames = frames
        self._subject = subject
        self._threads = get_num_threads()
        shape = len(frames), *frames.shape

        keeps_runs = will_paint and not frames.is_lazy
        measure = partial(_measure_patch, subject, measures, shape, keeps_runs)
        of_frames = frames.reduce(Work(measure, repeatable=self._threads), operator.iadd)
        parts = sorted(itertools.chain(*of_frames), key=lambda part: part.corner)
        del of_frames  # so that the seams can go once they are joined

        # The pieces of all patches are numbered in one row, and those that touch are joined.
        offsets = np.cumsum([0, *(part.piece_count for part in parts)]).tolist()
        self._patches: _Patches = {}
        for part, start in zip(parts, offsets, strict=False):
            self._patches[part.corner] = part.runs, slice(start, start + part.piece_count)
        links = _link_across_seams(parts, offsets, shape, subject.connectivity)
        self._objects, self.count = find_components(offsets[-1], links)

        self.columns: Columns = {}
        for name, fold in list(parts[0].columns):
            of_pieces = np.concatenate([part.columns.pop((name, fold)) for part in parts])
            self.columns[name] = fold_groups(fold, of_pieces, self._objects, self.count)

    def paint(self, table: np.ndarray, background: int = 0) -> Array:
        """Return the batch with each object's entry in a table, and the `background` elsewhere."""
        paint = partial(
            _paint_patch, self._subject, self._patches, table[self._objects], background
        )
        return self._frames.map(Work(paint, repeatable=self._threads), table.dtype)


def _link_across_seams(
    parts: list[_PatchPieces], offsets: list[int], shape: tuple[int, ...], connectivity: int
) -> Iterator[np.ndarray]:
    """Yield pairs of pieces that touch."""
    for part, offset in zip(parts, offsets, strict=False):
        part.seam[2] += offset
    seams = np.concatenate([part.seam for part in parts], axis=1)
    parts[:] = [part._replace(seam=np.empty(0)) for part in parts]

    # The runs are sorted in place, one row at a time, since seams can be large.
    order = np.argsort(seams[0], kind="stable")
    for row in seams:
        row[:] = row[order]
    starts, lengths, pieces = seams

    # Most links repeat the one before them, or join a piece to itself.
    for pairs in find_touching(starts, starts + lengths, shape, connectivity):
        linked = pieces[pairs]
        is_new = (np.diff(linked, prepend=-1) != 0).any(axis=0)
        yield linked[:, is_new & (linked[0] != linked[1])]


def _paint_patch(
    subject: Subject, patches: _Patches, table: Array, background: int, patch: Patch
) -> Array:
    """Paint a patch with each piece's entry in a table."""
    runs, pieces = patches[_corner(patch)]
    runs = runs or subject.runs(patch)
    painted = patch.kernels.paint_runs(runs, table[pieces], background, patch.out)
    if patch.xp is np:
        return painted
    return arrays.to_library(painted, patch.values)


def _corner(patch: Patch) -> Corner:
    """Return where a patch begins in the batch."""
    return tuple(side.start for side in patch.place)
