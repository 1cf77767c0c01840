"""Folders that appear and vanish whole, on a disk or in a bucket.

A disk renames a folder in one move. A bucket cannot, so a marker is written last and removed first.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from etils import epath

from pvjax.files import is_remote

MARKER = "pvjax_files.txt"


def is_whole(folder: epath.Path) -> bool:
    return not is_remote(folder) or (folder / MARKER).exists()


@contextlib.contextmanager
def writing(folder: epath.Path) -> Iterator[epath.Path]:
    """A local path at which to create the folder."""
    if not is_remote(folder):
        yield folder.resolve()
        return
    with tempfile.TemporaryDirectory() as scratch:
        local = Path(scratch, folder.name)
        yield epath.Path(local)
        names = [file.relative_to(local).as_posix() for file in local.rglob("*") if file.is_file()]
        for name in names:
            _copy(local / name, folder / name)
        (folder / MARKER).write_text("\n".join(names))


@contextlib.contextmanager
def reading(folder: epath.Path) -> Iterator[epath.Path]:
    """A local path with the folder's files, as far as they are still there."""
    if not is_remote(folder):
        yield folder.resolve()
        return
    with tempfile.TemporaryDirectory() as scratch:
        local = Path(scratch, folder.name)
        for name in (folder / MARKER).read_text().splitlines():
            if ".." not in Path(name).parts and not Path(name).is_absolute():
                (local / name).parent.mkdir(parents=True, exist_ok=True)
                with contextlib.suppress(FileNotFoundError):
                    _copy(folder / name, local / name)
        yield epath.Path(local)


def retire(folder: epath.Path) -> None:
    if is_remote(folder):
        (folder / MARKER).unlink()
        folder.rmtree()
        return
    aside = folder.with_name("retired")
    aside.rmtree(missing_ok=True)
    folder.rename(aside).rmtree()


def _copy(source: Path | epath.Path, target: Path | epath.Path) -> None:
    with source.open("rb") as reader, target.open("wb") as writer:
        shutil.copyfileobj(reader, writer)
