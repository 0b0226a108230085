"""Compiling the kernels in ``sources``, describing the work to them, and launching them."""

from __future__ import annotations

import functools
import itertools
import math
import zlib
from pathlib import Path

import cupy
import numpy as np

from ..._base import blocks
from ..._base.array_types import AnyArray
from ..._base.arrays import host_dtype
from ..._base.blocks import Edges, ceil_div
from ..._base.levels import Bins, Levels, bin_count
from .device import require

SOURCES = Path(__file__).parent / "sources"
THREADS = 256
SHARED_BYTES = 48 * 1024  # what every device gives a block without being asked
COUNT_BYTES = 4  # of a count in shared memory
VECTOR_BYTES = 16  # that a thread reads at once
_BLOCKS_PER_PROCESSOR = 8

C_TYPES = {
    "bool": "Flag",
    "uint8": "unsigned char",
    "int8": "signed char",
    "uint16": "unsigned short",
    "int16": "short",
    "uint32": "unsigned int",
    "int32": "int",
    "uint64": "unsigned long long",
    "int64": "long long",
    "float16": "Half",
    "float32": "float",
    "float64": "double",
}

_ANY = list(C_TYPES)
_BITS = ["uint8", "uint16", "uint32", "uint64"]
_REAL = ["float32", "float64"]
_FLAG = ["false", "true"]
SMALL = ["uint8", "int8", "uint16", "int16"]
FORMULA_TYPES = [*SMALL, *_REAL]
SUMMED = ["int32", "int64", *_REAL]
# Each kernel's file, and what each of its template's arguments may be.
KERNELS: dict[str, tuple[str, list[list[str]]]] = {
    "band_sums": ("heights.cu", [["float64"]]),
    "block_reduce": ("heights.cu", [["0", "1", "2"]]),
    "compare": ("compare.cu", [_ANY]),
    "compare_surface": ("surface.cu", [_ANY, _REAL]),
    "edge_level": ("edges.cu", [["float32"]]),
    "expand": ("surface.cu", [_REAL]),
    "find_edges": ("edges.cu", [["int16", "int64"]]),
    "fold_pairs": ("pair_counts.cu", [["int64"]]),
    "histogram": ("histogram.cu", [_ANY]),
    "lookup": ("lookup.cu", [_ANY, _BITS]),
    "moments": ("moments.cu", [_ANY]),
    "pad_levels": ("pair_counts.cu", [_ANY]),
    "pair_counts": ("pair_counts.cu", [_FLAG]),
    "plane_edge_level": ("edges.cu", [["float32"]]),
    "plane_pairs": ("plane_pairs.cu", [SMALL, _FLAG]),
    "smooth": ("heights.cu", [["int16"]]),
    "squared_contrast": ("heights.cu", [["float32"]]),
    "value_range": ("value_range.cu", [_ANY]),
    "window_extreme": ("separable.cu", [FORMULA_TYPES, _FLAG]),
    "window_filter": ("separable.cu", [FORMULA_TYPES, FORMULA_TYPES]),
    "window_formula": ("window_formula.cu", [FORMULA_TYPES, ["bool", *_REAL]]),
    "window_level": ("window_level.cu", [_FLAG]),
    "window_sums": ("separable.cu", [SUMMED]),
}


@functools.cache
def instances(name: str) -> dict[tuple[str, ...], str]:
    """Return every instance of a kernel that can be launched, by its template's arguments."""
    return {
        words: f"{name}<{', '.join(C_TYPES.get(word, word) for word in words)}>"
        for words in itertools.product(*KERNELS[name][1])
    }


def options() -> tuple[str, ...]:
    """Return the compiler's options."""
    # CuPy's cache does not look into headers, so a change to them must show here.
    headers = zlib.crc32(b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.cuh"))))
    return "--std=c++17", "--fmad=false", f"-I{SOURCES}", f"-DMULTITHRESH_HEADERS={headers}"


def most_blocks() -> int:
    """Return how many blocks fill the current device."""
    return _most_blocks(cupy.cuda.Device().id)


def launch(
    name: str, template: list[object], blocks: int, *arguments: object, shared: int = 0
) -> None:
    """Run one instance of a kernel template on the current device and stream.

    CuPy checks no argument: a Python int goes as ``long long``, so an ``int`` needs `np.int32`.
    """
    instance = instances(name)[tuple(str(word).lower() for word in template)]
    kernel = _kernel(KERNELS[name][0], instance, cupy.cuda.Device().id)
    kernel((min(blocks, most_blocks()),), (THREADS,), arguments, shared_mem=shared)


def launch_with(formula: str, instance: str, blocks: int, *arguments: object) -> None:
    """Run an instance of a kernel in ``elementwise.cu``, given the source of its formula."""
    kernel = _kernel("elementwise.cu", instance, cupy.cuda.Device().id, formula)
    kernel((min(blocks, most_blocks()),), (THREADS,), arguments)


def packed(array: AnyArray | None) -> AnyArray | None:
    """Return an array without strides, which raw kernels ignore. Alignment is their own concern."""
    return None if array is None else cupy.ascontiguousarray(array)


@functools.cache
def _most_blocks(device: int) -> int:
    """Return how many blocks fill a device."""
    return int(cupy.cuda.Device(device).attributes["MultiProcessorCount"]) * _BLOCKS_PER_PROCESSOR


@functools.cache
def _kernel(file: str, instance: str, device: int, appended: str = "") -> cupy.RawKernel:
    """Compile one instance of a kernel for a device, with any source appended to its file."""
    require(device)
    code = (SOURCES / file).read_text(encoding="ascii")  # CuPy writes it in the locale's encoding
    module = cupy.RawModule(code=code + appended, options=options(), name_expressions=[instance])
    return module.get_function(instance)


# Describing the work to a kernel. What is small goes by value, since each upload waits.


LEAST_PART = 2**12  # pixels: 16 for each thread of a block
MOST_ADDS = 2**27  # pairs in a part, each of which moves a signed 32-bit count by at most 4


def upload(table: np.ndarray, dtype: np.typing.DTypeLike) -> AnyArray:
    """Copy a table to the current device."""
    return cupy.asarray(np.ascontiguousarray(table, dtype))


def value_dtype(image: AnyArray) -> np.dtype:
    """Return the dtype of ``Value<T>``."""
    if image.dtype == np.float16:
        return np.dtype(np.float32)
    return host_dtype(image)


def words(values: np.ndarray) -> np.ndarray:
    """Return values in the first bytes of 64-bit words, for ``from_word``."""
    return values.view(f"u{values.itemsize}").astype(np.uint64).view(np.int64)


def describe_scale(image: AnyArray, levels: Levels) -> tuple[object, ...]:
    """Return ``SCALE_PARAMETERS``."""
    ends = (words(end.astype(value_dtype(image))) for end in (levels.bottom, levels.top))
    table = np.stack([*ends, levels.origin.astype(np.int64), levels.exponent], axis=1)
    is_shared = (table == table[0]).all()  # by all frames, so that the first row is enough
    return None if is_shared else upload(table, np.int64), *table[0].tolist()


def describe_bins(image: AnyArray, bins: Bins) -> tuple[object, ...]:
    """Return ``SCALE_PARAMETERS``, any cuts in their place, and the number of bins."""
    if isinstance(bins, Levels):
        return *describe_scale(image, bins), None, np.int32(bins.size)
    return None, 0, 0, 0, 0, upload(bins, value_dtype(image)), np.int32(bin_count(bins))


def parts_of(tables: int, pixels: int, offsets: int = 0) -> int:
    """Return how many parts a tile has: enough to fill the device, and not to overflow."""
    parts = min(ceil_div(most_blocks(), tables), ceil_div(pixels, LEAST_PART))
    return max(parts, ceil_div(pixels * max(offsets, 1), MOST_ADDS))


def describe_layout(
    shape: tuple[int, ...], edges: Edges | None = None
) -> tuple[tuple[object, ...], int]:
    """Return ``LAYOUT_PARAMETERS``, and the number of parts in all."""
    frames = shape[0]
    pixels = math.prod(shape[1:])
    if edges is None:
        parts = parts_of(frames, pixels)
        return (None, frames, pixels, parts), frames * parts
    tables = frames * math.prod(blocks.grid_shape(edges))
    largest = math.prod(int(np.diff(cuts).max()) for cuts in edges)
    parts = parts_of(tables, largest)
    words = upload(_describe_tiles(shape, edges), np.int64)
    return (words, frames, pixels, parts), tables * parts


def _describe_tiles(shape: tuple[int, ...], edges: Edges) -> np.ndarray:
    """Return the words of a ``Layout``."""
    extents = for_each_tile([np.array(list(itertools.pairwise(cuts))) for cuts in edges])
    tiles = math.prod(blocks.grid_shape(edges))
    return np.concatenate([[tiles, len(edges), *shape[1:]], extents.ravel()])


def for_each_tile(of_axes: list[np.ndarray]) -> np.ndarray:
    """Return (*grid, axes, numbers), given the (tiles, numbers) along each axis."""
    places = np.indices([len(numbers) for numbers in of_axes])
    return np.stack([numbers[at] for numbers, at in zip(of_axes, places, strict=True)], axis=-2)
