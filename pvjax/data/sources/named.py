"""Describe, recognise and fetch the data sets that pvjax knows by name."""

import functools
import hashlib
import http.client
import importlib.util
import re
import urllib.request
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pvjax import console
from pvjax.data.annotations import Row
from pvjax.data.sources import stores
from pvjax.data.sources.listing import class_key, natural_key
from pvjax.errors import InputError, TransientError
from pvjax.storage import cache
from pvjax.storage.files import cache_dir
from pvjax.storage.retries import retried

MAX_DOWNLOAD_BYTES = 1 << 30


@dataclass(frozen=True)
class NamedSet:
    """A public classification set.

    Attributes:
        classes: Its class names, in order.
        images: How many images it has.
        origin: Where to get it, in words for a message.
        url: The address of its zip, if it can be downloaded directly.
        sha256: The zip's `content_digest`, which repacking does not change.
    """

    classes: tuple[str, ...]
    images: int
    origin: str
    url: str | None = None
    sha256: str | None = None


NAMED = {
    "elpv": NamedSet(
        ("defect-0", "defect-33", "defect-67", "defect-100"), 2624, "pip install elpv-dataset"
    ),
    "infrared_solar_modules": NamedSet(
        (
            *("Cell", "Cell-Multi", "Cracking", "Diode", "Diode-Multi", "Hot-Spot"),
            *("Hot-Spot-Multi", "No-Anomaly", "Offline-Module", "Shadowing", "Soiling"),
            "Vegetation",
        ),
        20_000,
        "https://github.com/RaptorMaps/InfraredSolarModules",
        "https://github.com/RaptorMaps/InfraredSolarModules/raw/master/"
        "2020-02-14_InfraredSolarModules.zip",
        "937345ea4b8bd37f0ca9f52cbb3f3e996b667943080bf3ed8b776b186ae2cec3",
    ),
    "pv_visible": NamedSet(
        ("Bird-drop", "Clean", "Dusty", "Electrical-damage", "Physical-Damage", "Snow-Covered"),
        875,
        "https://www.kaggle.com/datasets/pythonafroz/solar-panel-images",
    ),
    "sdnet2018": NamedSet(
        (
            *("deck-cracked", "deck-uncracked", "pavement-cracked", "pavement-uncracked"),
            *("wall-cracked", "wall-uncracked"),
        ),
        56_092,
        "Utah State University's Digital Commons, or Kaggle (search for SDNET2018)",
    ),
}
SDNET_FOLDERS = {
    **dict.fromkeys(("d/cd", "decks/cracked"), "deck-cracked"),
    **dict.fromkeys(("d/ud", "decks/non-cracked"), "deck-uncracked"),
    **dict.fromkeys(("p/cp", "pavements/cracked"), "pavement-cracked"),
    **dict.fromkeys(("p/up", "pavements/non-cracked"), "pavement-uncracked"),
    **dict.fromkeys(("w/cw", "walls/cracked"), "wall-cracked"),
    **dict.fromkeys(("w/uw", "walls/non-cracked"), "wall-uncracked"),
}
"""SDNET2018 keeps each class two folders deep, and is published in two layouts."""


def recognise(classes: Iterable[str]) -> str | None:
    """Return the name of the set that has exactly these classes, if there is one."""
    keys = set(map(class_key, classes))
    for name, known in NAMED.items():
        if keys == set(map(class_key, known.classes)):
            return name
    return None


def sdnet_rows(names: Sequence[str]) -> list[Row] | None:
    """Label images by SDNET2018's folders, or return None if any lies somewhere else."""
    rows = []
    for name in names:
        folders = "/".join(name.lower().split("/")[:2])
        if folders not in SDNET_FOLDERS:
            return None
        rows.append(Row(name, SDNET_FOLDERS[folders]))
    return rows


def elpv_rows(raw: bytes) -> list[Row] | None:
    """Read ELPV's table, or return None for any other file.

    It has no header. A line holds a path, a defect probability in thirds, and the cell's type.
    """
    line = re.compile(rb"(\S+) +(0\.\d+|1\.0) +(?:mono|poly)\s*")
    rows = []
    for text in raw.strip().splitlines():
        match = line.fullmatch(text)
        if not match:
            return None
        grade = NAMED["elpv"].classes[round(float(match[2]) * 3)]
        rows.append(Row(match[1].decode(errors="replace"), grade))
    return rows or None


def locate(name: str) -> Path:
    """Return the folder or zip of a named set. One with a public address is downloaded once.

    Raises:
        InputError: The set has to be fetched by hand, or its download failed.
    """
    known = NAMED[name]
    if name == "elpv":
        package = importlib.util.find_spec("elpv_dataset")
        if package is None or package.origin is None:
            raise InputError(f"the set elpv is not installed: {known.origin}")
        return Path(package.origin).parent / "data"
    remedy = f"Get it from {known.origin}, and give the zip or folder with --data PATH."
    if known.url is None:
        raise InputError(f"the set {name} has no address for a direct download. {remedy}")
    target = cache.hold(cache_dir() / "downloads" / f"{name}.zip")
    if not zipfile.is_zipfile(target):  # A copy that was cut short has no directory at its end.
        partial = target.with_suffix(".partial")
        with cache.making(target):
            try:
                if not zipfile.is_zipfile(target):
                    retried(functools.partial(_download, known.url, partial), "it")
                    if content_digest(partial) != known.sha256:
                        raise InputError("its content is not the published set")
                    partial.replace(target)
            except (OSError, http.client.HTTPException, InputError, TransientError) as error:
                raise InputError(f"{known.url} could not be used: {error}. {remedy}") from None
            finally:
                partial.unlink(missing_ok=True)
    return target


def content_digest(archive: Path) -> str:
    """Return the SHA-256 of a zip's label file, after checking every member's checksum."""
    store = stores.open_store(str(archive))
    digest = hashlib.sha256()
    for name in sorted(store.names, key=natural_key):
        content = stores.read(store, name)
        if name.endswith("module_metadata.json"):
            digest.update(content)
    return digest.hexdigest()


def _download(url: str, target: Path) -> None:
    """Download a file, and refuse one that is cut short or far too large."""
    console.say(f"Downloading {url}")
    with urllib.request.urlopen(url, timeout=30) as response, target.open("wb") as file:
        while chunk := response.read(1 << 20):
            if file.tell() + len(chunk) > MAX_DOWNLOAD_BYTES:
                raise InputError("it is far larger than the published set")
            file.write(chunk)
        if response.length:  # A connection that drops looks like the end.
            raise http.client.IncompleteRead(b"", response.length)
