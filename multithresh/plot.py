"""Figures that show why a method chose what it did. They need the ``plot`` extra.

Each function returns a `matplotlib.figure.Figure`, to save with its ``savefig``. A volume is
shown by its middle slice, and a 1-D signal as a line.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._chow_kaneko._tiles import fit, tile_edges
from ._classes import quantize
from ._extras import needs
from ._kohler import SMALL_CLASS, kohler_curve, size_weight, threshold_multikohler
from ._layers._result import Layers
from ._otsu import threshold_multiotsu
from .backends import _arrays
from .backends._arrays import Array
from .backends._frames import Frames

with needs("plot", "plotting"):
    from matplotlib.figure import Figure

__all__ = ["chow_kaneko", "kohler", "layers", "otsu"]

_LINE, _MARK, _FAINT = "#0072b2", "#d55e00", "#bbbbbb"
_MOST_PIXELS_ACROSS = 1200
_MOST_LAYERS = 6


def kohler(image: Array, classes: int = 2, *, title: str = "Köhler", **options: Any) -> Figure:
    """Draw the image, its contrast curve with the thresholds, and the result.

    Parameters
    ----------
    image, classes, **options
        As in `multithresh.threshold_multikohler`, without ``batch_axis``.
    title : str
        Shown as plain text.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from skimage import data
    >>> kohler(data.coins()).axes[1].get_title()
    'threshold 112'
    """
    thresholds = _host(threshold_multikohler(image, classes, **options))
    figure, middle = _global_figure(image, thresholds, classes, title, options.get("backend"))
    shared = {k: v for k, v in options.items() if k not in ("small_class", "select")}
    levels, contrast, _ = map(_host, kohler_curve(image, **shared))
    small_class = options.get("small_class", SMALL_CLASS)
    middle.plot(levels, contrast, color=_FAINT if small_class else _LINE, label="contrast")
    if small_class:
        values, counts = _histogram(image, options)
        weight = size_weight(counts.cumsum(), small_class)
        middle.plot(
            values, contrast * weight, color=_LINE, label="score: small classes marked down"
        )
        middle.legend(loc="best", fontsize="small")
    middle.set(ylabel="mean boundary contrast", ylim=(0, None))
    return figure


def otsu(image: Array, classes: int = 2, *, title: str = "Otsu", **options: Any) -> Figure:
    """Draw the image, its histogram with the thresholds, and the result.

    Parameters
    ----------
    image, classes, **options
        As in `multithresh.threshold_multiotsu`, without ``batch_axis``.
    title : str
        Shown as plain text.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from skimage import data
    >>> otsu(data.camera(), 3).axes[1].get_title()
    'thresholds 87, 176'
    """
    thresholds = _host(threshold_multiotsu(image, classes, **options))
    figure, middle = _global_figure(image, thresholds, classes, title, options.get("backend"))
    values, counts = _histogram(image, options)
    starts = np.arange(0, len(counts), len(counts) // 257 + 1)
    middle.fill_between(values[starts], np.add.reduceat(counts, starts), step="post", color=_LINE)
    middle.set(ylabel="pixels", ylim=(0, None))
    return figure


def chow_kaneko(
    image: Array,
    grid: Any = 7,
    *,
    title: str = "Chow–Kaneko",
    mask: Array | None = None,
    backend: str | None = None,
    **options: Any,
) -> Figure:
    """Draw the tiles that passed the tests, the threshold surface, and the mask.

    Parameters
    ----------
    image, grid, mask, backend, **options
        As in `multithresh.threshold_chow_kaneko`, without ``batch_axis``.
    title : str
        Shown as plain text.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from skimage import data
    >>> chow_kaneko(data.coins(), 4).axes[1].get_title()
    'threshold surface'
    """
    frames = Frames(image, mask, None, backend)
    tiles, edges = fit(frames, grid, **options), tile_edges(frames.shape, grid)
    figure, (left, middle, right) = _three_panels(title)
    _show(left, image, f"{tiles.bimodal.sum()} of {tiles.bimodal.size} tiles are bimodal (blue)")
    # Of a volume, the tiles that its middle slice passes through.
    passed = tiles.bimodal[0][
        tuple(np.searchsorted(e, e[-1] // 2, "right") - 1 for e in edges[:-2])
    ]
    colours = np.where(passed[..., None], (0, 0.45, 0.7, 0.35), (0, 0, 0, 0))
    rows = edges[-2] if len(edges) > 1 else left.get_ylim()
    left.pcolormesh(
        edges[-1], rows, colours.reshape(-1, *colours.shape[-2:]), edgecolor=_FAINT, lw=0.4
    )
    drawn = _show(middle, frames.interpolate(tiles.surface), "threshold surface", cmap="viridis")
    if drawn is not None:
        figure.colorbar(drawn, ax=middle, shrink=0.7, pad=0.02)
    _show(right, frames.compare_surface(tiles.surface), "mask", vmin=0, vmax=1)
    return figure


def layers(decomposition: Layers, *, title: str = "Layers") -> Figure:
    """Draw the first six planes and approximations, and the PSNR after every layer.

    Parameters
    ----------
    decomposition : Layers
        From `multithresh.decompose` or `multithresh.load_layers`.
    title : str
        Shown as plain text.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from skimage import data
    >>> layers(mt.decompose(data.camera(), 2)).axes[2].get_title()
    'first 1: 19.2 dB'
    """
    shown = min(len(decomposition), _MOST_LAYERS)
    figure = _titled(title, (2.4 * shown + 3.6, 5.2))
    pictures, side = figure.subfigures(1, 2, width_ratios=[2.4 * shown, 3.6])
    whole = _thinned(decomposition.reconstruct())
    for k, (above, below) in enumerate(pictures.subplots(2, shown, squeeze=False).T):
        values = f"{decomposition.low[k]:.3g} or {decomposition.high[k]:.3g}"
        _show(above, decomposition.plane(k), f"plane {k}: {values}", vmin=0, vmax=1)
        caption = f"first {k + 1}: {decomposition.psnr[k]:.1f} dB"
        _show(below, decomposition.reconstruct(k + 1), caption, vmin=whole.min(), vmax=whole.max())
    curve = side.subplots()
    curve.plot(np.arange(len(decomposition)) + 1, decomposition.psnr, "o-", color=_LINE)
    curve.set(xlabel="layers", ylabel="PSNR (dB)")
    curve.xaxis.get_major_locator().set_params(integer=True)
    curve.grid(alpha=0.3)
    return figure


def _global_figure(
    image: Array, thresholds: np.ndarray, classes: int, title: str, backend: str | None
) -> tuple[Figure, Any]:
    """Draw what Köhler and Otsu share; return the figure and the axes for the curve."""
    figure, (left, middle, right) = _three_panels(title)
    _show(left, image, "image")
    if classes == 2:
        mask = _thinned(image) > (thresholds[0] if thresholds.size else np.inf)
        _show(right, mask, "mask", vmin=0, vmax=1)
    else:
        _show(
            right,
            quantize(image, thresholds, backend=backend),
            f"{thresholds.size + 1} class means",
        )
    for threshold in thresholds:
        middle.axvline(threshold, color=_MARK, linestyle="--", linewidth=1, zorder=3)
    listed = ", ".join(f"{t:.5g}" for t in thresholds[:7].tolist()) + ", …" * (thresholds.size > 7)
    middle.set_title(
        f"threshold{'s' * (thresholds.size > 1)} {listed or 'none'}", fontsize="medium"
    )
    middle.set(xlabel="grey level")
    return figure, middle


def _histogram(image: Array, options: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    frames = Frames(image, options.get("mask"), None, options.get("backend"))
    levels = frames.levels(options.get("max_levels", 65536))
    ((_, (counts,)),) = frames.tables(levels)
    first, last = np.flatnonzero(counts)[[0, -1]]
    return levels.upper(np.arange(first, last + 1)[None])[0], counts[first : last + 1]


def _titled(title: str, size: tuple[float, float]) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    # A file's name may hold dollar signs, or bytes that are no text.
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure


def _three_panels(title: str) -> tuple[Figure, Any]:
    figure = _titled(title, (13, 4))
    return figure, figure.subplots(1, 3)


def _host(array: Array) -> np.ndarray:
    return _arrays.widen_bfloat16(_arrays.to_host(_arrays.as_array("image", array)))


def _thinned(image: Array) -> np.ndarray:
    """Return the middle slice, with no more pixels than a figure can show."""
    image = _arrays.as_array("image", image)
    step = slice(None, None, max(image.shape[-2:]) // _MOST_PIXELS_ACROSS + 1)
    return _host(image[(*(n // 2 for n in image.shape[:-2]), *[step] * min(image.ndim, 2))])


def _show(axes: Any, image: Array, title: str, cmap: str = "gray", **limits: Any) -> Any:
    axes.set_title(title, fontsize="medium")
    pixels, shape = _thinned(image).astype(float), np.shape(image)
    if pixels.ndim == 1:
        axes.plot(np.linspace(0, shape[0] - 1, pixels.size), pixels, color="black", linewidth=0.8)
        return None
    axes.set(xticks=[], yticks=[])
    return axes.imshow(pixels, cmap=cmap, extent=(0, shape[-1], shape[-2], 0), **limits)
