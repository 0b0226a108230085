"""Print pytest-benchmark's results against their targets, and put them in the manual if asked."""

import argparse
import collections
import json
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.pages import DOCS, show, table

PACKAGES = ["numpy", "numba", "opencv-python-headless", "scikit-image", "doxapy", "mahotas", "dask"]


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 10 else f"{value:.2g}"


def targets(runs):
    rows = []
    for run in runs:
        for rival, (seconds, goal) in run["rivals"].items():
            if goal is not None:
                ratio = seconds / run["seconds"]
                verdict = "met" if ratio >= goal else "MISSED"
                rows.append([run["row"], rival, f"{ratio:.2f}", f"{goal:.2f}", verdict])
    return table(["call", "against", "their time over ours", "target", ""], rows)


def compared(ratio, rival):
    """Say how a call fares, given a rival's time over its own."""
    if round(ratio, 1) == 1:
        return f"as fast as {rival}"
    if ratio < 1:
        return f"**{figure(1 / ratio)}× as slow** as {rival}"
    return f"{figure(ratio)}× as fast as {rival}"


def calls(runs):
    def against(run):
        rivals = run["rivals"].items()
        return "; ".join(compared(seconds / run["seconds"], name) for name, (seconds, _) in rivals)

    rows = [[run["row"], figure(run["seconds"] * 1e3), against(run)] for run in runs]
    return table(["call", "ms", "it is"], rows)


def memory(runs):
    rows = [[run["row"], *(figure(size / 1e6) for size in run["sizes"])] for run in runs]
    return table(["MB beyond the result", "8 bits", "12 bits", "float32"], rows)


def draw_sizes(runs, path):
    lines = collections.defaultdict(list)
    for run in runs:
        times = {f"multithresh, {run['row']}": run["seconds"]}
        for name, seconds in (times | {k: v[0] for k, v in run["rivals"].items()}).items():
            lines[name].append((run["pixels"], 1e9 * seconds / run["pixels"]))
    axes = Figure(figsize=(7, 4), layout="constrained").subplots()
    for name, points in sorted(lines.items()):
        axes.loglog(
            *zip(*points, strict=True), "o-" if "multithresh" in name else "s--", label=name
        )
    axes.set(xlabel="pixels in an 8-bit image", ylabel="nanoseconds a pixel, for the mask")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    axes.figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--write", action="store_true", help="rewrite docs/performance.md")
    arguments = parser.parse_args()
    results = json.loads(arguments.results.read_text("utf-8"))
    runs = collections.defaultdict(list)
    for run in sorted(results["benchmarks"], key=lambda run: "commands" in run["fullname"]):
        runs[run["group"]].append(run["extra_info"])

    machine = results["machine_info"]
    versions = ", ".join(f"{n} {version(n)}" for n in PACKAGES)
    sections = {
        "machine": f"{machine['cpu']['brand_raw']}, {machine['cpu']['count']} cores, "
        f"{machine['system']}, Python {machine['python_version']}; {versions}.",
        "calls": calls(runs["calls"]),
        "memory": memory(runs["memory"]),
    }
    for name, text in sections.items():
        show("performance.md", name, text, arguments.write)
    print(targets(runs["calls"] + runs["checks"]))
    folder = DOCS / "images" if arguments.write else arguments.results.parent
    draw_sizes(runs["sizes"], folder / "sizes.png")
    print(f"\nTime against size is drawn in {folder / 'sizes.png'}")


if __name__ == "__main__":
    main()
