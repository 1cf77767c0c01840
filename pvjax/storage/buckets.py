"""Folders that appear and vanish whole, on a disk or in a bucket.

A disk renames a folder in one move. A bucket cannot, so a marker is written last and removed first.
"""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from etils import epath

from pvjax.storage.remote import MARKER, BucketPath, download_folder, upload_folder


def is_whole(folder: epath.Path) -> bool:
    return not isinstance(folder, BucketPath) or (folder / MARKER).exists()


@contextlib.contextmanager
def writing(folder: epath.Path) -> Iterator[epath.Path]:
    """A local path at which to create the folder."""
    if not isinstance(folder, BucketPath):
        try:
            yield folder.resolve()
        finally:
            for unfinished in folder.parent.glob("*.orbax-checkpoint-tmp*"):
                unfinished.rmtree()
        return
    with tempfile.TemporaryDirectory() as scratch:
        local = Path(scratch, folder.name)
        yield epath.Path(local)
        upload_folder(local, folder)


@contextlib.contextmanager
def reading(folder: epath.Path) -> Iterator[epath.Path]:
    """A local path with the folder's files, as far as they are still there."""
    if not isinstance(folder, BucketPath):
        yield folder.resolve()
        return
    with tempfile.TemporaryDirectory() as scratch:
        download_folder(folder, local := Path(scratch, folder.name))
        yield epath.Path(local)


def set_aside(folder: epath.Path) -> None:
    """Out of the way under another name, with all its files."""
    aside = folder.with_name(f"{folder.name}-damaged-{time.time_ns()}")
    if not isinstance(folder, BucketPath):
        folder.rename(aside)
        return
    with reading(folder) as local, writing(aside) as copy:
        Path(local).rename(copy) if local.exists() else copy.mkdir()
    retire(folder)


def retire(folder: epath.Path) -> None:
    if isinstance(folder, BucketPath):
        (folder / MARKER).unlink()
        folder.rmtree()
        return
    aside = folder.with_name("retired")
    aside.rmtree(missing_ok=True)
    folder.rename(aside).rmtree()
