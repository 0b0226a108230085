"""Whether an output that ``--skip-existing`` keeps agrees with what a run reports of it."""

from collections.abc import Callable
from pathlib import Path

from ..._files.mark import checksum_in, mark_of, thresholds_in
from ..._files.model import RefusedError

_ADVICE = "run without --skip-existing to paint all alike"


def check_kept(target: Path, mark: str, note: Callable[[str], None]) -> None:
    """Refuse an output that this run, whose own outputs get `mark`, would paint otherwise."""
    old = mark_of(target)
    then = thresholds_in(old)
    now = thresholds_in(mark)
    if checksum_in(old) == checksum_in(mark):
        return
    if then and now and then != now:
        raise RefusedError(
            f"{target} was painted at {then}, and the threshold is now {now}: {_ADVICE}"
        )
    if checksum_in(old):
        raise RefusedError(f"{target} was painted by other steps than these: {_ADVICE}")
    how = f"at {now}" if now and not then else "by these steps"
    note(f"{target} does not say if it was painted {how}: {_ADVICE}")
