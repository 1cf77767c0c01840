"""Keep a copy of prepared data in a bucket, for machines that start with an empty disk.

A launch whose workdir is in a bucket runs inside `kept_in`. The code that prepares an entry of the
local cache runs inside `mirrored`, and need not know whether there is a bucket.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pvjax import console
from pvjax.errors import TransientError
from pvjax.storage.files import cache_dir
from pvjax.storage.remote import MARKER, BucketPath, download_folder, upload_folder


@dataclass(frozen=True)
class _Mirror:
    """A folder in a bucket that mirrors the cache, and whether this host may write to it."""

    folder: BucketPath
    is_writable: bool


_active: list[_Mirror] = []


@contextlib.contextmanager
def kept_in(folder: BucketPath, writing: bool) -> Iterator[None]:
    """Within this block, make `mirrored` use this folder.

    Args:
        folder: The place in the bucket that stands for the local cache folder.
        writing: Whether this host uploads new entries. Of several hosts, only one should.
    """
    _active.append(_Mirror(folder, writing))
    try:
        yield
    finally:
        _active.pop()


@contextlib.contextmanager
def mirrored(entry: Path) -> Iterator[None]:
    """Wrap the code that checks a cache entry, and makes it if it is missing or damaged.

    Before the block, an entry that only the bucket has is downloaded. After it, an entry that is
    new or has changed is uploaded. Outside `kept_in`, this does nothing.

    Args:
        entry: A path in the cache. It is a file if it has a suffix, and otherwise a folder.
    """
    if not _active:
        yield
        return
    mirror, is_file = _active[-1], bool(entry.suffix)
    remote = mirror.folder / entry.relative_to(cache_dir()).as_posix()
    is_in_bucket = remote.exists() if is_file else (remote / MARKER).exists()
    if is_in_bucket and not entry.exists():
        _download(remote, entry)
    change_time = entry.stat().st_ctime_ns if entry.exists() else None

    yield

    if not mirror.is_writable or (is_in_bucket and entry.stat().st_ctime_ns == change_time):
        return
    try:
        if is_file:
            remote.upload(entry)
        else:
            upload_folder(entry, remote)
    except TransientError as error:
        console.warn(f"{error}. The next machine prepares the data again.")


def _download(remote: BucketPath, entry: Path) -> None:
    """Download a file or folder beside its place in the cache, and then move it there."""
    with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
        downloaded = Path(scratch, entry.name)
        if entry.suffix:
            remote.download(downloaded)
        else:
            download_folder(remote, downloaded)
        with contextlib.suppress(FileNotFoundError):
            shutil.move(downloaded, entry)
