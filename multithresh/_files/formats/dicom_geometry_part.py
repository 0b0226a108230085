"""Putting slices in the order of their positions, and finding their spacing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..model import RefusedError, Scale
from .dicom_slices_part import Slice

_SAME_PLACE = 1e-3  # millimetres
_EVEN = 0.1  # of a step, by which a slice may be off: positions are often rounded
_TO_RIGHT_AND_FRONT = np.diag([-1.0, -1, 1, 1])  # from DICOM's left and back


class Arranged(NamedTuple):
    """Slices in C order along their axes."""

    slices: list[Slice]
    shape: tuple[int, ...]
    axes: str
    scale: Scale


def as_stored(slices: Sequence[Slice], note: Callable[[str], None]) -> Arranged:
    """Keep the frames of one file in their order."""
    positions = _positions(slices)
    if len(slices) == 1:
        return Arranged(list(slices), (), "", _scale(slices, positions, note))
    if positions is not None and _is_even(positions):
        return Arranged(list(slices), (len(slices),), "Z", _scale(slices, positions, note))
    has_one_size = all(np.array_equal(one.pixel, slices[0].pixel) for one in slices)  # type: ignore[arg-type]
    scale = _scale(slices, None, note) if has_one_size else Scale()
    return Arranged(list(slices), (len(slices),), "I", scale)


def by_position(slices: Sequence[Slice], note: Callable[[str], None]) -> Arranged:
    """Order slices along their normal. Those that share a place are turns of a time series."""
    slices = sorted(slices, key=lambda one: one.turn)
    positions = _positions(slices)
    if positions is None:
        note("its slices state no positions, and are taken in the order of their numbers")
        return Arranged(slices, (len(slices),), "Z", _scale(slices, None, note))
    depths = positions @ np.cross(*slices[0].directions)  # type: ignore[misc]
    order = np.argsort(depths, kind="stable")
    gaps = np.flatnonzero(np.diff(depths[order]) > _SAME_PLACE) + 1
    places = [_without_copies(slices, sorted(place)) for place in np.split(order, gaps)]
    turns = len(places[0])
    if any(len(place) != turns for place in places):
        raise RefusedError("its positions have different numbers of slices, so they are no volume")
    ordered = [slices[place[turn]] for turn in range(turns) for place in places]
    scale = _scale(ordered[: len(places)], positions[[place[0] for place in places]], note)
    sides = [(n, axis) for n, axis in ((turns, "T"), (len(places), "Z")) if n > 1]
    return Arranged(ordered, tuple(n for n, _ in sides), "".join(a for _, a in sides), scale)


def _positions(slices: Sequence[Slice]) -> np.ndarray | None:
    if any(one.position is None or one.directions is None for one in slices):
        return None
    return np.array([one.position for one in slices])


def _without_copies(slices: Sequence[Slice], place: Sequence[int]) -> list[int]:
    """Take a file that lies in the folder twice only once."""
    return list({(slices[k].instance, slices[k].turn): k for k in place}.values())


def _is_even(positions: np.ndarray) -> bool:
    expected = np.linspace(positions[0], positions[-1], len(positions))
    step = np.linalg.norm(expected[1] - expected[0])
    errors = np.linalg.norm(positions - expected, axis=1)
    return bool(step > _SAME_PLACE and errors.max() <= _EVEN * step)


def _scale(
    slices: Sequence[Slice], positions: np.ndarray | None, note: Callable[[str], None]
) -> Scale:
    """Return the scale of the slices of one volume, which lie at these positions."""
    first = slices[0]
    if first.pixel is None:
        return Scale()
    down, across = first.pixel.tolist()
    size, affine = {"X": across, "Y": down, "Z": first.gap or first.thickness}, None
    depths: tuple[float, ...] = ()
    if positions is not None and first.directions is not None:
        normal = np.cross(*first.directions)
        if len(positions) == 1:
            step = normal * (size["Z"] or 1)
        else:
            step = _usual_step(positions)  # which is not along the normal under a tilted gantry
            size["Z"] = round(abs(float(step @ normal)), 6)
            if not _is_even(positions):
                depths = _depths(slices, np.abs(np.diff(positions @ normal)), size["Z"], note)
        columns = first.directions[0] * across, first.directions[1] * down, step, positions[0]
        affine = _TO_RIGHT_AND_FRONT @ np.vstack([np.column_stack(columns), [0, 0, 0, 1]])
    known = {axis: step for axis, step in size.items() if step}
    return Scale(known, dict.fromkeys(known, "mm"), affine=affine, slice_depths=depths)


def _usual_step(positions: np.ndarray) -> np.ndarray:
    if _is_even(positions):
        return np.asarray((positions[-1] - positions[0]) / (len(positions) - 1))
    steps = np.diff(positions, axis=0)
    return np.asarray(steps[np.argsort(np.linalg.norm(steps, axis=1))[(len(steps) - 1) // 2]])


def _depths(
    slices: Sequence[Slice], gaps: np.ndarray, usual: float | None, note: Callable[[str], None]
) -> tuple[float, ...]:
    """Return the depth that each of some unevenly spaced slices stands for.

    That is its thickness if they touch each other, and else half of the way to each neighbour.
    """
    depths = np.array([one.thickness or 0.0 for one in slices])
    do_touch = np.allclose((depths[:-1] + depths[1:]) / 2, gaps, rtol=_EVEN, atol=0)
    if not do_touch:
        sides = np.pad(gaps, 1, "edge")
        depths = (sides[:-1] + sides[1:]) / 2
    doubt = "" if do_touch else ", so some may be missing"
    note(
        f"its slices are unevenly spaced, {gaps.min():g} to {gaps.max():g} mm apart{doubt}. A "
        f"measured size allows for that, but a file that is written states {usual:g} mm for all"
    )
    return tuple(depths.tolist())
