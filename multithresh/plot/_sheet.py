"""The contact sheet: every method's mask of one image."""

import warnings
from typing import Any

import numpy as np

from .._api import by_name
from .._base import checks
from .._base.arrays import Array
from .._methods.catalogue import LOCAL
from .._methods.common.local import in_words
from .._methods.common.outcome import Call, apply
from ._panels import FAINT, LINE, MARK, Axes, Figure, draw_histogram, host, show, thinned, titled

# inches, and masks in a row
_WIDTH = 16
_COLUMNS = 6


def try_all(
    image: Array, *, objects: str | None = None, title: str = "Every method", **options: object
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
    return sheet(image, objects, title, options, for_command=False)


def sheet(
    image: Array, objects: str | None, title: str, options: dict[str, Any], for_command: bool
) -> Figure:
    """Draw it, with the methods and their option spelt for Python or for the command line."""

    def spelt(name: str) -> str:
        return name.replace("_", "-") if for_command else name

    if objects is not None:
        checks.choice("objects", objects, ("dark", "bright"))
    found = {spelt(name): host(t)[()] for name, t in by_name.try_all(image, **options).items()}
    found = dict(sorted(found.items(), key=lambda item: item[1]))
    with warnings.catch_warnings(action="ignore"):  # it has been said once
        counted = by_name.histogram(image, **options)
    levels = host(counted.levels).astype(float)
    counts = host(counted.counts)
    with warnings.catch_warnings(action="ignore"):
        auto = apply(LOCAL["auto"], Call(image, **options), {"objects": objects or "auto"})
    assert auto.fit is not None
    objects = str(auto.fit.chosen["objects"][0])
    others = [entry for entry in LOCAL.values() if entry.name != "auto"]

    pixels = thinned(image)
    aspect = float(np.clip(pixels.shape[0] / pixels.shape[-1] if pixels.ndim > 1 else 0, 0.3, 1.5))
    rows = [-(-len(names) // _COLUMNS) for names in (found, others)]
    heights = [3.4, *(n * (_WIDTH / _COLUMNS * aspect + 0.3) + 0.4 for n in rows)]
    figure = titled(title, (_WIDTH, sum(heights) + 0.4))
    top, middle, bottom = figure.subfigures(3, 1, height_ratios=heights)

    left, first, right = top.subplots(1, 3, width_ratios=[1, 1, 2])
    show(left, image, "image" if np.ndim(image) < 3 else "middle slice")
    show(first, auto.mask(), f"auto  {in_words(auto.fit.chosen)}", vmin=0, vmax=1)
    _draw_thresholds(right, levels, counts, found)
    heading = "one threshold, from the lowest to the highest"
    for axes, (name, t) in zip(_grid(middle, heading, len(found)), found.items(), strict=True):
        value = f"{t:.5g}" if t.dtype.kind == "f" else t
        show(axes, pixels > t, f"{name}  {value}", vmin=0, vmax=1)
    option = f"--objects {objects}" if for_command else f'objects="{objects}"'
    heading = f"a threshold for each pixel, looking for {objects} objects, with {option}"
    for axes, entry in zip(_grid(bottom, heading, len(others)), others, strict=True):
        own: Any = {"objects": objects} if "objects" in entry.options else {}
        name = spelt(entry.name)
        try:
            with warnings.catch_warnings(action="ignore"):
                mask = by_name.binarize(image, entry.name, **options, **own)
        except ValueError as error:  # some need black at 0
            axes.set(title=name, xticks=[], yticks=[])
            cause = str(error).partition(":")[0].replace(", ", ",\n")
            axes.text(0.5, 0.5, cause, ha="center", size=8)
        else:
            show(axes, mask, name, vmin=0, vmax=1)
    return figure


def _grid(figure: Figure, heading: str, count: int) -> list[Axes]:
    figure.suptitle(heading, color=LINE, fontweight="bold", x=0.005, ha="left")
    return [figure.add_subplot(-(-count // _COLUMNS), _COLUMNS, k + 1) for k in range(count)]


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
