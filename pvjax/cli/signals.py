"""Stop training in good order: a signal asks the trainer to save, and a deadline ends the wait."""

import contextlib
import os
import select
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator

from pvjax.train.trainer import Stopped

GRACE_SECONDS = 25
"""How long the process may go on after a signal. Cloud machines are given 30 seconds."""
SIGNALS = (signal.SIGTERM, signal.SIGINT)

_STDERR = 2
_SAVED = "Stopped. The state was saved, and the same command resumes from it."
_TIMED_OUT = "Stopped with no time to save. The same command resumes from the last checkpoint."


@contextlib.contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Within this block, SIGTERM and Ctrl-C set an event, and do not end the process at once.

    A compilation cannot be interrupted, so the process ends `GRACE_SECONDS` after the signal
    whatever it is doing. Checkpoints appear whole or not at all, so that loses only the steps since
    the last one. Outside the main thread, where Python allows no handlers, the event is never set.

    Yields:
        The event, for the trainer to poll.

    Raises:
        SystemExit: The block has ended after a signal. The code is 128 plus the signal's number.
    """
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    exit_code: int | None = None
    signalled_or_done = threading.Event()

    def on_signal(number: int) -> None:
        nonlocal exit_code
        if number in SIGNALS and exit_code is None:
            exit_code = 128 + number
            stop.set()
            signalled_or_done.set()

    def enforce_deadline() -> None:
        signalled_or_done.wait()
        if exit_code is not None:
            time.sleep(GRACE_SECONDS)
            try:
                _say(_TIMED_OUT)
            finally:
                os._exit(exit_code)

    # This thread starts now, because the process may have run out of threads when a signal comes.
    threading.Thread(target=enforce_deadline, name="deadline", daemon=True).start()
    earlier_handlers = {number: signal.signal(number, lambda *_: None) for number in SIGNALS}
    try:
        with _listening(on_signal):
            yield stop
    except Stopped:  # There is no exit code if it was another host that got the signal.
        _say(_SAVED)
        raise SystemExit(exit_code or 128 + signal.SIGTERM) from None
    finally:
        if exit_code is None:
            signalled_or_done.set()
            for number, handler in earlier_handlers.items():
                signal.signal(number, handler)
    if exit_code is not None:
        _say(_SAVED)
        raise SystemExit(exit_code)


def _say(message: str) -> None:
    """Write a line to stderr, unless its reader has gone or stalled. Nothing may delay the exit."""
    with contextlib.suppress(OSError):
        _, writable, _ = select.select([], [_STDERR], [], 0)
        if writable:
            os.write(_STDERR, f"{message}\n".encode())


@contextlib.contextmanager
def _listening(on_signal: Callable[[int], None]) -> Iterator[None]:
    """Call `on_signal(number)` from a thread of its own as soon as a signal arrives.

    A Python handler would run only when the main thread returns from a long step.
    """
    reader, writer = socket.socketpair()

    def listen() -> None:
        with reader:
            while received := reader.recv(1):
                on_signal(received[0])

    listener = threading.Thread(target=listen, name="signals", daemon=True)
    listener.start()
    writer.setblocking(False)
    earlier_descriptor = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier_descriptor)
        writer.close()
        listener.join()
