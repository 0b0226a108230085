"""The parser of the command line: a command for each method of the catalogue, and the tools."""

import argparse
import textwrap
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NoReturn

from .._api.decomposition import SOLVERS
from .._base.messages import escape_controls
from .._base.version import __version__
from .._methods import layers
from .._methods.catalogue import BUILT_IN, METHODS
from .._methods.common.method import CLASSES, Method, Option
from . import flags
from .commands import backends, bench, decompose, learn, measure, precompile, threshold, try_all
from .flags import backend, count, destination, method_name, source, thresholds
from .jobs.listing import expand_wildcards
from .report import UsageError
from .settings import Settings

# These stand at the end of each command's help.
EXAMPLES = {
    "multithresh": """
        multithresh auto scans/ -o clean/                     pages or cells, with no options
        multithresh kohler photo.jpg -o out.png --classes 7
        multithresh try cells.tif -o sheet.png
        multithresh kohler --help

        Exit status: 0, or 1 if an input failed, or 2 for a wrong call.""",
    "auto": """
        multithresh auto page.png -o clean.png
        multithresh auto scans/ -o clean/ --recursive --bits 1 --format tif --skip-existing
        multithresh auto scan.pdf -o clean.pdf --bits 1
        multithresh auto p1.jpg p2.jpg -o book.pdf            one document of all the pages
        multithresh auto plate/ --fill-holes --split --min-size 50 --per-object nuclei.csv
        multithresh auto cells.tif --measure                  print how much is white
        multithresh auto plate/ -o masks/ --csv chosen.csv    list each frame's side and scale
        multithresh auto cells.tif -o mask.tif --objects bright --scale 3""",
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
    "boundary": """
        multithresh boundary page.png -o clean.png
        multithresh boundary cells.tif -o mask.tif --objects bright""",
    "try": """
        multithresh try cells.tif                             print each global threshold
        multithresh try page.png -o sheet.png""",
    "learn": """
        multithresh learn examples/ --truth painted/ -o recipe.json --plot errors.png
        multithresh apply plate/ --recipe recipe.json -o masks/""",
    "apply": """
        multithresh apply plates/ --threshold 400 -o masks/
        multithresh apply ct.tif --threshold -500,300 -o tissues.png --labels
        multithresh apply stack.tif --volume --range -950,-500 --min-size 1000 --count
        multithresh li plate/ --min-size 50 --save-recipe nuclei.json
        multithresh apply plate/ --recipe nuclei.json -o masks/ --count""",
    "measure": """
        multithresh measure cells.tif --labels cells_gt.png --shape --per-object cells.csv
        multithresh measure wells/ --labels cellpose/ --channel GFP --per-object cells.csv""",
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
    "compile": """
        multithresh compile auto otsu --dtype uint16""",
    "bench": """
        multithresh bench
        multithresh bench --method li --method niblack --size 4096 --plot times.png
        multithresh bench photo.jpg --all --backend numba --threads 1 --json""",
}


class Parser(argparse.ArgumentParser):
    """A parser whose errors, which repeat what was typed, cannot steer the terminal."""

    def error(self, message: str) -> NoReturn:
        """Print the usage and the message, and exit with status 2."""
        super().error(escape_controls(message))


_LAYERS_OPTIONS = {
    "layers": Option(None, "how many layers"),
    "psnr": Option(None, "or the fewest that reach this many dB (default 40)"),
    "refine": Option(False, "then fit all layers together"),
    "solver": Option("exact", "how each split is found", choices=SOLVERS),
    "loss": Option("squared", "what the layers minimise", choices=layers.LOSSES),
    "precision": Option(10, "halvings of the bisection"),
    "subsample": Option(1, "the bisection sees every Nth pixel"),
    "data_range": Option(None, "the PSNR's peak (default 255, or a deep image's range)"),
}


def parse_call(words: list[str]) -> tuple[Callable[[Settings], int], Settings]:
    """Return the command, bound to any arguments for the library, and its settings."""
    parser = make_parser(words[:1])
    given = vars(parser.parse_args(words))
    run = given.pop("run")
    dests = given.pop("arguments", {})
    if dests:
        # Those that were not given are left out, so that a recipe's own values hold for them.
        arguments = {name: given.pop(dest) for name, dest in dests.items() if dest in given}
        run = partial(run, arguments=arguments)
    only = given.pop("input", None)
    try:
        given["inputs"] = expand_wildcards([only] if only else given.get("inputs", ()))
    except UsageError as error:
        parser.error(str(error))
    if only and len(given["inputs"]) > 1:
        parser.error(f"the pattern {only} matches several files, and {words[0]} takes one")
    return run, Settings(**given)


def make_parser(wanted: Collection[str]) -> Parser:
    """Return the parser, in which only the `wanted` commands have their options."""
    # Other packages are asked for their methods only if the command is none of ours.
    is_ours = any(name in _TOOLS or name.replace("-", "_") in BUILT_IN for name in wanted)
    methods = list((BUILT_IN if is_ours else METHODS).values())
    groups = {
        "methods with a threshold for each pixel": {
            method.name: method.summary for method in methods if method.kind == "local"
        },
        "methods with one threshold": {
            method.name: method.summary for method in methods if method.kind != "local"
        },
        "tools": {name: summary for name, (summary, _) in _TOOLS.items()},
    }
    lines = ["Threshold images, stacks and video. For pages, cells and particles, start with auto."]
    width = max(len(name) for group in groups.values() for name in group)
    for heading, group in groups.items():
        lines += ["", f"{heading}:"]
        lines += [f"  {_dashed(name):<{width}}  {summary}" for name, summary in group.items()]
    top = Parser("multithresh", **_help_arguments("multithresh", "\n".join(lines)))
    top.add_argument("--version", action="version", version=f"multithresh {__version__}")
    commands = top.add_subparsers(metavar="COMMAND", required=True, help="one of the above")

    every_command: dict[str, tuple[str, Callable[[Parser], None]]] = {}
    for method in methods:
        add_options = partial(_add_method_command, method)
        every_command[_dashed(method.name)] = f"threshold: {method.summary}", add_options
    for name, (summary, add) in (every_command | _TOOLS).items():
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, **_help_arguments(name, sentence))
        if name in wanted:  # adding all options would slow every call down
            add(command)
    return top


def _dashed(name: str) -> str:
    """Return a method's name as a command."""
    return name.replace("_", "-")


def _help_arguments(name: str, description: str) -> dict[str, Any]:
    """Return the arguments that give a command its description and its examples."""
    plain = f"\nmultithresh {name} image.png -o mask.png --plot why.png"
    return {
        "description": description,
        "epilog": "examples:" + textwrap.indent(textwrap.dedent(EXAMPLES.get(name, plain)), "  "),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _add_method_command(method: Method, command: Parser) -> None:
    """Add the options of a method's command."""
    dest = flags.pass_on(command, "method")  # which has no flag, since it is the command's name
    command.set_defaults(run=threshold.run, **{dest: method.name})
    flags.add_file_flags(command)
    if method.several:
        several = {"classes": CLASSES, **method.several_options}
    else:
        several = {}
    flags.add_method_flags(command, {**several, **method.options})
    flags.add_step_flags(command, method.options, is_global=method.kind != "local")
    if several:
        command.add_argument("--labels", action="store_true", help="write class numbers from 0")
    if method.kind != "local":
        summary = "one threshold for all frames of all inputs, for each channel"
        command.add_argument("--pool", action="store_true", help=summary)
        summary = "pair the channels of --pool by their order, whatever the files call them"
        command.add_argument("--by-position", action="store_true", help=summary)


def _add_output(
    command: Parser, name: str, summary: str, dest: str = "target", **more: Any
) -> None:
    """Add the -o of a command that writes one file."""
    details = {"dest": dest, "type": destination, "metavar": name, "help": summary, **more}
    command.add_argument("-o", "--output", **details)


def _add_try(command: Parser) -> None:
    """Add the options of ``try``."""
    command.set_defaults(run=try_all.run)
    command.add_argument("input", type=source, metavar="INPUT", help="an image or a stack")
    _add_output(command, "SHEET.png", "draw every method's mask", dest="plot")
    summary = "what the local methods look for (default: what auto chooses)"
    flags.add_counting_flags(
        command, {"objects": Option(None, summary, choices=("dark", "bright"))}
    )


def _add_apply(command: Parser) -> None:
    """Add the options of ``apply``."""
    command.set_defaults(run=threshold.run)
    flags.add_file_flags(command)
    summary = "one writes a 0/255 mask, and more write class means"
    what = command.add_mutually_exclusive_group(required=True)
    numbers: dict[str, Any] = {"type": thresholds, "default": argparse.SUPPRESS}
    dest = flags.pass_on(command, "threshold")
    what.add_argument("--threshold", dest=dest, metavar="T[,T...]", help=summary, **numbers)
    summary = "a mask of the values above LOW and up to HIGH"
    dest = flags.pass_on(command, "range")
    what.add_argument("--range", dest=dest, metavar="LOW,HIGH", help=summary, **numbers)
    summary = "a saved recipe, whose steps any other flags replace"
    what.add_argument("--recipe", type=source, metavar="FILE", help=summary)
    flags.add_mask_flag(command)
    flags.add_step_flags(command, own=(), is_global=True)
    command.add_argument("--labels", action="store_true", help="write class numbers from 0")
    flags.add_backend_flags(command)


def _add_learn(command: Parser) -> None:
    """Add the options of ``learn``."""
    command.set_defaults(run=learn.run)
    summary = "or folders; give three examples if you can"
    command.add_argument("inputs", type=source, nargs="+", metavar="IMAGE", help=summary)
    flags.add_truth_flags(command, "their true masks, paired by name", required=True)
    _add_output(command, "RECIPE.json", "where to save the recipe")
    summary = "where the truth is complete, if not everywhere"
    command.add_argument("--mask", type=source, metavar="FILE|FOLDER", help=summary)
    command.add_argument("--plot", type=destination, metavar="FILE", help="draw the errors")
    flags.add_backend_flags(command)


def _add_measure(command: Parser) -> None:
    """Add the options of ``measure``."""
    command.set_defaults(run=measure.run)
    command.add_argument("inputs", type=source, nargs="+", metavar="INPUT", help="or folders")
    summary = "the objects, as a label image or a mask, or the inputs' namesakes in a folder"
    details: dict[str, Any] = {"type": source, "metavar": "FILE|FOLDER", "required": True}
    command.add_argument("--labels", dest="label_images", help=summary, **details)
    flags.add_table_flags(command)
    flags.add_mask_flag(command)
    command.add_argument("--recursive", action="store_true", help="search subfolders")
    flags.add_overwrite_flag(command)
    flags.add_backend_flags(command)


def _add_layers(command: Parser) -> None:
    """Add the options of ``layers``."""
    command.set_defaults(run=decompose.run_layers)
    command.add_argument("input", type=source, metavar="INPUT", help="an image")
    _add_output(command, "OUT.npz", "where to save the layers")
    flags.add_method_flags(command, _LAYERS_OPTIONS)


def _add_restore(command: Parser) -> None:
    """Add the options of ``restore``."""
    command.set_defaults(run=decompose.run_restore)
    command.add_argument("input", type=source, metavar="LAYERS.npz", help="what `layers` saved")
    _add_output(command, "OUT", "the image to write", required=True)
    command.add_argument("--layers", type=count, metavar="K", help="add up only the first K")
    flags.add_overwrite_flag(command)
    flags.add_size_flag(command)


def _add_backends(command: Parser) -> None:
    """Add the options of ``backends``."""
    command.set_defaults(run=backends.run)
    command.add_argument("--check", action="store_true", help="compare each with the portable one")
    _add_backend_list(command)
    command.add_argument("--json", action="store_true", help="print an object for each backend")


def _add_backend_list(command: Parser) -> None:
    """Add ``--backend`` to a command that goes through all backends unless some are named."""
    summary = "only this one; may be repeated"
    command.add_argument(
        "--backend", dest="backends", type=backend, action="append", metavar="NAME", help=summary
    )


def _timed_name(text: str) -> str:
    """Parse the name of a method, or of another call that ``bench`` can time."""
    return text.lower() if text.lower() in bench.OTHER_CALLS else method_name(text)


def _add_bench(command: Parser) -> None:
    """Add the options of ``bench``."""
    command.set_defaults(run=bench.run)
    summary = "an image (default: a made-up one)"
    command.add_argument("input", type=source, nargs="?", metavar="INPUT", help=summary)
    which = command.add_mutually_exclusive_group()
    summary = f"may be repeated (default: {', '.join(map(_dashed, bench.USUAL_METHODS))})"
    which.add_argument(
        "--method", dest="names", type=_timed_name, action="append", metavar="NAME", help=summary
    )
    summary = "every method, which takes some minutes"
    which.add_argument("--all", dest="every_method", action="store_true", help=summary)
    summary = "crop the image, or mirror it outward, to N x N pixels"
    command.add_argument("--size", dest="image_side", type=count, metavar="N", help=summary)
    command.add_argument("--plot", type=destination, metavar="FILE", help="draw the times as bars")
    _add_backend_list(command)
    summary = "only in this one; may be repeated (default: the image's own, and then all three)"
    command.add_argument(
        "--dtype", dest="dtypes", action="append", choices=bench.WHITES, help=summary
    )
    summary = "most timed runs (default 7)"
    command.add_argument("--repeat", type=count, default=7, metavar="N", help=summary)
    flags.add_reading_flags(command)


def _add_compile(command: Parser) -> None:
    """Add the options of ``compile``."""
    command.set_defaults(run=precompile.run)
    summary = "only these (default: all, and the steps around them)"
    command.add_argument("names", type=method_name, nargs="*", metavar="METHOD", help=summary)
    summary = "may be repeated (default: uint8, uint16 and float32)"
    kinds = precompile.DTYPES
    command.add_argument("--dtype", dest="dtypes", action="append", choices=kinds, help=summary)


_TOOLS: dict[str, tuple[str, Callable[[Parser], None]]] = {
    "try": ("compare all methods on one image", _add_try),
    "learn": ("find the recipe that gives your example masks", _add_learn),
    "apply": ("paint with thresholds or a recipe that you give", _add_apply),
    "measure": ("measure inside the objects of a label image or a mask", _add_measure),
    "layers": ("write an image as a sum of two-valued layers", _add_layers),
    "restore": ("turn saved layers back into an image", _add_restore),
    "backends": ("list the backends, and why any cannot run", _add_backends),
    "compile": ("fill the cache of compiled loops ahead of time", _add_compile),
    "bench": ("time methods on each backend, beside other libraries", _add_bench),
}
