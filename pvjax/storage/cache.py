"""List what the cache holds, and keep it under a size limit without deleting what is in use.

Code that uses an entry calls `hold` first. That adds the entry to this process's list under
`.users`, which the process keeps locked. The lock ends with the process, however that ends, so
`prune` can tell the lists of running processes from those that were left behind.
"""

import contextlib
import errno
import math
import os
import re
import shutil
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from pvjax.errors import InputError
from pvjax.storage.files import cache_dir, write_atomic

LIMIT_VARIABLE = "PVJAX_CACHE_LIMIT"
DEFAULT_LIMIT = "20GB"
KINDS = {
    "data": r"v\d+/([0-9a-f]{32}-\d+s?|[0-9a-f]{16}(-\w+)*-\d+x\d+x\d|(scenes|painted)-[0-9a-f]{16}"
    r"|arrays-\d+)(\.npz|\.lock)?",
    "tokens": r"[0-9a-f]{16}-[0-9a-f]{16}",
    "compiled": r"(jit_.+|rating)-[0-9a-f]{64}-(cache|atime)",
    "hub": r"models--[^/]+",
    "downloads": r"infrared_solar_modules\.(zip|lock|partial)",
}
"""The cache's folders, each with a pattern for the names of its entries. Nothing else is ever
deleted, because `PVJAX_CACHE` may be a folder that holds other files too."""
OUR_DOWNLOAD = ".pvjax"
"""Other programs give the hub's folders the same names, so one is ours only if it has this file."""

_RANDOM_NAME = "[0-9a-f]" * 32
"""A glob pattern for the names that `uuid4().hex` gives."""
_COMPANION_SUFFIX = re.compile(r"(\.(lock|npz|zip|partial)|-(cache|atime))$")
"""Files whose names differ only in such a suffix belong to one entry."""
_MINUTE, _HOUR = 60, 3600


@dataclass
class Entry:
    """A file or folder in the cache, together with its companions, such as its lock.

    Attributes:
        name: Its path in the cache, without a companion's suffix.
        paths: Its files and folders.
        size: Their total size in bytes.
        used: When it was last held, written or read, in seconds since the epoch.
        in_use: Whether a running process holds it.
    """

    name: str
    paths: list[Path] = field(default_factory=list)
    size: int = 0
    used: float = 0
    in_use: bool = False

    @property
    def kind(self) -> str:
        """The folder that it lies in, which is one of `KINDS`."""
        return self.name.partition("/")[0]


@dataclass
class _Holder:
    """This process's list of the entries that it holds in one cache."""

    listing: Path
    lock: FileLock
    names: set[str] = field(default_factory=set)
    added_an_entry: bool = False


_holders: dict[tuple[int, Path], _Holder] = {}
"""The holder for each process id and cache folder. A forked process gets one of its own."""
_holders_lock = threading.RLock()


def hold(path: Path) -> Path:
    """Keep an entry from being pruned until this process ends. Call this before using the path.

    Args:
        path: An entry of the cache, or one of the folders in `KINDS`, to hold all that is in it.
            If the entry does not exist yet, the cache is pruned to make room for it.

    Returns:
        The same path.
    """
    root = cache_dir()
    name = _entry_name(path, root)
    # A cache that cannot be written cannot be pruned either, so it needs no list.
    with _holders_lock, contextlib.suppress(OSError):
        with _locked(root):
            holder = _holder(root)
            if name not in holder.names:
                with holder.listing.open("a", encoding="utf-8") as listing:
                    listing.write(f"{name}\n")
                holder.names.add(name)
        if path.exists():
            os.utime(path)
        elif "/" in name:
            holder.added_an_entry = True
            _prune_to_limit(root, min_interval=_MINUTE)
    return path


def release() -> None:
    """End all of this process's holds, and prune the cache to its limit."""
    root = cache_dir()
    with _holders_lock, contextlib.suppress(OSError):
        holder = _holders.pop((os.getpid(), root), None)
        if holder is None:
            return
        with _locked(root):
            holder.lock.release()
            _remove(holder.listing, Path(holder.lock.lock_file))
        _prune_to_limit(root, min_interval=0 if holder.added_an_entry else _HOUR)


@contextlib.contextmanager
def making(path: Path, timeout: float = -1) -> Iterator[None]:
    """Let one process at a time run a block that makes the entry `path`, unless it is whole.

    A cache that cannot be written needs no lock, and fails only if something is missing from it.

    Args:
        path: The entry.
        timeout: The seconds to wait for another process. By default, there is no limit.

    Raises:
        InputError: The block had to write to the cache, and could not.
        filelock.Timeout: The other process took longer than `timeout`.
    """
    lock = FileLock(path.with_suffix(".lock"), timeout)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with lock if os.access(path.parent, os.W_OK) else contextlib.nullcontext():
            yield
    except OSError as error:
        was_refused = error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST)
        is_in_cache = Path(error.filename or "").is_relative_to(cache_dir())
        if not (was_refused and is_in_cache):
            raise
        raise InputError(
            f"{path} cannot be written to the cache ({error.strerror}). Set PVJAX_CACHE to a "
            "folder that you can write to."
        ) from None


def make_folder(folder: Path, write: Callable[[], None]) -> Path:
    """Create a folder by calling `write`, unless it exists and its files match their checksums.

    Args:
        folder: The only subfolder of a cache entry. The checksums are kept beside it.
        write: The function that creates the folder and fills it.

    Returns:
        The same folder.
    """

    def checksums() -> bytes:
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        return str([zlib.crc32(file.read_bytes()) for file in files]).encode()

    with making(folder.parent):
        stored = folder.with_name("checksums.txt")
        if not stored.exists() or stored.read_bytes() != checksums():
            shutil.rmtree(folder, ignore_errors=True)
            write()
            write_atomic(stored, checksums())
    return folder


def entries() -> list[Entry]:
    """Return all of the cache's entries, with the least recently used first."""
    root = cache_dir()
    by_name: dict[str, Entry] = {}
    for path in _our_paths(root):
        try:
            size, used = _size_and_last_use(path)
        except OSError:  # Another process is replacing it.
            continue
        name = _entry_name(path, root)
        entry = by_name.setdefault(name, Entry(name))
        entry.paths.append(path)
        entry.size += size
        entry.used = max(entry.used, used)

    found = sorted(by_name.values(), key=lambda entry: (entry.used, entry.name))
    if found:
        with contextlib.suppress(OSError), _locked(root):
            _mark_in_use(root, found)
    return found


def prune(size: float) -> list[Entry]:
    """Delete entries that no process holds, least recently used first, down to `size` bytes.

    With a size of 0, empty entries are deleted too.

    Returns:
        The entries that were deleted.
    """
    root, found = cache_dir(), entries()
    trash, removed = root / ".trash", []
    excess = sum(entry.size for entry in found) - size
    remove_all = size == 0
    if found and (excess > 0 or remove_all):
        with _locked(root):
            _mark_in_use(root, found)
            trash.mkdir(exist_ok=True)
            for entry in found:
                if entry.in_use or (excess <= 0 and not remove_all):
                    continue
                # Renaming takes one move, so half of an entry is never taken for the whole.
                for path in entry.paths:
                    with contextlib.suppress(FileNotFoundError):
                        path.rename(trash / uuid.uuid4().hex)
                excess -= entry.size
                removed.append(entry)
    _remove(*trash.glob(_RANDOM_NAME))
    return removed


def limit() -> float:
    """Return the cache's size limit in bytes, from `PVJAX_CACHE_LIMIT`. It may be infinite."""
    return parse_size(os.environ.get(LIMIT_VARIABLE) or DEFAULT_LIMIT, LIMIT_VARIABLE)


def parse_size(text: str, name: str) -> float:
    """Convert a size such as `500MB`, `1.5 GiB` or `0` to bytes, and `none` to infinity.

    Raises:
        InputError: The text is not a size with a unit. The message calls it `name`.
    """
    normalised = text.strip().lower()
    if normalised == "none":
        return math.inf
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?)\s*([kmgt]i?b?|b|)", normalised)
    if not match or (float(match[1]) and not match[2]):
        raise InputError(f"{name} is {text!r}. Give a size with its unit, such as 20GB, or none.")
    number, unit = float(match[1]), match[2] or "b"
    base = 1024 if "i" in unit else 1000
    return number * base ** "bkmgt".index(unit[0])


def _entry_name(path: Path, root: Path) -> str:
    """Return the name of the entry that a path in the cache belongs to."""
    return _COMPANION_SUFFIX.sub("", path.relative_to(root).as_posix())


@contextlib.contextmanager
def _locked(root: Path) -> Iterator[None]:
    """Keep other processes from holding or pruning entries during this block."""
    (root / ".users").mkdir(parents=True, exist_ok=True)
    with FileLock(root / ".users" / "all.lock"):
        yield


def _holder(root: Path) -> _Holder:
    """Return this process's list, and begin a new one if there is none or it has been deleted."""
    key = os.getpid(), root
    if key not in _holders or not _holders[key].listing.exists():
        listing = root / ".users" / f"{uuid.uuid4().hex}.txt"
        _holders[key] = _Holder(listing, FileLock(listing.with_suffix(".lock"), thread_local=False))
        _holders[key].lock.acquire()
    return _holders[key]


def _mark_in_use(root: Path, found: list[Entry]) -> None:
    """Set each entry's `in_use` from the running processes' lists, and delete all other lists."""
    held: set[str] = set()
    for listing in (root / ".users").glob(f"{_RANDOM_NAME}.txt"):
        try:
            with FileLock(listing.with_suffix(".lock"), timeout=0):
                pass
        except Timeout:
            held.update(listing.read_text("utf-8").splitlines())
        else:
            _remove(listing, listing.with_suffix(".lock"))
    for entry in found:
        entry.in_use = entry.name in held or entry.kind in held


def _prune_to_limit(root: Path, min_interval: float) -> None:
    """Prune the cache to its limit, unless that was done in the last `min_interval` seconds."""
    stamp, size = root / ".users" / "trimmed", limit()
    if size == math.inf:
        return
    if not stamp.exists() or abs(time.time() - stamp.stat().st_mtime) >= min_interval:
        stamp.touch()
        prune(size)


def _our_paths(root: Path) -> Iterator[Path]:
    """Yield the files and folders of the cache that we know to have made."""
    for kind, pattern in KINDS.items():
        for path in (root / kind).glob("*/*" if kind == "data" else "*"):
            has_our_name = re.fullmatch(pattern, path.relative_to(root / kind).as_posix())
            if has_our_name and (kind != "hub" or (path / OUR_DOWNLOAD).exists()):
                yield path


def _size_and_last_use(path: Path) -> tuple[int, float]:
    """Return the bytes under a path, and when any were last used. Links are not followed."""
    files = [path]
    if path.is_dir() and not path.is_symlink():
        files = []
        for folder, _, names in os.walk(path):
            files.extend(Path(folder, name) for name in names)

    size, used = 0, path.lstat().st_mtime
    for file in files:
        status = file.lstat()
        size += status.st_size
        used = max(used, status.st_atime, status.st_mtime)
    return size, used


def _remove(*paths: Path) -> None:
    """Delete these files and folders, if they exist."""
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
