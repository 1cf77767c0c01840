"""Stopping in good order: a signal asks the loop to save, and a deadline ends the process."""

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator

from pvjax.train.trainer import Stopped

GRACE_SECONDS = 25
SIGNALS = (signal.SIGTERM, signal.SIGINT)


@contextlib.contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """An event that SIGTERM and Ctrl-C set. On leaving, the process exits with 128 + the signal.

    A compile cannot be interrupted, so the process ends after the grace period whatever it is
    doing. Checkpoints appear whole or not at all, so that loses only the steps since the last.
    """
    stop = threading.Event()
    codes: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    decided = threading.Event()

    def deadline() -> None:
        decided.wait()
        if codes:
            time.sleep(GRACE_SECONDS)
            os._exit(codes[0])

    def ask(number: int) -> None:
        if number in SIGNALS and not codes:
            codes.append(128 + number)
            stop.set()
            decided.set()

    # Started now: when the signal comes, the process may have run out of threads.
    threading.Thread(target=deadline, name="deadline", daemon=True).start()
    earlier = {number: signal.signal(number, lambda *_: None) for number in SIGNALS}
    try:
        with _listening(ask):
            yield stop
    except Stopped:  # Another host may be the one that was signalled.
        raise SystemExit(codes[0] if codes else 128 + signal.SIGTERM) from None
    finally:
        if not codes:
            decided.set()
            for number, handler in earlier.items():
                signal.signal(number, handler)
    if codes:
        raise SystemExit(codes[0])


@contextlib.contextmanager
def _listening(on_signal: Callable[[int], None]) -> Iterator[None]:
    """Hear signals in a thread of their own: a handler would wait for the end of a long step."""
    reader, writer = socket.socketpair()

    def listen() -> None:
        with reader:
            while numbers := reader.recv(1):
                on_signal(numbers[0])

    listener = threading.Thread(target=listen, name="signals", daemon=True)
    listener.start()
    writer.setblocking(False)
    earlier = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        writer.close()
        listener.join()
