"""A strict stand-in for the little of CuPy that the launcher uses, over `emulator.h`.

It refuses what CuPy would let through to do harm: arguments of the wrong number or type, host
arrays, strided views, arrays on another device, and implicit copies to the host. It has CuPy's
own vices too: it flushes subnormal floats, reads any byte order as native, takes sources only in
ASCII, and caches a kernel by its own file and options, whatever its headers say.
"""

import atexit
import contextlib
import ctypes
import functools
import shutil
import subprocess
import sys
import tempfile
import threading
import types
import weakref
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from multithresh.backends import _registry

state = types.SimpleNamespace(flags=["-O1"])

_FUNCTIONS = """abs any arange argmax astype concat count_nonzero cumulative_sum exp flip floor full
full_like hypot isfinite isnan log log1p max min nonzero ones_like round searchsorted sign
sort sqrt stack sum take take_along_axis unique_counts where zeros zeros_like"""
_libc = ctypes.CDLL(None)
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
            return _copied(self._here()[_as_read(key)])
        return self._viewed(self._memory[(*key, ...) if _is_point(key) else key])

    def __setitem__(self, key, values):
        self._here()[_as_read(key)] = _as_read(values)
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
    assert _libc.posix_memalign(ctypes.byref(address), 256, ctypes.c_size_t(max(size, 1))) == 0
    ctypes.memset(address, 0xA5, size)
    if state.allocator is not None:
        state.allocator(size)
    buffer = (ctypes.c_char * size).from_address(address.value)
    weakref.finalize(buffer, _libc.free, address).atexit = False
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


for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "and",
    "or",
    "xor",
    "rshift",
]:
    for _side in ("", "r"):
        setattr(
            ndarray, f"__{_side}{_name}__", _computed(getattr(np.ndarray, f"__{_side}{_name}__"))
        )
for _name in ["eq", "ne", "lt", "le", "gt", "ge", "invert", "neg", "abs"]:
    setattr(ndarray, f"__{_name}__", _computed(getattr(np.ndarray, f"__{_name}__")))


def _ufunc(function):
    def at(array, indices, values):
        assert array.dtype == values.dtype, "CuPy would cast the values"
        assert array.dtype in (np.float64, np.uint64), "CuPy's atomics take few dtypes"
        if function is np.add or array.dtype == np.uint64:
            function.at(array._here(), _as_read(indices), _as_read(values))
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
            runtime=runtime,
            get_allocator=lambda: _allocate,
            using_allocator=_using_allocator,
        ),
        empty=empty,
        asarray=asarray,
        **{name: _computed(getattr(np, name)) for name in _FUNCTIONS.split()},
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
    vars(state).update(busy=set(), moved=[], shared_atomics=[])
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", cupy)
        scipy = types.SimpleNamespace(ndimage=types.SimpleNamespace(label=_label))
        patch.setitem(sys.modules, "cupyx.scipy", scipy)
        patch.setattr("array_api_compat.cupy", cupy, raising=False)
        _forget_backend()
        try:
            yield cupy
        finally:
            _forget_backend()
