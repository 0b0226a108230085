"""A strict stand-in for the little of CuPy that the launcher uses, over `emulator.h`.

It refuses what CuPy would let through to do harm: arguments of the wrong number or type, host
arrays, strided views, arrays on another device, and implicit copies to the host. It has CuPy's
own vices too: it flushes subnormal floats, reads any byte order as native, takes sources only in
ASCII, and caches a kernel by its own file and options, whatever its headers say. It adds floats in
another order than NumPy, rounds its logarithms and powers in another way, and waits for the device
wherever the size of a result depends on the values.
"""

import atexit
import contextlib
import ctypes
import functools
import operator
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import types
import weakref
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from multithresh.backends import _registry

state = types.SimpleNamespace(flags=["-O1"])

_FUNCTIONS = """abs any arange argmax concat count_nonzero flip floor full full_like isfinite isnan
max min ones_like round searchsorted sign sort sqrt stack take take_along_axis where zeros
zeros_like"""
_WAITING = "bincount", "nonzero", "unique_counts"
_INEXACT = "exp", "hypot", "log", "log1p", "pow"  # which CUDA does not round correctly
_libc = functools.cache(functools.partial(ctypes.CDLL, None))  # which Windows lacks
_one_at_a_time = threading.Lock()


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class Device:
    @property
    def attributes(self):
        return {"MultiProcessorCount": state.processors, "L2CacheSize": 2**11}

    def synchronize(self):
        state.busy.discard(self.id)

    def __init__(self, device=None):
        self.id = state.device if device is None else device
        self._outer = []

    def __eq__(self, other):
        return self.id == other.id

    def __enter__(self):
        self._outer.append(state.device)
        state.device = self.id

    def __exit__(self, *_):
        state.device = self._outer.pop()


class Event:
    """A moment in a stream, which here has always finished its work."""

    def record(self):
        self.milliseconds = 1e3 * time.perf_counter()

    def synchronize(self):
        state.busy.discard(state.device)


class ndarray:
    def __init__(self, memory, device):
        self._memory = memory
        self.device = device
        self.shape = memory.shape
        self.ndim = memory.ndim
        self.size = memory.size
        self.dtype = memory.dtype

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getitem__(self, key):
        if isinstance(key, ndarray) or (isinstance(key, tuple) and isinstance(key[0], ndarray)):
            _count_reads_of_size(key)
            result = _copied(self._here()[_as_read(key)])
            _count_operation(key, result, result)
            return result
        return self._viewed(self._memory[(*key, ...) if _is_point(key) else key])

    def __setitem__(self, key, values):
        _count_reads_of_size(key)
        self._here()[_as_read(key)] = _as_read(values)
        stored = self._memory[_as_read(key)]
        expected = np.broadcast_to(_as_read(values), stored.shape).astype(self.dtype)
        assert np.array_equal(stored, expected, equal_nan=True), "CuPy keeps any one of two writes"
        _count_operation(key, values)

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self._memory.ctypes.data)

    @property
    def flags(self):
        return types.SimpleNamespace(c_contiguous=self._memory.flags.c_contiguous)

    def copy(self):
        return _copied(self._here())

    def view(self, dtype):
        return self._viewed(self._memory.view(dtype))

    def get(self):
        self._wait()
        state.downloads.append(self._memory.nbytes)
        return self._memory.copy()

    def __dlpack__(self):
        self._wait()
        return self

    def _wait(self):
        """Wait for the current device's stream, as CuPy does, wherever the array is."""
        state.busy.discard(state.device)
        assert self.device.id not in state.busy, "the array's own stream has not been waited for"

    def _viewed(self, memory):
        return ndarray(np.asarray(memory), self.device)

    def _here(self):
        assert self.device.id == state.device, "the array is not on the current device"
        return self._memory


def empty(shape, dtype):
    """Allocate as CUDA does, aligned and not cleared, and with no slack to hide an overrun."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    address = ctypes.c_void_p()
    assert _libc().posix_memalign(ctypes.byref(address), 256, ctypes.c_size_t(max(size, 1))) == 0
    ctypes.memset(address, 0xA5, size)
    if state.allocator is not None:
        state.allocator(size)
    buffer = (ctypes.c_char * size).from_address(address.value)
    weakref.finalize(buffer, _libc().free, address).atexit = False
    return ndarray(np.frombuffer(buffer, dtype).reshape(shape), Device())


def _is_point(key):
    return isinstance(key, tuple) and all(isinstance(k, int) for k in key)


def _copied(values):
    array = empty(values.shape, values.dtype)
    array._memory[...] = values
    return array


def _as_read(value):
    """Return an operand as one of CuPy's own kernels sees it."""
    if isinstance(value, list | tuple):
        return type(value)(map(_as_read, value))
    assert not isinstance(value, np.ndarray), "a host array is no operand"
    if not isinstance(value, ndarray):
        return value
    memory = value._here().view(value.dtype.newbyteorder("="))
    if memory.dtype != np.float32:
        return memory
    return np.where(np.abs(memory) < np.finfo("f4").tiny, memory * 0, memory)


def _count_operation(*operands):
    """Note a launch on the current device's stream, and the bytes of the arrays that it takes."""
    state.busy.add(state.device)
    flat = [x for own in operands for x in (own if isinstance(own, list | tuple) else [own])]
    state.moved.append(sum(x._memory.nbytes for x in flat if isinstance(x, ndarray)))


def _count_reads_of_size(key):
    """Note that the host waits for the number of flags in an index that are True."""
    for part in key if isinstance(key, tuple) else [key]:
        if isinstance(part, ndarray) and part.dtype == bool:
            state.waits += 1


def _packed(array):
    if array._here().flags.c_contiguous:
        return array
    _count_operation(array, array)
    return _copied(array._memory)


def _computed(function):
    def run(*arguments, device=None, copy=None, **options):
        assert device is None or device == Device(), "the result is not on the current device"
        options = {name: _as_read(value) for name, value in options.items()}
        with np.errstate(all="ignore"):
            result = function(*_as_read(arguments), **options)
        if isinstance(result, tuple):
            result = getattr(type(result), "_make", tuple)(map(_copied, result))
        else:
            result = _copied(np.asarray(result))
        _count_operation(*arguments, result)
        return result

    return run


def _waiting(function):
    """Return a function that must bring the size of its result to the host."""

    def run(*arguments, **options):
        state.waits += 1
        return function(*arguments, **options)

    return run


def _inexact(function):
    """Return a function whose results are one step off for half of all inputs, unless whole."""

    def run(*arguments):
        result = np.asarray(function(*arguments))
        if result.dtype.kind != "f":
            return result
        is_odd = result.view(f"u{result.itemsize}") % 2 == 1
        is_off = is_odd & (result != np.rint(result))
        return np.where(is_off, np.nextafter(result, result.dtype.type(np.inf)), result)

    return run


def _floor_divide(a, b):
    """Divide floats as CuPy does: by the floor of their rounded quotient."""
    return np.floor(a / b) if np.result_type(a, b).kind == "f" else a // b


def _remainder(a, b):
    return a - _floor_divide(a, b) * b


def _cumulative_sum(array, axis=0, dtype=None, include_initial=False):
    """Add floats in a tree, as CuPy does. A sum can then change where a term is 0."""
    sums = np.cumulative_sum(array, axis=axis, dtype=dtype, include_initial=include_initial)
    if sums.dtype.kind == "f" and array.size:
        tree = np.moveaxis(sums, axis, 0)[int(include_initial) :]
        tree[...] = np.moveaxis(array, axis, 0)
        for power in range(len(tree).bit_length()):
            tree[2**power :] += tree[: -(2**power)].copy()
    return sums


def _sum(array, **options):
    """Add in another order than NumPy's: from the end."""
    return np.sum(np.flip(array, options.get("axis")).copy(), **options)


def _astype(array, dtype):
    """Convert as a device does, where a float that is out of an integer's range does not wrap."""
    if array.dtype.kind == "f" and np.dtype(dtype).kind in "iu":
        limits = np.iinfo(dtype)
        array = np.where(array >= limits.max, limits.max, np.nan_to_num(array).clip(limits.min))
    return array.astype(dtype)


def _reflected(function):
    return lambda a, b: function(b, a)


_OPERATORS = {
    name: getattr(operator, f"__{name}__")
    for name in ("add", "sub", "mul", "truediv", "and", "or", "xor", "rshift")
}
_OPERATORS |= {"floordiv": _floor_divide, "mod": _remainder, "pow": _inexact(operator.pow)}
for _name, _function in _OPERATORS.items():
    setattr(ndarray, f"__{_name}__", _computed(_function))
    setattr(ndarray, f"__r{_name}__", _computed(_reflected(_function)))
for _name in ["eq", "ne", "lt", "le", "gt", "ge", "invert", "neg", "abs"]:
    setattr(ndarray, f"__{_name}__", _computed(getattr(np.ndarray, f"__{_name}__")))


def _ufunc(function):
    def at(array, indices, values):
        assert array.dtype == values.dtype, "CuPy would cast the values"
        assert array.dtype in (np.float64, np.uint64), "CuPy's atomics take few dtypes"
        if function is np.add or array.dtype == np.uint64:
            # Atomics come in no order.
            function.at(array._here(), _as_read(indices)[::-1], _as_read(values)[::-1])
        else:  # CuPy calls fminf and fmaxf on doubles too, which round them and drop NaN
            fold = np.fmin if function is np.minimum else np.fmax
            with np.errstate(over="ignore"):
                fold.at(array._here(), _as_read(indices), _as_read(values).astype(np.float32))
        _count_operation(array, indices, values)

    run = _computed(function)
    run.at = at
    return run


def _label(flags, structure):
    """Label as SciPy does, but from the last piece to the first, since CuPy promises no order."""
    labels, count = ndimage.label(flags._here(), structure)
    _count_operation(flags)
    return _copied(np.where(labels > 0, count + 1 - labels, 0).astype(np.int32)), count


def _reshape(array, shape, copy=None):
    """Make a view where that can be done, and else a copy, on whichever device is current."""
    try:
        return array._viewed(array._memory.reshape(shape, copy=False))
    except ValueError:
        return _reshape(_packed(array), shape)


def asarray(array, device=None):
    with device or Device():
        if not isinstance(array, ndarray):
            assert array.dtype.isnative
            state.uploads.append(array.nbytes)
            return _copied(array)
        return array if array.device == Device() else _copied(array._memory)


def _device_count():
    if isinstance(state.devices, Exception):
        raise state.devices
    return state.devices


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        assert "--fmad=false" in options
        code.encode("ascii")
        self.source = code, tuple(option for option in options if option[:2] in ("-I", "-D"))
        self.names = name_expressions

    def get_function(self, name):
        assert name in self.names
        return functools.partial(_launch, name, _build(*self.source, name))


@functools.cache
def _build(code, options, name):
    folder = Path(tempfile.mkdtemp(prefix="multithresh-emulator-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / "kernel.cpp").write_text(f"{code}\nEXPORT_KERNEL({name})\n", encoding="utf-8")
    flags = [
        "-std=c++17",
        "-shared",
        "-fPIC",
        "-ffp-contract=off",
        "-fno-strict-aliasing",
        "-fno-gnu-unique",
    ]
    header = ["-include", Path(__file__).with_name("emulator.h")]
    command = ["g++", *flags, *state.flags, *header, *options, "kernel.cpp", "-o", "kernel.so"]
    # A preloaded sanitizer is meant for the kernel, not for the compiler.
    subprocess.run(["env", "-u", "LD_PRELOAD", *command], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "kernel.so"))
    library.launch.restype = ctypes.c_bool
    return library


def _launch(name, library, grid, block, arguments, shared_mem=0):
    (blocks,) = grid
    (threads,) = block
    assert 0 < blocks < 2**31
    assert 0 < threads <= 1024
    assert type(shared_mem) is int
    assert 0 <= shared_mem <= 49152
    text = ctypes.create_string_buffer(999)
    library.signature(text)
    values = [
        _pack(a, wanted) for a, wanted in zip(arguments, text.value.decode().split(), strict=True)
    ]
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    state.launches.append((name, state.device))
    state.blocks.append(blocks)
    _count_operation(*arguments)

    def run(first, last, is_muted):
        # A device flushes no doubles, and this processor's one switch is for both.
        controls = np.array(["double" not in name, is_muted, first, last, 0, 0], np.uint64)
        with _one_at_a_time:
            agreed = library.launch(
                blocks, threads, shared_mem, pointers, ctypes.c_void_p(controls.ctypes.data)
            )
        assert agreed, "threads met unlike barriers"
        return controls[-2:].tolist()

    if state.watches_blocks:
        _check_blocks_apart([a._memory for a in arguments if isinstance(a, ndarray)], blocks, run)
    on_global, on_shared = run(0, blocks - 1, False)
    state.atomics.append(on_global)
    state.shared_atomics.append(on_shared)


def _check_blocks_apart(arrays, blocks, run):
    """Run each block alone, with its atomics muted. No two may then have written to one byte."""
    arrays = [array.reshape(-1).view(np.uint8) for array in arrays]
    before = [array.copy() for array in arrays]
    writers = [0] * len(arrays)
    for block in range(blocks):
        run(block, block, True)
        for k, array in enumerate(arrays):
            writers[k] += array != before[k]
            array[...] = before[k]
    assert all(np.max(count, initial=0) <= 1 for count in writers), "data race between blocks"


def _pack(argument, wanted):
    if argument is None:
        given = wanted if wanted[0] == "*" else "null"
        value = np.array(0, np.uintp)
    elif isinstance(argument, ndarray):
        assert argument._here().flags.c_contiguous, "raw kernels ignore strides"
        assert argument.dtype.isnative, "raw kernels ignore the byte order"
        given = f"*{argument.dtype.str[1:]}"
        value = np.array(argument._memory.ctypes.data, np.uintp)
    else:
        assert isinstance(argument, int | float | np.generic), f"cannot pass {type(argument)}"
        value = np.array(argument)
        given = value.dtype.str[1:]
    assert given == wanted, f"passed {given} for {wanted}"
    return value


def _properties(device):
    major, minor = state.capabilities[device]
    return {"name": b"emulator", "major": major, "minor": minor}


def _allocate(size):
    """Stand for the pool. `empty` poisons all memory anyway, so this only notes who else does."""
    return types.SimpleNamespace(memset_async=lambda value, count: state.poisoned.append(count))


@contextlib.contextmanager
def _using_allocator(allocator):
    state.allocator = allocator
    try:
        yield
    finally:
        state.allocator = None


def _as_module():
    module = types.ModuleType("cupy")
    runtime = types.SimpleNamespace(
        getDeviceCount=_device_count,
        getDeviceProperties=_properties,
        driverGetVersion=lambda: 13010,
        runtimeGetVersion=lambda: state.runtime_version,
        CUDARuntimeError=CUDARuntimeError,
    )
    vars(module).update(
        __version__="stand-in",
        ndarray=ndarray,
        RawModule=RawModule,
        cuda=types.SimpleNamespace(
            Device=Device,
            Event=Event,
            get_elapsed_time=lambda start, end: end.milliseconds - start.milliseconds,
            runtime=runtime,
            get_allocator=lambda: _allocate,
            using_allocator=_using_allocator,
        ),
        empty=empty,
        asarray=asarray,
        **{name: _computed(getattr(np, name)) for name in _FUNCTIONS.split()},
        **{name: _computed(_inexact(getattr(np, name))) for name in _INEXACT},
        **{name: _waiting(_computed(getattr(np, name))) for name in _WAITING},
        astype=_computed(_astype),
        cumulative_sum=_computed(_cumulative_sum),
        sum=_computed(_sum),
        **{
            name: getattr(np, name)
            for name in (*np.__array_namespace_info__().dtypes(), "float16", "finfo")
        },
        **{name: _ufunc(getattr(np, name)) for name in ("add", "minimum", "maximum")},
        ascontiguousarray=_packed,
        from_dlpack=lambda tensor: tensor.__dlpack__(),
        # What array-api-compat adds.
        moveaxis=lambda a, *axes: a._viewed(np.moveaxis(a._memory, *axes)),
        broadcast_to=lambda a, shape: a._viewed(np.broadcast_to(a._memory, shape)),
        reshape=_reshape,
        __array_namespace_info__=lambda: types.SimpleNamespace(
            dtypes=lambda device: ("int64", "float64")
        ),
    )
    return module


cupy = _as_module()


def _forget_backend():
    _registry._load_built_in.cache_clear()
    for name in [name for name in sys.modules if name.startswith("multithresh.backends._cuda")]:
        del sys.modules[name]


@contextlib.contextmanager
def installed():
    """Make ``import cupy`` give the stand-in, and the CUDA backend load against it."""
    with contextlib.suppress(ImportError):
        import dask.array  # noqa: F401  # now, or it would look into the stand-in for all of CuPy
    vars(state).update(device=0, devices=2, processors=1, watches_blocks=False)
    vars(state).update(downloads=[], uploads=[], launches=[], blocks=[], atomics=[])
    vars(state).update(capabilities=[(8, 0), (8, 0)], runtime_version=13000)
    vars(state).update(allocator=None, poisoned=[])
    vars(state).update(busy=set(), moved=[], shared_atomics=[], waits=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", cupy)
        scipy = types.SimpleNamespace(ndimage=types.SimpleNamespace(label=_waiting(_label)))
        patch.setitem(sys.modules, "cupyx.scipy", scipy)
        patch.setattr("array_api_compat.cupy", cupy, raising=False)
        _forget_backend()
        try:
            yield cupy
        finally:
            _forget_backend()
