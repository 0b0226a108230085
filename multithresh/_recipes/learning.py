"""Learning a recipe from examples: a search for the mask, cleaning for the count, and a verdict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.array_types import AnyArray
from .._base.messages import silence_warnings, warn
from .._steps import colour
from .._steps.objects import Cleaning, Objects, check_spacing
from .._steps.scoring import score_objects
from .example import Example
from .recipe import Recipe
from .search import Advance, Channels, Search

_POOR = 0.6  # a recipe with a lower Dice gets a warning
_MOST_GROUPS = 6  # of examples that are left out together, since each group takes a search

# The cleaning that gets the count right
_MIN_SIZES = np.array([0, *(step * 10**power for power in range(6) for step in (2, 3, 5, 10))])
_FILLS = 0, 10, 100, 1000, True
_SPECK = 0.15  # of the usual object: a greater least size would drop those of other images
_NEAR = 0.05  # of the true count: a cleaning that is so much worse than the best is as good
_WORTH = 0.005  # of Dice, which filling must gain, and each tenfold of the least size


class Lesson(NamedTuple):
    """What was learned, and the search that led there."""

    recipe: Recipe
    dice: float
    search: Search


def list_channels(examples: Sequence[Example], is_rgb: bool = True) -> Channels:
    """Return the channels that are worth trying on some examples."""
    counts = {one.channels for one in examples}
    if counts == {4} and is_rgb:  # the fourth may be a stain, and no alpha
        return [*colour.NAMES, 3]
    if counts <= {3, 4} and is_rgb:
        return [*colour.NAMES]
    if len(counts) > 1:
        got = ", ".join(f"{one.name} has {one.channels or 'none'}" for one in examples)
        raise ValueError(f"the examples must have the same channels, but {got}")
    return [*range(counts.pop())] or [None]


def learn_recipe(
    examples: Sequence[Example], channels: Channels, advance: Advance
) -> tuple[Lesson, list[float]]:
    """Find a recipe, and warn if it is not to be trusted.

    With several examples, this also returns each one's Dice under a recipe learned without it.
    """
    lesson = find_recipe(examples, channels, advance)
    left_out = _score_left_out(examples, channels, advance) if len(examples) > 1 else []

    if lesson.dice < _POOR:
        warn(
            f"the best recipe is still poor, with a Dice of {lesson.dice:.2f}. If the truth lies "
            "over its image, these objects differ from the rest by more than their brightness or "
            "colour, and a trained model is the tool for them."
        )
    elif left_out and np.mean(left_out) < _POOR:
        warn(
            f"the recipe may be poor on other images: its examples score {lesson.dice:.2f}, but "
            f"only {np.mean(left_out):.2f} when each is left out of the learning. Add examples, or "
            "learn a recipe for each kind of image."
        )
    if not left_out:
        warn(
            "there is only one example, so nothing shows how the recipe does on other images, "
            "where it often does much worse. Give three examples if you can."
        )
    return lesson, left_out


def _score_left_out(
    examples: Sequence[Example], channels: Channels, advance: Advance
) -> list[float]:
    """Return each example's Dice under a recipe that is learned without its group."""
    recipes = []
    for group in range(min(len(examples), _MOST_GROUPS)):
        others = [one for k, one in enumerate(examples) if k % _MOST_GROUPS != group]
        recipes.append(find_recipe(others, channels, advance).recipe)
    with silence_warnings():
        return [one.dice(recipes[k % _MOST_GROUPS]) for k, one in enumerate(examples)]


def find_recipe(examples: Sequence[Example], channels: Channels, advance: Advance) -> Lesson:
    """Search for the best mask, and then add the cleaning and any splitting."""
    with silence_warnings():
        search = Search(examples, channels, advance)
        best = search.ranking()[0]
        recipe = _add_cleaning(best, examples)
        numbered = [one for one in examples if one.numbers is not None]
        if numbered:
            cut = _add_cleaning(best.replace(split=True), examples)
            if _match_objects(cut, numbered) > _match_objects(recipe, numbered):
                recipe = cut
        dice = float(np.mean([one.dice(recipe) for one in examples]))
    return Lesson(recipe, dice, search)


def _add_cleaning(recipe: Recipe, examples: Sequence[Example]) -> Recipe:
    """Bring the number of objects near the truth's, as far as that does not lower the Dice."""
    true_sizes = [np.bincount(_true_labels(one).ravel())[1:] for one in examples]
    true_counts = np.array([len(sizes) for sizes in true_sizes])

    # Every way of filling is scored with every least size, as (fills, examples, sizes).
    each_dice = np.empty((len(_FILLS), len(examples), len(_MIN_SIZES)))
    counts = np.empty_like(each_dice)
    for k, one in enumerate(examples):
        mask = one.objects(recipe)
        for j, fill_holes in enumerate(_FILLS):
            labels = _label_mask(one, mask, Cleaning(fill_holes=fill_holes), recipe.split)
            each_dice[j, k], counts[j, k] = _score_least_sizes(one, labels)
    dice = each_dice.mean(axis=1)
    error = abs(counts - true_counts[:, None]).sum(axis=1)

    # No cleaning may lower the Dice, or drop anything but specks.
    usual_size = min(map(np.median, true_sizes))
    error[dice < dice[0, 0]] = np.inf
    error[:, _SPECK * usual_size < _MIN_SIZES] = np.inf

    # Among those that get the count about right, each step of cleaning must earn its place.
    is_near = error <= error.min() + _NEAR * true_counts.sum()
    steps = np.add.outer(np.array(_FILLS) > 0, np.log10(1 + _MIN_SIZES))
    merit = np.where(is_near, dice - _WORTH * steps, -1)
    fill, size = np.unravel_index(merit.argmax(), merit.shape)
    return recipe.replace(fill_holes=_FILLS[fill], min_size=_MIN_SIZES[size])


def _score_least_sizes(one: Example, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Dice and the number of objects for each least size."""
    is_object = labels > 0
    sizes = np.bincount(labels[is_object], minlength=1)
    hits = np.bincount(labels[one.truth], minlength=len(sizes))
    known = np.bincount(labels[one.scored & is_object], minlength=len(sizes))

    is_kept = (sizes >= _MIN_SIZES[:, None]) & (known > 0)
    dice = 2 * (is_kept @ hits) / (is_kept @ known + one.truth.sum())
    return dice, is_kept.sum(axis=1)


def _match_objects(recipe: Recipe, examples: Sequence[Example]) -> float:
    """Return the mean F1 of a recipe's objects, on examples whose truths are label images."""
    cleaning = Cleaning(min_size=recipe.min_size, fill_holes=recipe.fill_holes)
    bare = recipe.replace(min_size=0, fill_holes=0)
    each = []
    for one in examples:
        labels = _label_mask(one, one.objects(bare), cleaning, recipe.split)
        each.append(score_objects(labels * one.scored, _true_labels(one)))
    return float(np.mean(each))


def _true_labels(one: Example) -> np.ndarray:
    """Return the objects of an example's truth, numbered from 1."""
    if one.numbers is not None:
        return one.numbers
    return _label_mask(one, one.truth, Cleaning(), splits=False)


def _label_mask(one: Example, mask: np.ndarray, cleaning: Cleaning, splits: bool) -> np.ndarray:
    """Clean a mask of an example, and label its objects."""
    masks = one.frames_of(mask)
    steps = check_spacing(mask.ndim, one.spacing) if splits else None
    return np.asarray(masks.caller.pixels(Objects(masks, cleaning, mask.ndim, steps).labels))


def learn(
    images: AnyArray | Sequence[AnyArray],
    truths: AnyArray | Sequence[AnyArray],
    *,
    masks: AnyArray | Sequence[AnyArray | None] | None = None,
    backend: str | None = None,
) -> Recipe:
    """Find the recipe that best gives the true masks of some examples.

    Give three examples if you can, since a recipe fits a single one better than it does any other
    image. With several, each is also scored by a recipe that is learned without it.

    It searches the channel, the smoothing, the side, the method and its main options, and fixed
    thresholds and ranges, for the best mean Dice. It keeps ``auto`` unless that is clearly beaten.
    It then chooses `min_size` and `fill_holes` for the right number of objects. If a truth is a
    label image, it takes `split` where that matches more of its objects. The result is the same
    every time.

    Parameters
    ----------
    images, truths : array, or list of arrays
        Non-zero truth marks the objects. An image with one more axis than its truth has its
        channels on the last. Examples come to the host, and large ones are cut down.
    masks : array, or list of arrays, optional
        Where each truth is complete, so that a corner is enough.
    backend : str, optional
        As in `threshold_kohler`.

    Returns
    -------
    Recipe

    Warns
    -----
    UserWarning
        If the Dice is under 0.6, on the examples or on each when it is left out. Also if there is
        only one example, and if a truth seems to mark the background.

    Examples
    --------
    >>> from skimage import data
    >>> section = data.immunohistochemistry()
    >>> crops = [section[top : top + 100, :150] for top in (0, 100, 200)]
    >>> truths = [mt.grey(crop, "hematoxylin") > 0.03 for crop in crops]
    >>> mt.learn(crops, truths).channel
    'hematoxylin'
    """
    images = _as_list(images)
    truths = _as_list(truths)
    lengths = [len(images), len(truths)]
    if masks is None:
        masks = [None] * len(images)
    else:
        masks = _as_list(masks)
        lengths.append(len(masks))
    if len(set(lengths)) > 1 or not images:
        got = " and ".join(map(str, lengths))
        raise ValueError(f"each of one or more images needs a truth, and any mask, got {got}")

    examples = []
    for k, (image, truth, mask) in enumerate(zip(images, truths, masks, strict=True)):
        examples.append(Example(f"image {k}", image, truth, mask, backend))
    channels = list_channels(examples)
    for example in examples:
        example.warn_if_inverted("pass its complement")
    lesson, _ = learn_recipe(examples, channels, lambda: None)
    return lesson.recipe


def _as_list(arrays: AnyArray | Sequence[AnyArray]) -> list[AnyArray]:
    """Return a list of arrays, given one array or several."""
    return list(arrays) if isinstance(arrays, list | tuple) else [arrays]
