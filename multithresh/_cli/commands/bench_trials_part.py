"""What ``backends --check`` and ``bench`` run, and what they say of the machine."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from ..._api.by_name import binarize
from ..._api.decomposition import decompose
from ..._api.global_thresholds import threshold_multiotsu
from ..._api.global_thresholds_kohler_part import threshold_multikohler
from ..._base.arrays_arrays_part import Array
from ..._base.version import __version__
from ..._methods.catalogue import METHODS

REFERENCE = "array_api"
CALLS: dict[str, Callable[..., Array]] = {
    **{name: partial(binarize, method=name) for name in METHODS},
    "multikohler": lambda x, **options: threshold_multikohler(x, 5, **options),
    "multiotsu": lambda x, **options: threshold_multiotsu(x, 5, **options),
    "layers": lambda x, **options: (layers := decompose(x, 8, **options)).plane(len(layers) - 1),
}
_OF_A_DEVICE = "device", "compute_capability", "driver_version", "cuda_version", "cupy_version"


def scene(height: int, width: int) -> np.ndarray:
    """Return noisy discs under uneven light."""
    y, x = np.ogrid[:height, :width]
    pitch = height / 12
    discs = np.hypot(y % pitch - pitch / 2, x % pitch - pitch / 2) < pitch / 3
    noise = np.random.default_rng(0).normal(0, 3, discs.shape)
    return (30 + 120 * x / width + 80 * discs + noise).clip(0, 255).astype(np.uint8)


def machine(backends: Collection[str]) -> dict[str, str | None]:
    """Return our version, and the facts of the GPU, which are None if no backend uses one."""
    facts: dict[str, str | None] = dict.fromkeys(_OF_A_DEVICE)
    if "cuda" in backends:
        from ...backends._cuda import device

        facts |= device.facts()
    return facts | {"multithresh_version": __version__}


def device_in_words(facts: dict[str, str | None]) -> str:
    """Name the GPU of a `machine`, if it has one."""
    words = (
        " on {device} (compute capability {compute_capability}), with CUDA {cuda_version}, "
        "a driver for CUDA {driver_version} and CuPy {cupy_version}"
    )
    return words.format(**facts) if facts["device"] else ""
