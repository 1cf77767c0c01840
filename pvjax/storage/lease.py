"""One launch at a time for each trial: a file lock on a disk, and a lease in a bucket."""

import contextlib
import json
import threading
import time
import uuid
from collections.abc import Callable, Iterator

import filelock
from etils import epath

from pvjax.errors import InputError, TransientError
from pvjax.storage.remote import BucketPath

EXPIRY_SECONDS = 60.0
"""Others wait this long for a silent holder."""
TRUSTED_SHARE = 0.75
"""The holder gives up after this share of it. The rest is for requests under way, and clocks."""
HEARTBEATS = 6

Check = Callable[[], None]
"""Raises a TransientError once the lease is no longer ours."""

_unreadable_since: dict[tuple[str, bytes], float] = {}


@contextlib.contextmanager
def lease(path: epath.Path) -> Iterator[Check | None]:
    """Try once to take `path`: None if another has it. A killed holder does not keep it."""
    with contextlib.ExitStack() as stack:
        if isinstance(path, BucketPath):
            _require_exclusive_create(folder := path.with_name(f"{path.name}.lease"))
            term = Term.take(folder)
            yield stack.enter_context(term.kept()) if term else None
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        check: Check | None = None
        with contextlib.suppress(filelock.Timeout):
            stack.enter_context(filelock.FileLock(path, blocking=False, thread_local=False))
            check = _never_lost
        yield check


@contextlib.contextmanager
def exclusively(path: epath.Path) -> Iterator[None]:
    """Wait for the lease."""
    while True:
        with lease(path) as ours:
            if ours:
                yield
                return
        time.sleep(EXPIRY_SECONDS / 60 if isinstance(path, BucketPath) else 0.05)


def _require_exclusive_create(folder: BucketPath) -> None:
    """On a zonal bucket gcsfs overwrites where it should refuse, and all would get the lease."""
    try:
        for _ in range(2):
            (folder / "probe").create(b"probe")
    except FileExistsError:
        return
    raise InputError(
        f"{folder.parent} is in a bucket that lets two launches take one lock, as zonal buckets "
        "do. Give a --workdir in a regional or multi-regional bucket."
    )


def _never_lost() -> None:
    pass


class Term:
    """Holders follow each other in numbered terms, each an object with a name and a time.

    A bucket lets only one launch create an object, so only one gets the next term. Its holder
    keeps writing the time, and writes 0 on leaving. The newest term is never deleted.
    """

    def __init__(self, path: BucketPath) -> None:
        self._path, self._name = path, uuid.uuid4().hex
        self._renewed = time.time()

    @classmethod
    def take(cls, folder: BucketPath) -> "Term | None":
        earlier = _numbers(folder)
        if earlier and not _has_ended(folder / str(max(earlier))):
            return None
        term = cls(folder / str(max(earlier, default=0) + 1))
        with contextlib.suppress(FileExistsError):  # It may be ours, from a try that got no answer.
            term._path.create(term._entry(term._renewed))
        if not term._is_current():
            return None
        for number in earlier:
            (folder / str(number)).unlink()
        return term

    @contextlib.contextmanager
    def kept(self) -> Iterator[Check]:
        released = threading.Event()

        def keep() -> None:
            while not released.wait(EXPIRY_SECONDS / HEARTBEATS) and self._is_fresh():
                with contextlib.suppress(TransientError, InputError, OSError):
                    self._renew()

        heartbeat = threading.Thread(target=keep, name="lease", daemon=True)
        heartbeat.start()
        try:
            yield self._check
        finally:
            released.set()
            heartbeat.join()
            if self._is_fresh():
                with contextlib.suppress(TransientError):  # Then it expires.
                    self._path.write_bytes(self._entry(0))

    def _renew(self) -> None:
        """A renewal that arrives late does not count: another may have read the old time."""
        if not self._is_current():
            self._renewed = 0
            return
        self._path.write_bytes(self._entry(now := time.time()))
        if self._is_fresh():
            self._renewed = now

    def _check(self) -> None:
        if not self._is_fresh():
            self._renewed = 0
            raise TransientError(f"the lease {self._path.parent} has run out or been taken")

    def _is_fresh(self) -> bool:
        return time.time() - self._renewed < TRUSTED_SHARE * EXPIRY_SECONDS

    def _is_current(self) -> bool:
        try:
            ours = self._name.encode() in self._path.read_bytes()
        except FileNotFoundError:
            return False
        return ours and max(_numbers(self._path.parent), default=0) == int(self._path.name)

    def _entry(self, moment: float) -> bytes:
        return json.dumps([self._name, moment]).encode()


def _numbers(folder: BucketPath) -> list[int]:
    try:
        return [int(path.name) for path in folder.iterdir() if path.name.isdecimal()]
    except FileNotFoundError:
        return []


def _has_ended(term: BucketPath) -> bool:
    """What cannot be read counts as held, until it has stayed the same for a whole expiry."""
    now = time.time()
    try:
        raw = term.read_bytes()
    except FileNotFoundError:  # A later holder has cleared it away.
        return False
    try:
        written = float(json.loads(raw)[1])
    except (ValueError, TypeError, LookupError):
        written = _unreadable_since.setdefault((str(term), raw), now)
    return now - written >= EXPIRY_SECONDS
