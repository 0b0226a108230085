"""The flags that several commands share, and the types that turn their text into values."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from .._base.checks import parse_literal, parse_number
from .._files.format_table import WRITTEN
from .._files.model import DPI, MAX_PIXELS
from .._files.paths import STDIN
from .._files.units import Extent, find_unit
from .._methods.catalogue import GLOBAL, METHODS
from .._methods.common.local import OBJECTS
from .._methods.common.method import MAX_LEVELS, Option
from .._steps.colour import NAMES
from ..backends._registry import BUILT_IN
from .report import flag
from .settings import DECIMAL_POINT, Settings

_OF_THE_LIBRARY = "library."  # starts the name under which argparse keeps a library's argument
_SETTINGS = {*Settings.__dataclass_fields__, "help"}
_SPACING = re.compile(r"(.*[\d.])\s*(\D+)")
_FEW_CHOICES = 4  # the help of a flag lists no more

# The types are nouns, because argparse names them in its errors, as in "invalid count value".


def count(text: str) -> int:
    """Parse a whole number from 1 up, which may be written as 2e9."""
    if not (float(text) >= 1 and float(text).is_integer()):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text}")
    return int(float(text))


def index(text: str) -> int:
    """Parse a whole number from 0 up."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, got {text}")
    return int(text)


def name(text: str) -> str:
    """Check the name of a file or a folder. An empty one would stand for the current folder."""
    if not text.strip():
        raise argparse.ArgumentTypeError("the name is empty, as when a variable is not set")
    return text


def destination(text: str) -> Path:
    """Parse the name of an output. It is never standard input, even if it is a dash."""
    path = Path(name(text))
    return path.absolute() if path == STDIN else path


def source(text: str) -> Path:
    """Parse the name of an input. Only a bare dash is standard input, and ./- is a file."""
    path = Path(name(text))
    return path.absolute() if path == STDIN and text != "-" else path


def thresholds(text: str) -> list[int | float]:
    """Parse ascending numbers."""
    found = [parse_number(part) for part in text.split(",")]
    if not all(map(math.isfinite, found)) or found != sorted(found):
        advice = f". {DECIMAL_POINT}" if len(found) == 2 else ""
        raise argparse.ArgumentTypeError(f"must be finite and ascending, got {text}{advice}")
    return found


def numbers(text: str) -> object:
    """Parse one number or several, any of which may be none or be left empty."""
    parts = text.lower().split(",")
    found = [None if part.strip() in ("", "none") else parse_number(part) for part in parts]
    return found if len(found) > 1 else found[0]


def channel(text: str) -> int | str:
    """Parse a channel's number or name."""
    if not text.strip() or text.startswith("-"):
        raise argparse.ArgumentTypeError(f"must be a name or a number from 0, got {text}")
    return int(text) if text.isdecimal() else text.strip()


def channels(text: str) -> list[int | str]:
    """Parse the numbers or names of some channels."""
    return list(dict.fromkeys(channel(part.strip()) for part in text.split(",")))


def spacing(text: str) -> Extent:
    """Parse the sides of a pixel, with their unit after the last."""
    found = _SPACING.fullmatch(text.strip())
    unit = find_unit(found[2]) if found else None
    if found is None or unit is None or not unit.is_length:
        raise argparse.ArgumentTypeError(
            f"must be lengths and their unit, as in 0.5um or 2,0.5,0.5um, got {text}"
        )
    sides = tuple(map(float, found[1].split(",")))
    if len(sides) > 3 or not all(0 < side < math.inf for side in sides):
        raise argparse.ArgumentTypeError(
            f"must be one to three lengths above 0, with a point in any fraction, got {text}"
        )
    return Extent(sides, unit.ome)


def method_name(text: str) -> str:
    """Parse the name of a method."""
    usual = text.lower().replace("-", "_")
    if usual not in METHODS:
        raise argparse.ArgumentTypeError(f"must be one of {', '.join(METHODS)}, got {text}")
    return usual


def backend(text: str) -> str:
    """Parse the name of a backend. Only the built-in ones may be spelt in other ways."""
    usual = text.lower().replace("-", "_")
    return usual if usual in BUILT_IN else text


def suffix(text: str) -> str:
    """Parse a file's suffix, with or without its dot."""
    return text.lower().lstrip(".")


# The flags


def pass_on(command: argparse.ArgumentParser, name: str) -> str:
    """Say that a flag is an argument of the library, and return the `dest` that it must have.

    That keeps it apart from any setting of the command which has the same name.
    """
    dest = _OF_THE_LIBRARY + name
    command.set_defaults(arguments={**(command.get_default("arguments") or {}), name: dest})
    return dest


def add_file_flags(command: argparse.ArgumentParser) -> None:
    """Add the inputs of a command that paints them, and how its outputs are written."""
    summary = "images, PDFs, videos or folders, or - for one image on standard input"
    command.add_argument("inputs", type=source, nargs="+", metavar="INPUT", help=summary)
    summary = "a file or a folder; a PDF or a TIFF takes several inputs as its pages"
    command.add_argument("-o", "--output", type=name, metavar="OUT", help=summary)
    formats = [suffix(known) for known in WRITTEN]
    summary = "of the files in a folder (default: a lossless one that holds what the input does)"
    command.add_argument("--format", choices=formats, type=suffix, metavar="EXT", help=summary)

    group = command.add_argument_group("files")
    for switch, summary in {
        "--invert": "swap black and white in a mask",
        "--measure": "report the area or volume of the objects, or of each class",
        "--recursive": "search subfolders, and mirror them in the output",
        "--skip-existing": "leave outputs that exist, so that a stopped run can go on",
    }.items():
        group.add_argument(switch, action="store_true", help=summary)
    add_overwrite_flag(group)
    summary = "1 writes Group 4 TIFF or PDF, 1-bit PNG or PBM"
    group.add_argument("--bits", type=int, choices=(1, 8), help=summary)
    summary = "the rows of --json as a table"
    group.add_argument("--csv", type=destination, metavar="FILE", help=summary)


def add_step_flags(command: argparse.ArgumentParser, own: Collection[str], is_global: bool) -> None:
    """Add the steps around the threshold, but for any that is among the method's `own` options."""
    group = command.add_argument_group("objects")
    steps: dict[str, dict[str, Any]] = {
        "smooth": {"metavar": "SIGMA", "help": "blur first, by so many pixels"},
        "min_size": {"metavar": "N", "help": "drop objects of fewer pixels"},
        "max_size": {"metavar": "N", "help": "drop objects of more pixels"},
        "fill_holes": {"metavar": "N", "help": "fill the holes of fewer pixels, or all of them"},
        "split": {"help": "cut objects that touch apart at their necks"},
        "clear_border": {"help": "drop objects that touch the border, or that a mask has cut"},
        "keep_largest": {"metavar": "N", "help": "keep only so many of the largest objects"},
        "object_connectivity": {"metavar": "N", "help": "1 joins pixels by their faces alone"},
    }
    steps["fill_holes"] |= {"nargs": "?", "const": True}
    if is_global:
        steps["factor"] = {"metavar": "F", "help": "multiply the threshold"}
        steps["bounds"] = {"metavar": "LEAST,MOST", "help": "then keep it within these, or none"}
    summary = "on which side of the threshold they lie (default: what comes out white)"
    steps["objects"] = {"type": str.lower, "choices": OBJECTS, "help": summary}
    steps = {key: details for key, details in steps.items() if key not in own}

    for key, details in steps.items():
        if key in ("split", "clear_border"):  # --no-split overrules a saved recipe
            details["action"] = argparse.BooleanOptionalAction
        else:
            details.setdefault("type", numbers)
        dest = pass_on(command, key)
        group.add_argument(flag(key), dest=dest, default=argparse.SUPPRESS, **details)

    add_truth_flags(group, "add the Dice, IoU, precision and recall against these masks")
    group.add_argument("--count", action="store_true", help="report the number of objects")
    add_table_flags(group)
    summary = "write each object's number in the place of a mask"
    group.add_argument("--label-objects", action="store_true", help=summary)
    summary = "save these steps, for `apply --recipe` and for Python"
    group.add_argument("--save-recipe", type=destination, metavar="FILE", help=summary)


def add_table_flags(group: argparse._ActionsContainer) -> None:
    """Add the table of the objects, what it is to hold, and their outlines."""
    summary = "write a table with a row for each object"
    group.add_argument("--per-object", type=destination, metavar="FILE.csv", help=summary)
    summary = "add each object's axes, eccentricity and perimeter to that table"
    group.add_argument("--shape", action="store_true", help=summary)
    summary = "add these channels' intensities inside the same objects"
    group.add_argument("--intensity", type=channels, default=(), metavar="C[,C]", help=summary)
    summary = "the size of a pixel, as in 0.5um or 2,0.5,0.5um (default: what the file says)"
    group.add_argument("--spacing", type=spacing, metavar="SIZE", help=summary)
    summary = "draw the objects' outlines and numbers on each image"
    group.add_argument("--overlay", type=name, metavar="FILE|FOLDER", help=summary)


def add_truth_flags(
    command: argparse._ActionsContainer, summary: str, required: bool = False
) -> None:
    """Add the true masks, and the colour of the objects."""
    name = "FILE|FOLDER"
    command.add_argument("--truth", type=source, metavar=name, required=required, help=summary)
    summary = "the colour of the objects, in the masks that are written and in the truth"
    command.add_argument("--foreground", type=str.lower, choices=("white", "black"), help=summary)


def add_mask_flag(command: argparse._ActionsContainer) -> None:
    """Add the region that counts."""
    summary = "count only where this image, or the input's namesake in this folder, is not black"
    command.add_argument("--mask", type=source, metavar="FILE|FOLDER", help=summary)


def add_overwrite_flag(command: argparse._ActionsContainer) -> None:
    """Add the flag that allows replacing files which we did not write."""
    summary = "also replace files beside the inputs, and stores, that multithresh did not write"
    command.add_argument("--overwrite", action="store_true", help=summary)


def add_method_flags(command: argparse.ArgumentParser, options: Mapping[str, Option]) -> None:
    """Add ``--plot``, and the flags of `add_counting_flags`."""
    summary = "draw how the first frame was treated"
    command.add_argument("--plot", type=destination, metavar="FILE", help=summary)
    add_counting_flags(command, options)


def add_counting_flags(command: argparse.ArgumentParser, options: Mapping[str, Option]) -> None:
    """Add the backend, the mask, and a flag for each of a method's options."""
    add_backend_flags(command)
    group = command.add_argument_group("method")
    add_mask_flag(group)
    options = {**options, "max_levels": MAX_LEVELS}

    for key, option in options.items():
        details = _describe_option(key, option)
        details["default"] = argparse.SUPPRESS
        group.add_argument(_option_flag(key), dest=pass_on(command, key), **details)


def _option_flag(key: str) -> str:
    """Return the flag of a method's option. One that a setting of the command has gets a prefix."""
    is_setting = key in _SETTINGS and key != "layers"  # which only `restore` has as a setting
    return flag(f"method_{key}" if is_setting else key)


def _describe_option(key: str, option: Option) -> dict[str, Any]:
    """Return the arguments by which argparse makes a flag of one of the library's options."""
    summary = option.help.replace("%", "%%")  # argparse formats it
    if isinstance(option.default, bool):
        action = argparse.BooleanOptionalAction if option.default else "store_true"
        return {"action": action, "help": summary}
    if not option.choices:
        metavar = key.rpartition("_")[2].upper()
    elif option.choices is not GLOBAL and len(option.choices) <= _FEW_CHOICES:
        metavar = "|".join(option.choices)
    else:
        metavar = "NAME"

    if isinstance(option.default, float):
        summary += f" (default {option.default:g})"
    elif option.default is not None:
        summary += f" (default {option.default})"
    return {"type": parse_literal, "metavar": metavar, "help": summary}


def add_backend_flags(command: argparse.ArgumentParser) -> None:
    """Add the choice of one backend, and what all commands that read images take."""
    summary = "one that `multithresh backends` lists"
    command.add_argument("--backend", type=backend, metavar="NAME", help=summary)
    add_reading_flags(command)


def add_reading_flags(command: argparse.ArgumentParser) -> None:
    """Add what all commands that read images take."""
    summary = "print results as one JSON object a line"
    command.add_argument("--json", action="store_true", help=summary)
    summary = "most CPU threads (default: all cores)"
    command.add_argument("--threads", type=count, metavar="N", help=summary)

    group = command.add_argument_group("reading")
    summary = f"a number from 0, a name that the file states, or {', '.join(NAMES)}"
    group.add_argument("--channel", type=channel, metavar="C", help=summary)
    group.add_argument("--volume", action="store_true", help="take a stack as one 3-D image")
    summary = "of a slide's pyramid (default 0, its full resolution)"
    group.add_argument("--level", type=index, default=0, metavar="N", help=summary)
    summary = f"for PDF pages that are no scans, and images of no resolution (default {DPI})"
    group.add_argument("--dpi", type=count, metavar="N", help=summary)
    add_size_flag(group)


def add_size_flag(command: argparse._ActionsContainer) -> None:
    """Add the limit on pixels."""
    summary = f"most pixels to hold at once (default {MAX_PIXELS:,})"
    command.add_argument("--max-pixels", type=count, default=MAX_PIXELS, metavar="N", help=summary)
