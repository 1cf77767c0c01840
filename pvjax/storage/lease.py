"""Let one launch at a time work on a trial: by a file lock on a disk, or by a lease in a bucket.

The system frees a file lock when its process dies. A bucket has no locks, so there the holder keeps
writing the time, and others may take over once it has been silent for `EXPIRY_SECONDS`.
"""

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
"""How long others wait for a silent holder."""
TRUSTED_FRACTION = 0.75
"""A holder that cannot renew gives up after this fraction of the expiry. The remainder allows for
requests that are under way, and for clocks that differ."""
RENEWALS_PER_EXPIRY = 6

Check = Callable[[], None]
"""A function that raises a `TransientError` once the lease is no longer ours."""

_unreadable_since: dict[tuple[str, bytes], float] = {}
"""When this process first saw each term whose content it could not parse."""


@contextlib.contextmanager
def lease(path: epath.Path) -> Iterator[Check | None]:
    """Try once to take the lock at `path`, and hold it until the block ends, in any thread.

    Yields:
        None if another launch holds it. Otherwise a `Check`, to call before each write.

    Raises:
        InputError: The bucket is of a kind that cannot hold a lock.
    """
    with contextlib.ExitStack() as held:
        if isinstance(path, BucketPath):
            folder = path.with_name(f"{path.name}.lease")
            _require_exclusive_create(folder)
            term = Term.take(folder)
            yield held.enter_context(term.kept()) if term else None
            return

        path.parent.mkdir(parents=True, exist_ok=True)
        check: Check | None = None
        with contextlib.suppress(filelock.Timeout):
            held.enter_context(filelock.FileLock(path, blocking=False, thread_local=False))
            check = _check_file_lock
        yield check


@contextlib.contextmanager
def exclusively(path: epath.Path) -> Iterator[None]:
    """Wait for the lock at `path`, and hold it until the block ends."""
    while True:
        with lease(path) as check:
            if check:
                yield
                return
        time.sleep(EXPIRY_SECONDS / 60 if isinstance(path, BucketPath) else 0.05)


def _check_file_lock() -> None:
    """Do nothing, since a file lock is never lost while its process lives."""


def _require_exclusive_create(folder: BucketPath) -> None:
    """Refuse a bucket in which creating one object twice succeeds, as it does in a zonal one."""
    try:
        for _ in range(2):
            (folder / "probe").create(b"probe")
    except FileExistsError:
        return
    raise InputError(
        f"{folder.parent} is in a bucket that lets two launches take one lock, as zonal buckets "
        "do. Give a --workdir in a regional or multi-regional bucket."
    )


class Term:
    """One holder's turn with a lease in a bucket.

    Terms are the objects `1`, `2`, ... in the lease's folder. Each contains its holder's random
    name and the time of its last renewal, or 0 once the holder has left. A bucket lets only one
    launch create an object, so only one gets the next term. The newest term is never deleted.
    """

    def __init__(self, path: BucketPath) -> None:
        self._path = path
        self._holder = uuid.uuid4().hex
        self._renewed = time.time()

    @classmethod
    def take(cls, folder: BucketPath) -> "Term | None":
        """Begin the next term. Return None if the last has not ended, or another launch wins."""
        earlier = _term_numbers(folder)
        if earlier and not _has_ended(folder / str(max(earlier))):
            return None

        # An existing object may still be ours, if the answer to a first try was lost.
        term = cls(folder / str(max(earlier, default=0) + 1))
        with contextlib.suppress(FileExistsError):
            term._path.create(term._content(term._renewed))
        if not term._is_current():
            return None
        for number in earlier:
            (folder / str(number)).unlink()
        return term

    @contextlib.contextmanager
    def kept(self) -> Iterator[Check]:
        """Renew the term in the background until the block ends, and yield its `Check`."""
        released = threading.Event()

        def keep_renewing() -> None:
            while not released.wait(EXPIRY_SECONDS / RENEWALS_PER_EXPIRY) and self._is_fresh():
                with contextlib.suppress(TransientError, InputError, OSError):
                    self._renew()

        renewer = threading.Thread(target=keep_renewing, name="lease", daemon=True)
        renewer.start()
        try:
            yield self._check
        finally:
            released.set()
            renewer.join()
            if self._is_fresh():
                with contextlib.suppress(TransientError):  # The term then expires by itself.
                    self._path.write_bytes(self._content(0))

    def _renew(self) -> None:
        """Write the time again, or give the term up if another launch has taken over."""
        if not self._is_current():
            self._renewed = 0
            return
        now = time.time()
        self._path.write_bytes(self._content(now))
        # A write that arrived late does not count, as another launch may have read the old time.
        if self._is_fresh():
            self._renewed = now

    def _check(self) -> None:
        """Raise a `TransientError` if the term can no longer be trusted."""
        if not self._is_fresh():
            self._renewed = 0
            raise TransientError(f"the lease {self._path.parent} has run out or been taken")

    def _is_fresh(self) -> bool:
        """Tell whether the last renewal is so recent that nobody can have taken over."""
        return time.time() - self._renewed < TRUSTED_FRACTION * EXPIRY_SECONDS

    def _is_current(self) -> bool:
        """Ask the bucket whether this term has our name, and is the newest."""
        try:
            is_ours = self._holder.encode() in self._path.read_bytes()
        except FileNotFoundError:
            return False
        return is_ours and max(_term_numbers(self._path.parent), default=0) == int(self._path.name)

    def _content(self, renewed: float) -> bytes:
        """Return what the term's object holds after a renewal at this time."""
        return json.dumps([self._holder, renewed]).encode()


def _term_numbers(folder: BucketPath) -> list[int]:
    """List the numbers of the terms in a lease's folder."""
    try:
        return [int(path.name) for path in folder.iterdir() if path.name.isdecimal()]
    except FileNotFoundError:
        return []


def _has_ended(term: BucketPath) -> bool:
    """Tell whether a term's holder has left, or has been silent for `EXPIRY_SECONDS`."""
    now = time.time()
    try:
        raw = term.read_bytes()
    except FileNotFoundError:  # A later holder has deleted it.
        return False
    try:
        renewed = float(json.loads(raw)[1])
    except (ValueError, TypeError, LookupError):
        # Content that makes no sense counts as renewed when we first saw it.
        renewed = _unreadable_since.setdefault((str(term), raw), now)
    return now - renewed >= EXPIRY_SECONDS
