"""Show how far a sweep has come: with bars on a terminal, and with lines and an ETA in a log."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from pvjax import console

SECONDS_BETWEEN_LINES = 60
MAX_NAMES_ON_A_BAR = 3


class Meter:
    """Counts a sweep's progress in trials, where half of a trial's steps count as half a trial.

    Args:
        ended: The trials that had ended before this launch.
        total: All trials of the launch, those included.

    Attributes:
        bars: The progress bars, which are shown while this context manager is open.
    """

    def __init__(self, ended: int, total: int) -> None:
        self.bars = console.progress()
        self._ended, self._total = ended, total
        self._work_left, self._work_timed = float(total - ended), 0.0
        self._overall_bar = self.bars.add_task("all trials", total=self._work_left)
        self._began = self._last_line = time.monotonic()
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def stack(self, names: list[str]) -> Iterator[Callable[[int, int], None]]:
        """Show a bar for these trials. Yields a function to call with `(step, steps)`."""
        label = ", ".join(names[:MAX_NAMES_ON_A_BAR])
        if len(names) > MAX_NAMES_ON_A_BAR:
            label += f" and {len(names) - MAX_NAMES_ON_A_BAR} more"
        bar = self.bars.add_task(label, total=None)
        fraction_done = 0.0

        def on_step(step: int, steps: int) -> None:
            nonlocal fraction_done
            with self._lock:
                work = len(names) * (step / steps - fraction_done)
                self._work_left -= work
                if fraction_done:  # The first call also covers what an earlier launch trained.
                    self._work_timed += work
                fraction_done = step / steps
            self.bars.update(bar, completed=step, total=steps)
            self.bars.advance(self._overall_bar, work)
            if self.bars.disable and time.monotonic() > self._last_line + SECONDS_BETWEEN_LINES:
                self.say(f"{names[0]}: step {step} of {steps}", ended=0)

        try:
            yield on_step
        finally:
            self.bars.remove_task(bar)
            with self._lock:
                self._work_left -= len(names) * (1 - fraction_done)

    def say(self, message: str, ended: int = 1) -> None:
        """Print a line, and count `ended` more trials as ended. A log also gets the time left."""
        with self._lock:
            self._ended += ended
            self._last_line = time.monotonic()
            note = f"{self._ended} of {console.count(self._total, 'trial')}"
            if self._work_timed and self._work_left > 1e-6:
                seconds = (self._last_line - self._began) * self._work_left / self._work_timed
                eta = f"{seconds / 60:.0f} min" if seconds > 90 else f"{seconds:.0f} s"
                note += f", ETA {eta}"
        console.say(f"{message} [{note}]" if self.bars.disable else message)
