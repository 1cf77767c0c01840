"""Paths in a bucket that other machines change too, over a network that sometimes fails."""

import contextlib
import posixpath
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self, TypeVar

from etils import epath
from etils.epath.gpath import PosixGPath

from pvjax.errors import InputError
from pvjax.storage.files import is_remote
from pvjax.storage.retries import is_refusal, may_pass, retried

T = TypeVar("T")
R = TypeVar("R")

MARKER = "pvjax_files.txt"
REQUESTS_AT_ONCE = 16


def open_path(location: object) -> epath.Path:
    return BucketPath(str(location)) if is_remote(location) else epath.Path(str(location))


class BucketPath(PosixGPath):
    """Requests are tried again, and an object is read or written in one, so never in part."""

    def request(self, ask: Callable[[Any, str], T]) -> T:
        """`ask(file_system, path)`."""

        def once() -> T:
            system = epath.backend.fsspec_backend.fs(self)
            # A remembered listing would hide all that other launches have written since.
            system.dircache.use_listings_cache = False
            system.dircache.clear()
            return ask(system, str(self))

        try:
            return retried(once, self, may_pass)
        except Exception as error:
            if is_refusal(error):
                raise InputError(
                    f"the bucket refuses access to {self}. Give this machine's account the role "
                    "Storage Object User on it."
                ) from error
            raise

    def _kind(self) -> str | None:
        """fsspec's own `isfile` and `isdir` answer no when a request fails."""
        with contextlib.suppress(FileNotFoundError):
            return self.request(lambda system, path: system.info(path))["type"]
        return None

    def exists(self) -> bool:
        return self._kind() is not None

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def is_file(self) -> bool:
        return self._kind() == "file"

    def stat(self) -> Any:
        return self.request(lambda *_: PosixGPath.stat(self))

    def iterdir(self) -> Iterator[Self]:
        paths = self.request(lambda system, path: system.ls(path, detail=False))
        return (self / posixpath.basename(path.rstrip("/")) for path in paths)

    def read_bytes(self) -> bytes:
        return self.request(lambda system, path: system.cat_file(path))

    def read_text(self, encoding: str | None = None) -> str:
        return self.read_bytes().decode()

    def write_bytes(self, data: bytes) -> int:
        self.request(lambda system, path: system.pipe_file(path, data))
        return len(data)

    def write_text(self, data: str, encoding: str | None = None, errors: str | None = None) -> int:
        return self.write_bytes(data.encode())

    def create(self, data: bytes) -> None:
        """Of all who try at once, one succeeds. The others get a FileExistsError."""
        self.request(lambda system, path: system.pipe_file(path, data, mode="create"))

    def mkdir(self, mode: int | None = None, parents: bool = False, exist_ok: bool = False) -> None:
        """A bucket has no folders."""

    def unlink(self, missing_ok: bool = True) -> None:
        """It may always be missing: a request can take effect and still fail."""
        with contextlib.suppress(FileNotFoundError):
            self.request(lambda system, path: system.rm_file(path))

    def rmtree(self, missing_ok: bool = True) -> None:
        def names(system: Any, path: str) -> list[str]:
            root = system._strip_protocol(path)
            return [posixpath.relpath(name, root) for name in system.find(path)]

        each(lambda name: (self / name).unlink(), self.request(names))

    def upload(self, local: Path) -> None:
        self.request(lambda system, path: system.put_file(str(local), path))

    def download(self, local: Path) -> None:
        local.parent.mkdir(parents=True, exist_ok=True)
        self.request(lambda system, path: system.get_file(path, str(local)))


def upload_folder(local: Path, folder: BucketPath) -> None:
    """A bucket cannot rename a folder into place, so a marker that lists the files comes last."""
    names = [file.relative_to(local).as_posix() for file in local.rglob("*") if file.is_file()]
    each(lambda name: (folder / name).upload(local / name), names)
    (folder / MARKER).write_text("\n".join(names))


def download_folder(folder: BucketPath, local: Path) -> None:
    """The files that the marker lists, as far as they are still there."""

    def fetch(name: str) -> None:
        if ".." not in Path(name).parts and not Path(name).is_absolute():
            with contextlib.suppress(FileNotFoundError):
                (folder / name).download(local / name)

    with contextlib.suppress(FileNotFoundError):
        each(fetch, (folder / MARKER).read_text().splitlines())


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map` in threads, for work that waits on a network."""
    if len(items := list(items)) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(REQUESTS_AT_ONCE, "request") as pool:
        return list(pool.map(function, items))
