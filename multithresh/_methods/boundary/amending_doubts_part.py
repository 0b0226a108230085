"""What the caller is told of a mask that may be wrong."""

from dataclasses import dataclass

import numpy as np

from ..._base.messages import Argument, warn, worded
from ..._dispatch.frames import Frames

_FINDINGS = {
    "unexplained": "the mask leaves much of the picture unexplained",
    "too_faint": "nothing was found, though there are signs of marks as faint as the grain",
    "only_ghosts": "all the marks are faint and soft, and may show through from the back",
}


@dataclass(frozen=True)
class Doubts:
    """Which frames each doubt is about."""

    leans_away: np.ndarray  # from the side that was given
    left_out: np.ndarray
    unexplained: np.ndarray
    too_faint: np.ndarray
    only_ghosts: np.ndarray

    @property
    def any(self) -> np.ndarray:
        """Which frames have one."""
        return np.any(list(vars(self).values()), axis=0)

    def warn(self, frames: Frames, objects: str) -> None:
        """Tell the first doubt about each frame."""
        other = "bright" if objects == "dark" else "dark"
        turned = f"what stands out is {other}, not {objects}. If the mask is wrong, use "
        sides = Argument(f'objects="{other}"'), " or ", Argument('objects="auto"')
        faint = "some faint marks were left out. Look at the mask, and if they matter, lower "
        messages = {
            "leans_away": worded(turned, *sides),
            "left_out": worded(faint, Argument("strictness")),
        }
        messages |= {
            kind: worded(text, ", so look at the mask") for kind, text in _FINDINGS.items()
        }
        told: set[int] = set()
        for kind, is_about in vars(self).items():
            if about := set(np.flatnonzero(is_about).tolist()) - told:
                warn(worded(f"in {frames.name(about)} ", messages[kind], "."))
                told |= about
