"""A DICOM file, or the files of one series, as planes."""

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..model import Raster, Reading, RefusedError, Series, UnreadableError, blaming, decoding
from . import dicom_geometry_part, dicom_pixels_part
from .dicom_frames_part import File
from .dicom_header_part import NoImageError
from .dicom_slices_part import Slice, slices_in

_PARALLEL = 1e-2  # the most that the directions of two slices of one volume differ by
_MOSAIC = "it is a Siemens mosaic, which has the slices of a volume side by side"


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open one file. Each of its stacks is a volume of its own."""
    slices = slices_in(path)
    stacks = _stacks(slices) if reading.volume else [slices]
    opening = functools.lru_cache(maxsize=1)(File)
    yield [_series(stack, [path], opening, reading) for stack in stacks]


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
        except (OSError, UnreadableError):
            damaged.append(path)
            continue
        except RefusedError:  # a sound file of a kind that is not read, which says so in its turn
            continue
        if not others:  # a series may also hold a scout view, which lies another way
            _add_to_parallel(volumes[one.series_uid, one.shape], one)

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
    return _series(slices, paths, functools.lru_cache(maxsize=1)(File), reading)


def _stacks(slices: Sequence[Slice]) -> list[list[Slice]]:
    """Part a file's frames by the way that they lie, and by the stacks that they name."""
    ways: list[list[Slice]] = []
    for one in slices:
        _add_to_parallel(ways, one)
    stacks = []
    for way in ways:
        named = defaultdict(list)
        for one in way:
            named[one.stack].append(one)
        # Some programs give every slice a stack of its own.
        places = [{str(one.position) for one in stack} for stack in named.values()]
        stacks += list(named.values()) if max(map(len, places)) > 1 else [way]
    return stacks


def _add_to_parallel(volumes: list[list[Slice]], one: Slice) -> None:
    own = next((volume for volume in volumes if _is_parallel(volume[0], one)), None)
    if own is None:
        volumes.append([one])
    else:
        own.append(one)


def _series(
    slices: list[Slice],
    paths: Sequence[Path],
    opening: Callable[[Path, int], File],
    reading: Reading,
) -> Series:
    reading.check_size(*slices[0].shape[::-1])
    if slices[0].is_mosaic and reading.volume:
        raise RefusedError(f"{_MOSAIC}: convert it to NIfTI, as dcm2niix does")
    if slices[0].is_mosaic:
        reading.note(f"{_MOSAIC}, and is taken as one picture")
    if slices[0].is_at_detector:
        reading.note("its pixel's size is that on the detector, where the patient is magnified")
    is_volume = reading.volume and len(slices) > 1
    arrange = dicom_geometry_part.by_position if is_volume else dicom_geometry_part.as_stored
    slices, shape, axes, scale = arrange(slices, reading.note)
    # Slices may differ in their rescaling, and must not differ in their type.
    dtypes = {one.rescale.dtype(np.dtype(np.int16)) for one in slices if one.rescale}

    def plane(number: int) -> Raster:
        one = slices[number]
        with _blaming(one.path, paths), decoding("DICOM file"):
            frame = dicom_pixels_part.frame_of(one, opening(one.path, one.frames), reading)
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
