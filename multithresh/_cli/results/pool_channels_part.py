"""Which channels of different files are one and the same, and so share a pool."""

from collections import defaultdict
from collections.abc import Callable, Collection
from typing import NamedTuple

from ..._methods.common.histogram import PoolName


class Channel(NamedTuple):
    """A channel as one file has it. The name is empty if the file gives none."""

    position: int
    name: str


def pools_of(
    files: Collection[Collection[Channel]], note: Callable[[str], None]
) -> dict[Channel, PoolName]:
    """Return each channel's pool: that of its name in any case, or else that of its position."""
    channels = sorted({channel for own in files for channel in own})
    spelling: dict[str, str] = {}
    pools: dict[Channel, PoolName] = {}
    names_at = defaultdict(set)
    for channel in channels:
        if key := channel.name.strip().casefold():
            pools[channel] = spelling.setdefault(key, channel.name)
            names_at[channel.position].add(pools[channel])
    for channel in channels:
        if channel not in pools:  # it joins the named ones, if they agree on what lies there
            names = names_at[channel.position]
            pools[channel] = next(iter(names)) if len(names) == 1 else channel.position

    sets_of_pools = {frozenset(pools[channel] for channel in own) for own in files if own}
    if len(sets_of_pools) > 1 and any(len(names) > 1 for names in names_at.values()):
        listed = ", ".join(map(_in_words, dict.fromkeys(pools.values())))
        note(
            f"the inputs name different channels, and each has its own threshold: {listed}. "
            "To pair channels by their order, add --by-position"
        )
    return pools


def _in_words(pool: PoolName) -> str:
    return pool if isinstance(pool, str) else f"unnamed channel {pool}"
