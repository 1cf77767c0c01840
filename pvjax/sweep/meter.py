"""How far a sweep has come: bars on a terminal, and lines with the time left in a log."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from pvjax import console

SECONDS_BETWEEN_LINES = 60


class Meter:
    def __init__(self, ended: int, total: int) -> None:
        self.bars = console.progress()
        self._ended, self._total, self._left, self._done = ended, total, float(total - ended), 0.0
        self._overall = self.bars.add_task("all trials", total=self._left)
        self._began = self._said = time.monotonic()
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def stack(self, names: list[str]) -> Iterator[Callable[[int, int], None]]:
        """A function to call with each step. What an earlier launch trained counts for no time."""
        bar, last = self.bars.add_task(", ".join(names), total=None), list[float]()

        def on_step(step: int, steps: int) -> None:
            with self._lock:
                gain = len(names) * (step / steps - sum(last))
                self._left, self._done = self._left - gain, self._done + gain * len(last)
                last[:] = [step / steps]
            self.bars.update(bar, completed=step, total=steps)
            self.bars.advance(self._overall, gain)
            if self.bars.disable and time.monotonic() > self._said + SECONDS_BETWEEN_LINES:
                self.say(f"{names[0]}: step {step} of {steps}", ended=0)

        try:
            yield on_step
        finally:
            self.bars.remove_task(bar)
            with self._lock:
                self._left -= len(names) * (1 - sum(last))

    def say(self, message: str, ended: int = 1) -> None:
        with self._lock:
            self._ended, self._said = self._ended + ended, time.monotonic()
            note = f"{self._ended} of {self._total} trials"
            if self._done and self._left > 1e-6:
                seconds = (self._said - self._began) * self._left / self._done
                note += (
                    f", ETA {seconds / 60:.0f} min" if seconds > 90 else f", ETA {seconds:.0f} s"
                )
        console.say(f"{message} [{note}]" if self.bars.disable else message)
