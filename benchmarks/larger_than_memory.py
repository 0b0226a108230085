"""Threshold Zarr volumes on two small worker processes, and time the planning of a pass."""

import argparse
import contextlib
import os
import resource
import signal
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from dask.callbacks import Callback
from distributed import Client, LocalCluster

import multithresh as mt
from benchmarks.pages import show, table

CHUNK = 64, 256, 256
WORKER_LIMIT = 640e6


def write_volume(path, depth):
    """Write noisy spheres in 12 bits, uncompressed."""
    z, y, x = np.ogrid[:64, :1024, :1024]
    spheres = (z - 32) ** 2 + (y % 80 - 40) ** 2 + (x % 80 - 40) ** 2 < 28**2
    slab = np.random.default_rng(0).integers(
        300, 700, spheres.shape, np.uint16
    ) + spheres * np.uint16(1500)
    volume = zarr.create_array(
        path, shape=(depth, 1024, 1024), chunks=CHUNK, dtype="u2", compressors=None
    )
    for top in range(0, depth, 64):
        volume[top : top + 64] = slab
    return spheres


def peak_bytes():
    status = Path("/proc/self/status")  # a worker inherits its parent's ru_maxrss
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run(source, folder, kill_after=None):
    """Return the seconds to choose the threshold and to write the mask, and the peak memory."""
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": WORKER_LIMIT,
        "host": "127.0.0.1",
    }
    options |= {"dashboard_address": "127.0.0.1:0", "local_directory": folder, "silence_logs": 50}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        volume = da.from_zarr(source)
        mt.binarize(volume[:64, :512]).compute()  # loads the compiled loops
        victim = cluster.workers[0].pid
        if kill_after:
            threading.Timer(kill_after, os.kill, (victim, signal.SIGKILL)).start()
        start = time.perf_counter()
        mask = mt.binarize(volume)
        chosen = time.perf_counter()
        mask.to_zarr(folder / "mask.zarr", mode="w")
        written = time.perf_counter()
        assert (victim in client.run(os.getpid).values()) == (kill_after is None)
        return chosen - start, written - chosen, max(client.run(peak_bytes).values())


class _FirstTaskError(Exception):
    pass


def seconds_to_first_task(call):
    def stop(*_):
        raise _FirstTaskError

    start = time.perf_counter()
    with contextlib.suppress(_FirstTaskError), Callback(pretask=stop):
        call()
    return time.perf_counter() - start


def planning():
    """Return the table of the time before the first task, over 10,000 chunks."""
    image = da.from_array(np.broadcast_to(np.uint16(1), (25600, 25600)), 256, name=False)
    calls = {
        "`x.sum()`": lambda: image.sum().compute(),
        "`threshold_otsu`": lambda: mt.threshold_otsu(image),
        "`threshold_kohler`": lambda: mt.threshold_kohler(image),
    }
    seconds = np.median(
        [list(map(seconds_to_first_task, calls.values())) for _ in range(5)], axis=0
    )
    rows = [
        [name, f"{s:.2f}", f"{s / seconds[0]:.1f}"] for name, s in zip(calls, seconds, strict=True)
    ]
    return table(["planning 10,000 chunks", "s", "times as long as `x.sum()`"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where to put 6 GB of scratch files")
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    arguments = parser.parse_args()
    show("performance.md", "planning", planning(), arguments.write)
    # A worker that is killed must not be blamed on the tasks that it held.
    dask.config.set({"distributed.scheduler.allowed-failures": 10})
    rows = []
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        choosing = None
        for depth, loses_worker in ((256, False), (2560, False), (2560, True)):
            source = folder / f"{depth}.zarr"
            size = depth * 1024 * 1024 * 2
            if not source.exists():
                truth = write_volume(source, depth)
            choosing, writing, peak = run(source, folder, choosing / 2 if loses_worker else None)
            mask = zarr.open_array(folder / "mask.zarr")
            assert all(np.array_equal(mask[top : top + 64], truth) for top in range(0, depth, 64))
            label = f"{size / 1e9:.2f} GB" + ", a worker killed midway" * loses_worker
            rate = size / 1e6 / (choosing + writing)
            rows.append(
                [label, f"{choosing:.1f}", f"{writing:.1f}", f"{rate:.0f}", f"{peak / 1e6:.0f}"]
            )
    text = table(["volume", "threshold, s", "mask to Zarr, s", "MB/s", "a worker's peak, MB"], rows)
    show("performance.md", "dask", text, arguments.write)


if __name__ == "__main__":
    main()
