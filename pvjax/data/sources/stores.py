"""Open a folder, a zip or a bucket as a `Store`, which lists, reads and stamps files."""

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
from pvjax.storage.remote import client
from pvjax.storage.retries import may_pass, retried
from pvjax.storage.text import DOS_CODE_PAGES, guess_encoding

READ_AHEAD = 16
MAX_FILE_BYTES = 2 << 30
MAX_ARCHIVE_BYTES = 1 << 40
MAX_INFLATION = 200  # Images shrink far less than this in a zip.
SMALL_ARCHIVE_BYTES = 512 << 20  # Blank images shrink more, so a small zip may inflate further.
ENCRYPTED_FLAG, UTF8_FLAG = 0x1, 0x800


def open_store(location: str) -> Store:
    """Open a folder or a zip, on this disk or at a gs:// address.

    Raises:
        InputError: There is nothing there, or it is neither a folder nor a readable zip.
    """
    if "://" in location:
        return _open_remote(location)
    if os.path.isdir(location):
        return Folder(location)
    if not os.path.isfile(location):
        raise InputError(f"{location} is not a folder or a zip. Check the path.")
    return Archive(location, location)


def name_of(store: Store) -> str:
    """Name a data set after its folder or zip."""
    folder = store.location.replace(os.sep, "/").rstrip("/").rpartition("/")[2]
    return folder.removesuffix(".zip") or "images"


def head(store: Store, name: str) -> bytes:
    """Read the first bytes of a file, which tell whether it is an image."""
    return read(store, name, HEAD_BYTES)


class Folder:
    """A folder on this disk.

    Args:
        location: Its path.
        names: The files to offer. By default they are all files under it, except junk.
    """

    def __init__(self, location: str, names: list[str] | None = None) -> None:
        self.location = os.path.abspath(location)
        self.names = list(walk(self.location)) if names is None else names

    def open(self, name: str) -> IO[bytes]:
        """Open one of `names`, unless it is too large to read."""
        path = os.path.join(self.location, name)
        _check_size(name, os.path.getsize(path))
        return open(path, "rb")

    def stamp(self, name: str) -> object:
        """Return a value from the file's status that a rewrite changes, or None if it is gone."""
        # A copy that keeps size and modification time still moves the change time.
        try:
            status = os.stat(os.path.join(self.location, name))
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


class Archive:
    """A zip that is read in place. Nothing is extracted, so nothing can be written outside it.

    Args:
        location: Its path or address, for messages.
        file: Its path, or the open file.

    Raises:
        InputError: The zip is damaged, or would unpack to an implausible size.
    """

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
        code_page = _code_page(members, location)
        self._members: dict[str, zipfile.ZipInfo] = {}
        for member in members:
            if name := _member_name(member, code_page):
                self._members[name] = member
        self.names = list(self._members)

    def open(self, name: str) -> IO[bytes]:
        """Open one of `names` within the zip, unless it is encrypted or too large to read."""
        member = self._members[name]
        _check_size(name, member.file_size)
        if member.flag_bits & ENCRYPTED_FLAG:
            raise InputError(f"{name} is encrypted. Unpack the zip and give the folder.")
        return self._zip.open(member)

    def stamp(self, name: str) -> object:
        """Return the member's sizes, checksum and place in the zip."""
        member = self._members[name]
        return member.file_size, member.CRC, member.header_offset, member.compress_size


class Bucket:
    """A folder in an object store, which is listed once.

    Args:
        location: Its gs:// address.
        system: The fsspec file system that reads it.
        root: Its path in that file system.
    """

    def __init__(self, location: str, system: Any, root: str) -> None:
        self.location = location
        self._system, self._root = system, root
        self._expected: collections.deque[str] = collections.deque()
        self._fetching = collections.OrderedDict[str, Future[bytes]]()
        self._pool = ThreadPoolExecutor(READ_AHEAD, "request")
        listing = retried(lambda: system.find(root, detail=True), location, may_pass)
        self._details = {path[len(root) + 1 :]: details for path, details in listing.items()}
        files = [name for name in self._details if name and not name.endswith("/")]
        self.names = [name for name in files if not any(map(is_junk, name.split("/")))]

    def expect(self, names: Iterable[str]) -> None:
        """Announce that these files will be opened in order, to fetch several at once."""
        self._expected = collections.deque(names)
        self._fetching.clear()

    def open(self, name: str) -> IO[bytes]:
        """Download one of `names` into memory, and start on the next files given to `expect`."""
        while self._expected and len(self._fetching) < READ_AHEAD:
            upcoming = self._expected.popleft()
            self._fetching[upcoming] = self._pool.submit(self._fetch, upcoming)
        request = None
        while name in self._fetching:  # Drop the files before it, which the caller passed over.
            _, request = self._fetching.popitem(last=False)
        return io.BytesIO(request.result() if request else self._fetch(name))

    def _fetch(self, name: str) -> bytes:
        _check_size(name, self._details[name]["size"])
        path = f"{self._root}/{name}"
        return retried(lambda: self._system.cat_file(path), f"gs://{path.lstrip('/')}", may_pass)

    def stamp(self, name: str) -> object:
        """Return the object's metadata, as it was when the bucket was listed."""
        return sorted(self._details[name].items())


def read_file(location: str) -> bytes:
    """Read one file that the user named, on this disk or in a bucket, or raise `InputError`."""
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
    """Return the client for a gs:// address, and the path within it."""
    if not location.startswith("gs://"):
        raise InputError(f"{location}: only gs:// addresses are read. Download it first.")
    return client(location)


def _open_remote(location: str) -> Store:
    """Open a folder or a zip in a bucket."""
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


def _legacy_name(member: zipfile.ZipInfo) -> bytes:
    """Return the bytes of a name that zipfile decoded as cp437 by guessing, or else nothing."""
    if member.flag_bits & UTF8_FLAG or member.filename.isascii():
        return b""
    try:
        return member.filename.encode("cp437")
    except UnicodeError:  # An extra field gave the name.
        return b""


def _code_page(members: list[zipfile.ZipInfo], location: str) -> str:
    """Guess the code page of the names that are not UTF-8. Windows uses that of its language."""
    names: set[bytes] = set()
    for member in members:
        names.update(_legacy_name(member).split(b"/"))
    not_utf8 = [name for name in sorted(names) if name.decode(errors="ignore").encode() != name]
    if not not_utf8:
        return "cp437"
    return guess_encoding(b"\n".join(not_utf8), f"a file name in {location}", DOS_CODE_PAGES)


def _member_name(member: zipfile.ZipInfo, code_page: str) -> str | None:
    """Return a file's name as its author saw it, or None for a folder, junk or a `..` path."""
    name = member.filename
    if raw := _legacy_name(member):
        for encoding in ("utf-8", code_page):
            with contextlib.suppress(UnicodeError):
                name = raw.decode(encoding)
                break
    if name.endswith(("/", "\\")):
        return None
    steps = [step for step in name.replace("\\", "/").split("/") if step not in ("", ".")]
    if any(map(is_junk, steps)):
        return None
    tidy = "/".join(steps)
    return name if tidy == name else tidy  # Reusing the string saves memory in a large zip.


def _check_size(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{name} is over the limit of {MAX_FILE_BYTES >> 30} GiB. Shrink it.")
