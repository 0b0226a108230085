"""What the figures are made of."""

import math

import numpy as np

from .._base import arrays
from .._base.array_types import AnyArray
from .._base.messages import escape_controls, needs
from .._methods.common.explanation import Curves

with needs("plot", "plotting"):
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

__all__ = ["Figure"]

LINE = "#0072b2"
MARK = "#d55e00"
FAINT = "#bbbbbb"
OTHER = "#009e73"
_MOST_PIXELS_ACROSS = 1200
_MOST_BARS = 256
_MOST_LISTED = 7  # thresholds in a title


def make_figure(title: str, size: tuple[float, float] = (13, 4)) -> Figure:
    """Return an empty figure, by default for three panels in a row."""
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(
        escape_controls(title, kept="\n"), parse_math=False
    )  # a name may hold dollar signs
    return figure


def as_numpy(array: AnyArray) -> np.ndarray:
    """Return any array as NumPy's."""
    return arrays.widen_bfloat16(arrays.to_host(arrays.as_array("image", array)))


def thin_out(image: AnyArray) -> np.ndarray:
    """Return the middle slice, with no more pixels than a figure can show."""
    if not arrays.is_on_disk(image):
        image = arrays.as_array("image", image)
    step = slice(None, None, max(image.shape[-2:]) // _MOST_PIXELS_ACROSS + 1)
    middle = [length // 2 for length in image.shape[:-2]]
    steps = [step] * min(image.ndim, 2)
    return as_numpy(image[(*middle, *steps)])


def show(
    axes: Axes, image: AnyArray, title: str, cmap: str = "gray", **limits: float
) -> AxesImage | None:
    """Draw an image, or a signal, and return what a colour bar needs."""
    axes.set_title(title, fontsize="medium")
    pixels = thin_out(image).astype(float)
    shape = np.shape(image)
    if pixels.ndim == 1:
        axes.plot(np.linspace(0, shape[0] - 1, pixels.size), pixels, color="black", linewidth=0.8)
        return None
    axes.set(xticks=[], yticks=[])
    finite = pixels[np.isfinite(pixels)]
    if finite.size and not limits:  # a hot pixel would hide the rest
        low, high = np.quantile(finite, [0.0005, 0.9995])
        limits = {"vmin": low, "vmax": high} if low < high else {}
    return axes.imshow(pixels, cmap=cmap, extent=(0, shape[-1], shape[-2], 0), **limits)


def draw_histogram(axes: Axes, levels: np.ndarray, counts: np.ndarray, colour: str = LINE) -> None:
    """Draw counts in at most 256 bars."""
    levels = levels.astype(float)  # sums in the image's own dtype would wrap around
    half_step = 0.5
    if len(levels) > 1:
        half_step = (levels[-1] / 2 - levels[0] / 2) / (len(levels) - 1)
    starts = np.arange(0, len(counts), math.ceil(len(counts) / _MOST_BARS))
    edges = np.append(levels[starts] - half_step, levels[-1] + half_step)
    axes.stairs(
        np.add.reduceat(counts, starts),
        edges,
        fill=True,
        color=colour,
        edgecolor=colour,
        linewidth=1,
    )
    axes.set(ylabel="pixels", ylim=(0, None))


def draw_decision(axes: Axes, curves: Curves, thresholds: np.ndarray) -> None:
    """Draw what a global method looked at, and the thresholds that it chose."""
    _draw_curves(axes, curves)
    for threshold in thresholds:
        axes.axvline(threshold, color=MARK, linestyle="--", linewidth=1, zorder=3)
    listed = [f"{t:.5g}" for t in thresholds.tolist()] or ["none"]
    if len(listed) <= _MOST_LISTED:
        shown = listed
    else:
        shown = [*listed[:_MOST_LISTED], "…"]
    noun = "thresholds" if len(listed) > 1 else "threshold"
    axes.set_title(f"{noun} {', '.join(shown)}", fontsize="medium")
    axes.set(xlabel="grey level")


def _draw_curves(axes: Axes, curves: Curves) -> None:
    """Draw a method's curves, or the histogram if it has none."""
    levels, counts, lines = curves
    if not lines:
        draw_histogram(axes, levels, counts)
        return
    for (label, line), colour in zip(lines.items(), (LINE, FAINT, OTHER), strict=False):
        axes.plot(levels, line, color=colour, label=label, zorder=1 if colour == FAINT else 2)
    axes.legend(loc="best", fontsize="small")
    if "score" in lines:
        axes.set(ylabel="score")
        behind = axes.twinx()
        draw_histogram(behind, levels, counts, FAINT)
        behind.set(yticks=[], ylabel="", zorder=axes.zorder - 1)
        axes.patch.set_visible(False)
        return

    # The first line decides. A speck's contrast, far out, must not flatten it.
    score = next(iter(lines.values()))
    top = min(axes.get_ylim()[1], 2 * np.max(score) or 1)
    axes.set(ylabel="mean boundary contrast", ylim=(0, top))

    scored = levels[score > 0]
    if scored.size > 1:
        low = float(scored[0])
        high = float(scored[-1])
        axes.set_xlim(low - (high - low) / 20, high + (high - low) / 20)
