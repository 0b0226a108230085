"""The ``bench`` command: some methods on each backend, timed, and their results checked.

``backends --check`` takes its calls, its scene and its description of the machine from here too.
"""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from ..._api.by_name import binarize
from ..._api.decomposition import decompose
from ..._api.global_thresholds import threshold_multikohler, threshold_multiotsu
from ..._base import arrays
from ..._base.array_types import AnyArray
from ..._base.blocks import whole_box
from ..._base.messages import silence_warnings
from ..._base.threads import get_num_threads
from ..._base.version import __version__
from ..._files.read import in_memory, opened
from ..._methods.catalogue import LOCAL, METHODS
from ...backends import _kernel_check, _registry
from ..jobs import planning
from ..jobs.replacing import protect
from ..jobs.workers import save_plot
from ..report import Attempt, Record, print_result, progress, say, wrong_call
from ..settings import Settings
from .rivals import load_rivals


def _last_plane(image: AnyArray, backend: str) -> AnyArray:
    """Return the last of eight layers' planes, which depends on all the others."""
    layers = decompose(image, 8, backend=backend)
    return layers.plane(len(layers) - 1)


def _copy(image: AnyArray, backend: str) -> AnyArray:
    """Read and write each pixel once, where it is: what no mask can beat."""
    return image.map_blocks(np.copy) if arrays.is_dask(image) else image.copy()


OTHER_CALLS: dict[str, Callable[..., AnyArray]] = {
    "multikohler": lambda image, backend: threshold_multikohler(image, 5, backend=backend),
    "multiotsu": lambda image, backend: threshold_multiotsu(image, 5, backend=backend),
    "layers": _last_plane,
    "copy": _copy,
}
REFERENCE = "array_api"
USUAL_METHODS = "kohler", "chow_kaneko", "layers", "otsu", "sauvola", "auto"
# Each dtype that is timed, and the value of white in it. Most deep cameras fill 12 bits.
WHITES = {"uint8": 255, "uint16": 4095, "float32": 1}

_SCENE = 1536, 2048  # rows and columns: three megapixels
_CACHES = 2  # an image of bytes on a GPU is so many times as large as the GPU's cache
_MOST_SECONDS = 0.1  # of timed runs, for each cell of the table
_TRANSFERS = "cuda+transfers"
_CELL = 17  # characters
_OF_A_DEVICE = "device", "compute_capability", "driver_version", "cuda_version", "cupy_version"


def list_calls() -> dict[str, Callable[..., AnyArray]]:
    """Return a call for every method, and for each function that is more than a method's mask."""
    return {name: find_call(name) for name in (*METHODS, *OTHER_CALLS) if name != "copy"}


def find_call(name: str) -> Callable[..., AnyArray]:
    """Return the function of an image and a backend that a row of the table times."""
    return OTHER_CALLS.get(name) or partial(binarize, method=name)


def make_scene(height: int, width: int) -> np.ndarray:
    """Return noisy discs under uneven light."""
    y, x = np.ogrid[:height, :width]
    pitch = height / 12
    discs = np.hypot(y % pitch - pitch / 2, x % pitch - pitch / 2) < pitch / 3
    noise = np.random.default_rng(0).normal(0, 3, discs.shape)
    return (30 + 120 * x / width + 80 * discs + noise).clip(0, 255).astype(np.uint8)


def describe_machine(backends: Collection[str]) -> dict[str, str | None]:
    """Return our version, and the facts of the GPU, which are None if no backend uses one."""
    facts: dict[str, str | None] = dict.fromkeys(_OF_A_DEVICE)
    if "cuda" in backends:
        from ...backends._cuda import device

        facts |= device.describe()
    return facts | {"multithresh_version": __version__}


def describe_device(facts: dict[str, str | None]) -> str:
    """Name the GPU of a `machine`, if it has one."""
    words = (
        " on {device} (compute capability {compute_capability}), with CUDA {cuda_version}, "
        "a driver for CUDA {driver_version} and CuPy {cupy_version}"
    )
    return words.format(**facts) if facts["device"] else ""


def run(settings: Settings) -> int:
    """Time the chosen methods on each backend, in each dtype, and print one table."""
    with wrong_call():
        backends = list(dict.fromkeys(settings.backends or _usual_backends()))
        for name in backends:
            _registry.load(name)
    source = next(iter(settings.inputs), None)
    planning.check_suffix("--plot", settings.plot, planning.PLOT_SUFFIXES)
    protect([source], [settings.plot])
    methods = ["copy", *list_calls()] if settings.every_method else settings.names
    methods = list(dict.fromkeys(methods or USUAL_METHODS))

    are_right = []
    with Attempt(source or "built-in scene") as attempt:
        if source:
            with opened(source, settings.reading(attempt)) as stack:
                picture = np.array(in_memory(next(stack.frames), stack.reading).pixels)
        else:
            picture = make_scene(*_SCENE)
        shape = _choose_shape(picture.shape, settings.image_side, "cuda" in backends)
        settings.reading(attempt).check_size(*shape)
        dtypes = list(dict.fromkeys(settings.dtypes or [picture.dtype.name, *WHITES]))

        bench = _Bench(settings, backends, attempt.note)
        setting = bench.print_heading(shape, methods, dtypes)
        # The methods' warnings are about the picture, and give advice that is not for this command.
        with silence_warnings(), progress(len(dtypes) * len(methods), "row") as advance:
            for dtype in dtypes:
                image = picture if dtype == picture.dtype.name else _convert(picture, dtype)
                image = _resize(image, shape)
                for method in methods:
                    are_right += bench.print_row(method, image)
                    advance(1)
        bench.print_verdict(are_right)

        if settings.plot and bench.seconds:
            from ...plot._timings import draw_timings

            save_plot(settings.plot, draw_timings(bench.seconds, setting))
    return int(attempt.failed or not all(are_right))


def _usual_backends() -> list[str]:
    """Return the backends that can run, but for those that are too slow for a GPU's image."""
    backends = _registry.available_backends()
    if "cuda" in backends and "numba" in backends:
        return [name for name in backends if name not in (REFERENCE, "dask")]
    return backends


def _choose_shape(own: tuple[int, ...], side: int | None, has_gpu: bool) -> tuple[int, ...]:
    """Return the shape to time. On a GPU it is too large for the cache, which would flatter it."""
    if side is not None:
        return (*own[:-2], side, side) if len(own) > 1 else (side,)
    if not has_gpu:
        return own
    from ...backends._cuda import device

    growth = max(_CACHES * device.cache_bytes() / math.prod(own), 1) ** (1 / len(own))
    return tuple(math.ceil(length * growth) for length in own)


def _resize(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Crop an image, or continue it by mirroring, so that its objects keep their size."""
    cropped = image[whole_box(shape)]
    missing = [(0, wanted - length) for wanted, length in zip(shape, cropped.shape, strict=True)]
    return np.pad(cropped, missing, "symmetric")


def _convert(image: np.ndarray, dtype: str) -> np.ndarray:
    """Return a picture in another dtype. Noise fills the levels between those of a shallow one."""
    values = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
    if image.itemsize == 1:
        values += np.random.default_rng(0).random(image.shape)
    values -= min(values.min(), 0)
    return (values * (WHITES[dtype] / (values.max() or 1))).astype(dtype)


class _Bench:
    """Times and prints the rows of one run.

    Attributes
    ----------
    reference : str
        The backend that the others are checked against, and whose time theirs is compared with.
    seconds : dict
        The times so far, by dtype, method and column.
    """

    def __init__(
        self, settings: Settings, backends: list[str], note: Callable[[str], None]
    ) -> None:
        self.settings = settings
        self.backends = backends
        self.note = note
        self.machine = describe_machine(backends)
        has_gpu = "cuda" in backends
        has_numba = has_gpu and "numba" in _registry.available_backends()
        self.reference = "numba" if has_numba else REFERENCE
        self.rivals = load_rivals(has_gpu)
        self.columns: list[str] = []
        self.seconds: dict[str, dict[str, dict[str, float]]] = {}
        self._method_width = 0

    def print_heading(self, shape: tuple[int, ...], methods: list[str], dtypes: list[str]) -> str:
        """Choose the columns and print their names. Return the words for what is being timed."""
        rows = list(itertools.product(methods, map(np.dtype, dtypes)))
        self.rivals = [rival for rival in self.rivals if any(rival.find(*row) for row in rows)]
        self.columns = list(dict.fromkeys([self.reference, *self.backends]))
        if "cuda" in self.columns:
            self.columns.insert(self.columns.index("cuda") + 1, _TRANSFERS)
        self.columns += [rival.name for rival in self.rivals]
        self._method_width = max(map(len, [*methods, "method"]))

        setting = f"{' x '.join(map(str, shape))} pixels, {get_num_threads()} CPU threads"
        device = describe_device(self.machine)
        if device:
            setting += f", cuda{device}"
        say(f"{setting}, best of up to {self.settings.repeat} runs")
        if not self.settings.json:
            say(f"each cell has the time in ms, and the speed-up over {self.reference}")
            self._print_line("method", "dtype", self.columns)
        return setting

    def print_row(self, method: str, image: np.ndarray) -> list[bool]:
        """Time a method in every column and print that. Return which backends were right."""
        call = find_call(method)
        dtype = image.dtype.name
        try:
            usual, expected = self._time_backend(call, image, self.reference)
        except ValueError as error:  # some methods need black at 0
            self.note(f"{method} was left out for {dtype}: {error}")
            return []
        except Exception as error:
            self._report_failure(method, self.reference, dtype, error)
            return [False]

        seconds = {self.reference: usual}
        faults = {}
        errors = {}
        for backend in self.backends:
            if backend == self.reference:
                continue
            try:
                seconds[backend], found = self._time_backend(call, image, backend)
                if backend == "cuda":
                    seconds[_TRANSFERS] = self._time_with_transfers(call, image)
            except Exception as error:  # one kernel that fails must not cost the other rows
                errors[backend] = self._report_failure(method, backend, dtype, error)
                faults[backend] = "FAILED"
                continue
            if not _kernel_check.agree(found, expected, may_tie=method in LOCAL):
                faults[backend] = "DIFFERENT"
        rivals = self._time_rivals(method, image)
        self.seconds.setdefault(dtype, {})[method] = seconds | rivals

        if self.settings.json:
            for backend in self.backends:
                record = self._make_record(method, image, backend, seconds, rivals)
                record["equal"] = backend not in faults
                if backend in errors:
                    record["error"] = errors[backend]
                print_result(True, record | self.machine, "")
        else:
            cells = {name: _format_cell(time, usual) for name, time in (seconds | rivals).items()}
            cells |= faults
            self._print_line(method, dtype, [cells.get(name, "") for name in self.columns])
        return [backend not in faults for backend in self.backends]

    def print_verdict(self, are_right: list[bool]) -> None:
        """Say whether every backend gave what the reference did."""
        wrong = are_right.count(False)
        if wrong:
            say(f"{wrong} of {len(are_right)} results failed or differ from {self.reference}'s")
        elif are_right:
            say(f"every backend's results equal {self.reference}'s")

    def _print_line(self, method: str, dtype: str, cells: Sequence[str]) -> None:
        """Print one line of the table."""
        line = f"{method:<{self._method_width}}  {dtype:<7}"
        line += "".join(f" {cell:>{_CELL}}" for cell in cells)
        print_result(False, {}, line.rstrip())

    def _make_record(
        self,
        method: str,
        image: np.ndarray,
        backend: str,
        seconds: dict[str, float],
        rivals: dict[str, float],
    ) -> Record:
        """Return the row of ``--json`` for one backend, whose times are None if it has failed."""
        own = seconds.get(backend)
        return {
            "input": next(map(str, self.settings.inputs), None),
            "method": method,
            "backend": backend,
            "dtype": image.dtype.name,
            "seconds": own,
            "megapixels_per_second": image.size / own / 1e6 if own else None,
            "reference": self.reference,
            "speedup": seconds[self.reference] / own if own else None,
            "seconds_with_transfers": seconds.get(_TRANSFERS) if backend == "cuda" else None,
            "seconds_of_others": rivals,
        }

    def _report_failure(self, method: str, backend: str, dtype: str, error: Exception) -> str:
        """Say that a call has raised an error, and return that error as one line."""
        text = f"{type(error).__name__}: {' '.join(str(error).split())}"
        say(f"error: {method} on backend {backend}, in {dtype}: {text}")
        return text

    def _time_backend(
        self, call: Callable[..., AnyArray], image: np.ndarray, backend: str
    ) -> tuple[float, np.ndarray]:
        """Return the best time of one of our calls on a backend, and the result on the host."""
        warm_up = backend != REFERENCE  # which compiles nothing, and is slow
        call = partial(call, backend=backend)
        seconds, found = self._time_in_place(call, image, backend, warm_up=warm_up)
        return seconds, arrays.to_host(found)

    def _time_in_place(
        self,
        call: Callable[[AnyArray], AnyArray],
        image: np.ndarray,
        backend: str,
        warm_up: bool = True,
    ) -> tuple[float, AnyArray]:
        """Return the best time with the image already on a backend's device, and the result."""
        resident = _registry.load(backend).adopt(image)
        if warm_up:
            wait_for(call(resident))  # the first run compiles, or imports a library's modules
        return self._time(lambda: wait_for(call(resident)))

    def _time_with_transfers(self, call: Callable[..., AnyArray], image: np.ndarray) -> float:
        """Return the best time on the GPU from an image on the host to a result on the host."""
        adopt = _registry.load("cuda").adopt
        seconds, _ = self._time(lambda: arrays.to_host(call(adopt(image), backend="cuda")))
        return seconds

    def _time_rivals(self, method: str, image: np.ndarray) -> dict[str, float]:
        """Return the time of each other library that has a method, and takes this image."""
        seconds = {}
        for rival in self.rivals:
            call = rival.find(method, image.dtype)
            if call is None:
                continue
            try:
                with warnings.catch_warnings(action="ignore"):
                    seconds[rival.name], _ = self._time_in_place(call, image, rival.backend)
            except Exception as error:  # which is no fault of ours
                self.note(f"{rival.name} has failed on {method}: {type(error).__name__}")
        return seconds

    def _time(self, call: Callable[[], AnyArray]) -> tuple[float, AnyArray]:
        """Return the best time of a few runs, and the result."""
        times: list[float] = []
        while len(times) < self.settings.repeat and sum(times) < _MOST_SECONDS:
            start = time.perf_counter()
            found = call()
            times.append(time.perf_counter() - start)
        return min(times), found


def _format_cell(seconds: float, reference: float) -> str:
    """Return a time in milliseconds, and how many times as fast as the reference that is."""
    speedup = reference / seconds
    rounded = f"{speedup:.0f}" if speedup >= 10 else f"{speedup:#.2g}"
    return f"{seconds * 1e3:.2f} {rounded:>5}x"


def wait_for(array: AnyArray) -> AnyArray:
    """Wait for a result that is lazy, or that its device is still working on."""
    if arrays.is_cupy(array):
        array.device.synchronize()
    return array.compute() if arrays.is_dask(array) else array
