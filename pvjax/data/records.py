"""Images at their training size, as a TFDS set in ArrayRecord files."""

import contextlib
import functools
import io
import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.proto import tf_example_pb2

from pvjax import console
from pvjax.errors import InputError
from pvjax.storage import cache
from pvjax.storage.mirror import mirrored

SHARD_BYTES = 1 << 30  # Few shards, since each stays open while it is read.
SHARD_IMAGES = 50_000


class Contents(NamedTuple):
    shape: tuple[int, int, int]
    classes: int
    size: int
    example: Callable[[int], tuple[np.ndarray, int]]


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """Some builds of TFDS would ask a public bucket about every set's name."""


class PvjaxImages(tfds.core.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Written shard by shard: that keeps the order, and avoids the shuffler and its memory."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, folder: Path, contents: Contents) -> None:
        self._contents = contents
        super().__init__(data_dir=folder, file_format="array_record")

    def _info(self) -> tfds.core.DatasetInfo:
        image = tfds.features.Tensor(shape=self._contents.shape, dtype=np.uint8, encoding="bytes")
        label = tfds.features.ClassLabel(num_classes=self._contents.classes)
        features = tfds.features.FeaturesDict({"image": image, "label": label})
        return _LocalInfo(builder=self, features=features, disable_shuffling=True)

    def _shard_iterators_per_split(self, dl_manager: object) -> dict[str, list[Any]]:
        size = min(SHARD_IMAGES, SHARD_BYTES // math.prod(self._contents.shape))
        everything = range(self._contents.size)
        shards = (everything[start : start + size] for start in everything[::size])
        return {"images": [functools.partial(self._shard, shard) for shard in shards]}

    def _shard(self, indices: range) -> Iterator[tuple[int, dict[str, Any]]]:
        example: dict[str, Any] = {}  # One for all: TFDS keeps what it is given, to count it.
        for index in indices:
            example["image"], example["label"] = self._contents.example(index)
            yield index, example


class Records:
    """The records in a folder, which are written first unless they are there and whole."""

    def __init__(self, folder: Path, contents: Contents) -> None:
        self._folder, self._shape = folder, contents.shape
        with cache.making(folder), mirrored(folder):
            if not _is_whole(folder):
                _write(folder, contents)
        with self._naming_damage():
            self._source = PvjaxImages(folder, contents).as_data_source(
                "images", deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES
            )

    @contextlib.contextmanager
    def _naming_damage(self) -> Iterator[None]:
        """Damage that leaves a file's size as it was shows only when the file is read."""
        try:
            yield
        except (OSError, MemoryError):
            raise
        except Exception as error:  # ArrayRecord, protobuf and TFDS share no class of error.
            raise InputError(
                f"{self._folder} cannot be read ({error}). Delete that folder: it is made again."
            ) from error

    def read(self, indices: Sequence[int]) -> np.ndarray:
        images = np.empty((len(indices), *self._shape), np.uint8)
        with self._naming_damage():
            records = self._source.__getitems__(indices)
        for image, record in zip(images, records, strict=True):
            raw = fields(record)["image"].bytes_list.value[0]
            image[...] = np.frombuffer(raw, np.uint8).reshape(self._shape)
        return images


def fields(record: bytes) -> Any:
    """A record's features by name, with nothing decoded."""
    return tf_example_pb2.Example.FromString(record).features.feature


def _inventory(folder: Path) -> bytes:
    files = sorted(folder.glob("*/*/*"))
    return "".join(f"{path.name} {path.stat().st_size}\n" for path in files).encode()


def _is_whole(folder: Path) -> bool:
    """The inventory is written last, so a killed writer or a half-cleaned cache shows."""
    listed = folder / "inventory.txt"
    return listed.exists() and listed.read_bytes() == _inventory(folder) != b""


def _write(folder: Path, contents: Contents) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with console.progress() as bar, contextlib.redirect_stdout(io.StringIO()):
        task = bar.add_task("Resizing", total=contents.size)

        def counted(index: int) -> tuple[np.ndarray, int]:
            bar.advance(task)
            return contents.example(index)

        try:
            PvjaxImages(folder, contents._replace(example=counted)).download_and_prepare(
                download_config=tfds.download.DownloadConfig(try_download_gcs=False)
            )
            (folder / "inventory.txt").write_bytes(_inventory(folder))
        except (OSError, RuntimeError) as error:  # ArrayRecord reports a full disk as the second.
            shutil.rmtree(folder, ignore_errors=True)
            raise InputError(
                f"the cache {folder} cannot be written ({error}). "
                "Free some space, or set PVJAX_CACHE to another folder."
            ) from error
