"""The commands: one for each method of the catalogue, and the tools."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from .._base._version import __version__
from .._methods._catalogue import GLOBAL, LOCAL, METHODS
from .._methods._layers import SOLVERS, _losses
from .._methods._model import CLASSES, Method, Option
from . import _backends, _layers, _options, _threshold
from ._examples import EXAMPLES
from ._values import count

Parser: TypeAlias = argparse.ArgumentParser

_LAYERS_OPTIONS = {
    "layers": Option(None, "how many layers"),
    "psnr": Option(None, "or the fewest that reach this many dB (default 40)"),
    "refine": Option(False, "then fit all layers together"),
    "solver": Option("exact", "how each split is found", choices=SOLVERS),
    "loss": Option("squared", "what the layers minimise", choices=_losses.NAMES),
    "precision": Option(10, "halvings of the bisection"),
    "subsample": Option(1, "the bisection sees every Nth pixel"),
    "data_range": Option(None, "the PSNR's peak (default 255, or a deep image's range)"),
}


def parser() -> Parser:
    """Return the parser of the whole command line."""
    groups = {
        "methods with one threshold": {m.name: m.summary for m in GLOBAL.values()},
        "methods with a threshold for each pixel": {m.name: m.summary for m in LOCAL.values()},
        "tools": {name: summary for name, (summary, _) in _TOOLS.items()},
    }
    listing = "\n\n".join(
        "\n".join(
            [f"{heading}:", *(f"  {_dashed(name):<16}{text}" for name, text in group.items())]
        )
        for heading, group in groups.items()
    )
    top = Parser(
        "multithresh", **_help("multithresh", f"Threshold images, stacks and video.\n\n{listing}")
    )
    top.add_argument("--version", action="version", version=f"multithresh {__version__}")
    commands = top.add_subparsers(metavar="COMMAND", required=True, help="one of the above")
    for method in METHODS.values():
        name = _dashed(method.name)
        _method(commands.add_parser(name, **_help(name, f"Threshold: {method.summary}.")), method)
    for name, (summary, add) in _TOOLS.items():
        command = commands.add_parser(name, **_help(name, f"{summary[0].upper()}{summary[1:]}."))
        command.set_defaults(library_options=[])
        add(command)
    return top


def _dashed(name: str) -> str:
    return name.replace("_", "-")


def _help(name: str, description: str) -> dict:
    plain = f"\nmultithresh {name} image.png -o mask.png --plot why.png"
    return {
        "description": description,
        "epilog": "examples:" + textwrap.indent(textwrap.dedent(EXAMPLES.get(name, plain)), "  "),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _method(command: Parser, method: Method) -> None:
    command.set_defaults(run=_threshold.run, method=method, labels=False)
    _options.for_files(command)
    several = {"classes": CLASSES, **method.several_options} if method.several else {}
    _options.for_method(command, {**several, **method.options})
    if several:
        command.add_argument("--labels", action="store_true", help="write class numbers from 0")


def _layers_command(command: Parser) -> None:
    command.set_defaults(run=_layers.run_layers)
    command.add_argument("input", type=Path, metavar="INPUT", help="an image")
    command.add_argument(
        "-o", "--output", type=Path, metavar="OUT.npz", help="where to save the layers"
    )
    _options.for_method(command, _LAYERS_OPTIONS)


def _restore(command: Parser) -> None:
    command.set_defaults(run=_layers.run_restore)
    command.add_argument("input", type=Path, metavar="LAYERS.npz", help="what `layers` saved")
    command.add_argument(
        "-o", "--output", type=Path, metavar="OUT", required=True, help="the image to write"
    )
    command.add_argument("--layers", type=count, metavar="K", help="add up only the first K")
    _options.for_size(command)


def _backends_command(command: Parser) -> None:
    command.set_defaults(run=_backends.run_backends)
    command.add_argument("--check", action="store_true", help="compare each with the portable one")
    command.add_argument("--json", action="store_true", help="print an object for each backend")


def _bench(command: Parser) -> None:
    command.set_defaults(run=_backends.run_bench)
    command.add_argument(
        "input", type=Path, nargs="?", metavar="INPUT", help="an image (default: a made-up one)"
    )
    command.add_argument(
        "--backend", action="append", metavar="NAME", help="only this one; may be repeated"
    )
    command.add_argument(
        "--repeat", type=count, default=7, metavar="N", help="most timed runs (default 7)"
    )
    _options.for_reading(command)


_TOOLS: dict[str, tuple[str, Callable[[Parser], None]]] = {
    "layers": ("write an image as a sum of two-valued layers", _layers_command),
    "restore": ("turn saved layers back into an image", _restore),
    "backends": ("list the backends, and why any cannot run", _backends_command),
    "bench": ("time each method on each backend", _bench),
}
