"""One launch at a time for each trial."""

import contextlib
import json
import threading
import time
import uuid
from collections.abc import Iterator

import filelock
from etils import epath

from pvjax.files import is_remote

HEARTBEAT_SECONDS = 15.0
EXPIRY_SECONDS = 60.0
SETTLE_SECONDS = 2.0


@contextlib.contextmanager
def lease(path: epath.Path) -> Iterator[bool]:
    """Try once to take `path`, and say whether it is ours. A killed holder does not keep it."""
    if is_remote(path):
        with timed_lease(path) as ours:
            yield ours
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(str(path), blocking=False))
            ours = True
        except filelock.Timeout:
            ours = False
        yield ours


@contextlib.contextmanager
def exclusively(path: epath.Path) -> Iterator[None]:
    """Wait for the lease."""
    while True:
        with lease(path) as ours:
            if ours:
                yield
                return
        time.sleep(0.05)


@contextlib.contextmanager
def timed_lease(path: epath.Path) -> Iterator[bool]:
    """An object store has no locks, so the holder keeps writing its name and the time.

    Of two that write at once, the one whose name is still there after a pause has won.
    """
    me, released = uuid.uuid4().hex, threading.Event()

    def holder() -> str | None:
        try:
            name, written = json.loads(path.read_text())
        except (FileNotFoundError, ValueError):
            return None
        return name if time.time() - written < EXPIRY_SECONDS else None

    def claim() -> None:
        path.write_text(json.dumps([me, time.time()]))

    def keep() -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                claim()

    if holder() is None:
        claim()
    time.sleep(SETTLE_SECONDS)
    if holder() != me:
        yield False
        return
    heartbeat = threading.Thread(target=keep, daemon=True)
    heartbeat.start()
    try:
        yield True
    finally:
        released.set()
        heartbeat.join()
        path.unlink(missing_ok=True)
