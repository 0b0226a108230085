"""The ``try`` command: every method on one image."""

from __future__ import annotations

from argparse import Namespace

from .._api._by_name import try_all
from .._base import _checks
from .._files._read import opened
from .._methods._shared._local import OBJECTS
from . import _paths, _shared
from ._replacing import protect
from ._report import Attempt, result, wrong_call


def run(arguments: Namespace) -> int:
    """Print the threshold of each global method, and draw every method's mask if asked."""
    options, source = _shared.library_options(arguments), arguments.input
    objects = options.pop("objects", None)
    with wrong_call():
        if objects is not None:
            _checks.choice("objects", objects, OBJECTS)
        try_all(_shared.trial_image(arguments), backend="array_api", **options)
    _paths.check_suffix("-o", arguments.plot, _paths.PLOT_SUFFIXES)
    protect([source, arguments.mask], [arguments.plot])

    with Attempt(source) as attempt, opened(source, _shared.reading(arguments, attempt)) as stack:
        if len(stack.channels) > 1 and arguments.channel is None:
            attempt.note(f"channel 0 of {len(stack.channels)} was taken: pick one with --channel")
            arguments.channel = 0
        has_frames = stack.count not in (1, len(stack.channels))
        if has_frames and not arguments.volume and stack.series[0].document is None:
            attempt.note("its frames were taken as one volume")
            arguments.volume = True
    if attempt.failed:
        return 1
    inputs = _shared.Inputs(arguments, 1)
    with attempt:
        frame, mask, backend = inputs.one_image(source, attempt, takes_first=True)
        found = try_all(frame.pixels, mask=mask, backend=backend, **options)
        for name, threshold in found.items():
            record = {"input": str(source), "frame": 0, "method": name}
            record["thresholds"] = [threshold.item()]
            result(arguments.json, record, f"{name.replace('_', '-'):<16}{threshold}")
        if arguments.plot:
            from ..plot._sheet import sheet

            options |= {"mask": mask, "backend": inputs.backend(stack, frame.pixels, 16)}
            figure = sheet(frame.pixels, objects, source.name, options, for_command=True)
            _shared.save_plot(arguments.plot, figure)
    return int(attempt.failed)
