"""Reading DICOM through pydicom: one file, or the files of a series as a volume.

Only what gives the pixels their meaning is taken from a file, and no text of its own is ever
shown, since any of it may name a patient. The module is also a plugin of pydicom's, by which that
decodes lossless and deep JPEGs with imagecodecs.
"""

import contextlib
import functools
import struct
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom import encaps, pixels, uid
from pydicom.pixels import get_decoder

from ..grey import Rescale, to_grey
from ..model import Raster, Reading, RefusedError, Scale, Series, UnreadableError, blaming, decoding

_DAMAGED = "the DICOM file is truncated or damaged"
_ITEM_HEADER = 8  # bytes, which each compressed frame has


class NoImageError(RefusedError):
    """The file is a report, a plan, an index, or a maker's own data."""


class DicomHeader(NamedTuple):
    """The elements before the pixels."""

    elements: pydicom.Dataset
    frames: int
    pixels_at: int | None  # where the element of the pixels begins, unless the file is deflated


def read_dataset(file: Any, with_pixels: bool = False) -> Any:
    """Read a file, even one that lacks the preamble, as old archives do."""
    # pydicom's warnings quote the values that it objects to, which may be a patient's.
    warnings.filterwarnings("ignore", module=r"pydicom|multithresh\._files\.formats\.dicom")
    data = pydicom.dcmread(file, stop_before_pixels=not with_pixels, force=True)
    if not data.file_meta.get("TransferSyntaxUID"):
        is_implicit, is_little = data.original_encoding
        if is_implicit:
            data.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        elif is_little:
            data.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        else:
            data.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    return data


def read_header(path: Path) -> DicomHeader:
    """Read the header of an image, and check its claims against the size of the file."""
    with path.open("rb") as file:
        elements = read_dataset(file)
        pixels_at = file.tell()
    syntax = elements.file_meta.TransferSyntaxUID
    rest = path.stat().st_size - pixels_at
    is_deflated = syntax == uid.DeflatedExplicitVRLittleEndian
    has_pixels = rest > 0 or (is_deflated and "BitsAllocated" in elements)
    if not (elements.get("Rows") and has_pixels):
        if _should_have_pixels(elements):
            raise UnreadableError(_DAMAGED)
        raise NoImageError("the DICOM file holds no image")

    frames = max(int(elements.get("NumberOfFrames") or 1), 1)
    if is_deflated:
        fits = frames <= pixels_at
    elif syntax in uid.UncompressedTransferSyntaxes:
        fits = frames * elements.Rows * elements.Columns * elements.BitsAllocated <= 8 * rest
    else:
        fits = frames * _ITEM_HEADER <= rest
    if not fits:
        raise UnreadableError(
            f"{_DAMAGED}: it is too short for its {frames:,} frames" if frames > 1 else _DAMAGED
        )
    return DicomHeader(elements, frames, None if is_deflated else pixels_at)


def _should_have_pixels(elements: pydicom.Dataset) -> bool:
    """Tell an image that is cut short from a sound file of another class."""
    kind = elements.file_meta.get("MediaStorageSOPClassUID") or elements.get("SOPClassUID")
    if not (kind and len(elements)):
        return True
    if kind.is_private:  # a maker's own, which may state rows and columns all the same
        return False
    has_samples = (
        "Rows" in elements and "BitsAllocated" in elements and "Spectroscopy" not in kind.name
    )
    return "Image" in kind.name or has_samples


# --- The frames that a header describes ---


# What tells apart the slices that share a position, from the most telling on.
_TURN = "TemporalPositionIdentifier", "EchoNumbers", "AcquisitionNumber", "InstanceNumber"
# A radiograph may state only the size of a pixel on its detector, and a scanned film that on film.
_SPACINGS = (
    ("PixelMeasuresSequence", "PixelSpacing"),
    ("FramePixelDataPropertiesSequence", "ImagerPixelSpacing"),
    ("", "NominalScannedPixelSpacing"),
    ("", "ImagePlanePixelSpacing"),
)


class Slice(NamedTuple):
    """One frame. Lengths are in millimetres, along the patient's left, back and top."""

    path: Path
    frame: int
    frames: int  # in its file
    series_uid: str
    series_number: int | None
    instance: str
    shape: tuple[int, int]
    turn: tuple[float, ...]  # orders the slices that share a position
    position: np.ndarray | None
    directions: np.ndarray | None  # of its rows, and of its columns
    pixel: np.ndarray | None  # the distance between its rows, and between its columns
    thickness: float | None
    gap: float | None  # from its middle to that of the next, if it says
    rescale: Rescale | None
    stack: str  # among those of an enhanced file
    is_at_detector: bool  # where its pixel's size holds, and the patient is a little smaller
    is_mosaic: bool  # Siemens's sheet of all the slices of a volume


def slices_in(path: Path) -> list[Slice]:
    """Describe the frames of a file."""
    with decoding("DICOM file"):
        header, frames, _ = read_header(path)
        if frames > 1 and "TotalPixelMatrixColumns" in header:
            raise RefusedError(
                "it is a DICOM slide, whose frames are the tiles of one picture, and is not read: "
                "export it as a tiled TIFF, as QuPath and libvips do"
            )
        each = list(header.get("PerFrameFunctionalGroupsSequence", ()))
        shared = list(header.get("SharedFunctionalGroupsSequence", ()))
        return [_slice(path, header, each[k : k + 1] + shared, k, frames) for k in range(frames)]


def _slice(path: Path, header: Any, groups: list[Any], frame: int, frames: int) -> Slice:
    """Describe one frame, given the file's header and the functional groups that apply."""

    def numbers(group: str, name: str, count: int = 1) -> Any:
        values = np.ravel(_look_up(header, groups, group, name) or [np.nan]).astype(float)
        if values.size != count or not np.isfinite(values).all():
            return None
        return values if count > 1 else values.item()

    position = numbers("PlanePositionSequence", "ImagePositionPatient", 3)
    directions = numbers("PlaneOrientationSequence", "ImageOrientationPatient", 6)
    directions = None if directions is None else directions.reshape(2, 3)
    if frames > 1 and "PerFrameFunctionalGroupsSequence" not in header:
        position = _position_in_grid(header, frame, position, directions)

    # The first kind of spacing that the file states counts.
    spacing = ""
    pixel = None
    for group, name in _SPACINGS:
        stated = numbers(group, name, 2)
        if stated is not None and stated.all():
            spacing = name
            pixel = stated
            break
    gap = numbers("PixelMeasuresSequence", "SpacingBetweenSlices")
    thickness = numbers("PixelMeasuresSequence", "SliceThickness")
    time = numbers("FrameContentSequence", "TemporalPositionIndex") or 0
    indices = np.ravel(
        _look_up(header, groups, "FrameContentSequence", "DimensionIndexValues") or ()
    )
    slope = numbers("PixelValueTransformationSequence", "RescaleSlope")
    slope = slope or numbers("", "DoseGridScaling")
    intercept = numbers("PixelValueTransformationSequence", "RescaleIntercept")
    number = header.get("SeriesNumber")
    return Slice(
        path,
        frame,
        frames,
        series_uid=str(header.get("SeriesInstanceUID")),
        series_number=int(number) if isinstance(number, int) else None,
        instance=str(header.get("SOPInstanceUID")),
        shape=(int(header.Rows), int(header.Columns)),
        turn=(time, *(numbers("", name) or 0 for name in _TURN), *indices.tolist(), frame),
        position=position,
        directions=directions,
        pixel=pixel,
        thickness=abs(thickness) if thickness else None,
        gap=abs(gap) if gap else None,
        rescale=Rescale(slope or 1, intercept or 0) if slope or intercept else None,
        stack=str(_look_up(header, groups, "FrameContentSequence", "StackID")),
        is_at_detector=spacing == "ImagerPixelSpacing",
        is_mosaic="MOSAIC" in (header.get("ImageType") or ()),
    )


def _look_up(header: Any, groups: list[Any], group: str, name: str) -> Any:
    """Find a value among a frame's own groups, the shared groups, or the file's elements."""
    for own in groups if group else ():
        for item in own.get(group) or ():
            if name in item:
                return item.get(name)
    return header.get(name)


def _position_in_grid(header: Any, frame: int, first: Any, directions: Any) -> Any:
    """Return a frame's position in an older file of many, of which only a dose grid says it."""
    offsets = header.get("GridFrameOffsetVector")
    if not offsets or first is None or directions is None:
        return None
    return first + np.cross(*directions) * (float(offsets[frame]) - float(offsets[0]))


# --- The plugin for pydicom, which asks for these names ---


_LS = uid.JPEGLSLossless, uid.JPEGLSNearLossless
_DEEP = uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit

DECODER_DEPENDENCIES = dict.fromkeys(_LS + _DEEP, ("imagecodecs",))


def register() -> None:
    """Offer this module to pydicom."""
    for syntax in DECODER_DEPENDENCIES:
        get_decoder(syntax).add_plugin("multithresh", (__name__, "decode"))


def is_available(syntax: str) -> bool:
    """Tell pydicom whether this plugin decodes a transfer syntax."""
    return syntax in DECODER_DEPENDENCIES


def decode(data: bytes, runner: Any) -> bytearray:
    """Return a frame's samples, in the colours that they are stored in."""
    import imagecodecs

    if not data.rstrip(b"\0\xff").endswith(b"\xff\xd9"):  # libjpeg would make up the rest
        raise ValueError("the frame has no end")
    if runner.transfer_syntax in _LS:
        samples = imagecodecs.jpegls_decode(data)
    elif runner.samples_per_pixel == 1:
        samples = imagecodecs.jpeg8_decode(data)
    else:
        samples = imagecodecs.jpeg8_decode(data, colorspace="RGB", outcolorspace="RGB")
    runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * samples.itemsize)
    return bytearray(samples.tobytes())


# --- Decoding a frame ---


_KEYWORDS = {0x0010: "PixelData", 0x0008: "FloatPixelData", 0x0009: "DoubleFloatPixelData"}

register()


class DicomFile:
    """An open file, any of whose frames can be decoded without reading the others."""

    def __init__(self, path: Path, frames: int) -> None:
        self._path = path
        self.elements: Any = None
        pixels_at = None
        if frames > 1:
            self.elements, _, pixels_at = read_header(path)
        if pixels_at is None:
            self.elements = read_dataset(path, with_pixels=True)
        self._decoder = _decoder_for(self.elements.file_meta.TransferSyntaxUID)
        self._on_disk = None if pixels_at is None else self._locate_pixels(pixels_at)

    def stored(self, frame: int) -> np.ndarray:
        """Decode a frame to the numbers that the file stores."""
        if self._on_disk is None:
            stored = pixels.pixel_array(self.elements, index=frame)
        else:
            start, options = self._on_disk
            with self._path.open("rb") as file:
                file.seek(start)
                stored, _ = self._decoder.as_array(file, index=frame, **options)
        return np.asarray(stored, stored.dtype.newbyteorder("="))

    def _locate_pixels(self, element: int) -> tuple[int, dict[str, Any]]:
        """Return where the pixels begin, given their element's place, and how to decode them."""
        syntax = self._decoder.UID
        options = pixels.as_pixel_options(self.elements)
        with self._path.open("rb") as file:
            file.seek(element)
            byte_order = "<" if syntax.is_little_endian else ">"
            _, number, kind = struct.unpack(f"{byte_order}HH2s", file.read(6))
            # A tag and a length, and between them the type and two spare bytes, if it is stated.
            start = file.seek(element + (8 if syntax.is_implicit_VR else 12))
            options["pixel_keyword"] = _KEYWORDS[number]
            if not syntax.is_implicit_VR:
                options["pixel_vr"] = kind.decode()
            if syntax.is_encapsulated and not encaps.parse_basic_offsets(file):
                options |= _offsets(file, options["number_of_frames"])
        return start, options


def _offsets(file: Any, frames: int) -> dict[str, Any]:
    """List the compressed frames once, or pydicom would walk past all that come before each."""
    count, starts = encaps.parse_fragments(file)
    if count != frames:
        return {}
    lengths = []
    for start in starts:
        file.seek(start + 4)
        lengths.append(int.from_bytes(file.read(4), "little"))
    return {"extended_offsets": ([start - starts[0] for start in starts], lengths)}


def _decoder_for(syntax: Any) -> Any:
    """Return pydicom's decoder for a transfer syntax, or refuse one that has none."""
    try:
        decoder = pixels.get_decoder(syntax)
        if decoder.is_available:
            return decoder
    except NotImplementedError:
        pass
    name = "of an unknown kind"
    if syntax in uid.AllTransferSyntaxes:
        name = syntax.name
    raise RefusedError(f"its compression, {name}, is not read: export it uncompressed")


_FLOAT_PREFIXES = {"float32": "Float", "float64": "DoubleFloat"}  # of the names of elements


def frame_of(one: Slice, file: DicomFile, reading: Reading) -> Raster:
    """Decode a frame of a file, and turn its stored numbers into real values."""
    stored = file.stored(one.frame)
    data = file.elements
    if data.get("BurnedInAnnotation") == "YES":
        reading.note("it says that text is burned into its pixels, which the result will show")
    kind = data.get("PhotometricInterpretation")
    if kind == "PALETTE COLOR":
        stored = pixels.apply_color_lut(stored, data)
    if stored.ndim == 3:
        return Raster(to_grey(stored, 3, reading))
    stored = to_grey(stored[..., None], 1, reading)  # which refuses a channel
    if kind == "MONOCHROME1":
        reading.note("viewers show its high values dark; they are kept, and are white in a mask")

    values = stored
    if data.get("ModalityLUTSequence"):
        values = pixels.apply_modality_lut(stored, data)
    elif one.rescale is not None:
        values = one.rescale.apply(stored)
    if data.get("Modality") == "PT":  # each slice has a slope of its own, which may be whole
        values = values.astype(np.float64)
    return Raster(values, footprint=_footprint(stored, data))


def _footprint(stored: np.ndarray, data: Any) -> np.ndarray | None:
    """Return where a frame is not padding, which is named as a stored number or a range of them."""
    prefix = _FLOAT_PREFIXES.get(stored.dtype.name, "")
    ends = [data.get(f"{prefix}PixelPadding{name}") for name in ("Value", "RangeLimit")]
    numbers = [_padding_value(end, stored.dtype) for end in ends if end is not None and end != b""]
    if numbers:
        return (stored < min(numbers)) | (stored > max(numbers))
    return None


def _padding_value(value: Any, dtype: np.dtype) -> float:
    """Read 16 bits with the sign that the pixels have. Files often give them the other."""
    if dtype.kind == "f":
        return float(value)
    if isinstance(value, bytes):
        bits = int.from_bytes(value, "little")
    else:
        bits = int(value) % 2**16
    return bits - 2**16 if dtype.kind == "i" and bits >= 2**15 else bits


# --- Ordering slices, and finding their spacing ---


_SAME_PLACE = 1e-3  # millimetres
_EVEN = 0.1  # of a step, by which a slice may be off: positions are often rounded
_TO_RIGHT_AND_FRONT = np.diag([-1.0, -1, 1, 1])  # from DICOM's left and back


class Arrangement(NamedTuple):
    """Slices in C order along their axes."""

    slices: list[Slice]
    shape: tuple[int, ...]
    axes: str
    scale: Scale


def arrange_as_stored(slices: Sequence[Slice], note: Callable[[str], None]) -> Arrangement:
    """Keep the frames of one file in their order."""
    positions = _positions(slices)
    if len(slices) == 1:
        return Arrangement(list(slices), (), "", _scale(slices, positions, note))
    if positions is not None and _is_even(positions):
        return Arrangement(list(slices), (len(slices),), "Z", _scale(slices, positions, note))
    has_one_size = all(np.array_equal(one.pixel, slices[0].pixel) for one in slices)  # type: ignore[arg-type]
    scale = _scale(slices, None, note) if has_one_size else Scale()
    return Arrangement(list(slices), (len(slices),), "I", scale)


def arrange_by_position(slices: Sequence[Slice], note: Callable[[str], None]) -> Arrangement:
    """Order slices along their normal. Slices that share a place are a time series."""
    slices = sorted(slices, key=lambda one: one.turn)
    positions = _positions(slices)
    if positions is None:
        note("its slices state no positions, and are taken in the order of their numbers")
        return Arrangement(slices, (len(slices),), "Z", _scale(slices, None, note))

    # Group the slices by their depth along the normal.
    depths = positions @ np.cross(*slices[0].directions)  # type: ignore[misc]
    order = np.argsort(depths, kind="stable")
    gaps = np.flatnonzero(np.diff(depths[order]) > _SAME_PLACE) + 1
    places = [_without_copies(slices, sorted(place)) for place in np.split(order, gaps)]
    turns = len(places[0])
    if any(len(place) != turns for place in places):
        raise RefusedError("its positions have different numbers of slices, so they are no volume")

    ordered = [slices[place[turn]] for turn in range(turns) for place in places]
    scale = _scale(ordered[: len(places)], positions[[place[0] for place in places]], note)
    lengths = {"T": turns, "Z": len(places)}
    axes = "".join(axis for axis, length in lengths.items() if length > 1)
    return Arrangement(ordered, tuple(lengths[axis] for axis in axes), axes, scale)


def _positions(slices: Sequence[Slice]) -> np.ndarray | None:
    """Return the slices' positions as rows, or None if any slice has none."""
    if any(one.position is None or one.directions is None for one in slices):
        return None
    return np.array([one.position for one in slices])


def _without_copies(slices: Sequence[Slice], place: Sequence[int]) -> list[int]:
    """Take a file that lies in the folder twice only once."""
    return list({(slices[k].instance, slices[k].turn): k for k in place}.values())


def _is_even(positions: np.ndarray) -> bool:
    """Test whether positions are evenly spaced along a line."""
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
    size = {"X": across, "Y": down, "Z": first.gap or first.thickness}
    affine = None
    placing = None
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
        along_row, along_column = first.directions
        columns = [along_row * across, along_column * down, step, positions[0]]
        placing = np.column_stack(columns)
        affine = _TO_RIGHT_AND_FRONT @ np.vstack([placing, [0, 0, 0, 1]])
    known = {axis: step for axis, step in size.items() if step}
    units = dict.fromkeys(known, "mm")
    return Scale(known, units, affine=affine, placing=placing, slice_depths=depths)


def _usual_step(positions: np.ndarray) -> np.ndarray:
    """Return the step from slice to slice: the mean if they are even, and else the median."""
    if _is_even(positions):
        return np.asarray((positions[-1] - positions[0]) / (len(positions) - 1))
    steps = np.diff(positions, axis=0)
    by_length = np.argsort(np.linalg.norm(steps, axis=1))
    return np.asarray(steps[by_length[(len(steps) - 1) // 2]])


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


# --- What the table of formats calls ---


_PARALLEL = 1e-2  # the most that the directions of two slices of one volume differ by
_MOSAIC = "it is a Siemens mosaic, which has the slices of a volume side by side"


@contextlib.contextmanager
def opened(path: Path, reading: Reading) -> Iterator[list[Series]]:
    """Open one file. Each of its stacks is a volume of its own."""
    slices = slices_in(path)
    stacks = _stacks(slices) if reading.volume else [slices]
    opening = functools.lru_cache(maxsize=1)(DicomFile)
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

    # Of the volumes that share a number, the largest gets the plain name.
    named: dict[str, list[Path]] = {}
    taken: Counter[str] = Counter()
    every = (volume for alike in volumes.values() for volume in alike)
    for volume in sorted(every, key=len, reverse=True):
        name = f"series {volume[0].series_number or 0}"
        taken[name] += 1
        if taken[name] > 1:
            name = f"{name} part {taken[name]}"
        named[name] = [one.path for one in volume]
    if len(named) == 1:  # the damaged are its slices, and it must not be done without them
        next(iter(named.values())).extend(damaged)
    return named


def series_of(paths: Sequence[Path], reading: Reading) -> Series:
    """Describe the planes of some files. Each is read when its plane is needed."""
    slices = []
    for path in paths:
        with _blaming(path, paths):
            slices += slices_in(path)
    return _series(slices, paths, functools.lru_cache(maxsize=1)(DicomFile), reading)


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
    """Put a slice into the volume that lies the same way, or else start a new volume."""
    own = next((volume for volume in volumes if _is_parallel(volume[0], one)), None)
    if own is None:
        volumes.append([one])
    else:
        own.append(one)


def _series(
    slices: list[Slice],
    paths: Sequence[Path],
    opening: Callable[[Path, int], DicomFile],
    reading: Reading,
) -> Series:
    """Describe some slices as one series, whose planes are decoded when they are needed."""
    reading.check_size(*slices[0].shape[::-1])
    if slices[0].is_mosaic and reading.volume:
        raise RefusedError(f"{_MOSAIC}: convert it to NIfTI, as dcm2niix does")
    if slices[0].is_mosaic:
        reading.note(f"{_MOSAIC}, and is taken as one picture")
    if slices[0].is_at_detector:
        reading.note("its pixel's size is that on the detector, where the patient is magnified")
    is_volume = reading.volume and len(slices) > 1
    arrange = arrange_by_position if is_volume else arrange_as_stored
    slices, shape, axes, scale = arrange(slices, reading.note)
    # Slices may differ in their rescaling, and must not differ in their type.
    dtypes = {one.rescale.dtype(np.dtype(np.int16)) for one in slices if one.rescale}

    def plane(number: int) -> Raster:
        one = slices[number]
        with _blaming(one.path, paths), decoding("DICOM file"):
            frame = frame_of(one, opening(one.path, one.frames), reading)
        dtype = np.result_type(frame.pixels.dtype, *dtypes)
        return replace(frame, pixels=frame.pixels.astype(dtype, copy=False))

    number = slices[0].series_number
    named = {"series": number} if len(paths) > 1 and number is not None else {}
    return Series(plane, shape, axes, scale, named=named)


def _is_parallel(a: Slice, b: Slice) -> bool:
    """Test whether two slices lie the same way. Two that state no direction do."""
    if a.directions is None or b.directions is None:
        return a.directions is b.directions
    return bool(np.abs(a.directions - b.directions).max() <= _PARALLEL)


def _blaming(path: Path, paths: Sequence[Path]) -> AbstractContextManager[None]:
    """Name a file in its errors, unless it is the only one, and so is named anyway."""
    return blaming(path) if len(paths) > 1 else contextlib.nullcontext()
