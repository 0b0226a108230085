"""Check and time the CUDA backend in ten minutes, and put all that is found in one folder.

It runs from a checkout, and installs nothing. Each part is a process of its own with a time limit.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.pages import show, table

ROOT = Path(__file__).parents[1]
SIDE = 8192  # pixels: far more than any device's cache holds
EMULATED_SIDE = 96
MOST_WORKERS = 8  # that run the tests, each of which holds a context on the device
SPARE_SECONDS = 15  # of the whole, for starting and stopping the parts


class Part(NamedTuple):
    name: str
    share: float  # of the time that is left, against the shares of the later parts
    command: list | None  # or None if the machine lacks the tool


class Outcome(NamedTuple):
    name: str
    verdict: str
    seconds: float


def list_parts(folder, is_emulated):
    """Return the parts, with those first that say the most."""
    module = [sys.executable, "-m"]
    on_device = [*module, "tests.backends.cuda.emulated"] if is_emulated else module
    side = EMULATED_SIDE if is_emulated else SIDE

    tests = [*module, "pytest", "--backend", "cuda", "-v", "-p", "no:cacheprovider"]
    tests += ["tests/methods", "tests/steps"]
    if importlib.util.find_spec("xdist"):
        tests += ["-n", min(os.cpu_count() or 1, MOST_WORKERS)]

    def sanitized(tool):
        sanitizer = shutil.which("compute-sanitizer")
        if sanitizer is None or is_emulated:
            return None
        workload = *module, "tests.backends.cuda.exercise", "device"
        return [sanitizer, "--tool", tool, "--error-exitcode", 1, *workload]

    timings = "benchmarks.gpu_timings", side, folder / "timings.jsonl"
    return [
        Part("check", 3, [*on_device, "multithresh", "backends", "--check", "--backend", "cuda"]),
        Part("timings", 2, [*on_device, *timings]),
        Part("tests", 3, tests),
        Part("memcheck", 1, sanitized("memcheck")),
        Part("racecheck", 1, sanitized("racecheck")),
    ]


def run_part(part, folder, limit):
    """Run a part with its output in a log, and return how it ended."""
    if part.command is None:
        return Outcome(part.name, "not run: compute-sanitizer cannot run here", 0)
    start = time.monotonic()
    environment = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
    with (folder / f"{part.name}.log").open("wb") as log:
        process = subprocess.Popen(
            list(map(str, part.command)),
            cwd=ROOT,
            env=environment,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            verdict = "passed" if process.wait(limit) == 0 else "FAILED"
        except subprocess.TimeoutExpired:
            verdict = "stopped at its time limit"
        finally:
            if process.poll() is None:
                stop(process)
    return Outcome(part.name, verdict, time.monotonic() - start)


def stop(process):
    """End a process and its workers, which would otherwise keep the device busy."""
    if hasattr(os, "killpg"):
        os.killpg(process.pid, 9)
    else:
        process.kill()
    process.wait()


def run_parts(parts, folder, seconds):
    """Yield each part's outcome. Time that a part does not use goes to the later ones."""
    deadline = time.monotonic() + seconds
    for k, part in enumerate(parts):
        later = sum(other.share for other in parts[k + 1 :] if other.command)
        limit = (deadline - time.monotonic()) * part.share / (part.share + later)
        print(f"{part.name}: up to {limit:.0f} s", flush=True)
        yield run_part(part, folder, limit)


def describe_device(is_emulated):
    """Return a sentence that names the device, or exit with the reason why there is none."""
    if is_emulated:
        return "These figures are from the emulator, and say nothing of a GPU."
    import multithresh as mt
    from multithresh._cli.commands import bench

    try:
        with mt.use_backend("cuda"):
            facts = bench.describe_machine(["cuda"])
    except mt.BackendUnavailableError as error:
        sys.exit(f"error: {error}")
    return f"multithresh {mt.__version__} ran{bench.describe_device(facts)}."


def tabulate_timings(path):
    """Return the table of all rows that were finished."""

    def cell(ms):
        return "failed" if isinstance(ms, str) else f"{ms:.3g}"

    lines = path.read_text("utf-8").splitlines(keepends=True) if path.exists() else []
    rows = []
    for found in (json.loads(line) for line in lines if line.endswith("\n")):
        rivals = "; ".join(f"{name} {cell(ms)}" for name, ms in found["rivals"].items())
        rows.append([found["row"], found["dtype"], cell(found["ms"]), rivals])
    return table(["call", "dtype", "ms", "others, in ms"], rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "build" / "gpu-report")
    parser.add_argument("--seconds", type=float, default=600, help="for all parts together")
    parser.add_argument("--write", action="store_true", help="put the timings in the manual")
    parser.add_argument("--emulator", action="store_true", help="try this out with no GPU")
    options = parser.parse_args(arguments)
    if options.write and options.emulator:
        parser.error("the emulator's timings do not belong in the manual")

    device = describe_device(options.emulator)
    folder = options.out.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "timings.jsonl").unlink(missing_ok=True)  # of an earlier run
    parts = list_parts(folder, options.emulator)

    # The report is written anew after each part, in case the machine is taken away.
    outcomes = []
    for outcome in run_parts(parts, folder, options.seconds - SPARE_SECONDS):
        outcomes.append(outcome)
        rows = [[name, verdict, f"{seconds:.0f}"] for name, verdict, seconds in outcomes]
        timings = tabulate_timings(folder / "timings.jsonl")
        report = "\n\n".join([device, table(["part", "outcome", "seconds"], rows), timings])
        (folder / "report.md").write_text(f"{report}\n", "utf-8")
    print(f"\n{report}\n\nThe report and its logs are in {folder}")

    verdicts = {outcome.name: outcome.verdict for outcome in outcomes}
    if options.write:
        if not verdicts["check"] == verdicts["timings"] == "passed":
            sys.exit("error: the manual is unchanged, since the check or the timings did not pass")
        show("cuda-checks.md", "gpu", f"{device}\n\n{timings}", write=True)
    return int("FAILED" in verdicts.values() or verdicts["check"] != "passed")


if __name__ == "__main__":
    sys.exit(main())
