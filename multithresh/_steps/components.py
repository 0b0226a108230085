"""The connected components of a mask: patches are labelled alone, and their pieces are joined.

A piece is the part of an object that one patch holds. All that is kept of a patch is a row for each
piece, and the runs along its seams. To paint the objects, a patch that is not in memory is labelled
again.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._base import arrays, blocks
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
T = TypeVar("T")
OfPieces: TypeAlias = Callable[[Patch, Runs, np.ndarray], T]  # with a row for each piece


class Subject(NamedTuple):
    """Which pixels make the objects."""

    connectivity: int
    value: bool = True  # or False, for the background
    is_the_mask: bool = False  # so the frames' own values are the objects' intensities
    is_numbered: bool = False  # so an object is all that has one number, connected or not

    def runs(self, patch: Patch) -> tuple[Runs, np.ndarray | None]:
        """Label a patch. If it is numbered already, return each piece's number too."""
        if self.is_numbered:
            return patch.kernels.number_runs(patch.mask if self.is_the_mask else patch.values)
        flags = patch.mask if self.is_the_mask else patch.flags()
        return patch.kernels.label_runs(flags, self.value, self.connectivity), None


class Column(NamedTuple):
    """A number for each piece of a patch, and the ufunc that folds those of an object.

    A *spread* is the sum of the products of two quantities' distances from their means. It names
    the columns that have their sums, since the means of an object are not those of its pieces.
    """

    name: str
    fold: str
    values: Array
    spread_of: tuple[str, ...] = ()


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

    def fold(self, name: str, how: str, values: Array) -> Column:
        """Return a column, given a number for each run."""
        folded = self.patch.kernels.fold_groups(
            how, values, self.runs.pieces, self.runs.piece_count
        )
        return Column(name, how, folded)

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
        if self.runs.shape[1:] == self.shape[1:]:  # whole frames have none
            return np.zeros((3, 0), np.int64)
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


Measure: TypeAlias = Callable[[LabelledPatch], Iterator[Column]]


def measure_first_pixel(patch: LabelledPatch) -> Iterator[Column]:
    """Yield the flat position of each piece's first pixel, which puts the objects in order."""
    strides = blocks.flat_strides(patch.shape)[:-1].astype(float)
    row_starts = patch.by_row(lambda rows: (strides[:, None] * rows).sum(axis=0))
    yield patch.fold("first", "minimum", row_starts + patch.along(len(strides)))


def measure_size(patch: LabelledPatch) -> Iterator[Column]:
    """Yield the number of each piece's pixels."""
    yield patch.fold("num_pixels", "add", patch.lengths)


def measure_border(patch: LabelledPatch) -> Iterator[Column]:
    """Yield whether each piece touches the border of its frame."""
    yield patch.fold("touches_border", "maximum", patch.real(patch.at_faces(are_seams=False)))


def measure_intensity(patch: LabelledPatch) -> Iterator[Column]:
    """Yield what is known of each piece's values. Their spread needs `measure_size` too."""
    found = arrays.to_host(patch.patch.kernels.run_intensities(patch.patch.values, patch.runs))
    sums, least, greatest, spread = found
    yield Column("intensity_sum", "add", sums)
    yield Column("intensity_min", "minimum", least)
    yield Column("intensity_max", "maximum", greatest)
    yield Column("intensity_spread", "add", spread, ("intensity_sum", "intensity_sum"))


def measure_highest(patch: LabelledPatch) -> Iterator[Column]:
    """Yield each piece's greatest value."""
    return (column for column in measure_intensity(patch) if column.name == "intensity_max")


class _PatchPieces(NamedTuple):
    """What is kept of a patch: the columns of its pieces, and what joins those to others."""

    corner: Corner
    piece_count: int
    columns: dict[str, Column]
    joints: np.ndarray  # the runs at its seams, or else each piece's number
    runs: Runs | None


def _measure_patch(
    subject: Subject,
    measures: tuple[Measure, ...],
    shape: tuple[int, ...],
    keeps_runs: bool,
    patch: Patch,
) -> _PatchPieces:
    """Label a patch, and measure its pieces."""
    runs, numbers = subject.runs(patch)
    labelled = LabelledPatch(patch, runs, shape)
    columns = {}
    for measure in measures:
        for column in measure(labelled):
            columns[column.name] = column._replace(values=arrays.to_host(column.values))
    joints = labelled.seam() if numbers is None else numbers
    kept_runs = runs if keeps_runs else None
    return _PatchPieces(_corner(patch), runs.piece_count, columns, joints, kept_runs)


class Components:
    """The objects of all frames, with the `columns` that some measures give for each.

    Numbered objects need `measure_first_pixel`, and their own numbers are the column "number".
    """

    def __init__(
        self, frames: Frames, subject: Subject, *measures: Measure, will_paint: bool = False
    ) -> None:
        self._frames = frames
        self._subject = subject
        self._threads = get_num_threads()
        shape = len(frames), *frames.shape

        keeps_runs = will_paint and not frames.is_lazy
        parts = self._collect(partial(_measure_patch, subject, measures, shape, keeps_runs))
        parts.sort(key=lambda part: part.corner)

        # The pieces of all patches are numbered in one row, and those of one object are joined.
        offsets = np.cumsum([0, *(part.piece_count for part in parts)]).tolist()
        self._patches: _Patches = {}
        for part, start in zip(parts, offsets, strict=False):
            self._patches[part.corner] = part.runs, slice(start, start + part.piece_count)
        self.columns: Columns = {}
        if subject.is_numbered:
            self._objects, self.columns["number"] = _join_by_number(parts, frames.shape)
            self.count = len(self.columns["number"])
        elif len(parts) == 1:  # which has no seams, so each piece is an object
            self.count = offsets[-1]
            self._objects = np.arange(self.count)
        else:
            links = _link_across_seams(parts, offsets, shape, subject.connectivity)
            self._objects, self.count = find_components(offsets[-1], links)
        self._fold_columns(parts)

    def count_pieces(self) -> np.ndarray:
        """Return in how many pieces the patches hold each object."""
        return np.bincount(self._objects, minlength=self.count)

    def order(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the objects in the order of their labels, and in that order their frames."""
        firsts = self.columns["first"].astype(np.int64)
        order = np.arange(self.count) if self._subject.is_numbered else np.argsort(firsts)
        return order, firsts[order] // math.prod(self._frames.shape)

    def paint(self, table: np.ndarray, background: int = 0) -> Array:
        """Return the batch with each object's entry in a table, and the `background` elsewhere."""
        return self.draw(partial(_paint_pieces, background), table, table.dtype)

    def draw(self, function: OfPieces[Array], table: np.ndarray, dtype: np.dtype) -> Array:
        """Return the batch that a function of each patch makes, given a row for each object."""
        draw = partial(_draw_patch, self._bind(function, table))
        return self._frames.map(Work(draw, repeatable=self._threads), dtype)

    def visit(self, function: OfPieces[T], table: np.ndarray) -> list[T]:
        """Return what a function of each patch gives, given a row for each object."""
        return self._collect(self._bind(function, table))

    def _bind(self, function: OfPieces[T], table: np.ndarray) -> Callable[[Patch], T]:
        """Return a function of a patch alone, which can be sent to another process."""
        return partial(_with_pieces, function, self._subject, self._patches, table[self._objects])

    def _collect(self, function: Callable[[Patch], T]) -> list[T]:
        """Return what a function gives for each patch."""
        work = Work(partial(_as_first_frames, function), repeatable=self._threads)
        return list(itertools.chain(*self._frames.reduce(work, operator.iadd)))

    def _fold_columns(self, parts: list[_PatchPieces]) -> None:
        """Fold the columns of the pieces into those of the objects."""
        spreads = [column for column in parts[0].columns.values() if column.spread_of]
        of_pieces = {}
        for name, how, *_ in list(parts[0].columns.values()):
            values = np.concatenate([part.columns.pop(name).values for part in parts])
            self.columns[name] = fold_groups(how, values, self._objects, self.count)
            if spreads:
                of_pieces[name] = values

        def offset_of(name: str) -> np.ndarray:
            """Return how far each piece's mean lies from that of its object."""
            of_objects = self.columns[name] / self.columns["num_pixels"]
            return of_pieces[name] / of_pieces["num_pixels"] - of_objects[self._objects]

        for name, _, _, (first, second) in spreads:
            with np.errstate(invalid="ignore", over="ignore"):  # intensities may be infinite
                between = of_pieces["num_pixels"] * offset_of(first) * offset_of(second)
            self.columns[name] += fold_groups("add", between, self._objects, self.count)


def number_in_frames(frames: np.ndarray, frame_count: int) -> np.ndarray:
    """Count from 1 within each frame, given the ascending frames of some objects."""
    first_of_frame = np.searchsorted(frames, np.arange(frame_count))
    labels = np.arange(1, len(frames) + 1) - first_of_frame[frames]
    return labels.astype(np.int32 if labels.max(initial=0) < 2**31 else np.int64)


def _join_by_number(
    parts: list[_PatchPieces], frame_shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each piece's object and each object's number, in the order of frames and numbers."""
    numbers, ranks = np.unique(np.concatenate([part.joints for part in parts]), return_inverse=True)
    firsts = np.concatenate([part.columns["first"].values for part in parts])
    frames = firsts.astype(np.int64) // math.prod(frame_shape)
    keys, objects = np.unique(frames * len(numbers) + ranks, return_inverse=True)
    return objects, numbers[keys % max(len(numbers), 1)]


def _link_across_seams(
    parts: list[_PatchPieces], offsets: list[int], shape: tuple[int, ...], connectivity: int
) -> Iterator[np.ndarray]:
    """Yield pairs of pieces that touch."""
    for part, offset in zip(parts, offsets, strict=False):
        part.joints[2] += offset
    seams = np.concatenate([part.joints for part in parts], axis=1)
    parts[:] = [part._replace(joints=np.empty(0)) for part in parts]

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


def _as_first_frames(function: Callable[[Patch], T], patch: Patch) -> list[list[T]]:
    """Return a patch's result as that of its first frame, which stands for all that it has."""
    other_frames: list[list[T]] = [[] for _ in range(patch.shape[0] - 1)]
    return [[function(patch)], *other_frames]


def _with_pieces(
    function: OfPieces[T], subject: Subject, patches: _Patches, table: np.ndarray, patch: Patch
) -> T:
    """Call a function with a patch's runs, and its pieces' rows of a table."""
    runs, pieces = patches[_corner(patch)]
    return function(patch, runs or subject.runs(patch)[0], table[pieces])


def _draw_patch(function: Callable[[Patch], Array], patch: Patch) -> Array:
    """Return what a function paints, in the library of the patch."""
    painted = function(patch)
    return painted if patch.xp is np else arrays.to_library(painted, patch.values)


def _paint_pieces(background: int, patch: Patch, runs: Runs, table: np.ndarray) -> Array:
    """Paint a patch with each piece's entry in a table."""
    return patch.kernels.paint_runs(runs, table, background, patch.out)


def _corner(patch: Patch) -> Corner:
    """Return where a patch begins in the batch."""
    return tuple(side.start for side in patch.place)
