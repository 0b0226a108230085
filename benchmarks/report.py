"""Write pytest-benchmark's results into docs/performance.md: python -m benchmarks.report FILE."""

import collections
import json
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.pages import fill, table

PACKAGES = ["numpy", "numba", "opencv-python-headless", "scikit-image", "mahotas", "dask", "torch"]


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ms(seconds):
    return figure(seconds * 1e3)


def relative(ratio):
    return f"{figure(1 / ratio)}× as fast" if ratio < 1 else f"{figure(ratio)}× as long"


def fastest(run):
    rivals = {name: time for name, time in run["rivals"].items() if name != "copy"}
    return min(rivals.items(), key=lambda item: item[1], default=(None, None))


def grid(runs, cell, corner=""):
    columns = list(dict.fromkeys(run["column"] for run in runs))
    rows = collections.defaultdict(list)
    for run in runs:
        rows[run["row"]].append(cell(run))
    return [corner, *columns], [[name, *cells] for name, cells in rows.items()]


def targets(runs):
    rows = []
    for run in runs:
        rival, time = fastest(run)
        ratio = run["seconds"] / time
        verdict = "met" if ratio <= run["most"] else "**missed**"
        rows.append(
            [
                run["row"],
                ms(run["seconds"]),
                rival,
                ms(time),
                relative(ratio),
                relative(run["most"]),
                verdict,
            ]
        )
    return table(["call", "ms", "against", "ms", "measured", "target", ""], rows)


def peers(runs):
    def cell(run):
        time = fastest(run)[1]
        if time is None:
            return ms(run["seconds"])
        text = f"{ms(run['seconds'])} / {ms(time)}"
        return text if run["seconds"] <= time else f"**{text}**"

    header, rows = grid(runs, cell, "image")
    copies = {run["row"]: ms(run["rivals"]["copy"]) for run in runs}
    return table([*header, "copy"], [[*row, copies[row[0]]] for row in rows])


def scaling(runs):
    header = [
        "method",
        "1 thread, ms",
        "2 threads, ms",
        "10× the pixels, ms",
        "MB in uint8",
        "uint16",
        "float32",
    ]
    rows = [
        [
            run["row"],
            ms(run["rivals"]["one"]),
            ms(run["seconds"]),
            ms(run["rivals"]["tenfold"]),
            *(f"{size / 1e6:.1f}" for size in run["memory"].values()),
        ]
        for run in runs
    ]
    return table(header, rows)


def other(runs):
    def time(run):
        rate = (
            f" ({figure(run['frames'] / run['seconds'])} frames a second)"
            if "frames" in run
            else ""
        )
        return ms(run["seconds"]) + rate

    return table(["task", "ms"], [[run["row"], time(run)] for run in runs])


def main(path):
    results = json.loads(Path(path).read_text("utf-8"))
    runs = collections.defaultdict(list)
    for run in results["benchmarks"]:
        runs[run["group"]].append(run["extra_info"])
    frame = next(run for run in runs["targets"] if run.get("is_frame"))
    runs["other"].append({**frame, "frames": 1})

    machine = results["machine_info"]
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    cpu = machine["cpu"]
    sections = {
        "machine": f"{cpu['brand_raw']}, {cpu['count']} cores, {machine['system']}, "
        f"Python {machine['python_version']}; {versions}.",
        "targets": targets(runs["targets"]),
        "paper": table(*grid(runs["paper"], lambda run: ms(run["seconds"]), "ms")),
        "peers": peers(runs["peers"]),
        "scaling": scaling(runs["scaling"]),
        "backends": table(*grid(runs["backends"], lambda run: ms(run["seconds"]), "ms")),
        "other": other(runs["other"]),
    }
    for name, text in sections.items():
        fill("performance.md", name, text)
        print(text, end="\n\n")


if __name__ == "__main__":
    main(sys.argv[1])
