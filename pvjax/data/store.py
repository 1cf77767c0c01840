"""Where a source keeps its files. `sources.stores` has folders, zips and buckets."""

from collections.abc import Iterable
from typing import IO, Protocol, runtime_checkable

from pvjax.errors import InputError, TransientError
from pvjax.storage.retries import retried


class Store(Protocol):
    location: str
    names: list[str]

    def open(self, name: str) -> IO[bytes]: ...

    def stamp(self, name: str) -> object:
        """A value that differs once the file has been rewritten."""


@runtime_checkable
class Prefetching(Protocol):
    def expect(self, names: Iterable[str]) -> None:
        """These will be read in this order."""


def read(store: Store, name: str, size: int = -1) -> bytes:
    """A network's fault is no InputError: a file would be left out for it, and the split change."""

    def once() -> bytes:
        with store.open(name) as file:
            return file.read(size)

    try:
        return retried(once, name) if "://" in store.location else once()
    except (InputError, TransientError, MemoryError):
        raise
    except Exception as error:  # Each compression and each remote store has errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read ({reason}). Copy it again.") from error
