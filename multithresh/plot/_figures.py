"""The figures of one method, of a decomposition, and of a recipe's errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._api.classes import quantize
from .._base.array_types import AnyArray
from .._base.messages import escape_controls
from .._methods import catalogue
from .._methods.common.explanation import find_curves
from .._methods.common.local import describe_choices
from .._methods.common.method import MAX_LEVELS, Fit, Method
from .._methods.layers_result import Layers
from .._recipes.example import Example
from .._recipes.recipe import Classes, Recipe, pop_classes, run_recipe, take_grey
from .._recipes.result import Result
from ._panels import FAINT, LINE, Axes, Figure, draw_decision, make_figure, show, thin_out


def method(
    image: AnyArray, method: str = "kohler", *, title: str | None = None, **options: object
) -> Figure:
    """Draw the image, what a method decided on, and the result.

    Parameters
    ----------
    image, method, **options
        As in `multithresh.threshold`, without ``batch_axis``.
    title : str, optional
        Shown as plain text. By default the method's name.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from skimage import data
    >>> method(data.coins(), "otsu").axes[1].get_title()
    'threshold 107'
    """
    entry = catalogue.find_method(method)
    if title is None:
        title = entry.title or entry.name
    return _draw_method(entry, image, title, options)


def kohler(
    image: AnyArray, classes: int = 2, *, title: str = "Köhler", **options: object
) -> Figure:
    """Draw the image, its contrast and score with the thresholds, and the result.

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
    return _draw_method(catalogue.KOHLER, image, title, {"classes": classes, **options})


def otsu(image: AnyArray, classes: int = 2, *, title: str = "Otsu", **options: object) -> Figure:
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
    return _draw_method(catalogue.OTSU, image, title, {"classes": classes, **options})


def chow_kaneko(
    image: AnyArray,
    grid: object = 7,
    *,
    title: str = "Chow–Kaneko",
    mask: AnyArray | None = None,
    backend: str | None = None,
    **options: object,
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
    options |= {"grid": grid, "mask": mask, "backend": backend}
    return _draw_method(catalogue.CHOW_KANEKO, image, title, options)


def _draw_method(entry: Method, image: AnyArray, title: str, options: dict[str, Any]) -> Figure:
    """Run a method on one image, and draw the result."""
    frames = take_grey(image, options.pop("mask", None), options.pop("backend", None))
    max_levels = options.pop("max_levels", MAX_LEVELS.default)
    classes = pop_classes(entry, options)
    entry.check_options(options)  # a recipe would also take the steps around the method
    recipe = Recipe(entry.name, max_levels=max_levels, **options)
    result = run_recipe(recipe, frames, classes)
    return draw_result(image, recipe, classes, result, title, bool(result.is_bright[0]))


def draw_result(
    image: AnyArray,
    recipe: Recipe,
    classes: Classes,
    result: Result,
    title: str,
    objects_are_white: bool,
) -> Figure:
    """Draw one image, the thresholds that a recipe's method gave it, and its objects or classes."""
    figure = make_figure(title)
    left, middle, right = figure.subplots(1, 3)
    show(left, image, "image")
    heading = "mask"
    if result.fit is None:
        curves = find_curves(
            catalogue.find_method(str(recipe.method)), result.frames, recipe.options
        )
        draw_decision(middle, curves, result.thresholds[0])
    else:
        _draw_surface(figure, left, middle, result.fit, result)
        if result.fit.chosen:
            heading = f"mask: {describe_choices(result.fit.chosen)}"
    if classes.number > 2:
        means = quantize(result.pixels(), result.thresholds[0], backend=result.frames.backend)
        show(right, means, f"{result.thresholds[0].size + 1} class means")
    else:
        objects = result.objects()
        show(right, objects if objects_are_white else ~objects, heading, vmin=0, vmax=1)
    return figure


def _draw_surface(figure: Figure, left: Axes, middle: Axes, fit: Fit, result: Result) -> None:
    """Draw a local method's surface in the middle, and any of its tiles over the image."""
    surface = result.frames.caller.surface(fit.surface())
    drawn = show(middle, surface, "threshold surface", cmap="viridis")
    if drawn is not None:
        figure.colorbar(drawn, ax=middle, shrink=0.7, pad=0.02)
    if fit.tiles is None:
        return
    edges, (bimodal,) = fit.tiles
    left.set_title(f"{bimodal.sum()} of {bimodal.size} tiles are bimodal (blue)", fontsize="medium")
    # Of a volume, the tiles that its middle slice passes through.
    middle_tiles = [np.searchsorted(cuts, cuts[-1] // 2, "right") - 1 for cuts in edges[:-2]]
    passed = bimodal[tuple(middle_tiles)]
    colours = np.where(passed[..., None], (0, 0.45, 0.7, 0.35), (0, 0, 0, 0))
    rows = edges[-2] if len(edges) > 1 else left.get_ylim()
    mesh = colours.reshape(-1, *colours.shape[-2:])
    left.pcolormesh(edges[-1], rows, mesh, edgecolor=FAINT, lw=0.4)


# The figure of a decomposition.


_MOST_LAYERS = 6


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
    figure = make_figure(title, (2.4 * shown + 3.6, 5.2))
    pictures, side = figure.subfigures(1, 2, width_ratios=[2.4 * shown, 3.6])
    whole = thin_out(decomposition.reconstruct())
    for k, (above, below) in enumerate(pictures.subplots(2, shown, squeeze=False).T):
        values = f"{decomposition.low[k]:.3g} or {decomposition.high[k]:.3g}"
        show(above, decomposition.plane(k), f"plane {k}: {values}", vmin=0, vmax=1)
        caption = f"first {k + 1}: {decomposition.psnr[k]:.1f} dB"
        show(below, decomposition.reconstruct(k + 1), caption, vmin=whole.min(), vmax=whole.max())

    curve = side.subplots()
    curve.plot(np.arange(len(decomposition)) + 1, decomposition.psnr, "o-", color=LINE)
    curve.set(xlabel="layers", ylabel="PSNR (dB)")
    curve.xaxis.get_major_locator().set_params(integer=True)
    curve.grid(alpha=0.3)
    return figure


# Where a mask differs from the true one.


_COLOURS = np.array(
    [
        [0, 0, 0],  # the background
        [86, 180, 233],  # an object that was missed
        [213, 94, 0],  # a false one
        [255, 255, 255],  # one that was found
        [99, 99, 99],  # what is not known
    ],
    np.uint8,
)
_UNKNOWN = 4
_KEY = "white is right, blue was missed, orange is false, and grey has no truth"
MOST_EXAMPLES = 40


def draw_errors(examples: Sequence[Example], recipe: Recipe, title: str) -> Figure:
    """Draw each example's channel beside the recipe's errors on it."""
    examples = examples[:MOST_EXAMPLES]
    figure = make_figure(f"{title}\n{_KEY}", (10, 1 + 4 * len(examples)))
    rows = figure.subplots(len(examples), 2, squeeze=False)
    for (left, right), one in zip(rows, examples, strict=True):
        show(left, one.grey(recipe.channel, 0).frames.caller.image, "")
        left.set_title(escape_controls(one.name), fontsize="medium", parse_math=False)
        kinds = np.where(one.scored, one.truth + 2 * one.objects(recipe), _UNKNOWN)
        right.imshow(_COLOURS[np.atleast_2d(thin_out(kinds))])
        right.set(title=f"Dice {one.dice(recipe):.3f}", xticks=[], yticks=[])
    return figure
