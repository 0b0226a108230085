"""The ``try`` command: every method on one image."""

from dataclasses import replace
from typing import Any

from ..._api.by_name import try_all
from ..._base import checks
from ..._files.read import opened
from ..._methods.catalogue import LOCAL
from ..._methods.common.local import OBJECTS
from ..._methods.common.method import MAX_LEVELS, Options
from ..jobs import planning, workers
from ..jobs.replacing import protect
from ..report import Attempt, Record, print_result, wrong_call
from ..settings import Job, Settings


def run(settings: Settings, arguments: Options) -> int:
    """Print the threshold of each global method, and draw every method's mask if asked."""
    options: dict[str, Any] = dict(arguments)
    (source,) = settings.inputs
    objects = options.pop("objects", None)
    with wrong_call():
        if objects is not None:
            checks.choice("objects", objects, OBJECTS)
        checks.max_levels(options.get("max_levels", MAX_LEVELS.default))
    planning.check_suffix("-o", settings.plot, planning.PLOT_SUFFIXES)
    protect([source, settings.mask], [settings.plot])

    # A first look says how to read a file of several frames as one image.
    with Attempt(source) as attempt, opened(source, settings.reading(attempt)) as stack:
        if len(stack.channels) > 1 and settings.channel is None:
            attempt.note(f"channel 0 of {len(stack.channels)} was taken: pick one with --channel")
            settings = replace(settings, channel=0)
        has_frames = stack.count not in (1, len(stack.channels))
        if has_frames and not settings.volume and stack.series[0].document is None:
            attempt.note("its frames were taken as one volume")
            settings = replace(settings, volume=True)
    if attempt.failed:
        return 1

    inputs = workers.Inputs(settings, [Job([source], [])])
    with attempt:
        frame, mask, backend = inputs.one_image(source, attempt, takes_first=True)
        found = try_all(frame.pixels, mask=mask, backend=backend, **options)
        for name, threshold in found.items():
            record: Record = {"input": str(source), "frame": 0, "method": name}
            record["thresholds"] = [threshold.item()]
            print_result(settings.json, record, f"{name.replace('_', '-'):<16}{threshold}")
        if settings.plot:
            from ...plot._sheet import draw_sheet

            slowest = max(LOCAL.values(), key=lambda method: method.needs_compiling)
            options |= {
                "mask": mask,
                "backend": inputs.choose_backend(stack, frame.pixels, slowest),
            }
            figure = draw_sheet(frame.pixels, objects, source.name, options, for_command=True)
            workers.save_plot(settings.plot, figure)
    return int(attempt.failed)
