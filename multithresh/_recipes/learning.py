"""Learning a recipe from examples: a search for the mask, and then the cleaning for the count."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.array_types import AnyArray
from .._base.blocks import ceil_div
from .._base.messages import silence_warnings, warn
from .._methods.catalogue import BUILT_IN
from .._steps import colour
from .._steps.colour import Channel
from .._steps.objects import Cleaning, Objects, check_spacing
from .._steps.scoring import score_objects
from .example import TRIED, Example, SmoothedChannel
from .recipe import Recipe

Channels: TypeAlias = Sequence[Channel | None]  # to try, of which the first is the plainest
Advance: TypeAlias = Callable[[], None]  # is called after each step

_SIGMAS = 0, 1, 2, 4  # pixels: the smoothings that are tried
_FACTORS = np.round(2 ** (np.arange(-20, 21) / 20), 2)  # from a half to two, in steps of 3.5%
_QUANTILES = np.linspace(0, 1, 41)  # of each class, at which fixed thresholds are tried
_MOST_LEVELS = 1000  # of those, since each is tried on every example
_HOPELESS = 0.05  # a method that lies so far behind after one of its options is given up
_KEPT_CHANNELS = 2  # besides the first

# What a choice must gain in Dice on one example. On n examples, that over the root of n is enough.
_LEAVING_AUTO = 0.04
_SETTING = 0.001  # each option that leaves its default, and smoothing
_FACTOR = 0.06  # which goes far wrong where a camera has added an offset
_UNEVEN = 0.5  # of the deviation of its gains over `auto`
_FIXED = 0.06  # a threshold, which does not follow the image


class Search:
    """Scores recipes on some examples, from the cheap ones to those that vary the best so far."""

    def __init__(self, examples: Sequence[Example], channels: Channels, advance: Advance) -> None:
        self._examples = examples
        self._advance = advance
        self.dice: dict[Recipe, float] = {}
        self._merit: dict[Recipe, float] = {}  # the same, less what its choices must gain
        self._doubt = len(examples) ** -0.5

        # Every other recipe has to beat `auto`.
        self.auto = Recipe(channel=channels[0], objects=self._side(channels[0]))
        self._of_auto = np.array([one.dice(self.auto) for one in examples])
        self._try(self.auto, 0)
        self._try(self.auto.replace(objects=None), _LEAVING_AUTO)  # for examples of both sides

        most_promising = sorted(channels[1:], key=self._promise)[-_KEPT_CHANNELS:]
        for channel in [channels[0], *most_promising]:
            for sigma in _SIGMAS:
                self._try_thresholds(channel, sigma)
            for method in (one for one in BUILT_IN.values() if one.kind == "local"):
                if method.trials is not None:
                    self._vary(channel, method.name, {**method.trials, "smooth": _SIGMAS[1:]})

    def ranking(self) -> list[Recipe]:
        """Return the recipes that were tried, from the best down."""
        return sorted(self._merit, key=self._merit.__getitem__, reverse=True)

    def _try(self, recipe: Recipe, cost: float, each: np.ndarray | None = None) -> float:
        """Score a recipe, unless its scores are given, and return that less the `cost` of it."""
        if each is None:
            each = np.array([one.dice(recipe) for one in self._examples])
            self._advance()
        self.dice[recipe] = float(each.mean())
        self._merit[recipe] = float(self._merits(each, cost))
        return self._merit[recipe]

    def _merits(self, each: np.ndarray, cost: np.ndarray | float) -> np.ndarray:
        """Rate the (..., examples) scores of recipes. A gain that few share counts less."""
        spread = (each - self._of_auto).std(axis=-1)
        return each.mean(axis=-1) - (cost + _UNEVEN * spread) * self._doubt

    def _side(self, channel: Channel | None) -> str:
        """Return the side on which the objects lie in a channel."""
        if sum(one.rise(channel) for one in self._examples) > 0:
            return "bright"
        return "dark"

    def _promise(self, channel: Channel | None) -> float:
        """Return the Dice that a channel would have, with the best threshold for each example."""
        best = []
        for one in self._examples:
            grey = one.grey(channel, _SIGMAS[1])
            best.append(
                [grey.dice(_find_landmarks(grey), side).max() for side in ("bright", "dark")]
            )
        self._advance()
        return float(np.mean(best, axis=0).max())

    def _try_thresholds(self, channel: Channel | None, sigma: float) -> None:
        """Try the global methods with every factor, and fixed thresholds, without making a mask."""
        greys = [one.grey(channel, sigma) for one in self._examples]
        levels = np.unique([_find_landmarks(grey) for grey in greys])
        levels = levels[:: ceil_div(len(levels), _MOST_LEVELS)]
        cost = _LEAVING_AUTO + _SETTING if sigma else _LEAVING_AUTO
        costs = np.where(_FACTORS == 1, cost, cost + _FACTOR)
        for side in ("bright", "dark"):
            steps = Recipe(channel=channel, smooth=sigma, objects=side)
            for name in (method.name for method in TRIED):
                each = [grey.dice(grey.thresholds[name] * _FACTORS, side) for grey in greys]
                dice = np.transpose(each)
                k = np.argmax(self._merits(dice, costs))
                recipe = steps.replace(method=name, factor=_FACTORS[k])
                self._try(recipe, costs[k], dice[k])
            dice = np.transpose([grey.dice(levels, side) for grey in greys])
            k = np.argmax(self._merits(dice, 0))
            self._try(steps.replace(threshold=levels[k]), cost + _FIXED, dice[k])
        self._advance()

    def _vary(self, channel: Channel | None, method: str, trials: dict[str, Sequence]) -> None:
        """Take a method's options one after the other, and keep the best value of each."""
        best = Recipe(method, channel=channel, objects=self._side(channel))
        if best != self.auto:
            self._try(best, _LEAVING_AUTO)
        cost = _LEAVING_AUTO
        for name, values in trials.items():
            start = best
            for variant in (start.replace(**{name: value}) for value in values):
                if self._try(variant, cost + _SETTING) > self._merit[best]:
                    best = variant
                elif name == "smooth" and self.dice[variant] < self.dice[best]:
                    break  # more of it will not help either
            if best != start:
                cost += _SETTING
            if self._merit[best] < max(self._merit.values()) - _HOPELESS:
                return


def _find_landmarks(grey: SmoothedChannel) -> list[float]:
    """Return some thresholds among the values of the objects and of the rest, in a few digits."""
    landmarks = []
    for ascending in (grey.inside, grey.outside):
        ranks = np.rint(_QUANTILES * (len(ascending) - 1)).astype(int)
        landmarks += [float(f"{value:.5g}") for value in ascending[ranks]]
    return landmarks


# The cleaning that gets the count right


_POOR = 0.6  # a recipe with a lower Dice gets a warning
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


def learn_recipe(examples: Sequence[Example], channels: Channels, advance: Advance) -> Lesson:
    """Search, and warn if the best is still poor."""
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
    if dice < _POOR:
        warn(
            f"the best recipe is still poor, with a Dice of {dice:.2f}. If the truth lies over its "
            "image, these objects differ from the rest by more than their brightness or colour."
        )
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

    It searches the channel, the smoothing, the side, the method and its main options for the best
    mean Dice, and keeps ``auto`` unless that is clearly beaten. It then chooses `min_size` and
    `fill_holes` for the right number of objects. If a truth is a label image, it takes `split`
    where that matches more of its objects. The result is the same every time.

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
        If the best recipe is still poor, and if a truth seems to mark the background.

    Examples
    --------
    >>> from skimage import data
    >>> section = data.immunohistochemistry()[:200, :200]
    >>> truth = mt.grey(section, "hematoxylin") > 0.03
    >>> mt.learn(section, truth).channel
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
    return learn_recipe(examples, channels, lambda: None).recipe


def _as_list(arrays: AnyArray | Sequence[AnyArray]) -> list[AnyArray]:
    """Return a list of arrays, given one array or several."""
    return list(arrays) if isinstance(arrays, list | tuple) else [arrays]
