"""Splitting objects that touch, at their necks.

An object is split from its own pixels alone, on the host, so no chunk or thread can change it. The
runs of one that spans several patches are gathered first. A *part* is what an object is cut into,
and is named by the position of its first pixel until all parts are known and can be numbered.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._base import arrays, blocks
from .._base.array_types import Array
from .._base.messages import warn
from .._base.threads import get_num_threads, map_threads
from .._dispatch.frames import Frames, Patch
from ..backends._basins import ObjectRuns, SplitRule
from ..backends._protocol import Kernels
from ..backends._registry import host_kernels
from ..backends._run_lengths import Runs, find_overlaps, spaced_positions
from .components import Components, Subject, measure_first_pixel, measure_size, number_in_frames

NECK = 0.9  # of a centre's depth: a neck is narrower than this, by a pixel for the ragged edge
REACH = 1.8  # depths: balls of this radius hold a clump of round things, and no worm

MOST_PIXELS = 2**23  # of an object that is split, each of which takes some 50 bytes
_LEAST_PIXELS = 10  # two centres are each at least five pixels across
_STEP = 16  # the finest side of a pixel, in a unit in which squared sides round to whole numbers
_MOST_STRETCH = 2**10  # of a side against the finest: a longer one changes no cut
_GROUP_PIXELS = 2**15, 2**20  # the least and the most that a thread takes at a time
_GROUPS_PER_THREAD = 2  # so that one large object holds up no other thread's share

# What is done with an object: nothing, split in its one patch, or split once it has been gathered.
_WHOLE, _LOCAL, _GATHERED = range(3)


class _PlacedRuns(NamedTuple):
    """Runs on the host, by their spaced positions in the batch, with the names of their parts."""

    starts: np.ndarray
    lengths: np.ndarray
    names: np.ndarray

    def select(self, index: np.ndarray | slice) -> "_PlacedRuns":
        """Return some of the runs."""
        return _PlacedRuns(self.starts[index], self.lengths[index], self.names[index])

    @classmethod
    def in_c_order(cls, several: Sequence[Self]) -> "_PlacedRuns":
        """Put several sets of runs together."""
        runs = cls(*map(np.concatenate, zip(*several, strict=True)))
        return runs.select(np.argsort(runs.starts, kind="stable"))


class _Splitter(NamedTuple):
    """What every patch is told."""

    rule: SplitRule
    shape: tuple[int, ...]  # of the batch
    backend: str | None

    def place(self, patch: Patch, runs: Runs, names: np.ndarray) -> _PlacedRuns:
        """Return a patch's runs as the batch sees them, given the name of each piece."""
        corner = [side.start for side in patch.place]
        rows = np.indices(runs.shape[:-1]).reshape(len(corner) - 1, -1)
        row_starts = spaced_positions([*rows, 0], self.shape) + spaced_positions(corner, self.shape)
        starts = row_starts[runs.rows] + runs.starts
        lengths = np.asarray(runs.stops - runs.starts, np.int64)
        return _PlacedRuns(starts, lengths, names[runs.pieces])

    def cut(self, runs: _PlacedRuns) -> _PlacedRuns:
        """Return the runs of the parts, given those of whole objects. Both are in C order."""
        if not len(runs.starts):
            return runs
        runs = _join_abutting(runs)
        runs = runs.select(np.argsort(runs.names, kind="stable"))
        bounds = np.flatnonzero(np.diff(runs.names, prepend=-1, append=-1))
        pixels_before = np.cumulative_sum(runs.lengths, include_initial=True)[bounds]

        threads = get_num_threads()
        least, most = _GROUP_PIXELS
        total = int(pixels_before[-1])
        count = min(_GROUPS_PER_THREAD * threads, max(total // least, 1))
        share = min(blocks.ceil_div(total, count), most)
        firsts = np.flatnonzero(np.diff(pixels_before[:-1] // share, prepend=-1))
        ends = [*firsts[1:], len(bounds) - 1]
        groups = [bounds[first : end + 1] for first, end in zip(firsts, ends, strict=True)]
        split = partial(_cut_group, host_kernels(self.backend), self.rule, runs)
        return _PlacedRuns.in_c_order(map_threads(split, groups, threads))


def split_masks(masks: Frames, connectivity: int, steps: Sequence[float]) -> tuple[Array, int]:
    """Return the parts of each frame's objects, numbered as `label` numbers, and their number."""
    shape = len(masks), *masks.shape
    splitter = _Splitter(_make_rule(shape, connectivity, steps), shape, masks.backend)
    subject = Subject(connectivity)
    objects = Components(masks, subject, measure_first_pixel, measure_size, will_paint=True)
    first_pixels = np.unravel_index(objects.columns["first"].astype(np.int64), shape)
    names = spaced_positions(first_pixels, shape)
    roles = _assign_roles(objects, masks)
    table = np.stack([names, roles], axis=1)

    surveys = objects.visit(partial(_survey_patch, splitter), table)
    gathered = splitter.cut(_PlacedRuns.in_c_order([runs for runs, _ in surveys]))
    of_patches = [local_names for _, local_names in surveys]
    names = np.unique(np.concatenate([names[roles == _WHOLE], gathered.names, *of_patches]))

    frame_span = math.prod(length + 1 for length in masks.shape)
    labels = number_in_frames(names // frame_span, len(masks))
    paint = partial(_paint_patch, splitter, gathered, names, labels)
    return objects.draw(paint, table, labels.dtype), len(names)


def _make_rule(shape: tuple[int, ...], connectivity: int, steps: Sequence[float]) -> SplitRule:
    """Return the rule for a batch whose pixels have some sides. An axis of one pixel has none."""
    is_long = tuple(length > 1 for length in shape[1:])
    axes = sum(is_long)
    finest = min((step for step, own in zip(steps, is_long, strict=True) if own), default=1)
    sides = _STEP * np.minimum(np.divide(steps, finest), _MOST_STRETCH)
    squared_sides = np.round(sides**2)

    offsets = np.array(blocks.neighbour_offsets(is_long, connectivity), np.int64)
    offsets = offsets.reshape(-1, len(is_long))
    strides = blocks.flat_strides([length + 1 for length in shape[1:]])
    unit_ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1)
    ball = unit_ball * REACH**axes / float(sides[list(is_long)].prod())
    return SplitRule(
        offsets @ strides, abs(offsets) @ squared_sides, axes, NECK, float(_STEP), ball
    )


def _assign_roles(objects: Components, masks: Frames) -> np.ndarray:
    """Say what is done with each object, and warn of those that are too large."""
    sizes = objects.columns["num_pixels"]
    is_too_large = sizes > MOST_PIXELS
    if is_too_large.any():
        frames = objects.columns["first"][is_too_large] // math.prod(masks.shape)
        warn(
            f"{masks.name(set(frames.astype(int).tolist()))} has an object of over "
            f"{MOST_PIXELS:,} pixels, which is too large to split, and was left whole"
        )

    # The runs of what is in memory are held anyway, and all threads can then share them out.
    roles = np.full(objects.count, _GATHERED)
    if masks.is_lazy:
        roles[objects.count_pieces() == 1] = _LOCAL
    roles[is_too_large | (sizes < _LEAST_PIXELS)] = _WHOLE
    return roles


def _survey_patch(
    splitter: _Splitter, patch: Patch, runs: Runs, table: np.ndarray
) -> tuple[_PlacedRuns, np.ndarray]:
    """Return a patch's runs that are to be gathered, and the names of its own objects' parts."""
    runs = runs.on_host()
    placed = splitter.place(patch, runs, table[:, 0])
    roles = table[runs.pieces, 1]
    local = splitter.cut(placed.select(roles == _LOCAL))
    return placed.select(roles == _GATHERED), np.unique(local.names)


def _paint_patch(
    splitter: _Splitter,
    gathered: _PlacedRuns,
    names: np.ndarray,
    labels: np.ndarray,
    patch: Patch,
    given: Runs,
    table: np.ndarray,
) -> Array:
    """Paint a patch with the label of each part. Its own objects are split once more."""
    runs = given.on_host()
    placed = splitter.place(patch, runs, table[:, 0])
    roles = table[runs.pieces, 1]
    parts_by_role = {_GATHERED: gathered}
    if (roles == _WHOLE).any():
        parts_by_role[_WHOLE] = placed.select(roles == _WHOLE)
    if (roles == _LOCAL).any():
        parts_by_role[_LOCAL] = splitter.cut(placed.select(roles == _LOCAL))

    # Each run of the patch is cut where the runs of the parts end.
    columns = []
    stops = placed.starts + placed.lengths
    for role, parts in parts_by_role.items():
        (own,) = np.nonzero(roles == role)
        part_stops = parts.starts + parts.lengths
        run, part = find_overlaps(placed.starts[own], stops[own], parts.starts, part_stops)
        run = own[run]
        to_patch = runs.starts[run] - placed.starts[run]
        first = np.maximum(placed.starts[run], parts.starts[part]) + to_patch
        end = np.minimum(stops[run], part_stops[part]) + to_patch
        columns.append([runs.rows[run], first, end, np.searchsorted(names, parts.names[part])])
    *places, numbers = map(np.concatenate, zip(*columns, strict=True))

    each = (*places, np.arange(len(numbers)))
    moved = [arrays.to_library(column.astype(np.int32), given.rows) for column in each]
    cut = Runs._make([*moved, len(numbers), runs.shape])
    return patch.kernels.paint_runs(cut, labels[numbers], 0, patch.out)


def _join_abutting(runs: _PlacedRuns) -> _PlacedRuns:
    """Join the runs that a seam has cut."""
    goes_on = runs.starts[1:] == runs.starts[:-1] + runs.lengths[:-1]
    (firsts,) = np.nonzero(np.append(True, ~goes_on))
    return runs.select(firsts)._replace(lengths=np.add.reduceat(runs.lengths, firsts))


def _cut_group(
    kernels: Kernels, rule: SplitRule, runs: _PlacedRuns, bounds: np.ndarray
) -> _PlacedRuns:
    """Split the objects whose runs lie between some bounds, and return the runs of their parts."""
    own = runs.select(slice(bounds[0], bounds[-1]))
    parts = kernels.split_objects(ObjectRuns(own.starts, own.lengths, bounds - bounds[0]), rule)

    offsets = np.cumsum(own.lengths) - own.lengths  # of each run's first pixel
    starts_a_run = np.empty(len(parts), bool)
    np.not_equal(parts[1:], parts[:-1], out=starts_a_run[1:])
    starts_a_run[offsets] = True
    (pixels,) = np.nonzero(starts_a_run)
    source = np.searchsorted(offsets, pixels, "right") - 1
    starts = own.starts[source] + pixels - offsets[source]
    _, first_run, part = np.unique(parts[pixels], return_index=True, return_inverse=True)
    return _PlacedRuns(starts, np.diff(pixels, append=len(parts)), starts[first_run][part])
