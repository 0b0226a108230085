"""Which pixels of a frame count, and which are objects: ``--mask``, ``--truth``, ``--labels``."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.stored import Pixels, boxes_of, map_pixels, read_box
from ..._files.grey import CLEAR
from ..._files.mark import has_black_objects, mark_of
from ..._files.model import Place, Raster, Reading, RefusedError, Series, blaming
from ..._files.read import Entry, Stack, opened, opened_together
from ..._steps.scoring import looks_numbered
from ..report import Attempt, UsageError
from ..settings import Job, Settings
from .listing import is_folder
from .partners import Partners

_WHITE_OF_BYTES = 255
_WHITE_OF_WORDS = 65535
_DIMMEST_PAINT = 1 / 4  # of white: a lossy picture with nothing brighter is blank
_RIPPLE = 1 / 8  # of the brightest value: compression strays less far from black and from that
_MOST_GREY = 1 / 4  # of what is not dark: the blurred outlines of a lossy mask take up less


def find_marked(
    picture: Raster, has_data: Pixels | None, marks_are_black: bool, note: Callable[[str], None]
) -> Pixels:
    """Return what is not black in a picture, or else what is. Transparent parts mark nothing."""
    black = _highest_black(picture, note) if picture.is_lossy else 0

    def is_marked(values: np.ndarray, is_data: np.ndarray | bool = True) -> np.ndarray:
        is_lit = ((values > black) | (values < 0)) & is_data
        return (is_lit != marks_are_black) & (values != CLEAR)

    others = [] if has_data is None else [has_data]
    marked = map_pixels(is_marked, bool, picture.pixels, *others)
    if not picture.is_in_memory:
        return marked

    # The rest takes a look at all the pixels.
    is_opaque = picture.pixels != CLEAR
    if is_opaque.any() and not is_opaque.all() and not np.any(marked):
        note("is paint on a transparent layer, and all its paint counts, whatever the colour")
        return is_opaque
    if not picture.is_lossy and _has_ripples(picture.pixels):
        note("has faint ripples, as if it had been a JPEG, and only 0 counts as black")
    return marked


def _highest_black(picture: Raster, note: Callable[[str], None]) -> float:
    """Return the value that parts a lossy picture's paint from the ripples around it."""
    white = picture.white or _WHITE_OF_BYTES
    if not picture.is_in_memory:
        return white / 2
    values = picture.pixels
    paint = max(float(values.max()), _DIMMEST_PAINT * white)
    not_dark = np.count_nonzero(values > paint / 4)
    grey = not_dark - np.count_nonzero(values > 3 * paint / 4)
    if grey > _MOST_GREY * not_dark:
        note(f"is compressed and not black and white, and was cut at {paint / 2:g}")
    return paint / 2


def _has_ripples(values: np.ndarray) -> bool:
    """Test for values that crowd just beside both black and white, as no labels do."""
    if values.dtype.kind == "b" or values.max() != _WHITE_OF_BYTES:
        return False
    lit = values[(values > 0) & (values < _WHITE_OF_BYTES)]
    faint = np.count_nonzero(lit < _RIPPLE * _WHITE_OF_BYTES)
    pale = np.count_nonzero(lit > (1 - _RIPPLE) * _WHITE_OF_BYTES)
    return bool(min(faint, pale) > lit.size - faint - pale)


_ADVICE_ON_LABELS = "To measure its own objects, use `multithresh measure --labels`"
_SAME_MM = 1e-2  # affines are stored rounded, as text or in 32 bits

MaskOf: TypeAlias = Callable[[Entry], Pixels | None]  # where a frame counts, or None for everywhere


class Masks:
    """The files that a flag pairs with the inputs. Each is one image, or a stack like its input.

    If it `keeps_numbers`, a label image is given as it is, and only a mask as bools.
    """

    def __init__(
        self,
        flag: str,
        path: Path | None,
        settings: Settings,
        sources: Sequence[Path],
        keeps_numbers: bool = False,
    ) -> None:
        self.flag = flag
        self.partners = Partners(flag, path, settings, sources) if path else None
        self._is_truth = flag == "--truth"
        self._marks_are_black = self._is_truth and settings.foreground == "black"
        self._counts_objects = flag == "--mask" and bool(settings.count or settings.per_object)
        self._reading = Reading(
            None, settings.volume, settings.max_pixels, is_mask=True, is_labels=keeps_numbers
        )
        self._only: Pixels | None = None  # the one image that serves all inputs
        self._affine: np.ndarray | None = None
        if path is None or is_folder(path):
            return

        # One file is checked before any work, and is kept if it is a single image.
        with Attempt(path) as attempt, opened(path, self._reading) as stack:
            self._affine = stack.series[0].scale.affine
            self._check_colour(path, attempt.note)
            if self._is_truth and mark_of(path):
                attempt.note("this truth was written by multithresh")
            first, *others = itertools.islice(stack.frames, 2)
            if not others and first.is_in_memory:
                self._only = self._read_marks(first, path, attempt.note)
        if attempt.failed:
            raise UsageError(f"{flag} could not be read")

    def with_numbers(self) -> "Masks":
        """Return the same files, read so that a label image keeps its numbers."""
        numbered = copy.copy(self)
        numbered._reading = replace(self._reading, is_labels=True)
        numbered._only = None
        return numbered

    def paths_of(self, job: Job, note: Callable[[str], None]) -> list[Path]:
        """Return a job's file, or one for each of its slices. Without the flag there is none."""
        if self.partners is None:
            return []
        return list(dict.fromkeys(self.partners.find(source, note) for source in job.sources))

    @contextlib.contextmanager
    def beside(self, stack: Stack, job: Job) -> Iterator[MaskOf]:
        """Yield a function that gives the mask of each of a job's frames, or None for all of it."""
        note = stack.reading.note
        paths = self.paths_of(job, note)
        with contextlib.ExitStack() as held:
            masks = None
            own = self._affine
            if self.partners and self.partners.is_folder:
                self._check_colour(paths[0], note)
            if paths and self._only is None:
                with blaming(paths[0]):
                    masks = held.enter_context(opened_together(paths, self._reading))
                own = masks.series[0].scale.affine
            affine = stack.series[0].scale.affine
            if (
                own is not None
                and affine is not None
                and not np.allclose(own, affine, atol=_SAME_MM)
            ):
                raise RefusedError(f"{self.flag} has another affine than the image: resample it")

            def mask_of(entry: Entry) -> Pixels | None:
                mask = self._only
                if masks is not None:
                    mask = self._read_marks(
                        _find_matching_frame(self.flag, masks, stack, entry), paths[0], note
                    )
                shape = entry.frame.pixels.shape
                if mask is None:
                    return has_data(entry.frame)

                # A plane's mask may serve all the slices of a volume, and its labels may not.
                axes = len(shape) if self._reading.is_labels else mask.ndim
                if mask.shape != shape[len(shape) - axes :]:
                    raise RefusedError(f"{self.flag} has shape {mask.shape}, and the image {shape}")
                return mask if self._reading.is_labels else _both(mask, has_data(entry.frame))

            yield mask_of

    def _read_marks(self, picture: Raster, path: Path, note: Callable[[str], None]) -> Pixels:
        """Return the pixels that a mask or a truth marks, and note what looks wrong with it."""

        def say(finding: str) -> None:
            note(f"{self.flag} {path.name} {finding}")

        if self._reading.is_labels and not (picture.is_lossy or _is_two_valued(picture.pixels)):
            return _without_no_data(picture)
        if self._counts_objects and picture.is_in_memory and looks_numbered(picture.pixels):
            say("is a label image, of which only the outline counts here. " + _ADVICE_ON_LABELS)
        marked = find_marked(picture, has_data(picture), self._marks_are_black, say)
        if self._is_truth and picture.is_in_memory and np.all(marked):
            say("marks every pixel")
        return marked

    def _check_colour(self, path: Path, note: Callable[[str], None]) -> None:
        """Say so if we painted a mask's objects black, and its white is about to be taken."""
        if not self._marks_are_black and has_black_objects(mark_of(path)):
            note(
                f"{self.flag} {path.name} has black objects, so its background is what counts. "
                "To take the objects, write it with --foreground white"
            )


def _is_two_valued(pixels: Pixels) -> bool:
    """Test for a mask, whose one value beside 0 is 1 or a white. Any other numbers an object."""
    whites = {1, _WHITE_OF_BYTES, _WHITE_OF_WORDS}
    for box in boxes_of(pixels):
        block = read_box(pixels, box)
        lit = block[(block != 0) & ~np.isnan(block)]
        if lit.size:
            whites &= {lit.min().item()} & {lit.max().item()}
        if not whites:
            return False
    return True


def _without_no_data(picture: Raster) -> Pixels:
    """Return the numbers of a label image, with 0 where it has no data."""
    is_data = has_data(picture)
    if is_data is None:
        return picture.pixels
    dtype = picture.pixels.dtype
    return map_pixels(
        lambda x, own: np.where(own, x, dtype.type(0)), dtype, picture.pixels, is_data
    )


def has_data(frame: Raster) -> Pixels | None:
    """Return where a frame has data, or None if its file does not say."""
    if frame.no_data is None:
        return frame.footprint

    def has_value(values: np.ndarray) -> np.ndarray:
        return (values != frame.no_data) & ~np.isnan(values)

    is_value = map_pixels(has_value, bool, frame.pixels)
    return _both(frame.footprint, is_value)


def has_numbers(frame: Raster) -> Pixels | None:
    """Return where a frame has data that is finite, or None for everywhere."""
    if frame.pixels.dtype.kind != "f":
        return has_data(frame)
    return _both(map_pixels(np.isfinite, bool, frame.pixels), has_data(frame))


def find_valid_in(frame: Raster, mask: Pixels | None) -> Pixels | None:
    """Return where a frame counts, given its mask, or None for everywhere."""
    return _both(mask, has_numbers(frame))


def _both(a: Pixels | None, b: Pixels | None) -> Pixels | None:
    """Return where two masks both hold. None stands for everywhere."""
    if a is None or b is None:
        return b if a is None else a
    return map_pixels(np.logical_and, bool, b, a)


class _Position(NamedTuple):
    """Where a frame lies along one axis of its series."""

    axis: str
    length: int  # or 0 for a video, whose length is not known
    at: int


def _list_positions(series: Series, place: Place) -> list[_Position]:
    """Return a frame's position along each axis of its series that it does not span."""
    sides = zip(series.axes, [0] if series.shape is None else series.shape, place, strict=True)
    return [_Position(axis, length, at) for axis, length, at in sides if at is not None]


def _find_matching_frame(flag: str, masks: Stack, stack: Stack, entry: Entry) -> Raster:
    """Find a frame's mask: by its time, depth and channel, or else by the order of the planes."""
    own = masks.series[min(entry.series, len(masks.series) - 1)]
    first = next(masks.places(own))
    wanted = _list_positions(own, first)
    given = _list_positions(stack.series[entry.series], entry.place)

    by_name = {(one.axis, one.length): one.at for one in given}
    is_named = all((one.axis, one.length) in by_name or one.length == 1 for one in wanted)
    if is_named and "Q" not in own.axes:
        found = iter([by_name.get((one.axis, one.length), 0) for one in wanted])
    else:
        found = iter(_place_by_order(flag, [one.length for one in wanted], given))
    place = tuple(None if at is None else next(found) for at in first)
    frame = masks.frame(own, place)
    if frame is None:
        raise RefusedError(f"{flag} has fewer frames than the image")
    return frame


def _place_by_order(flag: str, lengths: list[int], given: list[_Position]) -> list[int]:
    """Return the place in a stack of masks with as many frames, with or without the channels."""
    count = math.prod(lengths)
    for kept in (given, [one for one in given if one.axis != "C"]):
        frames = math.prod(one.length for one in kept)
        number = 0  # of the frame, in C order
        for one in kept:
            number = number * one.length + one.at
        if count == 0:  # the masks are a video
            return [number]
        if count == frames or (frames == 0 and number < count):
            return [int(at) for at in np.unravel_index(number, lengths)]
    raise RefusedError(f"{flag} has {count} frames: it needs one, or one for each of the image's")
