"""Work off the viewer's thread: one piece at a time, of which the stale is dropped."""

import threading
from collections.abc import Callable
from typing import Any

from superqt.utils import create_worker

from .._base.messages import redirected


class Worker:
    """Runs a function, and hands its result, its warnings or its error to the viewer's thread."""

    def __init__(self, on_idle: Callable[[], None]) -> None:
        self._on_idle = on_idle
        self._running: Any = None
        self._stale = threading.Event()

    @property
    def is_busy(self) -> bool:
        """Whether something runs, be it stale."""
        return self._running is not None

    def drop(self) -> None:
        """Mark what runs as stale. Lazy work ends at its next chunk."""
        if self.is_busy:
            self._stale.set()

    def start(
        self,
        work: Callable[[threading.Event], Any],
        on_result: Callable[[Any, list[str]], None],
        on_error: Callable[[Exception], None],
    ) -> None:
        """Begin. The work is handed the event that says when it has become stale."""
        self._stale = stale = threading.Event()
        warnings: list[str] = []

        def run() -> tuple[Any, Exception | None]:
            try:
                with redirected(warnings.append):
                    return work(stale), None
            except Exception as error:  # the viewer shows it, whatever it is
                return None, error

        def finish(outcome: tuple[Any, Exception | None]) -> None:
            self._running, (result, error) = None, outcome
            if not stale.is_set() and error is None:
                on_result(result, warnings)
            elif not stale.is_set() and error is not None:
                on_error(error)
            self._on_idle()

        self._running = create_worker(run, _connect={"returned": finish})
