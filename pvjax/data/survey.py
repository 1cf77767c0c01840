"""Decode every image once at full size, for the facts that must not depend on the training size."""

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
    """What decoding showed of an index's N readable samples. The cache stores it by these names.

    Attributes:
        stamp: The index's stamp at the time.
        readable: [N], the samples' positions in the index.
        shapes: [N, bands, 3], the upright height, width and channels.
        orientations: [N, bands], as EXIF numbers them. They are read only for scenes.
        digests: uint8 [N, bands, 32], the SHA-256 of each file.
        hashes: uint8 [N, bands, 32], the `perceptual_hash` of each picture.
        copies: [N], a number that the duplicates of one picture share.
        skipped: A message for each sample that is not readable.
    """

    stamp: np.ndarray
    readable: np.ndarray
    shapes: np.ndarray
    orientations: np.ndarray
    digests: np.ndarray
    hashes: np.ndarray
    copies: np.ndarray
    skipped: np.ndarray


def cached(name: str) -> Path:
    """Return the path of an entry in the data cache, and keep it while this process runs."""
    return cache.hold(cache_dir() / "data" / f"v{VERSION}" / name)


def survey(index: Index) -> Survey:
    """Survey an index, or load the result from the cache if no file has changed.

    Of several processes, one does the work and the others wait for it.
    """
    stamp = index.stamp()
    kind = "s" if index.sequential else ""
    path = cached(f"{stamp}-{len(index)}{kind}.npz")
    with cache.making(path), mirrored(path):
        found = _load(path)
        if found is None or _skipped_one_is_readable(index, found):
            found = _decode_all(index, stamp)
            file = io.BytesIO()
            np.savez_compressed(file, **vars(found))
            write_atomic(path, file.getvalue())
        return found


def _load(path: Path) -> Survey | None:
    """Load a stored survey, or return None if it is absent or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return Survey(**arrays)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        return None


def _skipped_one_is_readable(index: Index, found: Survey) -> bool:
    """Try the skipped samples again, since an error may have been transient."""
    for position in np.setdiff1d(np.arange(len(index)), found.readable):
        try:
            for file in index.samples[position].files.values():
                decode(index.read(file))
        except InputError:
            continue
        return True
    return False


def _decode_all(index: Index, stamp: str) -> Survey:
    """Decode each sample, and then search the readable ones for duplicates."""
    size, bands = len(index), len(index.samples[0].files)
    shapes = np.zeros((size, bands, 3), np.int32)
    orientations = np.ones((size, bands), np.int8)
    digests, hashes = np.zeros((2, size, bands, 32), np.uint8)
    signatures = np.zeros((size, duplicates.FREQUENCIES, duplicates.FREQUENCIES), np.int8)
    pixel_digests = np.zeros(size, "S16")
    readable: list[int] = []
    skipped: list[str] = []

    index.expect(index.files())
    with console.progress() as bar:
        for position in bar.track(range(size), description=f"Reading {index.name}"):
            row = len(readable)  # The next sample overwrites the row of an unreadable one.
            try:
                for band, file in enumerate(index.samples[position].files.values()):
                    raw = index.read(file)
                    image = decode(raw, file)
                    shapes[row, band], digests[row, band] = image.shape, _sha256(raw)
                    if index.sequential:  # Only shapes that were drawn on an image need it.
                        orientations[row, band] = orientation(raw)
                    pixel_digest = _sha256(str(image.shape).encode(), image.data)
                    pixel_digests[row] = pixel_digest[:16].tobytes()
                    signatures[row] = duplicates.signature(image)
                    hashes[row, band] = duplicates.perceptual_hash(signatures[row], pixel_digest)
            except InputError as error:
                skipped.append(str(error))
            else:
                readable.append(position)

    n = len(readable)
    if index.sequential:  # Neighbouring frames look alike, so only identical files count.
        copies = np.unique(digests[:n].reshape(n, 32 * bands), axis=0, return_inverse=True)[1]
    else:
        copies = duplicates.group(signatures[:n], pixel_digests[:n])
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


def _sha256(*pieces: bytes | memoryview) -> np.ndarray:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return np.frombuffer(digest.digest(), np.uint8)
