"""Folders, zips and buckets behind one face: names, bytes, and a stamp that shows a change."""

import collections
import contextlib
import io
import os
import zipfile
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any

from pvjax.data.index import Store, read
from pvjax.data.sources.listing import HEAD_BYTES, is_junk, walk
from pvjax.errors import InputError
from pvjax.storage.codepages import readings
from pvjax.storage.retries import may_pass, retried

READ_AHEAD = 16
MAX_FILE_BYTES = 2 << 30
MAX_ARCHIVE_BYTES = 1 << 40
MAX_INFLATION = 200  # Images shrink far less than this in a zip...
SMALL_ARCHIVE_BYTES = 512 << 20  # ...but for blank ones, so a small zip may shrink more.


def open_store(location: str) -> Store:
    if "://" in location:
        return _open_remote(location)
    if os.path.isdir(location):
        return Folder(location)
    if not os.path.isfile(location):
        raise InputError(f"{location} is not a folder or a zip. Check the path.")
    return Archive(location, location)


def name_of(store: Store) -> str:
    folder = store.location.replace(os.sep, "/").rstrip("/").rpartition("/")[2]
    return folder.removesuffix(".zip") or "images"


def head(store: Store, name: str) -> bytes:
    return read(store, name, HEAD_BYTES)


class Folder:
    def __init__(self, location: str, names: list[str] | None = None) -> None:
        self.location = os.path.abspath(location)
        self.names = list(walk(self.location)) if names is None else names

    def open(self, name: str) -> IO[bytes]:
        path = os.path.join(self.location, name)
        _check_size(name, os.path.getsize(path))
        return open(path, "rb")

    def stamp(self, name: str) -> object:
        # A copy that keeps size and modification time still moves the change time.
        try:
            status = os.stat(os.path.join(self.location, name))
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


class Archive:
    """A zip, read in place: nothing is extracted, so nothing can be written outside it."""

    def __init__(self, location: str, file: str | IO[bytes]) -> None:
        self.location = location
        try:
            self._zip = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{location} is not a readable zip ({error}). Give a folder or a complete zip, and "
                "any label file with --labels or data.labels."
            ) from None
        members = self._zip.infolist()
        unpacked = sum(member.file_size for member in members)
        packed = sum(member.compress_size for member in members)
        if unpacked > min(MAX_ARCHIVE_BYTES, max(SMALL_ARCHIVE_BYTES, MAX_INFLATION * packed)):
            raise InputError(
                f"{location} unpacks to {unpacked / 2**30:,.1f} GiB, over the limit of "
                f"{MAX_ARCHIVE_BYTES >> 30:,} GiB or {MAX_INFLATION} times its size. "
                "If you trust it, unpack it and give the folder."
            )
        page = _code_page(members, location)
        self._members = {name: x for x in members if (name := _member_name(x, page))}
        self.names = list(self._members)

    def open(self, name: str) -> IO[bytes]:
        member = self._members[name]
        _check_size(name, member.file_size)
        if member.flag_bits & 0x1:
            raise InputError(f"{name} is encrypted. Unpack the zip and give the folder.")
        return self._zip.open(member)

    def stamp(self, name: str) -> object:
        member = self._members[name]
        return member.file_size, member.CRC, member.header_offset, member.compress_size


class Bucket:
    """A folder in an object store, listed once."""

    def __init__(self, location: str, system: Any, root: str) -> None:
        self.location = location
        self._system, self._root = system, root
        self._coming: collections.deque[str] = collections.deque()
        self._ahead = collections.OrderedDict[str, Future[bytes]]()
        self._pool = ThreadPoolExecutor(READ_AHEAD, "request")
        listing = retried(lambda: system.find(root, detail=True), location, may_pass)
        self._details = {path[len(root) + 1 :]: details for path, details in listing.items()}
        self.names = [
            name
            for name in self._details
            if name and not name.endswith("/") and not any(map(is_junk, name.split("/")))
        ]

    def expect(self, names: Iterable[str]) -> None:
        """These will be opened in this order, so several can be on their way at once."""
        self._coming = collections.deque(names)
        self._ahead.clear()

    def open(self, name: str) -> IO[bytes]:
        while self._coming and len(self._ahead) < READ_AHEAD:
            coming = self._coming.popleft()
            self._ahead[coming] = self._pool.submit(self._fetch, coming)
        fetching = None
        while name in self._ahead:  # Any before it were passed over.
            _, fetching = self._ahead.popitem(last=False)
        return io.BytesIO(fetching.result() if fetching else self._fetch(name))

    def _fetch(self, name: str) -> bytes:
        _check_size(name, self._details[name]["size"])
        path = f"{self._root}/{name}"
        return retried(lambda: self._system.cat_file(path), f"gs://{path.lstrip('/')}", may_pass)

    def stamp(self, name: str) -> object:
        return sorted(self._details[name].items())


def read_file(location: str) -> bytes:
    """One file that the user named, here or in a bucket."""
    try:
        if "://" not in location:
            with open(os.path.expanduser(location), "rb") as file:
                _check_size(location, os.fstat(file.fileno()).st_size)
                return file.read()
        system, path = _file_system(location)
        return retried(lambda: system.cat_file(path), location, may_pass)
    except InputError:
        raise
    except Exception as error:  # The client's errors share no base class.
        reason = getattr(error, "strerror", None) or repr(error)
        raise InputError(f"{location} cannot be read ({reason}). Check the path.") from None


def _file_system(location: str) -> tuple[Any, str]:
    if not location.startswith("gs://"):
        raise InputError(f"{location}: only gs:// addresses are read. Download it first.")
    try:
        import fsspec

        system, path = fsspec.core.url_to_fs(location)
    except ImportError:
        raise InputError(f"{location} needs gcsfs: pip install 'pvjax[gcs]'") from None
    system.invalidate_cache()
    return system, path.rstrip("/")


def _open_remote(location: str) -> Store:
    system, path = _file_system(location)
    try:
        if retried(lambda: system.info(path), location, may_pass)["type"] == "directory":
            return Bucket(location, system, path)
        file = retried(lambda: system.open(path, "rb"), location, may_pass)
    except Exception as error:  # The client's errors share no base class.
        raise InputError(
            f"{location} cannot be read ({error!r}). Check the address and your access to it."
        ) from error
    return Archive(location, file)


def _unmarked(member: zipfile.ZipInfo) -> bytes:
    """The bytes of a name that is not marked as UTF-8, for which zipfile guessed cp437."""
    if member.flag_bits & 0x800 or member.filename.isascii():
        return b""
    try:
        return member.filename.encode("cp437")
    except UnicodeError:  # An extra field gave the name.
        return b""


def _code_page(members: list[zipfile.ZipInfo], location: str) -> str:
    """Windows names a zip's files in the code page of its language."""
    names = {name for member in members for name in _unmarked(member).split(b"/")}
    legacy = b"\n".join(name for name in names if name.decode(errors="ignore").encode() != name)
    texts = readings(legacy, dos=True) if legacy else {}
    if len(texts) > 1 and not {"gb18030", "cp850"} & texts.keys():
        raise InputError(
            f"{location} names its files in {' or '.join(texts)}, which is ambiguous. Unpack it "
            "where it was made, or pack it again with UTF-8 names."
        )
    return next(iter(texts), "cp437")


def _member_name(member: zipfile.ZipInfo, page: str) -> str | None:
    """A file's name as its author saw it, or None for folders, junk and paths that climb out."""
    name = member.filename
    if raw := _unmarked(member):
        for encoding in ("utf-8", page):
            with contextlib.suppress(UnicodeError):
                name = raw.decode(encoding)
                break
    if name.endswith(("/", "\\")):
        return None
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
    if any(map(is_junk, parts)):
        return None
    tidy = "/".join(parts)
    return name if tidy == name else tidy  # One string less for each of many members.


def _check_size(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{name} is over the limit of {MAX_FILE_BYTES >> 30} GiB. Shrink it.")
