"""The ``backends`` command: which can run, and whether each agrees with the portable one."""

import warnings

import numpy as np

from ..._api.steps import measure
from ..._base import checks
from ..._methods.catalogue import LOCAL
from ...backends import _kernel_check, _registry
from ..report import Record, print_result, wrong_call
from ..settings import Settings
from . import bench
from .bench import REFERENCE


def run(settings: Settings) -> int:
    """List the backends, and check the usable ones if asked."""
    failed = False
    obstacles = _registry.find_obstacles()
    with wrong_call():
        names = [
            checks.choice("--backend", name, obstacles) for name in settings.backends or obstacles
        ]
    for name in dict.fromkeys(names):
        obstacle = obstacles[name]
        record: Record = {"backend": name, "available": obstacle is None}
        text = "available"
        if obstacle is not None:
            record["reason"] = obstacle
            text = f"unavailable: {obstacle.partition(' cannot run: ')[2] or obstacle}"
            failed |= bool(settings.check and settings.backends)  # what is named must be checked
        elif settings.check and name == REFERENCE:
            text = "available; the others are checked against it"
        elif settings.check:
            faults = _find_faults(name)
            machine = bench.describe_machine([name])
            record["faults"] = faults
            if machine["device"]:
                record |= machine
            device = bench.describe_device(machine)
            if faults:
                text = f"FAILED: {'; '.join(faults)}{device}"
                failed = True
            else:
                text = f"available{device}; every kernel agrees with {REFERENCE}"
        print_result(settings.json, record, f"{name:<10} {text}")
    return int(failed)


def _find_faults(backend: str) -> list[str]:
    """Run every method on bytes, and then every kernel on all that it takes."""
    scene = bench.make_scene(150, 208)
    faults = []
    for name, call in bench.list_calls().items():
        try:
            with warnings.catch_warnings(action="ignore"):  # they are about the scene
                found = call(scene, backend=backend)
                expected = call(scene, backend=REFERENCE)
        except Exception as error:  # a broken backend is what this looks for
            faults.append(f"{name} on uint8 raised {error!r}")
            break
        if not _kernel_check.agree(np.asarray(found), np.asarray(expected), may_tie=name in LOCAL):
            faults.append(f"{name} differs on uint8")
    try:
        return faults + _kernel_check.find_faults(backend, scene) + _check_large_batch(backend)
    except Exception as error:  # a device that has faulted may then refuse even an upload
        return [*faults, f"the check of the kernels ended with {error!r}"]


def _check_large_batch(backend: str) -> list[str]:
    """Find an object in the last pixel of each frame, in more pixels than float32 can number."""
    masks = np.zeros((66, 512, 512), bool)
    masks[:, -1, -1] = True
    try:
        frames = measure(masks, batch_axis=0, backend=backend)["frame"]
    except Exception as error:  # a broken backend is what this looks for
        return [f"measure on a batch of over 2**24 pixels raised {error!r}"]
    if frames.tolist() == list(range(len(masks))):
        return []
    return ["measure differs on a batch of over 2**24 pixels"]
