"""Create, read and delete folders so that nobody ever takes half of one for the whole.

A disk renames a folder in one move. A bucket cannot, so there a folder counts as whole only while
it holds the file `MARKER`, which is written last and deleted first.
"""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from etils import epath

from pvjax.storage.remote import MARKER, BucketPath, download_folder, upload_folder


def is_whole(folder: epath.Path) -> bool:
    """Tell whether an existing folder was written to the end, and is not being deleted."""
    return not isinstance(folder, BucketPath) or (folder / MARKER).exists()


@contextlib.contextmanager
def writing(folder: epath.Path) -> Iterator[epath.Path]:
    """Yield a local path at which the block creates `folder` in one move, as Orbax does.

    A folder in a bucket is uploaded from that path when the block ends. On a disk, whatever an
    interrupted Orbax save has left beside the folder is deleted.
    """
    if isinstance(folder, BucketPath):
        with tempfile.TemporaryDirectory() as scratch:
            local = Path(scratch, folder.name)
            yield epath.Path(local)
            upload_folder(local, folder)
        return
    try:
        yield folder.resolve()
    finally:
        for unfinished in folder.parent.glob("*.orbax-checkpoint-tmp*"):
            unfinished.rmtree()


@contextlib.contextmanager
def reading(folder: epath.Path) -> Iterator[epath.Path]:
    """Yield a local path with the files of `folder`. A bucket's are downloaded, if still there."""
    if not isinstance(folder, BucketPath):
        yield folder.resolve()
        return
    with tempfile.TemporaryDirectory() as scratch:
        local = Path(scratch, folder.name)
        download_folder(folder, local)
        yield epath.Path(local)


def set_aside(folder: epath.Path) -> None:
    """Rename a damaged folder to `NAME-damaged-TIME`, so that it is out of the way but not lost."""
    aside = folder.with_name(f"{folder.name}-damaged-{time.time_ns()}")
    if not isinstance(folder, BucketPath):
        folder.rename(aside)
        return
    with reading(folder) as downloaded, writing(aside) as to_upload:
        if downloaded.exists():
            Path(downloaded).rename(to_upload)
        else:
            to_upload.mkdir()
    retire(folder)


def retire(folder: epath.Path) -> None:
    """Delete a folder in such a way that, if this is interrupted, the rest does not look whole."""
    if isinstance(folder, BucketPath):
        (folder / MARKER).unlink()
        folder.rmtree()
        return
    retired = folder.with_name("retired")
    retired.rmtree(missing_ok=True)
    folder.rename(retired).rmtree()
