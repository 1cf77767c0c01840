"""What the cache holds, and a limit on its size that spares whatever a running process uses.

A process lists what it uses in a file under `.users`, which it keeps locked. The lock ends with
the process, however that ends, so no list outlives its owner.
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

LIMIT_VARIABLE, DEFAULT_LIMIT = "PVJAX_CACHE_LIMIT", "20GB"
KINDS = {
    "data": r"v\d+/([0-9a-f]{32}-\d+s?|[0-9a-f]{16}(-\w+)*-\d+x\d+x\d|(scenes|painted)-[0-9a-f]{16}"
    r"|arrays-\d+)(\.npz|\.lock)?",
    "tokens": r"[0-9a-f]{16}-[0-9a-f]{16}",
    "compiled": r"(jit_.+|rating)-[0-9a-f]{64}-(cache|atime)",
    "hub": r"models--[^/]+",
    "downloads": r"infrared_solar_modules\.(zip|lock|partial)",
}
"""The entries in each folder. Nothing else is ever removed: `PVJAX_CACHE` may be any folder."""
OUR_DOWNLOAD = ".pvjax"
"""Other programs name the hub's folders alike, so one counts only if it holds this file."""
RANDOM_NAME = "[0-9a-f]" * 32
COMPANION = re.compile(r"(\.(lock|npz|zip|partial)|-(cache|atime))$")
MINUTE, HOUR = 60, 3600


@dataclass
class Entry:
    """A file or folder with its companions, such as its lock. `name` counts from the cache."""

    name: str
    paths: list[Path] = field(default_factory=list)
    size: int = 0
    used: float = 0
    in_use: bool = False

    @property
    def kind(self) -> str:
        return self.name.partition("/")[0]


@dataclass
class _Holder:
    """This process's list in one cache."""

    listing: Path
    lock: FileLock
    names: set[str] = field(default_factory=set)
    grew: bool = False


_holders: dict[tuple[int, Path], _Holder] = {}
_guard = threading.RLock()


def hold(path: Path) -> Path:
    """Keep an entry, or all in a folder, until this process ends. Call it before using the path.

    If the path is yet to be written, room is made for it.
    """
    root = cache_dir()
    name = COMPANION.sub("", path.relative_to(root).as_posix())
    with _guard, contextlib.suppress(OSError):  # A cache that cannot be written cannot be pruned.
        with _locked(root):
            holder = _holder(root)
            if name not in holder.names:
                with holder.listing.open("a", encoding="utf-8") as listing:
                    listing.write(f"{name}\n")
                holder.names.add(name)
        if path.exists():
            os.utime(path)
        elif "/" in name:
            holder.grew = True
            _trim(root, MINUTE)
    return path


@contextlib.contextmanager
def making(path: Path, timeout: float = -1) -> Iterator[None]:
    """Around code that makes `path` unless it is whole, for one process at a time.

    A cache that cannot be written needs no lock, and fails only if something is missing from it.
    """
    lock = FileLock(path.with_suffix(".lock"), timeout)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with lock if os.access(path.parent, os.W_OK) else contextlib.nullcontext():
            yield
    except OSError as error:
        refused = error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST)
        if not (refused and Path(error.filename or "").is_relative_to(cache_dir())):
            raise
        raise InputError(
            f"{path} cannot be written to the cache ({error.strerror}). Set PVJAX_CACHE to a "
            "folder that you can write to."
        ) from None


def make_folder(folder: Path, write: Callable[[], None]) -> Path:
    """An entry's one folder, which is written again unless its files have their checksum."""

    def checksum() -> bytes:
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        return str([zlib.crc32(file.read_bytes()) for file in files]).encode()

    with making(folder.parent):
        stored = folder.with_name("checksums.txt")
        if not stored.exists() or stored.read_bytes() != checksum():
            shutil.rmtree(folder, ignore_errors=True)
            write()
            write_atomic(stored, checksum())
    return folder


def release() -> None:
    """End this process's holds, and keep the cache within its limit."""
    root = cache_dir()
    with _guard, contextlib.suppress(OSError):
        if holder := _holders.pop((os.getpid(), root), None):
            with _locked(root):
                holder.lock.release()
                _remove(holder.listing, Path(holder.lock.lock_file))
            _trim(root, 0 if holder.grew else HOUR)


def entries() -> list[Entry]:
    """Everything that can be pruned, least recently used first."""
    root, found = cache_dir(), dict[str, Entry]()
    for path in _paths(root):
        name = COMPANION.sub("", path.relative_to(root).as_posix())
        with contextlib.suppress(OSError):  # Another process may be replacing it.
            size, used = _measure(path)
            entry = found.setdefault(name, Entry(name))
            entry.paths.append(path)
            entry.size, entry.used = entry.size + size, max(entry.used, used)
    if found:
        with contextlib.suppress(OSError), _locked(root):
            _mark_held(root, list(found.values()))
    return sorted(found.values(), key=lambda entry: (entry.used, entry.name))


def prune(size: float) -> list[Entry]:
    """Remove entries that no process holds, least recently used first, down to `size` bytes."""
    root, found, removed = cache_dir(), entries(), []
    excess = sum(entry.size for entry in found) - size
    if found and (excess > 0 or not size):
        with _locked(root):
            _mark_held(root, found)
            (root / ".trash").mkdir(exist_ok=True)
            for entry in (entry for entry in found if not entry.in_use):
                if excess <= 0 and size:
                    break
                for path in entry.paths:  # In one move, so that no half of an entry looks whole.
                    with contextlib.suppress(FileNotFoundError):
                        path.rename(root / ".trash" / uuid.uuid4().hex)
                excess -= entry.size
                removed.append(entry)
    _remove(*(root / ".trash").glob(RANDOM_NAME))
    return removed


def limit() -> float:
    return parse_size(os.environ.get(LIMIT_VARIABLE) or DEFAULT_LIMIT, LIMIT_VARIABLE)


def parse_size(text: str, name: str) -> float:
    """Bytes, from `500MB`, `1.5 GiB`, `0` or `none`."""
    if text.strip().lower() == "none":
        return math.inf
    found = re.fullmatch(r"\s*(\d{1,15}(?:\.\d+)?)\s*(?:([kmgt])(i?)b?|(b))?\s*", text.lower())
    if not found or (float(found[1]) and not (found[2] or found[4])):
        raise InputError(f"{name} is {text!r}. Give a size with its unit, such as 20GB, or none.")
    return float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")


@contextlib.contextmanager
def _locked(root: Path) -> Iterator[None]:
    (root / ".users").mkdir(parents=True, exist_ok=True)
    with FileLock(root / ".users" / "all.lock"):
        yield


def _holder(root: Path) -> _Holder:
    key = os.getpid(), root
    if key not in _holders or not _holders[key].listing.exists():
        listing = root / ".users" / f"{uuid.uuid4().hex}.txt"
        _holders[key] = _Holder(listing, FileLock(listing.with_suffix(".lock"), thread_local=False))
        _holders[key].lock.acquire()
    return _holders[key]


def _mark_held(root: Path, found: list[Entry]) -> None:
    held: set[str] = set()
    for listing in (root / ".users").glob(f"{RANDOM_NAME}.txt"):
        try:
            with FileLock(listing.with_suffix(".lock"), timeout=0):
                pass
        except Timeout:
            held.update(listing.read_text("utf-8").splitlines())
        else:
            _remove(listing, listing.with_suffix(".lock"))
    for entry in found:
        entry.in_use = entry.name in held or entry.kind in held


def _trim(root: Path, unless_within: float) -> None:
    """Measuring the cache takes a moment, so it is not done at every turn."""
    stamp, size = root / ".users" / "trimmed", limit()
    if size < math.inf and (
        not stamp.exists() or abs(time.time() - stamp.stat().st_mtime) >= unless_within
    ):
        stamp.touch()
        prune(size)


def _paths(root: Path) -> Iterator[Path]:
    for kind, pattern in KINDS.items():
        for path in (root / kind).glob("*/*" if kind == "data" else "*"):
            named = re.fullmatch(pattern, path.relative_to(root / kind).as_posix())
            if named and (kind != "hub" or (path / OUR_DOWNLOAD).exists()):
                yield path


def _measure(path: Path) -> tuple[int, float]:
    """Its bytes, and when it was last held, written or read. Links are not followed."""
    top, files = path.lstat(), [path]
    if path.is_dir() and not path.is_symlink():
        files = [Path(folder, name) for folder, _, names in os.walk(path) for name in names]
    statuses = [file.lstat() for file in files]
    times = (max(status.st_atime, status.st_mtime) for status in statuses)
    return sum(status.st_size for status in statuses), max([top.st_mtime, *times])


def _remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
