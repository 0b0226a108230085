"""The cache of compiled loops: where it is kept, and how it survives any state of the disk.

This file has all that the package takes from Numba's private parts. Without any of that, loops
still work, and tests/backends/test_numba.py names what a new release of Numba has taken away.
"""

import contextlib
import functools
import logging
import os
import pickle
import sys
import sysconfig
import zlib
from pathlib import Path
from typing import Any

import numba
from numba import config

# In a packed program the modules are no files, and their folder may be made anew at each start.
HAS_SOURCES = __file__.endswith(".py") and os.path.isfile(__file__)

unsaved: list[Exception] = []  # why loops that were compiled could not be kept


def _list_folders() -> list[str]:
    """Return the folders that may hold the cache, from the first choice on."""
    folders = []
    if config.CACHE_DIR:
        folders.append(Path(config.CACHE_DIR, "multithresh"))
    if HAS_SOURCES:
        folders.append(Path(__file__).parent / "__pycache__")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not user_cache.startswith("~"):  # there may be no home
        folders.append(Path(user_cache, "multithresh"))
    return [os.path.abspath(folder) for folder in folders]


@functools.cache
def find_writable_folder() -> str | None:
    """Return the first folder that can be written, if there is one."""
    for folder in _list_folders():
        with contextlib.suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            # Where an ACL forbids writing, `tempfile` would try two thousand million names.
            probe = os.path.join(folder, f"probe-{os.urandom(8).hex()}")
            os.close(os.open(probe, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
            os.unlink(probe)
            return folder
    return None


def list_readable_folders() -> list[str]:
    """Return the writable folder, and the read-only ones before it, which may be filled."""
    folders = _list_folders()
    last = find_writable_folder()
    return folders[: folders.index(last) + 1] if last else folders


def _python_tag() -> str:
    """Return what tells this Python from others, and from its own free-threaded build."""
    if hasattr(sys, "abiflags"):
        flags = sys.abiflags
    else:  # on Windows
        flags = "t" if sysconfig.get_config_var("Py_GIL_DISABLED") else ""
    return f"{sys.implementation.cache_tag}{flags}"


missing: list[str] = []  # the private names that this release of Numba lacks

# Loops allocate nothing, so they need no reference counts, which would cost an atomic operation
# for every slice. The wrappers that are left out only take time to compile.
LOOP_OPTIONS: dict[str, bool] = {"_nrt": False, "no_cfunc_wrapper": True}
HELPER_OPTIONS = {**LOOP_OPTIONS, "no_cpython_wrapper": True}
try:
    for _name in HELPER_OPTIONS:
        getattr(numba.core.registry.cpu_target.options, _name)
except AttributeError:
    missing.append(f"the options {', '.join(HELPER_OPTIONS)}")
    LOOP_OPTIONS = {}
    HELPER_OPTIONS = {}

try:
    from numba.core.compiler_lock import global_compiler_lock as _lock

    if hasattr(os, "register_at_fork"):
        # A child forked while another thread compiles would wait for this lock for ever.
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
        )
except (ImportError, AttributeError):
    missing.append("numba.core.compiler_lock.global_compiler_lock")

try:
    from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
    from numba.core.serialize import dumps

    class _Sealed:
        """Stores machine code with what it was compiled for, under one checksum.

        Numba's index only names a file, which a full disk or another process may have left with
        the code for other types. That would give wrong results, and damaged code would crash.
        """

        def __init__(self, files: Any) -> None:
            self._files = files
            self.flush = files.flush

        def save(self, key: object, code: object) -> None:
            payload = dumps((numba.__version__, key, code))
            self._files.save(key, (zlib.crc32(payload), payload))

        def load(self, key: object) -> object:
            stored = self._files.load(key)
            if stored is None:
                return None
            checksum, payload = stored
            if zlib.crc32(payload) != checksum:
                raise ValueError("the cached code is damaged")
            version, own_key, code = pickle.loads(payload)
            if (version, own_key) != (numba.__version__, key):
                raise ValueError("the cached code was compiled for something else")
            return code

    class _Forgiving(FunctionCache):
        """A cache that cannot be read is started anew, and one that is full is done without.

        A loop's name has the checksum of its sources, so neither their place nor their age matters.
        """

        def __init__(self, function: Any) -> None:
            self._py_func = function
            self._cache_path = find_writable_folder()
            module = function.__module__.rpartition(".")[2]
            name = function.__qualname__.replace(".<locals>", "")
            self._name = f"{module}.{name}.{_python_tag()}"
            self._impl = object.__new__(CompileResultCacheImpl)  # which would look for a folder

        def _files_in(self, folder: str) -> _Sealed:
            return _Sealed(IndexDataCacheFile(folder, self._name, source_stamp=None))

        def load_overload(self, signature: object, context: Any) -> object:
            # Numba's own would first import all that it can compile, which takes half a second.
            for folder in list_readable_folders():
                try:
                    key = self._index_key(signature, context.codegen())
                    code = self._files_in(folder).load(key)
                    if code is not None:
                        return self._impl.rebuild(context, code)
                except Exception:  # a damaged pickle fails in every way there is
                    with contextlib.suppress(OSError):
                        self._files_in(folder).flush()
            logging.getLogger("multithresh.compiling").debug("compiling %s", self._name)
            return None

        def save_overload(self, signature: object, result: Any) -> None:
            try:
                if self._cache_path and not result.library.has_dynamic_globals:
                    key = self._index_key(signature, result.codegen)
                    self._files_in(self._cache_path).save(key, self._impl.reduce(result))
            except Exception as error:  # the call goes on, with the code in memory
                unsaved.append(error.with_traceback(None))

except (ImportError, AttributeError):
    missing.append("numba.core.caching.FunctionCache")


def add_cache(dispatcher: Any) -> Any:
    """Give a compiled function a cache on disk that fails no call."""
    with contextlib.suppress(NameError, AttributeError, RuntimeError, OSError):
        dispatcher._cache = _Forgiving(dispatcher.py_func)
        dispatcher._compilation_chain_init_hook = lambda: None  # which seeks others' extensions
    return dispatcher


def add_attribute(function: Any, attribute: str) -> None:
    """Give an LLVM function an attribute that llvmlite has no name for."""
    if isinstance(function.attributes, set):
        set.add(function.attributes, attribute)
