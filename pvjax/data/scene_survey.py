"""One look at every file of a source of scenes, kept until a file changes."""

import contextlib
import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

from pvjax import console
from pvjax.data.images import decode, orientation
from pvjax.data.sources import stores
from pvjax.data.survey import cache_root
from pvjax.errors import InputError
from pvjax.files import write_atomic


class Look(NamedTuple):
    """The upright size of an image, its EXIF orientation, and the hash of its file."""

    width: int
    height: int
    channels: int
    orientation: int
    digest: str


def stamp(store: stores.Store, files: Sequence[str]) -> str:
    stamps = [store.location, *((name, store.stamp(name)) for name in files)]
    return hashlib.sha256(ascii(stamps).encode()).hexdigest()[:32]


def look_at(store: stores.Store, files: Sequence[str]) -> tuple[dict[str, Look], list[str]]:
    """The readable files, and a message for each other one. Those are tried anew each time."""
    path, looks, faults = cache_root() / f"scenes-{stamp(store, files)}.json", {}, []
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        looks = {name: Look(*row) for name, row in json.loads(path.read_bytes()).items()}
    if unseen := [name for name in files if name not in looks]:
        with console.progress() as bar:
            for name in bar.track(unseen, description="Reading"):
                try:
                    height, width, channels = decode(raw := stores.read(store, name), name).shape
                except InputError as error:
                    faults.append(str(error))
                    continue
                digest = hashlib.sha256(raw).hexdigest()[:32]
                looks[name] = Look(width, height, channels, orientation(raw), digest)
        write_atomic(path, json.dumps(looks))
    return looks, faults
