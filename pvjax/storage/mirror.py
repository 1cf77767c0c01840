"""A copy of prepared data in a bucket, for machines that start with an empty disk."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pvjax import console
from pvjax.errors import TransientError
from pvjax.storage.files import cache_dir
from pvjax.storage.remote import MARKER, BucketPath, download_folder, upload_folder

_mirrors: list[tuple[BucketPath, bool]] = []


@contextlib.contextmanager
def kept_in(folder: BucketPath, writing: bool) -> Iterator[None]:
    """Within this block, `mirrored` uses the folder. Of several hosts, one is `writing`."""
    _mirrors.append((folder, writing))
    try:
        yield
    finally:
        _mirrors.pop()


@contextlib.contextmanager
def mirrored(entry: Path) -> Iterator[None]:
    """Around the code that checks an entry of the cache, and makes it if it is missing or damaged.

    The entry is fetched before, if it is not here, and stored after, if it is new.
    """
    if not _mirrors:
        yield
        return
    folder, writing = _mirrors[-1]
    copy = folder / entry.relative_to(cache_dir()).as_posix()
    stored = (copy / MARKER).exists() if not entry.suffix else copy.exists()
    if stored and not entry.exists():
        with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
            fetched = Path(scratch, entry.name)
            copy.download(fetched) if entry.suffix else download_folder(copy, fetched)
            with contextlib.suppress(FileNotFoundError):
                shutil.move(fetched, entry)
    before = entry.stat().st_ctime_ns if entry.exists() else None
    yield
    if writing and not (stored and entry.stat().st_ctime_ns == before):
        try:
            copy.upload(entry) if entry.suffix else upload_folder(entry, copy)
        except TransientError as error:
            console.warn(f"{error}. The next machine prepares the data again.")
