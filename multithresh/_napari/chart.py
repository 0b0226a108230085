"""The histogram, on which a threshold or a range is shown and dragged."""

from collections.abc import Callable
from typing import Any

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

from ..plot._panels import FAINT, LINE, MARK, Figure, draw_histogram
from .job import FrameSummary

_HEIGHT = 170  # pixels


class Chart:
    """A figure of one frame. A drag hands `on_drag` one threshold, or the ends of a range."""

    def __init__(self, on_drag: Callable[[list[float]], None]) -> None:
        self._on_drag = on_drag
        self._summary: FrameSummary | None = None
        self._marks: list[Any] = []
        self.canvas = FigureCanvasQTAgg(Figure((3.2, 1.7), layout="constrained"))
        self.canvas.setFixedHeight(_HEIGHT)
        for event in ("button_press_event", "motion_notify_event"):
            self.canvas.mpl_connect(event, self._drag)

    def show(self, summary: FrameSummary | None) -> None:
        """Draw a frame's histogram, any score of the method, and any thresholds."""
        self._summary = summary
        self._marks = []
        self.canvas.figure.clear()
        if summary is not None:
            axes = self.canvas.figure.add_subplot()
            levels, counts, lines = summary.curves
            draw_histogram(axes, levels, counts, FAINT)
            axes.set(ylim=(0.5, None), yscale="log")
            axes.tick_params(labelsize="x-small")
            if lines:
                beside = axes.twinx()
                beside.plot(levels, next(iter(lines.values())), color=LINE)
                beside.set(yticks=[])
                if "score" not in lines:  # a contrast starts at 0
                    beside.set_ylim(bottom=0)
            self._marks = [axes.axvline(t, color=MARK) for t in summary.thresholds]
            title = ", ".join(f"{t:.6g}" for t in summary.thresholds) or "drag to set one threshold"
            axes.set_title(title, fontsize="small")
        self.canvas.draw_idle()

    def guess(self) -> list[float]:
        """Return a range from the frame's threshold to its maximum, if there is a frame."""
        if self._summary is None:
            return []
        return [self._summary.start, self._summary.curves.levels[-1].item()]

    def _drag(self, event: Any) -> None:
        """Move the nearest threshold to the pointer, while the left button is down."""
        if self._summary is None or event.xdata is None or event.button != 1:
            return
        is_whole = self._summary.curves.levels.dtype.kind != "f"
        at = round(event.xdata) if is_whole else float(f"{event.xdata:.5g}")
        values = [mark.get_xdata()[0] for mark in self._marks] or [at]
        nearest = min(range(len(values)), key=lambda k: abs(values[k] - at))
        values[nearest] = at
        if self._marks:
            self._marks[nearest].set_xdata([at, at])
            self.canvas.draw_idle()
        self._on_drag(sorted(values))
