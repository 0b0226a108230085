"""The contact sheet: every method's mask of one image."""

import warnings
from typing import Any

import numpy as np

from .._api import by_name
from .._base import checks
from .._base.array_types import AnyArray
from .._base.blocks import ceil_div
from .._methods.catalogue import LOCAL
from .._methods.common.local import OBJECTS, describe_choices
from .._methods.common.method import Chosen
from .._methods.common.running import fit_local
from .._recipes.recipe import take_grey
from ._panels import (
    FAINT,
    LINE,
    MARK,
    Axes,
    Figure,
    as_numpy,
    draw_histogram,
    make_figure,
    show,
    thin_out,
)

_WIDTH = 16  # inches
_OVERVIEW = 3.4  # inches: the height of the first row
_HEADING = 0.4  # inches above each grid
_CAPTION = 0.3  # inches above each mask
_COLUMNS = 6  # masks in a row


def try_all(
    image: AnyArray, *, objects: str | None = None, title: str = "Every method", **options: object
) -> Figure:
    """Draw every method's mask, with the global thresholds marked on one histogram.

    Parameters
    ----------
    image, **options
        As in `multithresh.try_all`, without ``batch_axis``.
    objects : {"dark", "bright"}, optional
        What the local methods look for. By default, the side that ``"auto"`` chooses.
    title : str
        Shown as plain text.

    Returns
    -------
    matplotlib.figure.Figure
        The mask of ``"auto"`` comes first. The global methods stand in the order of their
        thresholds, and the other local ones below.

    Examples
    --------
    >>> from skimage import data
    >>> titles = [axes.get_title() for axes in try_all(data.coins()[::4, ::4]).axes]
    >>> "otsu  106" in titles
    True
    """
    return draw_sheet(image, objects, title, options, for_command=False)


def draw_sheet(
    image: AnyArray, objects: str | None, title: str, options: dict[str, Any], for_command: bool
) -> Figure:
    """Draw the contact sheet, with names spelt for Python or for the command line."""
    if objects is not None:
        checks.choice("objects", objects, OBJECTS)
    thresholds = {}
    for name, threshold in by_name.try_all(image, **options).items():
        thresholds[_spell(name, for_command)] = as_numpy(threshold)[()]
    thresholds = dict(sorted(thresholds.items(), key=lambda item: item[1]))

    with warnings.catch_warnings(action="ignore"):  # each has been given once already
        histogram = by_name.histogram(image, **options)
        auto_mask, auto_chose = _run_auto(image, objects or "auto", **options)
    objects = str(auto_chose["objects"][0])
    others = [method for method in LOCAL.values() if method.name != "auto"]

    pixels = thin_out(image)
    figure, (top, middle, bottom) = _lay_out(title, pixels, len(thresholds), len(others))

    left, centre, right = top.subplots(1, 3, width_ratios=[1, 1, 2])
    show(left, image, "image" if np.ndim(image) < 3 else "middle slice")
    show(centre, auto_mask, f"auto  {describe_choices(auto_chose)}", vmin=0, vmax=1)
    levels = as_numpy(histogram.levels).astype(float)
    _draw_thresholds(right, levels, as_numpy(histogram.counts), thresholds)

    grid = _add_grid(middle, "one threshold, from the lowest to the highest", len(thresholds))
    for axes, (name, threshold) in zip(grid, thresholds.items(), strict=True):
        value = f"{threshold:.5g}" if threshold.dtype.kind == "f" else threshold
        show(axes, pixels > threshold, f"{name}  {value}", vmin=0, vmax=1)

    option = f"--objects {objects}" if for_command else f'objects="{objects}"'
    heading = f"a threshold for each pixel, looking for {objects} objects, with {option}"
    for axes, method in zip(_add_grid(bottom, heading, len(others)), others, strict=True):
        side = {"objects": objects} if "objects" in method.options else {}
        _draw_local(axes, image, method.name, _spell(method.name, for_command), options | side)
    return figure


def _spell(name: str, for_command: bool) -> str:
    """Return a method's name as Python or the command line spells it."""
    return name.replace("_", "-") if for_command else name


def _run_auto(
    image: AnyArray,
    objects: str,
    mask: AnyArray | None = None,
    max_levels: int = checks.DEFAULT_LEVELS,
    backend: str | None = None,
) -> tuple[AnyArray, Chosen]:
    """Return the mask of `auto`, and what it has chosen."""
    auto = LOCAL["auto"]
    frames = take_grey(image, mask, backend)
    fit = fit_local(frames, auto, auto.check_options({"objects": objects}), max_levels)
    return frames.caller.pixels(fit.above()), fit.chosen


def _lay_out(title: str, pixels: np.ndarray, *mask_counts: int) -> tuple[Figure, list[Figure]]:
    """Return a figure, and its parts: one for the overview, and one for each grid of masks."""
    aspect = pixels.shape[0] / pixels.shape[-1] if pixels.ndim > 1 else 0
    row_height = _WIDTH / _COLUMNS * float(np.clip(aspect, 0.3, 1.5)) + _CAPTION
    heights = [_OVERVIEW]
    for count in mask_counts:
        heights.append(ceil_div(count, _COLUMNS) * row_height + _HEADING)
    figure = make_figure(title, (_WIDTH, sum(heights) + _HEADING))
    return figure, figure.subfigures(len(heights), 1, height_ratios=heights)


def _draw_local(
    axes: Axes, image: AnyArray, method: str, title: str, options: dict[str, Any]
) -> None:
    """Draw a local method's mask, or why it refuses the image."""
    try:
        with warnings.catch_warnings(action="ignore"):
            mask = by_name.binarize(image, method, **options)
    except ValueError as error:  # some need black at 0
        axes.set(title=title, xticks=[], yticks=[])
        cause = str(error).partition(":")[0].replace(", ", ",\n")
        axes.text(0.5, 0.5, cause, ha="center", size=8)
    else:
        show(axes, mask, title, vmin=0, vmax=1)


def _add_grid(figure: Figure, heading: str, count: int) -> list[Axes]:
    """Give a part of the figure a heading, and axes for so many masks."""
    figure.suptitle(heading, color=LINE, fontweight="bold", x=0.005, ha="left")
    return [figure.add_subplot(ceil_div(count, _COLUMNS), _COLUMNS, k + 1) for k in range(count)]


def _draw_thresholds(
    axes: Axes, levels: np.ndarray, counts: np.ndarray, found: dict[str, np.ndarray]
) -> None:
    """Mark each threshold, with a leader to its name so that none hides another."""
    ends = counts.cumsum().searchsorted(np.array([1e-4, 1 - 1e-4]) * counts.sum())
    marks = levels.searchsorted([float(t) for t in found.values()])
    shown = slice(min(ends[0], marks[0]), max(ends[1], marks[-1] + 1) + 1)
    draw_histogram(axes, levels[shown], counts[shown], FAINT)
    axes.set(yscale="symlog", ylim=(0, None), xlabel="grey level")
    axes.spines[["top", "right"]].set_visible(False)
    leader = {"arrowstyle": "-", "color": MARK, "lw": 0.7, "relpos": (0, 0), "shrinkB": 0}
    for k, (name, t) in enumerate(found.items()):
        axes.axvline(float(t), color=MARK, linewidth=0.7)
        place = 0.94 * (k + 0.3) / len(found), 1.22
        coordinates = {"xycoords": axes.get_xaxis_transform(), "textcoords": "axes fraction"}
        axes.annotate(name, (float(t), 1), place, rotation=35, arrowprops=leader, **coordinates)
