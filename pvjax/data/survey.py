"""One look at every image at full size, for all that must not depend on the training size."""

import hashlib
import io
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pvjax import console
from pvjax.data import duplicates
from pvjax.data.images import decode
from pvjax.data.index import Index
from pvjax.errors import InputError
from pvjax.pixels.pictures import orientation
from pvjax.storage import cache
from pvjax.storage.files import cache_dir, write_atomic
from pvjax.storage.mirror import mirrored

VERSION = 4  # Raise it when the decoder, the duplicate search or the records change.


@dataclass(frozen=True, eq=False)
class Survey:
    """Between `readable` and `skipped`, each array has a row for each readable sample."""

    stamp: np.ndarray  # The index's, when it was looked at.
    readable: np.ndarray  # Positions in the index.
    shapes: np.ndarray  # By band: the upright height, width and channels.
    orientations: np.ndarray  # By band, as EXIF numbers them.
    digests: np.ndarray  # By band: the sha256 of the file.
    hashes: np.ndarray  # By band: the picture's `perceptual_hash`.
    copies: np.ndarray  # A number that the copies of one picture share.
    skipped: np.ndarray  # A message for each other sample.


def cached(name: str) -> Path:
    """The place of an entry in the cache, where it is safe while this process runs."""
    return cache.hold(cache_dir() / "data" / f"v{VERSION}" / name)


def survey(index: Index) -> Survey:
    """Cached until a file changes. Of several processes, one looks and the others wait."""
    stamp = index.stamp()
    path = cached(f"{stamp}-{len(index)}{'s' * index.sequential}.npz")
    with cache.making(path), mirrored(path):
        try:
            with path.open("rb") as stored, np.load(stored) as saved:
                found = Survey(**saved)
            if not _any_readable(index, found):
                return found
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
            pass  # Absent or damaged: either way it is made again.
        found = _look(index, stamp)
        np.savez_compressed(file := io.BytesIO(), **vars(found))
        write_atomic(path, file.getvalue())
        return found


def _any_readable(index: Index, found: Survey) -> bool:
    """A file may have failed for a passing reason, such as a network's, so it is tried again."""
    for position in np.setdiff1d(np.arange(len(index)), found.readable):
        try:
            for file in index.samples[position].files.values():
                decode(index.read(file))
        except InputError:
            continue
        return True
    return False


def _look(index: Index, stamp: str) -> Survey:
    grid = len(index), len(index.samples[0].files)
    shapes, orientations = np.zeros((*grid, 3), np.int32), np.ones(grid, np.int8)
    digests, hashes = np.zeros((2, *grid, 32), np.uint8)
    signatures = np.zeros((len(index), duplicates.BAND, duplicates.BAND), np.int8)
    pixels, readable, skipped = np.zeros(len(index), "S16"), list[int](), []
    index.expect(file for sample in index.samples for file in sample.files.values())
    with console.progress() as bar:
        for position in bar.track(range(len(index)), description=f"Reading {index.name}"):
            row = len(readable)
            try:
                for band, file in enumerate(index.samples[position].files.values()):
                    image = decode(raw := index.read(file), file)
                    shapes[row, band], digests[row, band] = image.shape, _sha256(raw)
                    if index.sequential:  # Only shapes that were drawn on an image need it.
                        orientations[row, band] = orientation(raw)
                    exact = _sha256(str(image.shape).encode(), image.data)
                    signatures[row], pixels[row] = duplicates.signature(image), exact[:16].tobytes()
                    hashes[row, band] = duplicates.perceptual_hash(signatures[row], exact)
            except InputError as error:
                skipped.append(str(error))
            else:
                readable.append(position)
    n = len(readable)
    if index.sequential:
        copies = np.unique(digests[:n].reshape(n, 32 * grid[1]), axis=0, return_inverse=True)[1]
    else:
        copies = duplicates.group(signatures[:n], pixels[:n])
    return Survey(
        stamp=np.array(stamp),
        readable=np.array(readable, int),
        shapes=shapes[:n],
        orientations=orientations[:n],
        digests=digests[:n],
        hashes=hashes[:n],
        copies=copies.ravel(),
        skipped=np.array(skipped, str),
    )


def _sha256(*parts: bytes | memoryview) -> np.ndarray:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return np.frombuffer(digest.digest(), np.uint8)
