"""The ``measure`` command: a table of the objects of label images or masks, with no threshold."""

import contextlib
from collections import Counter
from functools import partial

from ..._api.steps import label
from ..._steps.components import Columns
from ..jobs import planning
from ..jobs.markers import markers_beside
from ..jobs.replacing import Guard, check_text, protect
from ..jobs.workers import Inputs
from ..report import Attempt, Record, print_result, say_tally, write_objects, write_text
from ..results.object_table import Scene, check_table_flags, make_table, word_count
from ..results.overlay import Overlays
from ..settings import Job, Settings

_Tables = list[tuple[Record, Columns]]  # where each frame lies, and its objects


def run(settings: Settings) -> int:
    """Measure every frame of every input inside the objects that are given for it."""
    plan = planning.plan(settings)
    sources = [path for job in plan.jobs for path in job.sources]
    targets = planning.plan_overlays(plan, settings.overlay)
    outputs = [settings.per_object, *targets.values()]
    protect([*sources, settings.mask, settings.label_images], outputs)
    check_text("--per-object", settings.per_object, is_recipe=False)
    check_table_flags(settings)
    inputs = Inputs(settings, plan.jobs)
    protect([*inputs.partners, *plan.listing.unread], outputs)

    guard = Guard(sources, None, settings.overwrite)
    overlays = Overlays(targets, settings.overlay, guard, [*sources, *inputs.partners])

    def work(number: int, attempt: Attempt) -> _Tables:
        return _measure_job(plan.jobs[number], inputs, overlays, attempt)

    tables: _Tables = []
    tally = Counter(failed=plan.listing.unlisted, skipped=len(plan.listing.unread))
    with contextlib.closing(inputs.workers.each(work, plan.jobs)) as finished:
        for attempt, of_job in finished:
            tally[attempt.verdict] += 1
            tables += of_job or []

    if settings.per_object:
        write_table = partial(write_objects, frames=tables)
        if write_text(settings.per_object, write_table, has_results=tally["done"] > 0).failed:
            tally["failed"] += 1
    if plan.is_many:
        say_tally(tally)
    return 1 if tally["failed"] else 0


def _measure_job(job: Job, inputs: Inputs, overlays: Overlays, attempt: Attempt) -> _Tables:
    """Return the table of each of a job's frames, and print how many objects it has."""
    settings = inputs.settings
    tables = []
    with (
        inputs.open(job, attempt) as (stack, mask_of),
        inputs.labels.beside(stack, job) as objects_of,
        markers_beside(stack, job, settings, attempt) as markers_of,
    ):
        is_single = stack.count == 1
        for entry in stack.entries():
            inputs.workers.check()
            attempt.frame = None if is_single else entry.number
            backend = inputs.choose_backend(stack, entry.frame.pixels)
            series = stack.series[entry.series]
            scene = Scene(entry, series, mask_of(entry), backend, settings, attempt.note)
            objects = objects_of(entry)
            assert objects is not None  # the flag is required
            if objects.dtype == bool:  # numbered before --mask can cut an object in two
                objects = label(objects, backend=backend)

            table = make_table(scene, objects, None, markers_of(entry))
            place: Record = {"input": str(job.path), "frame": entry.number, **entry.named}
            tables.append((place, table))
            if settings.overlay:
                overlays.write(job, scene, objects, is_single)

            count = len(table["label"])
            name = job.name if is_single else f"{job.name} frame {entry.number}"
            words = f"{name}: {word_count(count)}"
            attempt.emit(partial(print_result, settings.json, place | {"count": count}, words))
    return tables
