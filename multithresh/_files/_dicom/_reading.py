"""A DICOM file, or the files of one series, as planes."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._model import Frame, Reading, RefusedError, Series, blaming, decoding
from . import _geometry, _pixels
from ._slices import NoImageError, Slice, slices_in

_PARALLEL = 1e-2  # the most that the directions of two slices of one volume differ by


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open one file."""
    yield [series_of([path], reading)]


def is_image(path: Path) -> bool:
    """Test for a file that is no report, plan or index. A damaged one fails in its turn."""
    try:
        slices_in(path)
    except (OSError, RefusedError) as error:
        return not isinstance(error, NoImageError)
    return True


def series_among(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Sort a folder's files of one slice each into volumes, under names that tell of no patient."""
    volumes: dict[object, list[list[Slice]]] = defaultdict(list)
    damaged = []
    for path in paths:
        try:
            one, *others = slices_in(path)
        except NoImageError:
            continue
        except (OSError, RefusedError):
            damaged.append(path)
            continue
        if not others:  # a series may also hold a scout view, which lies another way
            alike = volumes[one.series_uid, one.shape]
            own = next((volume for volume in alike if _is_parallel(volume[0], one)), None)
            if own is None:
                alike.append([one])
            else:
                own.append(one)

    named: dict[str, list[Path]] = {}
    taken: Counter[str] = Counter()
    every = (volume for alike in volumes.values() for volume in alike)
    for volume in sorted(every, key=len, reverse=True):
        name = f"series {volume[0].series_number or 0}"
        taken[name] += 1
        named[name if taken[name] == 1 else f"{name} part {taken[name]}"] = [s.path for s in volume]
    if len(named) == 1:  # the damaged are its slices, and it must not be done without them
        next(iter(named.values())).extend(damaged)
    return named


def series_of(paths: Sequence[Path], reading: Reading) -> Series:
    """Describe the planes of some files. Each is read when its plane is needed."""
    slices = []
    for path in paths:
        with _blaming(path, paths):
            slices += slices_in(path)
    reading.check_size(*slices[0].shape[::-1])
    is_volume = reading.volume and len(slices) > 1
    arrange = _geometry.by_position if is_volume else _geometry.as_stored
    slices, shape, axes, scale = arrange(slices, reading.note)
    # Slices may differ in their rescaling, and must not differ in their type.
    dtypes = {one.rescale.dtype(np.dtype(np.int16)) for one in slices if one.rescale}
    loaded = functools.lru_cache(maxsize=1)(_pixels.loaded)

    def plane(number: int) -> Frame:
        one = slices[number]
        with _blaming(one.path, paths), decoding("DICOM file"):
            frame = _pixels.frame_of(one, loaded(one.path, one.frames), reading)
        dtype = np.result_type(frame.pixels.dtype, *dtypes)
        return replace(frame, pixels=frame.pixels.astype(dtype, copy=False))

    number = slices[0].series_number
    named = {"series": number} if len(paths) > 1 and number is not None else {}
    return Series(plane, shape, axes, scale, named=named)


def _is_parallel(a: Slice, b: Slice) -> bool:
    if a.directions is None or b.directions is None:
        return a.directions is b.directions
    return bool(np.abs(a.directions - b.directions).max() <= _PARALLEL)


def _blaming(path: Path, paths: Sequence[Path]) -> AbstractContextManager[None]:
    """Name a file in its errors, unless it is the only one, and so is named anyway."""
    return blaming(path) if len(paths) > 1 else contextlib.nullcontext()
