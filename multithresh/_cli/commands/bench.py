"""The ``bench`` command: each method on each backend, timed, and its result checked.

``backends --check`` takes its calls, its scene and its description of the machine from here too.
"""

import time
from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from ..._api.by_name import binarize
from ..._api.decomposition import decompose
from ..._api.global_thresholds import threshold_multikohler, threshold_multiotsu
from ..._base import arrays
from ..._base.array_types import AnyArray
from ..._base.threads import get_num_threads
from ..._base.version import __version__
from ..._files.read import in_memory, opened
from ..._methods.catalogue import LOCAL, METHODS
from ...backends import _kernel_check, _registry
from ..report import Attempt, Record, print_result, say, wrong_call
from ..settings import Settings


def _last_plane(image: AnyArray, backend: str) -> AnyArray:
    """Return the last of eight layers' planes, which depends on all the others."""
    layers = decompose(image, 8, backend=backend)
    return layers.plane(len(layers) - 1)


REFERENCE = "array_api"
CALLS: dict[str, Callable[..., AnyArray]] = {
    **{name: partial(binarize, method=name) for name in METHODS},
    "multikohler": lambda x, **options: threshold_multikohler(x, 5, **options),
    "multiotsu": lambda x, **options: threshold_multiotsu(x, 5, **options),
    "layers": _last_plane,
}
_OF_A_DEVICE = "device", "compute_capability", "driver_version", "cuda_version", "cupy_version"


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


# Each dtype that is timed, and the value of white in it. Most deep cameras fill 12 bits.
WHITES = {"uint8": 255, "uint16": 4095, "float32": 1}

_Timed = tuple[float, np.ndarray]  # seconds, and the result
_MOST_SECONDS = 0.3  # of timed runs, for each method and backend
_HEADING = f"{'method':<15} {'dtype':<8} {'backend':<10} {'ms':>9} {'Mpixel/s':>9}  result"


def run(settings: Settings) -> int:
    """Time each method on each backend, in each dtype."""
    with wrong_call():
        backends = settings.backends or _registry.available_backends()
        for name in backends:
            _registry.load(name)
    are_right = []
    source = next(iter(settings.inputs), None)
    with Attempt(source or "built-in scene") as attempt:
        if source:
            with opened(source, settings.reading(attempt)) as stack:
                image = np.array(in_memory(next(stack.frames), stack.reading).pixels)
        else:
            image = make_scene(1536, 2048)
        bench = _Bench(settings, backends, attempt.note)
        device = describe_device(bench.machine)
        setting = f"{image.shape}, {get_num_threads()} CPU threads"
        if device:
            setting += f", cuda{device}"
        say(f"{setting}, best of up to {settings.repeat} runs")
        if not settings.json:
            print_result(False, {}, _HEADING)
        for dtype in dict.fromkeys(settings.dtypes or [image.dtype.name, *WHITES]):
            pixels = image if dtype == image.dtype.name else _convert(image, dtype)
            for method, call in {"copy": _copy, **CALLS}.items():
                are_right += bench.print_rows(method, call, pixels)
    return int(attempt.failed or not all(are_right))


class _Bench:
    """Prints the rows of one run."""

    def __init__(
        self, settings: Settings, backends: Sequence[str], note: Callable[[str], None]
    ) -> None:
        self.settings = settings
        self.backends = backends
        self.note = note
        self.machine = describe_machine(backends)

    def print_rows(
        self, method: str, call: Callable[..., AnyArray], image: np.ndarray
    ) -> list[bool]:
        """Print a method's row for each backend, and return which of them were right."""
        try:
            reference = _time(call, image, REFERENCE, self.settings.repeat)
        except ValueError as error:  # some methods need black at 0
            self.note(f"{method} was left out for {image.dtype.name}: {error}")
            return []
        return [
            self._print_row(method, call, image, backend, reference) for backend in self.backends
        ]

    def _print_row(
        self,
        method: str,
        call: Callable[..., AnyArray],
        image: np.ndarray,
        backend: str,
        reference: _Timed,
    ) -> bool:
        """Time a method on one backend, print that, and return whether its result was right."""
        source = next(map(str, self.settings.inputs), None)
        dtype = image.dtype.name
        record: Record = {
            "input": source,
            "method": method,
            "backend": backend,
            "dtype": dtype,
            "seconds": None,
            "megapixels_per_second": None,
            "equal": False,
        }
        try:
            seconds, found = reference
            if backend != REFERENCE:
                seconds, found = _time(call, image, backend, self.settings.repeat)
        except Exception as error:  # one kernel that fails must not cost the other rows
            record["error"] = f"{type(error).__name__}: {' '.join(str(error).split())}"
            say(f"error: {method} on backend {backend}, in {dtype}: {record['error']}")
            figures = f"{'':19}  FAILED"
        else:
            equal = _kernel_check.agree(found, reference[1], method in LOCAL)
            rate = image.size / seconds / 1e6
            record |= {"seconds": seconds, "megapixels_per_second": rate, "equal": equal}
            figures = f"{seconds * 1e3:9.2f} {rate:9.0f}  {'equal' if equal else 'DIFFERENT'}"
        text = f"{method:<15} {dtype:<8} {backend:<10} {figures}"
        print_result(self.settings.json, record | self.machine, text)
        return bool(record["equal"])


def _convert(image: np.ndarray, dtype: str) -> np.ndarray:
    """Return a picture in another dtype. Noise fills the levels between those of a shallow one."""
    values = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
    if image.itemsize == 1:
        values += np.random.default_rng(0).random(image.shape)
    values -= min(values.min(), 0)
    return (values * (WHITES[dtype] / (values.max() or 1))).astype(dtype)


def _copy(image: AnyArray, backend: str) -> AnyArray:
    """Read and write each pixel once, where it is: what no mask can beat."""
    return image.map_blocks(np.copy) if arrays.is_dask(image) else image.copy()


def _time(call: Callable[..., AnyArray], image: np.ndarray, backend: str, repeat: int) -> _Timed:
    """Return the best time with the image already on its device, and the result."""
    resident = _registry.load(backend).adopt(image)
    if backend != REFERENCE:
        wait_for(call(resident, backend=backend))  # the first run compiles
    times: list[float] = []
    while len(times) < repeat and sum(times) < _MOST_SECONDS:
        start = time.perf_counter()
        found = wait_for(call(resident, backend=backend))
        times.append(time.perf_counter() - start)
    return min(times), arrays.to_host(found)


def wait_for(array: AnyArray) -> AnyArray:
    """Wait for a result that is lazy, or that its device is still working on."""
    if arrays.is_cupy(array):
        array.device.synchronize()
    return array.compute() if arrays.is_dask(array) else array
