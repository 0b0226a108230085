"""Runs tasks over the chunks of a Dask array, with one graph layer for each pass."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task as Node
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from ..._base import blocks, threads
from ..._base.array_types import AnyArray
from ..._base.arrays import is_dask, to_host, widen_bfloat16
from ..._base.stored import Chunks, Pixels, Stored, read_box
from .chunked import Chunk, Chunked, T, Task
from .halos import Halo, Halos, Index
from .interface import Batch

_FAN_IN = 16  # results that one task combines: few are held at once, and the tree stays shallow

_Layer = dict[str | tuple, Node]


class OnDask(Chunked):
    """The executor for Dask arrays."""

    def adopt(self, array: AnyArray, like: AnyArray | None = None) -> AnyArray:
        """Return any array as Dask's, without a copy."""
        if is_dask(array):
            return array
        source = _Sliceable(array if isinstance(array, Stored) else to_host(array))
        meta = np.empty((0,) * source.ndim, source.dtype)
        chunks = getattr(array, "chunks", "auto")
        return da.from_array(source, chunks, name=False, meta=meta)

    def gather(
        self, task: Task[T], combine: Callable[..., T], batch: Batch, halo: Halo | None = None
    ) -> T:
        # The results are combined in a tree, so that few are held at a time.
        name = _unique_name("count")
        arrays = _align_chunks(*batch)
        layer, keys = _make_layer(f"{name}-chunk", task, arrays, halo)
        while len(keys) > 1:
            groups = [keys[k : k + _FAN_IN] for k in range(0, len(keys), _FAN_IN)]
            keys = [(f"{name}-add", len(groups), k) for k in range(len(groups))]
            for key, group in zip(keys, groups, strict=True):
                layer[key] = Node(key, combine, *map(TaskRef, group))
        layer[name, 0] = Node((name, 0), _box_in_array, TaskRef(keys[0]))
        # As an array, the graph gets Dask's own optimisations, such as reading only a slice.
        graph = HighLevelGraph.from_collections(name, layer, arrays)
        return da.Array(graph, name, ((1,),), meta=np.empty(0, object)).compute()[0]

    def lazy(
        self, task: Task, dtype: DTypeLike, batch: Batch, halo: Halo | None = None
    ) -> AnyArray:
        name = _unique_name("write")
        arrays = _align_chunks(*batch)
        image = batch.image
        layer, _ = _make_layer(name, task, arrays, halo)
        graph = HighLevelGraph.from_collections(name, layer, arrays)
        result = da.Array(graph, name, arrays[0].chunks, meta=image._meta.astype(dtype))
        if result.chunks == image.chunks:
            return result
        return result.rechunk(image.chunks)

    def rechunk(self, array: AnyArray, chunks: Chunks) -> AnyArray:
        return array.rechunk(chunks)

    def across_frames(
        self, function: Callable[[AnyArray], AnyArray], dtype: np.dtype, image: AnyArray
    ) -> AnyArray:
        whole = _align_chunks(image, None)[0].rechunk({0: -1})
        meta = image._meta.astype(dtype)
        result = whole.map_blocks(function, drop_axis=0, meta=meta, name=_unique_name("merge"))
        return result.rechunk(image.chunks[1:])

    def blank(self, image: AnyArray) -> AnyArray:
        return da.zeros_like(image, dtype=bool)


class _Sliceable:
    """Hides an array's `copy` method, which `from_array` would call."""

    def __init__(self, array: Pixels) -> None:
        self.array = array
        self.shape = array.shape
        self.ndim = array.ndim
        self.dtype = widen_bfloat16(np.empty(0, array.dtype)).dtype

    def __getitem__(self, key: blocks.Box) -> np.ndarray:
        box = []
        for side, length in zip(key, self.shape, strict=True):
            start, stop, _ = side.indices(length)
            box.append(slice(start, stop))
        return widen_bfloat16(read_box(self.array, tuple(box)))


@dataclass(frozen=True)
class _Pass:
    """What all tasks of a pass share. It is one node of the graph, and so is sent once."""

    task: Task
    halos: Halos
    dtypes: tuple[np.dtype, ...]

    def check_chunks(self, index: Index, chunks: Sequence[AnyArray]) -> list[AnyArray]:
        """Return chunks as their arrays declare them, which Dask takes on trust."""
        shape = blocks.box_shape(self.halos.box(index))
        found = []
        for name, dtype, chunk in zip(("image", "mask"), self.dtypes, chunks, strict=False):
            if np.ma.isMaskedArray(chunk) and name == "image":
                raise TypeError(
                    "image has numpy.ma chunks, though its meta is a plain array: give map_blocks "
                    "a masked meta=, or build it with dask.array.ma"
                )
            if np.ma.isMaskedArray(chunk):
                chunk = chunk.filled(0)
            if tuple(chunk.shape) != shape:
                raise ValueError(
                    f"{name} declares a chunk of shape {shape[1:]}, which turns out to have "
                    f"{tuple(chunk.shape[1:])}: give map_blocks the right chunks="
                )
            if chunk.dtype != dtype and name == "image" and not np.can_cast(chunk.dtype, dtype):
                raise TypeError(
                    f"image declares dtype {dtype}, but has chunks of {chunk.dtype}: give "
                    "map_blocks the right dtype=, or convert the chunks in it"
                )
            found.append(chunk if chunk.dtype == dtype else chunk.astype(dtype))
        return found


def _cut_rims(shared: _Pass, index: Index, *chunks: AnyArray) -> list[dict[Index, AnyArray]]:
    """Copy out what the neighbours need of a chunk: of the image, and of any mask."""
    return [shared.halos.rims(index, chunk) for chunk in shared.check_chunks(index, chunks)]


def _run(shared: _Pass, index: Index, *inputs: AnyArray) -> object:
    """Run the task on a chunk, given the image's and the mask's, and then its neighbours' rims."""
    halos = shared.halos
    count = len(shared.dtypes)
    rims = dict(zip(halos.givers(index), inputs[count:], strict=True))
    arrays = []
    for k, chunk in enumerate(shared.check_chunks(index, inputs[:count])):
        pieces = {giver: rim[k][index] for giver, rim in rims.items()}
        arrays.append(halos.add_halo(index, chunk, pieces))
    with threads.serial():  # Dask fills the cores
        return shared.task(Chunk(halos.box(index), halos.padded(index), Batch(*arrays)))


def _make_layer(
    name: str, task: Task, arrays: list[AnyArray], halo: Halo | None
) -> tuple[_Layer, list[tuple]]:
    """Return the nodes of a pass, and the keys of each chunk's result."""
    halos = Halos(arrays[0].chunks, halo)
    shared = TaskRef(f"{name}-plan")
    plan = _Pass(task, halos, tuple(array.dtype for array in arrays))
    layer: _Layer = {shared.key: Node(shared.key, _identity, plan)}

    # Each chunk's task takes the chunk itself, and the rims of the neighbours in its halo.
    names = [array.name for array in arrays]
    rim = f"{name}-rim"
    keys = []
    givers = set()
    for index in halos.indices():
        own = [TaskRef((source, *index)) for source in names]
        others = halos.givers(index) if halo else []
        givers.update(others)
        key = (name, *index)
        rims = [TaskRef((rim, *giver)) for giver in others]
        layer[key] = Node(key, _run, shared, index, *own, *rims)
        keys.append(key)

    # Rims are tasks of their own, so that a whole neighbour need not be kept for them.
    for index in givers:
        own = [TaskRef((source, *index)) for source in names]
        layer[rim, *index] = Node((rim, *index), _cut_rims, shared, index, *own)
    return layer, keys


def _align_chunks(image: AnyArray, mask: AnyArray | None) -> list[AnyArray]:
    """Return the image and any mask with the same chunks, of which none is empty."""
    chunks = tuple(tuple(filter(None, axis)) for axis in image.chunks)
    arrays = [image] if mask is None else [image, mask]
    return [array if array.chunks == chunks else array.rechunk(chunks) for array in arrays]


def _unique_name(purpose: str) -> str:
    return f"multithresh-{purpose}-{uuid.uuid4().hex}"


def _identity(value: T) -> T:
    return value


def _box_in_array(value: object) -> np.ndarray:
    """Wrap any value as the one chunk of an array of objects."""
    box = np.empty(1, object)
    box[0] = value
    return box
