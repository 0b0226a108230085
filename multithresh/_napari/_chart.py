"""The histogram, or Köhler's curve, with the threshold."""

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

from ..plot._panels import Figure, draw_decision
from ._job import Decision

_HEIGHT = 230  # pixels


class Chart:
    """A figure that is seen only while there is a decision to show."""

    def __init__(self) -> None:
        self.canvas = FigureCanvasQTAgg(Figure((3.5, 2.3), layout="constrained"))
        self.canvas.setFixedHeight(_HEIGHT)
        self.canvas.setVisible(False)

    def show(self, decision: Decision | None) -> None:
        """Draw a decision, or hide."""
        self.canvas.setVisible(decision is not None)
        if decision is not None:
            self.canvas.figure.clear()
            draw_decision(self.canvas.figure.add_subplot(), *decision)
            self.canvas.draw_idle()
