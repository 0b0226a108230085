"""From a call's flags to its recipe, and back."""

from dataclasses import replace

from ..._files._channels import ours
from ..._methods._catalogue import METHODS
from ..._recipes import _file
from ..._recipes._choices import Choices, arguments_of, checked
from .._report import UsageError, flag, wrong_call
from .._settings import Settings

_OF_MASKS = "min_size", "max_size", "fill_holes", "factor", "bounds", "objects"


def with_recipe(settings: Settings) -> Settings:
    """Return the flags that a saved recipe stands for, under any that were given too."""
    if settings.recipe is None:
        return settings
    try:
        with wrong_call():
            recipe = _file.load(settings.recipe)
    except OSError as error:
        raise UsageError(f"--recipe {settings.recipe}: {error.strerror}") from error
    saved = arguments_of(recipe, with_defaults=False)
    if settings.channel is None:
        settings = replace(settings, channel=recipe.channel_name or recipe.channel)
    if settings.foreground is None:
        colour = "black" if settings.invert else "white"
        settings = replace(settings, foreground=colour, invert=False)
    steps = {name: saved[name] for name in ("smooth", *_OF_MASKS) if name in saved}
    return replace(
        settings,
        method=METHODS.get(recipe.method or ""),
        options={name: saved[name] for name in recipe.options if name in saved},
        threshold=() if recipe.threshold is None else [recipe.threshold],
        range=recipe.range,
        steps={**steps, **settings.steps},
    )


def recipe_for(settings: Settings, classes: int) -> Choices:
    """Return what the flags say. With more than two classes, only its first steps apply."""
    method, arguments = settings.method, dict(settings.steps)
    if classes > 2 or settings.labels:
        others = "foreground", "count", "per_object", "truth", "save_recipe", "range"
        given = [name for name in _OF_MASKS if name in arguments]
        given += [name for name in others if getattr(settings, name)]
        if given:
            raise UsageError(f"{flag(given[0])} is for a mask, of two classes and with no --labels")
    if method is None:
        arguments |= {"range": settings.range, "threshold": next(iter(settings.threshold), None)}
    else:
        known = [name for name in (*method.options, "max_levels") if name in settings.options]
        arguments |= {"method": method.name, **{name: settings.options[name] for name in known}}
    has_side = "objects" in arguments or settings.range or (method and "objects" in method.options)
    if settings.invert and not has_side:  # so the objects are what comes out white
        arguments["objects"] = "dark"
    elif settings.invert and settings.foreground:
        raise UsageError("--foreground says how the objects are painted, so leave out --invert")
    return checked(arguments | channel_of(settings))


def channel_of(settings: Settings) -> dict[str, object]:
    """Return ``--channel`` as an argument of a recipe."""
    if not isinstance(channel := settings.channel, str):
        return {"channel": channel}
    return {"channel": ours(channel)} if ours(channel) else {"channel_name": channel}
