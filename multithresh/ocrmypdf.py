"""A plugin for OCRmyPDF: ``ocrmypdf --plugin multithresh.ocrmypdf in.pdf out.pdf``.

Its functions are that program's hooks, and are not for calling.
"""

import argparse
import logging
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ._base.messages import needs, redirect_warnings
from ._files.dithering import looks_dithered
from ._recipes.recipe import Recipe, load_recipe, run_recipe, take_channel

with needs("ocr", "the plugin"):
    from ocrmypdf import BadArgsError, hookimpl

_log = logging.getLogger("ocrmypdf.multithresh")  # under which a message gets its page's number


@hookimpl
def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the recipe, and whether the visible page changes."""
    group = parser.add_argument_group("multithresh", "Threshold each page before OCR sees it")
    group.add_argument("--multithresh-recipe", metavar="FILE", help="a saved recipe (default auto)")
    summary = "make the visible page black and white too; needs --deskew or --force-ocr"
    group.add_argument("--multithresh-page", action="store_true", help=summary)


@hookimpl
def check_options(options: Any) -> None:
    """Refuse what would fail on each page, or do nothing."""
    try:
        recipe = _load_recipe(options)
    except (OSError, ValueError) as error:
        raise BadArgsError(f"--multithresh-recipe: {error}") from error
    if recipe.channel_name:
        raise BadArgsError(f"--multithresh-recipe: a page has no channel {recipe.channel_name!r}")
    if recipe.volume:
        raise BadArgsError("--multithresh-recipe: it was made for volumes, and a page is none")
    if getattr(options, "multithresh_page", False) and options.lossless_reconstruction:
        raise BadArgsError("--multithresh-page needs --deskew or --force-ocr, which redraw pages")


@hookimpl(wrapper=True)
def filter_ocr_image(page: Any, image: Image.Image) -> Generator[None, Image.Image, Image.Image]:
    """Threshold what OCR sees, once Tesseract's own filter has fitted it to its limits."""
    filtered = yield
    original = filtered or image
    return _threshold_page(original, _load_recipe(page.options)) or original


@hookimpl
def filter_page_image(page: Any, image_filename: Path) -> Path | None:
    """Threshold the visible page, if that was asked for."""
    if not getattr(page.options, "multithresh_page", False):
        return None
    with Image.open(image_filename) as image:
        bilevel = _threshold_page(image, _load_recipe(page.options))
    if bilevel is None:
        return None
    path = page.get_path("multithresh.png")
    bilevel.save(path, dpi=bilevel.info.get("dpi"))
    return Path(path)


def _load_recipe(options: Any) -> Recipe:
    """Return the recipe that the options name, or else the default one."""
    path = getattr(options, "multithresh_recipe", None)
    if path is None:
        return Recipe()
    return load_recipe(path).replace(channel_axis=-1)


def _threshold_page(image: Image.Image, recipe: Recipe) -> Image.Image | None:
    """Return a page in black and white, at its own resolution, or None if its mask is in doubt.

    What was dark stays so.
    """
    grey = np.asarray(image.convert("L"))
    if not recipe.smooth and looks_dithered(grey):
        _log.warning("the page looks dithered, so it is left as it is")
        return None

    pixels = grey if recipe.channel is None else np.asarray(image.convert("RGB"))
    with redirect_warnings(_log.warning):
        result = run_recipe(recipe, take_channel(recipe, pixels))
        if result.fit is not None and any(result.fit.verdict.get("doubt", ())):
            _log.warning("the mask is in doubt, so the page is left as it is")
            return None
        page = Image.fromarray(result.objects() == result.is_bright[0])
    page.info = {"dpi": image.info["dpi"]} if "dpi" in image.info else {}
    return page
