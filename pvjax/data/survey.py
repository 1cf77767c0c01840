"""One look at every image at full size, for all that must not depend on the training size."""

import hashlib
import io
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock

from pvjax import console
from pvjax.data import duplicates
from pvjax.data.images import decode
from pvjax.data.sources.labelled import Catalog
from pvjax.errors import InputError
from pvjax.files import cache_dir, write_atomic

VERSION = 3  # Raise it when the decoder, the duplicate search or the records change.


@dataclass(frozen=True, eq=False)
class Survey:
    stamp: np.ndarray  # The catalog's, when it was looked at.
    readable: np.ndarray  # Indices into the catalog.
    groups: np.ndarray  # A duplicate group for each readable image.
    shape: np.ndarray  # The median height and width, and the most channels.
    content: np.ndarray  # The sha256 of the readable files' bytes.
    skipped: np.ndarray  # A message for each other file.

    @property
    def duplicate_groups(self) -> int:
        """How many groups hold more than one image."""
        return int((np.bincount(self.groups) > 1).sum())


def cache_root() -> Path:
    root = cache_dir() / "data" / f"v{VERSION}"
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"the cache {root} cannot be made ({error.strerror}). Set PVJAX_CACHE to a folder."
        ) from None
    return root


def survey(catalog: Catalog) -> Survey:
    """Cached until a file changes. Of several processes, one looks and the others wait."""
    stamp = catalog.stamp()
    path = cache_root() / f"{stamp[:32]}.npz"
    with FileLock(path.with_suffix(".lock")):
        try:
            with path.open("rb") as cached, np.load(cached) as saved:
                found = Survey(**saved)
            if not _any_readable(catalog, found):
                return found
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
            pass  # Absent or damaged: either way it is made again.
        found = _look(catalog, stamp)
        file = io.BytesIO()
        np.savez_compressed(file, **vars(found))
        write_atomic(path, file.getvalue())
        return found


def _any_readable(catalog: Catalog, found: Survey) -> bool:
    """A file may have failed for a passing reason, such as a network's, so it is tried again."""
    for index in np.setdiff1d(np.arange(len(catalog)), found.readable):
        try:
            decode(catalog.read(index))
        except InputError:
            continue
        return True
    return False


def _look(catalog: Catalog, stamp: str) -> Survey:
    signatures = np.zeros((len(catalog), duplicates.BAND, duplicates.BAND), np.int8)
    digests = np.zeros(len(catalog), "S16")
    shapes = np.zeros((len(catalog), 3), np.int32)
    readable = np.zeros(len(catalog), bool)
    content, skipped, count = hashlib.sha256(), [], 0
    with console.progress() as bar:
        for index in bar.track(range(len(catalog)), description=f"Reading {catalog.name}"):
            try:
                image = decode(raw := catalog.read(index), catalog.paths[index])
            except InputError as error:
                skipped.append(str(error))
                continue
            content.update(hashlib.sha256(raw).digest())
            pixels = hashlib.sha256(str(image.shape).encode())
            pixels.update(image.data)
            digests[count] = pixels.digest()[:16]
            signatures[count] = duplicates.signature(image)
            shapes[count] = image.shape
            readable[index] = True
            count += 1
    shapes = shapes[: max(count, 1)]
    return Survey(
        stamp=np.array(stamp),
        readable=np.flatnonzero(readable),
        groups=duplicates.group(signatures[:count], digests[:count]),
        shape=np.array([*np.median(shapes[:, :2], axis=0), shapes[:, 2].max()]),
        content=np.frombuffer(content.digest(), np.uint8),
        skipped=np.array(skipped, str),
    )
