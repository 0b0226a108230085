"""What a thresholding command is asked to find: a recipe, of which the flags are changes."""

import json
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._base.messages import redirect_warnings
from .._files.channels import standard_name
from .._methods.catalogue import find_method
from .._methods.common.method import Options
from .._recipes.recipe import (
    Classes,
    Recipe,
    arguments_of,
    check_axes,
    load_recipe,
    method_of,
    pop_classes,
)
from .._steps.objects import Cleaning
from .report import UsageError, flag, say, word_in_flags, wrong_call
from .settings import Settings

# The flags that have no meaning for more than two classes: of the recipe, and of the settings.
_STEPS_OF_MASKS = (
    *Cleaning._fields,
    *("split", "object_connectivity", "factor", "bounds", "objects", "range"),
)
_FILES_OF_MASKS = (
    *("foreground", "count", "per_object", "label_objects", "overlay"),
    *("truth", "save_recipe", "recipe"),
)


class Request(NamedTuple):
    """A recipe, and what the command can find besides: several classes, or several thresholds."""

    recipe: Recipe
    classes: Classes
    thresholds: Sequence[float] | None  # given in the place of the recipe's one

    def fixed_thresholds(self) -> Sequence[float]:
        """Return the thresholds that were given, or the ends of a range. A method has none."""
        if self.recipe.threshold is None:
            return self.recipe.range or ()
        return self.thresholds or [self.recipe.threshold]


def make_request(settings: Settings, flags: Options) -> Request:
    """Apply the flags to the saved recipe, or else to the default one. Refuse a wrong call."""
    changes: dict[str, Any] = dict(flags)
    with wrong_call(), redirect_warnings(lambda message: say(f"note: {word_in_flags(message)}")):
        classes = Classes()
        thresholds = None
        if "method" in changes:
            classes = pop_classes(find_method(changes["method"]), changes)
        if "threshold" in changes:
            thresholds = changes["threshold"]
            classes = Classes(len(thresholds) + 1)
            changes["threshold"] = thresholds[0]
        if classes.number > 2 or settings.labels:
            _refuse_flags_of_masks(settings, changes)

        # These two flags are settings, since every command reads by them, and parts of a recipe
        # too.
        if settings.channel is not None:
            changes |= channel_arguments(settings.channel)
        if settings.volume:
            changes["volume"] = True
        recipe = _apply_invert(_load_recipe(settings).replace(**changes), settings)
        check_axes(recipe, 3 if recipe.volume else 2)
    return Request(recipe, classes, thresholds)


def channel_arguments(channel: int | str, is_named_by_file: bool = False) -> dict[str, Any]:
    """Return ``--channel`` as an argument of a recipe. A name that a file states wins over ours."""
    if isinstance(channel, int):
        return {"channel": channel}
    if standard_name(channel) and not is_named_by_file:
        return {"channel": standard_name(channel)}
    return {"channel_name": channel}


def make_checksum(request: Request, painting: object, thresholds: Sequence[Sequence[float]]) -> str:
    """Return eight digits that change with anything that changes an output.

    Once `thresholds` are given or pooled, it does not matter how they were found.
    """
    if thresholds:
        recipe = request.recipe.replace(threshold=0)
    else:
        recipe = request.recipe
    rows = [[float(threshold) for threshold in row] for row in thresholds]
    class_options = {} if thresholds else dict(request.classes.options)
    classes = request.classes.number, class_options
    # Defaults are left out, so that a key which is added later changes no checksum.
    facts = arguments_of(recipe, with_defaults=False), classes, rows, painting
    return f"{zlib.crc32(json.dumps(facts, sort_keys=True).encode()):08x}"


def _load_recipe(settings: Settings) -> Recipe:
    """Return the recipe of ``--recipe``, or else the default one."""
    if settings.recipe is None:
        return Recipe()
    try:
        return load_recipe(settings.recipe)
    except OSError as error:
        raise UsageError(f"--recipe {settings.recipe}: {error.strerror}") from error


def _refuse_flags_of_masks(settings: Settings, changes: Options) -> None:
    """Refuse the first flag that has a meaning only for a mask of two classes."""
    given = [name for name in _STEPS_OF_MASKS if name in changes]
    given += [name for name in _FILES_OF_MASKS if getattr(settings, name)]
    if given:
        raise UsageError(f"{flag(given[0])} is for a mask, of two classes and with no --labels")


def _apply_invert(recipe: Recipe, settings: Settings) -> Recipe:
    """Take ``--invert`` for dark objects, where nothing else says on which side those lie."""
    only_paints = settings.recipe is not None and settings.foreground is None
    if not settings.invert or only_paints:
        return recipe
    method = method_of(recipe)
    if not (recipe.objects or recipe.range or (method and "objects" in method.options)):
        return recipe.replace(objects="dark")
    if settings.foreground:
        raise UsageError("--foreground says how the objects are painted, so leave out --invert")
    return recipe
