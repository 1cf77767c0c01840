"""Store images at their training size in the cache, as a TFDS set in ArrayRecord files."""

import contextlib
import functools
import io
import math
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.proto import tf_example_pb2

from pvjax import console
from pvjax.errors import InputError, is_exhaustion
from pvjax.storage import cache
from pvjax.storage.mirror import mirrored

SHARD_BYTES = 1 << 30  # There are few shards, since each stays open while it is read.
SHARD_IMAGES = 50_000


@dataclass(frozen=True)
class Contents:
    """What a set of records holds.

    Attributes:
        shape: The height, width and channels of every image.
        classes: The number of classes.
        size: The number of images.
        example: Makes the uint8 image and the label at a position. It is called in order.
    """

    shape: tuple[int, int, int]
    classes: int
    size: int
    example: Callable[[int], tuple[np.ndarray, int]]


class _OfflineInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """Do nothing, where some builds of TFDS would ask a public bucket about the set's name."""


class PvjaxImages(tfds.core.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """A TFDS builder that writes shard by shard, which keeps the order and needs no shuffler."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, folder: Path, contents: Contents) -> None:
        self._contents = contents
        super().__init__(data_dir=folder, file_format="array_record")

    def _info(self) -> tfds.core.DatasetInfo:
        image = tfds.features.Tensor(shape=self._contents.shape, dtype=np.uint8, encoding="bytes")
        label = tfds.features.ClassLabel(num_classes=self._contents.classes)
        features = tfds.features.FeaturesDict({"image": image, "label": label})
        return _OfflineInfo(builder=self, features=features, disable_shuffling=True)

    def _shard_iterators_per_split(self, dl_manager: object) -> dict[str, list[Any]]:
        per_shard = min(SHARD_IMAGES, SHARD_BYTES // math.prod(self._contents.shape))
        positions = range(self._contents.size)
        shards = [positions[start : start + per_shard] for start in positions[::per_shard]]
        return {"images": [functools.partial(self._shard, shard) for shard in shards]}

    def _shard(self, indices: range) -> Iterator[tuple[int, dict[str, Any]]]:
        # One dictionary is reused, because TFDS keeps everything it is given in order to count it.
        example: dict[str, Any] = {}
        for index in indices:
            example["image"], example["label"] = self._contents.example(index)
            yield index, example


class Records:
    """The records in a folder of the cache. They are written if they are missing or damaged.

    Args:
        folder: The cache entry.
        contents: What it should hold.

    Raises:
        InputError: The cache cannot be written.
    """

    def __init__(self, folder: Path, contents: Contents) -> None:
        self._folder, self._contents = folder, contents
        self._source: Any = None
        self._repairing = threading.Lock()
        with cache.making(folder), mirrored(folder):
            if not _is_complete(folder):
                _write(folder, contents)

    def read(self, indices: Sequence[int]) -> np.ndarray:
        """Read the images at these positions, as uint8 [N, H, W, C].

        Damage that leaves a file's size as it was shows only now. The records are then rebuilt.
        """
        with contextlib.suppress(_DamagedError):
            return self._read(indices)
        with self._repairing, cache.making(self._folder), mirrored(self._folder):
            self._source = None
            try:  # Another thread or process may have rebuilt them meanwhile.
                return self._read(indices)
            except _DamagedError:
                console.warn(f"{self._folder} is damaged, so its images are prepared again.")
            _write(self._folder, self._contents)
            self._source = None
            return self._read(indices)

    def _read(self, indices: Sequence[int]) -> np.ndarray:
        """Open the records if need be and read from them, with one error for any damage."""
        shape = self._contents.shape
        images = np.empty((len(indices), *shape), np.uint8)
        try:
            source = self._source
            if source is None:
                source = self._source = PvjaxImages(self._folder, self._contents).as_data_source(
                    "images", deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES
                )
            for image, record in zip(images, source.__getitems__(indices), strict=True):
                raw = parse_record(record)["image"].bytes_list.value[0]
                image[...] = np.frombuffer(raw, np.uint8).reshape(shape)
        except Exception as error:  # ArrayRecord, protobuf and TFDS share no class of error.
            if is_exhaustion(error):
                raise
            raise _DamagedError(
                f"the cache {self._folder} cannot be read ({error}). "
                "Set PVJAX_CACHE to a folder on another disk."
            ) from error
        return images


class _DamagedError(InputError):
    """Records cannot be read. The user sees this only if rebuilding them did not help."""


def parse_record(record: bytes) -> Any:
    """Parse a serialised `tf.Example` into its features by name, without decoding any of them."""
    return tf_example_pb2.Example.FromString(record).features.feature


def _inventory(folder: Path) -> bytes:
    """List the name and size of each file that TFDS wrote."""
    files = sorted(folder.glob("*/*/*"))
    return "".join(f"{path.name} {path.stat().st_size}\n" for path in files).encode()


def _is_complete(folder: Path) -> bool:
    """Tell whether the files match their inventory, which a writer stores only once it is done."""
    stored = folder / "inventory.txt"
    if not stored.exists():
        return False
    inventory = _inventory(folder)
    return bool(inventory) and stored.read_bytes() == inventory


def _write(folder: Path, contents: Contents) -> None:
    """Replace whatever is in the folder with new records."""
    shutil.rmtree(folder, ignore_errors=True)
    with console.progress() as bar, contextlib.redirect_stdout(io.StringIO()):
        task = bar.add_task("Resizing", total=contents.size)

        def with_progress(index: int) -> tuple[np.ndarray, int]:
            bar.advance(task)
            return contents.example(index)

        try:
            PvjaxImages(folder, replace(contents, example=with_progress)).download_and_prepare(
                download_config=tfds.download.DownloadConfig(try_download_gcs=False)
            )
            (folder / "inventory.txt").write_bytes(_inventory(folder))
        except (OSError, RuntimeError) as error:  # ArrayRecord reports a full disk as the second.
            shutil.rmtree(folder, ignore_errors=True)
            raise InputError(
                f"the cache {folder} cannot be written ({error}). "
                "Free some space, or set PVJAX_CACHE to another folder."
            ) from error
