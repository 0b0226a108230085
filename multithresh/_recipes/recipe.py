"""A recipe, and `run_recipe`, the one function that takes frames and a recipe to their result."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from .._base import arrays, checks
from .._base.annotations import Axes, Foreign, Integer, Real
from .._base.array_types import AnyArray
from .._base.messages import warn
from .._dispatch.frames import Frames
from .._methods.catalogue import LOCAL, find_method
from .._methods.common.method import Fit, Method, Options, Source
from .._methods.common.running import find_threshold, find_thresholds, fit_local
from .._steps import colour, smoothing
from .._steps.objects import Cleaning, Objects, check_connectivity, check_spacing
from . import fractions, recipe_file
from .arguments import SOURCES, check_arguments, check_options
from .result import Result, compare, join_results, take_side, warn_if_unstained


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Recipe:
    """One choice for each step on the way from an image to its objects.

    A recipe is checked when it is made and cannot be changed. It compares by value, can be pickled,
    and has its arguments as attributes.

    Parameters
    ----------
    method : str
        One of `available_methods`.
    threshold : float, optional
        A fixed threshold, in the place of a method.
    range : (float, float), optional
        In the place of a method, the objects are where ``low < x <= high``.
    channel : str or int, optional
        As in `grey`. With a channel the image has an axis of channels, and without one it is grey.
    channel_name : str, optional
        The channel that the command reads from a file that names its channels. In Python, pass the
        recipe that channel's own grey image.
    channel_axis : int
        The axis of the channels in an array. The command goes by what each file says.
    volume : bool
        Whether the command and the widget take a stack as one 3-D image. In Python, an array is
        one image unless ``batch_axis`` is given.
    smooth : float or sequence of float
        The `sigma` of `smooth`. Integers are rounded again, unless that would leave few levels.
    objects : {"bright", "dark"}, optional
        By default, the side that ``auto`` finds, a window method's own default, or else bright.
    factor : float, optional
        Multiplies a global method's threshold. If the method has an option of this name, it is
        that option.
    bounds : (float or None, float or None), optional
        The least and the most that this may then be. A lower bound keeps an empty well empty.
    min_size, max_size, fill_holes, clear_border, keep_largest
        As in `clean`.
    split : bool
        Whether objects that touch are cut apart, as by `split`. That comes after the holes are
        filled, and before any object is dropped.
    object_connectivity : int, optional
        The `connectivity` of `label`. By default diagonal neighbours are joined too.
    **options
        The method's own, and ``max_levels``.

    Examples
    --------
    >>> from skimage import data
    >>> recipe = mt.Recipe(min_size=200, fill_holes=True)
    >>> recipe
    Recipe('auto', min_size=200, fill_holes=True)
    >>> int(mt.label(recipe(data.coins())).max())
    24
    """

    # These defaults also serve a pickle that is older than one of the fields.
    method: str | None = "auto"
    threshold: float | None = None
    range: tuple[float, float] | None = None
    channel: str | int | None = None
    channel_name: str | None = None
    channel_axis: int = -1
    volume: bool = False
    smooth: float | tuple[float, ...] = 0
    objects: str | None = None
    factor: float = 1
    bounds: tuple[float | None, float | None] | None = None
    min_size: int = 0
    max_size: int | None = None
    fill_holes: int | bool = 0
    split: bool = False
    clear_border: bool = False
    keep_largest: int | None = None
    object_connectivity: int | None = None
    _options: tuple[tuple[str, object], ...] = ()

    def __init__(
        self,
        method: str | None = "auto",
        *,
        threshold: Real | None = None,
        range: Sequence[Real] | None = None,
        channel: str | Integer | None = None,
        channel_name: str | None = None,
        channel_axis: Integer = -1,
        volume: bool = False,
        smooth: Real | Sequence[Real] = 0,
        objects: str | None = None,
        factor: Real | None = None,
        bounds: Sequence[Real | None] | None = None,
        min_size: Integer = 0,
        max_size: Integer | None = None,
        fill_holes: Integer | bool = 0,
        split: bool = False,
        clear_border: bool = False,
        keep_largest: Integer | None = None,
        object_connectivity: Integer | None = None,
        **options: object,
    ) -> None:
        given = {
            "method": method,
            "threshold": threshold,
            "range": range,
            "channel": channel,
            "channel_name": channel_name,
            "channel_axis": channel_axis,
            "volume": volume,
            "smooth": smooth,
            "objects": objects,
            "factor": factor,
            "bounds": bounds,
            "min_size": min_size,
            "max_size": max_size,
            "fill_holes": fill_holes,
            "split": split,
            "clear_border": clear_border,
            "keep_largest": keep_largest,
            "object_connectivity": object_connectivity,
        }
        vars(self).update(check_arguments(given, options))

    @property
    def options(self) -> dict[str, object]:
        """The method's own options, with its defaults."""
        return dict(self._options)

    @overload
    def __call__(
        self,
        image: Foreign,
        *,
        spacing: Real | Sequence[Real] | None = None,
        mask: AnyArray | None = None,
        batch_axis: Axes | None = None,
        backend: str | None = None,
    ) -> Any: ...
    @overload
    def __call__(
        self,
        image: object,
        *,
        spacing: Real | Sequence[Real] | None = None,
        mask: AnyArray | None = None,
        batch_axis: Axes | None = None,
        backend: str | None = None,
    ) -> NDArray[np.bool]: ...
    def __call__(
        self,
        image: AnyArray,
        *,
        spacing: Real | Sequence[Real] | None = None,
        mask: AnyArray | None = None,
        batch_axis: Axes | None = None,
        backend: str | None = None,
    ) -> AnyArray:
        """Return a mask that is True on the objects, be they dark or bright.

        `spacing` is as in `split`, and the other arguments are as in `threshold_kohler`. A pixel
        that does not count is no object.
        """
        frames = take_channel(self, image, mask, batch_axis, backend)
        return run_recipe(self, frames, spacing=spacing).objects()

    @overload
    def label(
        self,
        image: Foreign,
        *,
        spacing: Real | Sequence[Real] | None = None,
        mask: AnyArray | None = None,
        batch_axis: Axes | None = None,
        backend: str | None = None,
    ) -> Any: ...
    @overload
    def label(
        self,
        image: object,
        *,
        spacing: Real | Sequence[Real] | None = None,
        mask: AnyArray | None = None,
        batch_axis: Axes | None = None,
        backend: str | None = None,
    ) -> NDArray[np.int32]: ...
    def label(
        self,
        image: AnyArray,
        *,
        spacing: Real | Sequence[Real] | None = None,
        mask: AnyArray | None = None,
        batch_axis: Axes | None = None,
        backend: str | None = None,
    ) -> AnyArray:
        """Return the objects as a label image, in which those that were split stay apart.

        The arguments are those of a call. The objects are numbered as `label` numbers them.

        Examples
        --------
        >>> y, x = np.indices((30, 50))
        >>> pair = (np.hypot(y - 15, x - 15) < 12) | (np.hypot(y - 15, x - 35) < 12)
        >>> labels = mt.Recipe(threshold=100, split=True).label(200 * pair)
        >>> mt.measure(labels=labels)["label"]
        array([1, 2])
        """
        frames = take_channel(self, image, mask, batch_axis, backend)
        return run_recipe(self, frames, spacing=spacing).labels()

    def replace(self, **changes: object) -> Recipe:
        """Return a recipe in which some arguments are changed.

        A new method, threshold or range takes the place of the old one, and the arguments that it
        has no use for are dropped. Likewise `channel` and `channel_name` replace each other.

        Parameters
        ----------
        **changes
            Any arguments of `Recipe`.

        Returns
        -------
        Recipe

        Examples
        --------
        >>> recipe = mt.Recipe("otsu", factor=1.2, min_size=30)
        >>> recipe.replace(min_size=50)
        Recipe('otsu', factor=1.2, min_size=50)
        >>> recipe.replace(threshold=400)
        Recipe(threshold=400, min_size=30)
        """
        kept = arguments_of(self, with_defaults=False)
        if any(changes.get(name) is not None for name in SOURCES):
            kept = _drop_unused(kept, changes)
        if changes.get("channel") is not None or changes.get("channel_name") is not None:
            kept |= {"channel": None, "channel_name": None}
        arguments: dict[str, Any] = kept | changes
        return Recipe(**arguments)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe as a small JSON file, which `load_recipe` and the command read."""
        recipe_file.save(arguments_of(self), path)

    def __repr__(self) -> str:
        words = []
        for name, value in arguments_of(self, with_defaults=False).items():
            words.append(repr(value) if name == "method" else f"{name}={value!r}")
        return f"Recipe({', '.join(words)})"


_DEFAULTS = {
    field.name: field.default for field in dataclasses.fields(Recipe) if field.name != "_options"
}


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe that `Recipe.save` or the command has written.

    Raises
    ------
    ValueError
        If the file is damaged, or has a key or a version that is not known.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mt.Recipe("otsu", smooth=1.5).save(f"{folder}/nuclei.json")
    ...     mt.load_recipe(f"{folder}/nuclei.json")
    Recipe('otsu', smooth=1.5)
    """
    return recipe_file.load(path, Recipe)


def method_of(recipe: Recipe) -> Method | None:
    """Return the catalogue's entry for a recipe's method, if the recipe has one."""
    return None if recipe.method is None else find_method(recipe.method)


def arguments_of(recipe: Recipe, with_defaults: bool = True) -> dict[str, object]:
    """Return the keyword arguments that rebuild a recipe."""
    arguments = {name: getattr(recipe, name) for name in _DEFAULTS} | recipe.options
    if with_defaults:
        return arguments
    usual = _DEFAULTS | {"method": None} | check_options(method_of(recipe), {})
    return {name: value for name, value in arguments.items() if value != usual[name]}


def _drop_unused(arguments: dict[str, object], changes: Options) -> dict[str, object]:
    """Return the arguments that still apply once the method, threshold or range is changed."""
    name: Any = changes.get("method")
    method = None if name is None else find_method(name)
    usable = set(_DEFAULTS) - set(SOURCES)
    if method is not None:
        usable |= {*method.options, "max_levels"}
    if method is None or method.kind == "local":
        usable -= {"factor", "bounds"}
    methods = [find_method(str(one)) for one in (name, arguments.get("method")) if one]
    if name != arguments.get("method") and any("factor" in one.options for one in methods):
        usable.discard("factor")  # which means something else to each
    if changes.get("range") is not None or arguments.get("objects") == "auto":
        usable.remove("objects")
    return {name: value for name, value in arguments.items() if name in usable}


def side_of(recipe: Recipe) -> str:
    """Return where a recipe's objects lie: "bright", "dark", or "auto" if each frame decides."""
    method = method_of(recipe)
    usual = method.defaults.get("objects", "bright") if method else "bright"
    return recipe.objects or str(usual)


def check_axes(recipe: Recipe, ndim: int) -> None:
    """Refuse what does not suit frames of so many axes, without looking at any."""
    smoothing.check_sigmas("smooth", recipe.smooth, ndim)
    check_connectivity(ndim, recipe.object_connectivity, "object_connectivity")
    method = method_of(recipe)
    for name, value in recipe.options.items():
        option = method.options.get(name) if method else None
        if option and option.check_axes:
            option.check_axes(name, value, ndim)


# Running a recipe


class Classes(NamedTuple):
    """How many classes to find. A recipe has two, and a command or a figure may ask for more."""

    number: int = 2
    options: Options = MappingProxyType({})  # that a method takes only for several thresholds

    @property
    def takes_search(self) -> bool:
        """Whether the thresholds may differ from the method's single one."""
        return self.number != 2 or self.options.get("select") == "error"


TWO_CLASSES = Classes()


def pop_classes(method: Method, options: dict[str, Any]) -> Classes:
    """Take the options that only several thresholds have out of a dict, and check them."""
    if method.several is None:
        return TWO_CLASSES
    names = [name for name in ("classes", *method.several_options) if name in options]
    given = {name: options.pop(name) for name in names}
    checked: Mapping[str, Any] = method.check_options(given, several=True)
    return Classes(checked["classes"], {name: checked[name] for name in method.several_options})


def take_channel(
    recipe: Recipe,
    image: AnyArray,
    mask: AnyArray | None = None,
    batch_axis: Axes | None = None,
    backend: str | None = None,
) -> Frames:
    """Return the grey frames that a recipe reads from an array. The mask has no channels."""
    if recipe.channel is None:
        frames = Frames(image, mask, batch_axis, backend)
    else:
        grey = colour.grey(image, recipe.channel, recipe.channel_axis, backend)
        if batch_axis is not None:
            batch_axis = _without_channel_axis(batch_axis, recipe.channel_axis, np.ndim(image))
        frames = Frames(grey, mask, batch_axis, backend, colour_warning=False)
    if recipe.volume and len(frames.shape) < 3:
        warn(f"the recipe was made for volumes, and is given images of shape {frames.shape}")
    return frames


def take_grey(image: AnyArray, mask: AnyArray | None = None, backend: str | None = None) -> Frames:
    """Return one frame whose channel has been taken already, as the reader of a file does."""
    return Frames(image, mask, None, backend)


def _without_channel_axis(batch_axis: Axes, channel_axis: int, ndim: int) -> list[int]:
    """Return where the axes of a batch lie once the axis of the channels is gone."""
    named = batch_axis if isinstance(batch_axis, Sequence) else [batch_axis]
    axes = [checks.integer("batch_axis", axis, -ndim, ndim - 1) % ndim for axis in named]
    gone = channel_axis % ndim
    if gone in axes:
        which = "the last axis" if gone == ndim - 1 else f"axis {gone}"
        raise ValueError(f"batch_axis cannot be {which}, from which the channel is taken")
    return [axis - 1 if axis > gone else axis for axis in axes]


def run_recipe(
    recipe: Recipe,
    frames: Frames,
    classes: Classes = TWO_CLASSES,
    thresholds: Sequence[float] | np.ndarray | None = None,
    spacing: object = None,
) -> Result:
    """Smooth, threshold and clean some grey frames.

    Any `thresholds` take the place of the recipe's own, as a pool's do. With more than two
    `classes`, the result has thresholds and no objects. Objects are split by the `spacing`.
    """
    ndim = len(frames.shape)
    steps = check_spacing(ndim, spacing)
    find_objects = partial(
        Objects,
        cleaning=Cleaning._make(getattr(recipe, name) for name in Cleaning._fields),
        connectivity=check_connectivity(ndim, recipe.object_connectivity, "object_connectivity"),
        steps=steps if recipe.split else None,
    )
    if not recipe.smooth:
        parts = [frames]
    elif classes.number > 2:  # whose means are painted in the image's own dtype
        parts = [fractions.smooth_and_round(frames, recipe.smooth)]
    else:
        parts = fractions.smooth_frames(frames, recipe.smooth, rounds_noise=recipe.method in LOCAL)
    results = [_run_on_smoothed(recipe, part, classes, thresholds, find_objects) for part in parts]
    return results[0] if len(results) == 1 else join_results(frames, results)


def _run_on_smoothed(
    recipe: Recipe,
    frames: Frames,
    classes: Classes,
    given: Sequence[float] | np.ndarray | None,
    find_objects: Callable[[Frames], Objects],
) -> Result:
    """Threshold smoothed frames, and say how their objects are made when they are wanted."""
    thresholds, fit = _find_thresholds(recipe, frames, classes, given)
    by_method = given is None and recipe.method is not None
    side: object = side_of(recipe)
    if fit is not None:
        side = fit.chosen.get("objects", side)
    is_bright = np.broadcast_to(np.asarray(side) == "bright", len(frames))

    def make_masks() -> Frames:
        above = compare(frames, thresholds) if fit is None else fit.above()
        masks = take_side(frames, above, ~is_bright, by_method)
        if recipe.channel == "dab" and recipe.method is not None:
            warn_if_unstained(frames, masks)
        return masks

    return Result(frames, list(thresholds), fit, is_bright, make_masks, find_objects)


def _find_thresholds(
    recipe: Recipe, frames: Frames, classes: Classes, given: Sequence[float] | np.ndarray | None
) -> tuple[np.ndarray, Fit | None]:
    """Return a row of thresholds for each frame. A local method has empty rows, and a fit."""
    if given is not None:
        return np.tile(given, (len(frames), 1)), None
    if recipe.method is None:
        return np.array([recipe.range or (recipe.threshold,)] * len(frames)), None
    if recipe.method in LOCAL:
        method, options, max_levels = _prepare_method(recipe, classes)
        return np.empty((len(frames), 0)), fit_local(frames, method, options, max_levels)
    chosen = arrays.to_host(run_global_method(recipe, frames, classes))
    return adjust_thresholds(recipe, chosen.reshape(len(frames), -1)), None


def run_global_method(recipe: Recipe, source: Source, classes: Classes = TWO_CLASSES) -> AnyArray:
    """Return the thresholds of a recipe's global method, for smoothed frames or for a pool."""
    method, options, max_levels = _prepare_method(recipe, classes)
    if classes.takes_search:
        return find_thresholds(source, method, options, max_levels)
    return find_threshold(source, method, options, max_levels)


def _prepare_method(recipe: Recipe, classes: Classes) -> tuple[Method, Options, int]:
    """Return a recipe's method, its checked options, and ``max_levels``."""
    method = method_of(recipe)
    assert method is not None
    options = recipe.options
    max_levels = checks.max_levels(options.pop("max_levels"))
    if "objects" in method.options:
        options["objects"] = side_of(recipe)
    if classes.takes_search:
        options |= {"classes": classes.number, **classes.options}
    return method, method.check_options(options, classes.takes_search), max_levels


def adjust_thresholds(recipe: Recipe, thresholds: np.ndarray) -> np.ndarray:
    """Return a method's thresholds after the recipe's factor and bounds."""
    if recipe.factor == 1 and recipe.bounds is None:
        return thresholds
    least, most = recipe.bounds or (-np.inf, None)
    return np.clip(thresholds.astype(float) * recipe.factor, least, most)
