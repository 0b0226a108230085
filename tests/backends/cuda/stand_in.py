"""A strict stand-in for the little of CuPy that the launcher uses, over `emulator.h`.

It refuses what CuPy would let through to do harm: arguments of the wrong number or type, host
arrays, strided views, arrays on another device, and implicit copies to the host.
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

from multithresh.backends import _registry

state = types.SimpleNamespace(device=0, devices=2, downloads=[], launches=[], flags=["-O1"])

_libc = ctypes.CDLL(None)
_one_at_a_time = threading.Lock()


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class Device:
    attributes = types.MappingProxyType({"MultiProcessorCount": 1})

    def __init__(self, device=None):
        self.id, self._outer = state.device if device is None else device, []

    def __eq__(self, other):
        return self.id == other.id

    def __enter__(self):
        self._outer.append(state.device)
        state.device = self.id

    def __exit__(self, *_):
        state.device = self._outer.pop()


class ndarray:
    def __init__(self, memory, device):
        self._memory, self.device = memory, device
        self.shape, self.ndim, self.size, self.dtype = (
            memory.shape,
            memory.ndim,
            memory.size,
            memory.dtype,
        )

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    __bool__ = __int__ = __array__

    def __getitem__(self, key):
        return self._viewed(self._memory[key])

    def __gt__(self, other):
        return _copied(self._here() > other._here())

    def __and__(self, other):
        return _copied(self._here() & other._here())

    def view(self, dtype):
        return self._viewed(self._memory.view(dtype))

    def get(self):
        state.downloads.append(self._memory.nbytes)
        return self._memory.copy()

    def _viewed(self, memory):
        return ndarray(np.asarray(memory), self.device)

    def _here(self):
        assert self.device.id == state.device, "the array is not on the current device"
        return self._memory


def empty(shape, dtype):
    """Allocate as CUDA does, aligned and not cleared, and with no slack to hide an overrun."""
    size, address = int(np.prod(shape)) * np.dtype(dtype).itemsize, ctypes.c_void_p()
    assert _libc.posix_memalign(ctypes.byref(address), 256, ctypes.c_size_t(max(size, 1))) == 0
    ctypes.memset(address, 0xA5, size)
    buffer = (ctypes.c_char * size).from_address(address.value)
    weakref.finalize(buffer, _libc.free, address).atexit = False
    return ndarray(np.frombuffer(buffer, dtype).reshape(shape), Device())


def _copied(values):
    assert values.dtype.isnative
    array = empty(values.shape, values.dtype)
    array._memory[...] = values
    return array


def asarray(array, device=None):
    with device or Device():
        if not isinstance(array, ndarray):
            return _copied(array)
        return array if array.device == Device() else _copied(array._memory)


def _device_count():
    if isinstance(state.devices, Exception):
        raise state.devices
    return state.devices


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        assert "--fmad=false" in options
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
    (blocks,), (threads,) = grid, block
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
    with _one_at_a_time:
        assert library.launch(blocks, threads, shared_mem, pointers), "threads met unlike barriers"


def _pack(argument, wanted):
    if argument is None:
        given, value = wanted if wanted[0] == "*" else "null", np.array(0, np.uintp)
    elif isinstance(argument, ndarray):
        assert argument._here().flags.c_contiguous, "raw kernels ignore strides"
        given, value = (
            f"*{argument.dtype.str[1:]}",
            np.array(argument._memory.ctypes.data, np.uintp),
        )
    else:
        assert isinstance(argument, int | float | np.generic), f"cannot pass {type(argument)}"
        value = np.array(argument)
        given = value.dtype.str[1:]
    assert given == wanted, f"passed {given} for {wanted}"
    return value


def _as_module():
    module = types.ModuleType("cupy")
    runtime = types.SimpleNamespace(getDeviceCount=_device_count, CUDARuntimeError=CUDARuntimeError)
    vars(module).update(
        ndarray=ndarray,
        RawModule=RawModule,
        cuda=types.SimpleNamespace(Device=Device, runtime=runtime),
        empty=empty,
        asarray=asarray,
        zeros=lambda shape, dtype: _copied(np.zeros(shape, dtype)),
        ascontiguousarray=lambda a: a if a._here().flags.c_contiguous else _copied(a._memory),
        from_dlpack=lambda tensor: tensor.__dlpack__(),
        # What array-api-compat adds.
        bool=np.bool,
        astype=lambda a, dtype: _copied(a._here().astype(dtype)),
        moveaxis=lambda a, *axes: a._viewed(np.moveaxis(a._memory, *axes)),
        broadcast_to=lambda a, shape: a._viewed(np.broadcast_to(a._memory, shape)),
        reshape=lambda a, shape: a._viewed(a._memory.reshape(shape)),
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
    vars(state).update(device=0, devices=2, downloads=[], launches=[])
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", cupy)
        patch.setattr("array_api_compat.cupy", cupy, raising=False)
        _forget_backend()
        try:
            yield cupy
        finally:
            _forget_backend()
