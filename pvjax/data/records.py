"""Images at their training size, as a TFDS set in ArrayRecord files."""

import contextlib
import functools
import io
import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from filelock import FileLock
from tensorflow_datasets.core.dataset_builder import ShardBasedBuilder
from tensorflow_datasets.core.utils import gcs_utils
from tensorflow_datasets.proto import tf_example_pb2

from pvjax import console

SHARD_BYTES = 8 << 20  # TFDS holds a shard in memory while it writes it.
SHARD_IMAGES = 4096
Example = tuple[np.ndarray, int]

gcs_utils._is_gcs_disabled = True  # Some builds ask a public bucket about every set's name.


class PvjaxImages(ShardBasedBuilder, skip_registration=True):
    """Written shard by shard: that keeps the order, and avoids the shuffler and its memory."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(
        self,
        folder: Path,
        shape: tuple[int, int, int],
        classes: int,
        count: int,
        example: Callable[[int], Example],
    ) -> None:
        self._shape, self._classes, self._count, self._example = shape, classes, count, example
        super().__init__(data_dir=folder, file_format="array_record")

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            "image": tfds.features.Tensor(shape=self._shape, dtype=np.uint8, encoding="bytes"),
            "label": tfds.features.ClassLabel(num_classes=self._classes),
        }
        return tfds.core.DatasetInfo(
            builder=self, features=tfds.features.FeaturesDict(features), disable_shuffling=True
        )

    def _shard_iterators_per_split(self, dl_manager: object) -> dict[str, list[Any]]:
        size = max(1, min(SHARD_IMAGES, SHARD_BYTES // math.prod(self._shape)))
        everything = range(self._count)
        shards = (everything[start : start + size] for start in everything[::size])
        return {"images": [functools.partial(self._shard, shard) for shard in shards]}

    def _shard(self, indices: range) -> Iterator[tuple[int, dict[str, Any]]]:
        for index in indices:
            image, label = self._example(index)
            yield index, {"image": image, "label": label}


class Records:
    """The records in a folder, which are written first unless they are there and whole."""

    def __init__(
        self,
        folder: Path,
        shape: tuple[int, int, int],
        classes: int,
        count: int,
        example: Callable[[int], Example],
    ) -> None:
        self._shape = shape
        with FileLock(f"{folder}.lock"):
            if not _is_whole(folder):
                _write(folder, shape, classes, count, example)
        self._source = PvjaxImages(folder, shape, classes, count, example).as_data_source(
            "images", deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES
        )

    def read(self, indices: Sequence[int]) -> np.ndarray:
        images = np.empty((len(indices), *self._shape), np.uint8)
        for image, record in zip(images, self._source.__getitems__(indices), strict=True):
            raw = fields(record)["image"].bytes_list.value[0]
            image[...] = np.frombuffer(raw, np.uint8).reshape(self._shape)
        return images


def fields(record: bytes) -> Any:
    """A record's features by name. TFDS's own parser takes many times as long."""
    return tf_example_pb2.Example.FromString(record).features.feature


def _inventory(folder: Path) -> str:
    files = sorted(folder.glob("*/*/*"))
    return "".join(f"{path.name} {path.stat().st_size}\n" for path in files)


def _is_whole(folder: Path) -> bool:
    """The inventory is written last, so a killed writer or a cleaned cache shows."""
    listed = folder / "inventory.txt"
    return listed.exists() and listed.read_bytes() == _inventory(folder).encode() != b""


def _write(
    folder: Path,
    shape: tuple[int, int, int],
    classes: int,
    count: int,
    example: Callable[[int], Example],
) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with console.progress() as bar, contextlib.redirect_stdout(io.StringIO()):
        task = bar.add_task("Resizing", total=count)

        def counted(index: int) -> Example:
            bar.advance(task)
            return example(index)

        PvjaxImages(folder, shape, classes, count, counted).download_and_prepare(
            download_config=tfds.download.DownloadConfig(try_download_gcs=False)
        )
    (folder / "inventory.txt").write_text(_inventory(folder))
