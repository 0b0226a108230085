"""The ``learn`` command: a recipe from images and their true masks."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._base.messages import silence_warnings
from ..._files import units
from ..._files.model import RefusedError
from ..._files.read import in_memory
from ..._recipes.example import Example
from ..._recipes.learning import Lesson, learn_recipe, list_channels
from ..._recipes.recipe import Recipe, arguments_of
from ..._steps.scoring import looks_numbered
from ..jobs import planning, workers
from ..jobs.masks import has_data
from ..jobs.replacing import check_plot, check_text, protect
from ..report import Attempt, print_result, progress
from ..request import channel_arguments
from ..settings import Job, Settings

_NEXT_BEST = 4


def run(settings: Settings) -> int:
    """Read and check all the examples, learn from them, and say how well that went."""
    jobs = planning.plan(settings).jobs
    inputs = workers.Inputs(settings, jobs)
    sources = [path for job in jobs for path in job.sources]
    protect([*sources, *inputs.partners], [settings.target, settings.plot])
    check_text("-o", settings.target, is_recipe=True)
    check_plot(settings.plot, sources)
    examples = []

    kinds = set()
    has_failed = False
    for job in jobs:
        with Attempt(job.name) as attempt:
            own, is_rgb = _read_examples(job, inputs, attempt)
            examples += own
            kinds.add(is_rgb)
        has_failed |= attempt.failed
    if has_failed:
        return 1

    with Attempt("learn") as attempt, progress(None, " recipes") as advance:
        channels = list_channels(examples, all(kinds))
        lesson, left_out = learn_recipe(examples, channels, partial(advance, 1))
        named: dict[str, object] = {"volume": settings.volume}  # how the examples were read
        if settings.channel is not None:
            named |= channel_arguments(settings.channel, inputs.is_named_by_file)
        if settings.target:
            settings.target.parent.mkdir(parents=True, exist_ok=True)
            lesson.recipe.replace(**named).save(settings.target)
        with silence_warnings():
            _report(settings, lesson, named)
            _report_left_out(settings, examples, left_out)
            if settings.plot:
                from ...plot._figures import draw_errors

                title = repr(lesson.recipe.replace(**named))
                workers.save_plot(settings.plot, draw_errors(examples, lesson.recipe, title))
    return int(attempt.failed)


def _report(settings: Settings, lesson: Lesson, named: dict[str, object]) -> None:
    """Print the recipe that was learned, `auto`, and the best recipes of the next few methods."""
    search = lesson.search
    best_of_each: dict[str | None, Recipe] = {}
    for recipe in search.ranking():
        best_of_each.setdefault(recipe.method, recipe)
    others = [recipe for recipe in list(best_of_each.values())[1:] if recipe != search.auto]
    rows = [("learned", lesson.recipe), ("auto", search.auto)]
    for kind, recipe in rows + [("next", own) for own in others[:_NEXT_BEST]]:
        dice = lesson.dice if kind == "learned" else search.dice[recipe]
        told = recipe.replace(**named)
        record = {"kind": kind, "dice": dice, "recipe": arguments_of(told, with_defaults=False)}
        print_result(settings.json, record, f"{dice:.3f}  {kind:<8}{told!r}")


def _report_left_out(settings: Settings, examples: list[Example], left_out: list[float]) -> None:
    """Print each example's Dice under a recipe that is learned without it, if there are several."""
    for example, dice in zip(examples, left_out, strict=False):
        record = {"kind": "left out", "input": example.name, "dice": dice}
        print_result(settings.json, record, f"{dice:.3f}  on {example.name}, when that is left out")


def _read_examples(
    job: Job, inputs: workers.Inputs, attempt: Attempt
) -> tuple[list[Example], bool]:
    """Return each frame of a job with all its channels, and whether those are colours."""
    settings = inputs.settings
    channels, is_rgb = _list_channels(job, inputs, attempt)

    # A file is read one channel at a time, and `planes` gathers the channels of each frame.
    planes = defaultdict(list)
    for channel in channels:
        with inputs.open(job, attempt, channel) as (stack, _):
            for number, frame in enumerate(stack.frames):
                planes[number].append(in_memory(frame, stack.reading).pixels)

    examples = []
    opened = inputs.open(job, attempt, channels[0])
    is_black = settings.foreground == "black"
    with (
        opened as (stack, mask_of),
        inputs.truths_beside(stack, job) as truth_of,
        inputs.truths.with_numbers().beside(stack, job) as numbers_of,
    ):
        for entry, own in zip(stack.entries(), planes.values(), strict=True):
            name = job.name if len(planes) == 1 else f"{job.name} frame {entry.number}"
            truth = np.asarray(truth_of(entry))
            mask = mask_of(entry)
            if truth.shape != own[0].shape:
                raise RefusedError(f"--truth has shape {truth.shape}, and the image {own[0].shape}")
            image = np.stack(own, axis=-1) if len(own) > 1 else own[0]
            if mask is not None:
                mask = np.broadcast_to(mask, truth.shape)
            if not is_black:
                numbers = np.asarray(numbers_of(entry))
                truth = np.where(truth, numbers, 0) if looks_numbered(numbers) else truth
            extent = units.extent(
                stack.series[entry.series], entry.place, entry.frame, lambda _: None
            )
            sides = extent.sides if extent and len(extent.sides) == truth.ndim else None
            valid = has_data(entry.frame)
            example = Example(name, image, truth, mask, settings.backend, valid, sides)
            example.warn_if_inverted(f"give --foreground {'white' if is_black else 'black'}")
            examples.append(example)
    return examples, is_rgb


def _list_channels(
    job: Job, inputs: workers.Inputs, attempt: Attempt
) -> tuple[Sequence[int | str | None], bool]:
    """Return the channels of a job that are to be read, and whether they are colours."""
    if inputs.settings.channel is not None:
        return [inputs.settings.channel], False
    with inputs.open(job, attempt) as (stack, _):
        if len(stack.channels) > 1:
            return sorted(stack.channels), False

    # A picture whose saturation is 0 throughout is grey, though it is stored in colour.
    try:
        with inputs.open(job, attempt, "saturation") as (stack, _):
            is_rgb = bool(np.any(in_memory(next(stack.frames), stack.reading).pixels))
    except RefusedError:  # it has no colours
        is_rgb = False
    return (range(3) if is_rgb else [None]), is_rgb
