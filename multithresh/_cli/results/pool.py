"""``--pool``: one threshold for each channel, from all frames of all inputs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ..._files.model import RefusedError
from ..._files.read import Entry
from ..._methods.common.histogram import (
    Histogram,
    PoolCounter,
    PoolName,
    Total,
    count_histograms,
    threshold_pools,
)
from ..._recipes.fractions import PoolSmoother
from ..._recipes.recipe import (
    adjust_thresholds,
    method_of,
    run_global_method,
    take_grey,
)
from ..jobs.workers import Inputs
from ..report import Attempt
from ..request import Request
from ..settings import Job


class Channel(NamedTuple):
    """A channel as one file has it. The name is empty if the file gives none."""

    position: int
    name: str


def assign_pools(
    files: Collection[Collection[Channel]], note: Callable[[str], None]
) -> dict[Channel, PoolName]:
    """Return each channel's pool: that of its name in any case, or else that of its position."""
    channels = sorted({channel for own in files for channel in own})
    spelling: dict[str, str] = {}
    pools: dict[Channel, PoolName] = {}
    names_at = defaultdict(set)
    for channel in channels:
        key = channel.name.strip().casefold()
        if key:
            pools[channel] = spelling.setdefault(key, channel.name)
            names_at[channel.position].add(pools[channel])
    for channel in channels:
        if channel not in pools:  # it joins the named ones, if they agree on what lies there
            names = names_at[channel.position]
            pools[channel] = next(iter(names)) if len(names) == 1 else channel.position

    sets_of_pools = {frozenset(pools[channel] for channel in own) for own in files if own}
    if len(sets_of_pools) > 1 and any(len(names) > 1 for names in names_at.values()):
        listed = ", ".join(map(_describe_pool, dict.fromkeys(pools.values())))
        note(
            f"the inputs name different channels, and each has its own threshold: {listed}. "
            "To pair channels by their order, add --by-position"
        )
    return pools


def _describe_pool(pool: PoolName) -> str:
    """Return what a message calls a pool."""
    return pool if isinstance(pool, str) else f"unnamed channel {pool}"


Key = TypeVar("Key")


class _Kind(NamedTuple):
    """What the frames of a pool must agree in."""

    dtype: str
    ndim: int


class Pool:
    """Finds the thresholds. A job that fails counts for nothing, and is left out from then on."""

    def __init__(self, inputs: Inputs, jobs: Sequence[Job], request: Request) -> None:
        self.settings = inputs.settings
        self.inputs = inputs
        self.recipe = request.recipe
        self.classes = request.classes
        self._smooth = PoolSmoother(self.recipe.smooth, may_keep_fractions=self.classes.number == 2)
        self.jobs = dict(enumerate(jobs))  # those that are still to be painted
        self.failed = 0
        self._channels: dict[int, list[Channel]] = {}  # of each job
        self._pools: dict[Channel, PoolName] = {}
        self.thresholds: dict[PoolName, np.ndarray] = {}

    def choose(self) -> None:
        """Count the inputs, and find each channel's thresholds."""
        max_levels = cast(int, self.recipe.options["max_levels"])
        find = partial(run_global_method, self.recipe, classes=self.classes)
        with Attempt("--pool") as attempt:
            kind, each = self._survey(max_levels)

            # Only the first count shows whether rounding would leave all frames few levels.
            if self._smooth.all_have_few_levels:
                self._smooth.keeps_fractions = True
                kind, each = self._survey(max_levels)

            self._pools = assign_pools([self._channels[job] for job in self.jobs], attempt.note)
            histograms = self._add_by_pool(each)
            found = threshold_pools(histograms, kind.ndim, self._recount, find)
            self.thresholds = {
                pool: adjust_thresholds(self.recipe, own) for pool, own in found.items()
            }
        if attempt.failed:
            self.failed += len(self.jobs)
            self.jobs.clear()

    def thresholds_of(self, entry: Entry) -> np.ndarray:
        """Return the thresholds of a frame."""
        return self.thresholds[self._pools[self._channel_of(entry)]]

    def thresholds_of_job(self, job: int) -> list[np.ndarray]:
        """Return the thresholds of each of a job's channels."""
        return [self.thresholds[self._pools[channel]] for channel in self._channels[job]]

    def _channel_of(self, entry: Entry) -> Channel:
        """Return the channel of a frame."""
        picked = self.settings.channel
        position = int(entry.named.get("channel", picked if isinstance(picked, int) else 0))
        return Channel(position, "" if self.settings.by_position else entry.channel_name)

    def _add_by_pool(self, each: dict[Channel, Total]) -> dict[PoolName, Total]:
        """Add up the counts of the channels that share a pool."""
        totals: dict[PoolName, Total] = {}
        for channel, counts in sorted(each.items()):
            _add_totals(totals, {self._pools[channel]: counts})
        return totals

    def _survey(self, max_levels: int) -> tuple[_Kind, dict[Channel, Histogram]]:
        """Return the kind of pixel that most inputs have, and each channel's histogram of those."""
        totals: dict[_Kind, dict[Channel, Histogram]] = {}
        kinds = {}
        for number, kind, own in self._count_jobs(
            lambda _, frames: count_histograms(frames, max_levels)[0]
        ):
            self._channels[number] = sorted(own)
            if kind is not None:
                kinds[number] = kind
                _add_totals(totals.setdefault(kind, {}), own)
        if not kinds:
            raise RefusedError("no input has a pixel that counts")

        # The commonest kind of pixel makes the pool, and a job of any other kind fails.
        ((usual, _),) = Counter(kinds.values()).most_common(1)
        for number, kind in kinds.items():
            with Attempt(self.jobs[number].name) as attempt:
                _check_same(usual, kind)
            self._drop_if_failed(number, attempt)
        return usual, totals[usual]

    def _recount(self, count: PoolCounter[Total]) -> dict[PoolName, Total]:
        """Read all jobs again, and return each pool's total count."""
        totals: dict[Channel, Total] = {}
        for _, _, own in self._count_jobs(count):
            _add_totals(totals, own)
        if not totals:
            raise RefusedError("no input has a pixel that counts")
        return self._add_by_pool(totals)

    def _count_jobs(
        self, count: PoolCounter[Total]
    ) -> Iterator[tuple[int, _Kind | None, dict[Channel, Total]]]:
        """Yield each job's number, its kind, and the total count of each of its channels."""
        numbers = list(self.jobs)
        jobs = list(self.jobs.values())
        inputs = self.inputs
        method = method_of(self.recipe)
        has_pairs = method is not None and method.kind == "pairs"

        def work(k: int, attempt: Attempt) -> tuple[_Kind | None, dict[Channel, Total]]:
            kind = None
            totals: dict[Channel, Total] = {}
            with inputs.open(jobs[k], attempt) as (stack, mask_of):
                for entry in stack.entries():
                    inputs.workers.check()
                    pixels = entry.frame.pixels
                    channel = self._channel_of(entry)
                    own = _Kind(pixels.dtype.name, pixels.ndim if has_pairs else 0)
                    kind = kind or own
                    _check_same(kind, own)
                    frames = take_grey(pixels, mask_of(entry), inputs.choose_backend(stack, pixels))
                    pool = self._pools.get(channel, channel.position)  # the survey has none yet
                    _add_totals(totals, {channel: count(pool, self._smooth(frames))})
            return kind, totals

        for k, (attempt, found) in enumerate(inputs.workers.each(work, jobs, desc="counting")):
            self._drop_if_failed(numbers[k], attempt)
            if found is not None:
                kind, totals = found
                yield numbers[k], kind, totals

    def _drop_if_failed(self, number: int, attempt: Attempt) -> None:
        """Leave a job out from now on, if it has failed or was skipped."""
        if attempt.failed or attempt.is_skipped:
            del self.jobs[number]
            self.failed += attempt.failed


def _add_totals(totals: dict[Key, Total], more: dict[Key, Total]) -> None:
    """Add some counts to the totals of the same keys."""
    for channel, counts in more.items():
        if channel in totals:
            totals[channel] = totals[channel] + counts
        else:
            totals[channel] = counts


def _check_same(usual: _Kind, kind: _Kind) -> None:
    """Refuse a frame that cannot be pooled with the usual kind."""
    if kind.dtype != usual.dtype:
        raise RefusedError(
            f"--pool needs one type of pixel, and this is {kind.dtype} among {usual.dtype}"
        )
    if kind.ndim != usual.ndim:
        raise RefusedError("pairs cannot be pooled from both planes and volumes")
