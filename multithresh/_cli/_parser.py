"""The commands, their options and their help."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from .._chow_kaneko._tiles import TILE_METHODS
from .._files._model import MAX_PIXELS
from .._files._write import FORMATS
from .._kohler import SELECTIONS
from .._layers import SOLVERS, _losses
from . import _backends, _layers, _threshold

_EXAMPLES = {
    "multithresh": """
        multithresh kohler photo.jpg -o out.png --classes 7
        multithresh chow-kaneko scans/ -o clean/
        multithresh otsu cells.tif --json
        multithresh kohler --help

        Exit status: 0, or 1 if an input failed, or 2 for a wrong call.""",
    "kohler": """
        multithresh kohler photo.jpg                          print the threshold
        multithresh kohler photo.jpg -o mask.png --plot why.png
        multithresh kohler photo.jpg -o out.png --classes 7   paint seven class means
        multithresh kohler stack.tif -o mask.tif --volume     one threshold for a z-stack
        multithresh kohler clip.mp4 -o out.mkv                frame by frame, lossless""",
    "otsu": """
        multithresh otsu cells.tif -o mask.png
        multithresh otsu ct.tif -o tissues.png --classes 4 --labels
        multithresh otsu plates/ --channel 1 --json > thresholds.jsonl""",
    "chow-kaneko": """
        multithresh chow-kaneko page.png -o clean.png --plot tiles.png
        multithresh chow-kaneko scans/ -o clean/ --grid 12,8
        multithresh chow-kaneko page.png -o clean.png --max-std-ratio none   trust more tiles""",
    "layers": """
        multithresh layers photo.png -o photo.npz             the fewest layers for 40 dB
        multithresh layers photo.png -o photo.npz --layers 5 --refine --plot layers.png""",
    "restore": """
        multithresh restore photo.npz -o back.png
        multithresh restore photo.npz -o coarse.png --layers 2""",
    "backends": """
        multithresh backends
        multithresh backends --check""",
    "bench": """
        multithresh bench
        multithresh bench photo.jpg --backend numba --threads 1 --json""",
}


def parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    top = argparse.ArgumentParser(
        "multithresh", **_help("multithresh", "Threshold images, stacks and video.")
    )
    top.add_argument("--version", action="version", version=f"multithresh {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        name: str, summary: str, run: Callable[[argparse.Namespace], int]
    ) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=summary, **_help(name, f"{summary[0].upper()}{summary[1:]}.")
        )
        added.set_defaults(run=run, method=name.replace("-", "_"), library_options=[])
        return added

    kohler = command("kohler", "threshold where boundaries have the most contrast", _threshold.run)
    option = _threshold_options(kohler, is_global=True)
    option("--connectivity", "1 for 4 neighbours, 2 for 8 (default 1)", type=int, metavar="N")
    option(
        "--small-class",
        "mark down classes with a smaller share; 0 is the published rule (default 0.02)",
        metavar="SHARE",
    )
    option(
        "--select", "which maxima give several thresholds (default prominence)", choices=SELECTIONS
    )

    _threshold_options(
        command("otsu", "threshold with the least squared error", _threshold.run), is_global=True
    )

    local = command("chow-kaneko", "threshold locally, for uneven light", _threshold.run)
    option = _threshold_options(local, is_global=False)
    option(
        "--grid", "tiles along each axis: N, or ROWS,COLUMNS (default 7)", type=grid, metavar="N"
    )
    option("--tile-method", "how a tile is thresholded (default otsu)", choices=TILE_METHODS)
    option(
        "--min-mean-gap",
        "least gap between a tile's class means (default 4, or 4/255 of a deep range)",
        metavar="GAP",
    )
    option(
        "--max-std-ratio",
        "most unequal spread of its classes, or none (default 2)",
        type=ratio,
        metavar="RATIO",
    )
    option(
        "--min-peak-valley",
        "least depth of its valley, or none (default 1.25)",
        type=ratio,
        metavar="RATIO",
    )
    option("--min-weight", "weight of tiles to average over (default 1.25)", metavar="WEIGHT")

    layers = command("layers", "write an image as a sum of two-valued layers", _layers.run_layers)
    layers.add_argument("input", type=Path, metavar="INPUT", help="an image")
    layers.add_argument(
        "-o", "--output", type=Path, metavar="OUT.npz", help="where to save the layers"
    )
    option = _method_options(layers)
    option("--layers", "how many layers", type=int, metavar="N")
    option("--psnr", "or the fewest that reach this (default 40)", metavar="DB")
    option("--refine", "then fit all layers together", action="store_true")
    option("--solver", "how each split is found (default exact)", choices=SOLVERS)
    option("--loss", "what the layers minimise (default squared)", choices=_losses.NAMES)
    option("--precision", "halvings of the bisection (default 10)", type=int, metavar="N")
    option("--subsample", "the bisection sees every Nth pixel (default 1)", type=int, metavar="N")
    option("--data-range", "the PSNR's peak (default 255, or a deep image's range)", metavar="PEAK")

    restore = command("restore", "turn saved layers back into an image", _layers.run_restore)
    restore.add_argument("input", type=Path, metavar="LAYERS.npz", help="what `layers` saved")
    restore.add_argument(
        "-o", "--output", type=Path, metavar="OUT", required=True, help="the image to write"
    )
    restore.add_argument("--layers", type=count, metavar="K", help="add up only the first K")

    backends = command(
        "backends", "list the backends, and why any cannot run", _backends.run_backends
    )
    backends.add_argument("--check", action="store_true", help="compare each with the portable one")
    backends.add_argument("--json", action="store_true", help="print an object for each backend")

    bench = command("bench", "time each method on each backend", _backends.run_bench)
    bench.add_argument(
        "input", type=Path, nargs="?", metavar="INPUT", help="an image (default: a made-up one)"
    )
    bench.add_argument(
        "--backend", action="append", metavar="NAME", help="only this one; may be repeated"
    )
    bench.add_argument(
        "--repeat", type=count, default=7, metavar="N", help="most timed runs (default 7)"
    )
    _common_options(bench)
    return top


def _help(name: str, description: str) -> dict[str, Any]:
    examples = textwrap.indent(textwrap.dedent(_EXAMPLES[name]), "  ")
    formatter = argparse.RawDescriptionHelpFormatter
    return {
        "description": description,
        "epilog": f"examples:{examples}",
        "formatter_class": formatter,
        "allow_abbrev": False,
    }


def _threshold_options(command: argparse.ArgumentParser, is_global: bool) -> Callable[..., None]:
    command.add_argument(
        "inputs", type=Path, nargs="+", metavar="INPUT", help="images, videos or folders"
    )
    command.add_argument(
        "-o", "--output", metavar="OUT", help="a file, or a folder for several inputs"
    )
    extensions = [suffix[1:] for suffix in FORMATS]
    command.add_argument(
        "--format",
        choices=extensions,
        type=lambda text: text.lower().lstrip("."),
        metavar="EXT",
        help="of the files in a folder (default tif, npy or mkv for such inputs, else png)",
    )
    command.set_defaults(labels=False)
    option = _method_options(command)
    if is_global:
        option(
            "--classes",
            "2 writes a 0/255 mask, more write class means (default 2)",
            type=int,
            default=2,
            metavar="N",
        )
        command.add_argument(
            "--labels", action="store_true", help="write class numbers from 0 instead"
        )
    return option


def _method_options(command: argparse.ArgumentParser) -> Callable[..., None]:
    """Add what all methods take; return a function that adds an option for the library."""
    command.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw how the first frame was treated"
    )
    command.add_argument("--backend", metavar="NAME", help="one that `multithresh backends` lists")
    _common_options(command)
    group = command.add_argument_group("method")

    def option(flag: str, summary: str, **details: Any) -> None:
        if "metavar" in details:
            details.setdefault("type", float)
        details.setdefault("default", argparse.SUPPRESS)
        command.get_default("library_options").append(
            group.add_argument(flag, help=summary, **details).dest
        )

    group.add_argument(
        "--mask", type=Path, metavar="FILE", help="count only where this image is not black"
    )
    option(
        "--max-levels", "bins for floats and wide integers (default 65536)", type=int, metavar="N"
    )
    return option


def _common_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--json", action="store_true", help="print results as one JSON object a line"
    )
    command.add_argument(
        "--threads", type=count, metavar="N", help="most CPU threads (default: all cores)"
    )
    group = command.add_argument_group("reading")
    group.add_argument(
        "--channel",
        type=channel,
        metavar="C",
        help="red, green, blue or a number from 0 (default: luma)",
    )
    group.add_argument("--volume", action="store_true", help="take a stack as one 3-D image")
    group.add_argument(
        "--max-pixels",
        type=count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse larger images (default {MAX_PIXELS:,})",
    )


# argparse names these in its errors, as in "invalid count value".


def count(text: str) -> int:
    """Parse a whole number from 1 up, which may be written as 2e9."""
    if not (float(text) >= 1 and float(text).is_integer()):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text}")
    return int(float(text))


def grid(text: str) -> int | list[int]:
    """Parse one count, or one for each axis."""
    counts = [count(part) for part in text.replace("x", ",").split(",")]
    return counts[0] if len(counts) == 1 else counts


def ratio(text: str) -> float | None:
    """Parse a number, or the word that turns a test off."""
    return None if text.lower() in ("none", "off") else float(text)


def channel(text: str) -> int:
    """Parse a channel's number or colour."""
    for index, name in enumerate(("red", "green", "blue")):
        if text.lower() in (name, name[0]):
            return index
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be red, green, blue or a number from 0, got {text}")
    return int(text)
