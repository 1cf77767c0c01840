"""Paths in a bucket that other machines change too, over a network that sometimes fails.

All of our requests go through one client, gcsfs, which `client` returns. It is used directly
because a lease needs its create-only write, which etils' paths do not offer.
"""

import contextlib
import posixpath
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self, TypeVar

from etils import epath
from etils.epath.gpath import PosixGPath
from etils.epath.stat_utils import StatResult

from pvjax.errors import InputError
from pvjax.storage.files import is_remote
from pvjax.storage.retries import is_refusal, may_pass, retried

T = TypeVar("T")
R = TypeVar("R")

MARKER = "pvjax_files.txt"
"""The file that lists the others of an uploaded folder. Without it, the folder is not whole."""
PARALLEL_REQUESTS = 16


def open_path(location: object) -> epath.Path:
    """Return a `BucketPath` for an address such as `gs://bucket/run`, or else a local path."""
    return BucketPath(str(location)) if is_remote(location) else epath.Path(str(location))


def client(address: str) -> tuple[Any, str]:
    """Return the fsspec file system for a bucket's address, and the address as it writes it.

    The file system remembers no listings, which would hide what other launches have written since.

    Raises:
        InputError: gcsfs is not installed.
    """
    try:
        import fsspec

        system, path = fsspec.core.url_to_fs(address)
    except ImportError:
        raise InputError(f"{address} needs gcsfs: pip install 'pvjax[gcs]'") from None
    system.dircache.use_listings_cache = False
    system.dircache.clear()
    return system, path.rstrip("/")


class BucketPath(PosixGPath):
    """A path in a bucket, with the methods of `pathlib.Path` that a workdir needs.

    A request that fails is tried again, and ends in a `TransientError` if it keeps failing. An
    object is read or written in a single request, so nobody sees a part of one.
    """

    def request(self, send: Callable[[Any, str], T]) -> T:
        """Return `send(file_system, path)`, trying again after transient errors.

        Raises:
            InputError: The bucket refuses access.
            TransientError: The last try failed too.
        """
        try:
            return retried(lambda: send(*client(str(self))), self, may_pass)
        except Exception as error:
            if is_refusal(error):
                raise InputError(
                    f"the bucket refuses access to {self}. Give this machine's account the role "
                    "Storage Object User on it."
                ) from error
            raise

    def _kind(self) -> str | None:
        """Return "file", "directory" or None. fsspec's `isfile` says no if a request fails."""
        with contextlib.suppress(FileNotFoundError):
            return self.request(lambda system, path: system.info(path))["type"]
        return None

    def exists(self) -> bool:
        """Tell whether an object has this name, or lies under it."""
        return self._kind() is not None

    def is_dir(self) -> bool:
        """Tell whether any object lies under this path. A bucket has no empty folders."""
        return self._kind() == "directory"

    def is_file(self) -> bool:
        """Tell whether an object has exactly this name."""
        return self._kind() == "file"

    def stat(self) -> StatResult:
        """Return the object's kind and length. Its time and its owner are not looked up."""
        info = self.request(lambda system, path: system.info(path))
        return StatResult(info["type"] == "directory", info["size"], 0, None, None, None)

    def glob(self, pattern: str) -> Iterator[Self]:  # type: ignore[override]
        """Yield the paths under this one that match a shell pattern."""

        def list_matches(system: Any, path: str) -> list[str]:
            return [posixpath.relpath(name, path) for name in system.glob(f"{path}/{pattern}")]

        return (self / name for name in self.request(list_matches))

    def iterdir(self) -> Iterator[Self]:
        """Yield the objects and folders directly under this path."""
        paths = self.request(lambda system, path: system.ls(path, detail=False))
        return (self / posixpath.basename(path.rstrip("/")) for path in paths)

    def read_bytes(self) -> bytes:
        """Download the whole object."""
        return self.request(lambda system, path: system.cat_file(path))

    def read_text(self, encoding: str | None = None) -> str:
        """Download the object as UTF-8 text, whatever `encoding` says."""
        return self.read_bytes().decode()

    def write_bytes(self, data: bytes) -> int:
        """Replace the object, which appears whole or not at all, and return its length."""
        self.request(lambda system, path: system.pipe_file(path, data))
        return len(data)

    def write_text(self, data: str, encoding: str | None = None, errors: str | None = None) -> int:
        """Replace the object with UTF-8 text, whatever `encoding` says."""
        return self.write_bytes(data.encode())

    def create(self, data: bytes) -> None:
        """Write the object only if it does not exist. Of several who try at once, one succeeds.

        Raises:
            FileExistsError: It exists.
        """
        self.request(lambda system, path: system.pipe_file(path, data, mode="create"))

    def mkdir(self, mode: int | None = None, parents: bool = False, exist_ok: bool = False) -> None:
        """Do nothing, since a bucket has no folders."""

    def unlink(self, missing_ok: bool = True) -> None:
        """Delete the object. It may be missing, as a failed request may still have deleted it."""
        with contextlib.suppress(FileNotFoundError):
            self.request(lambda system, path: system.rm_file(path))

    def rmtree(self, missing_ok: bool = True) -> None:
        """Delete every object under this path."""

        def list_names(system: Any, path: str) -> list[str]:
            return [posixpath.relpath(name, path) for name in system.find(path)]

        each(lambda name: (self / name).unlink(), self.request(list_names))

    def upload(self, local: Path) -> None:
        """Copy a local file to this object."""
        self.request(lambda system, path: system.put_file(str(local), path))

    def download(self, local: Path) -> None:
        """Copy this object to a local file, whose folders are created."""
        local.parent.mkdir(parents=True, exist_ok=True)
        self.request(lambda system, path: system.get_file(path, str(local)))


def upload_folder(local: Path, folder: BucketPath) -> None:
    """Upload a local folder's files in parallel, and then the `MARKER` that lists them."""
    names = [file.relative_to(local).as_posix() for file in local.rglob("*") if file.is_file()]
    each(lambda name: (folder / name).upload(local / name), names)
    (folder / MARKER).write_text("\n".join(names))


def download_folder(folder: BucketPath, local: Path) -> None:
    """Download the files that the folder's `MARKER` lists. Those that have vanished are skipped."""

    def download(name: str) -> None:
        leaves_the_folder = ".." in Path(name).parts or Path(name).is_absolute()
        if not leaves_the_folder:
            with contextlib.suppress(FileNotFoundError):
                (folder / name).download(local / name)

    with contextlib.suppress(FileNotFoundError):
        each(download, (folder / MARKER).read_text().splitlines())


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return `function(item)` for each item, computed in threads, to overlap network waits."""
    items = list(items)
    if len(items) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(PARALLEL_REQUESTS, "request") as pool:
        return list(pool.map(function, items))
