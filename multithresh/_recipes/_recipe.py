"""The public recipe."""

import os
from collections.abc import Sequence

from .._base._arrays import Array
from .._base._typing import Integer, Integers, Real
from . import _file
from ._choices import Choices, arguments_of, checked
from ._running import Run, grey_frames


class Recipe(Choices):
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
        As in `grey`. With a channel the image's last axis is colour, and without one it is grey.
    channel_name : str, optional
        The channel that the command reads from a file that names its channels. In Python, pass the
        recipe that channel's own grey image.
    smooth : float or sequence of float
        The `sigma` of `smooth`.
    objects : {"bright", "dark"}, optional
        By default, the side that ``auto`` finds, a window method's own default, or else bright.
    factor : float
        Multiplies a global method's threshold.
    bounds : (float or None, float or None), optional
        The least and the most that this may then be. A lower bound keeps an empty well empty.
    min_size, max_size, fill_holes
        As in `clean`.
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

    def __init__(
        self,
        method: str | None = "auto",
        *,
        threshold: Real | None = None,
        range: Sequence[Real] | None = None,
        channel: str | Integer | None = None,
        channel_name: str | None = None,
        smooth: Real | Sequence[Real] = 0,
        objects: str | None = None,
        factor: Real = 1,
        bounds: Sequence[Real | None] | None = None,
        min_size: Integer = 0,
        max_size: Integer | None = None,
        fill_holes: Integer | bool = 0,
        **options: object,
    ) -> None:
        given: dict[str, object] = {"method": method, "threshold": threshold, "range": range}
        given |= {"channel": channel, "channel_name": channel_name, "smooth": smooth}
        given |= {"objects": objects, "factor": factor, "bounds": bounds}
        given |= {"min_size": min_size, "max_size": max_size, "fill_holes": fill_holes}
        super().__init__(**vars(checked(given | options)))

    def __call__(
        self,
        image: Array,
        *,
        mask: Array | None = None,
        batch_axis: Integers | None = None,
        backend: str | None = None,
    ) -> Array:
        """Return a mask that is True on the objects, be they dark or bright.

        The arguments are as in `threshold_kohler`. A pixel that does not count is no object.
        """
        return Run(self, grey_frames(self.channel, image, mask, batch_axis, backend)).objects()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe as a small JSON file, which `load_recipe` and the command read."""
        _file.save(self, path)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a recipe cannot be changed: make a new one")

    def __repr__(self) -> str:
        given = arguments_of(self, with_defaults=False).items()
        words = (repr(value) if name == "method" else f"{name}={value!r}" for name, value in given)
        return f"Recipe({', '.join(words)})"


def recipe_of(choices: Choices) -> Recipe:
    """Return the public form of some choices."""
    return Recipe(**arguments_of(choices))  # type: ignore[arg-type]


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
    return recipe_of(_file.load(path))
