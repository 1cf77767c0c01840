"""Someone else's prepared TFDS set, in ArrayRecord or TFRecord files, read without TensorFlow."""

import io
import struct
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from PIL import Image

from pvjax.data.annotations import Row
from pvjax.data.images import decode
from pvjax.data.records import fields
from pvjax.data.sources.folders import part_of
from pvjax.errors import InputError


class PreparedSet:
    """A store of its images, which are named by split and position."""

    def __init__(self, folder: str, stamp: str) -> None:
        self.location, self._stamp = folder, stamp
        self.rows: list[Row] = []
        self.problems: list[str] = []
        self._places: dict[str, tuple[Sequence[bytes], int]] = {}
        try:
            builder = tfds.builder_from_directory(folder)
            self.name: str = builder.info.name
            self._features = builder.info.features
            self._image, self._label = _keys(builder.info, folder)
            for split in sorted(builder.info.splits):
                self._add(split, _records(builder, split))
        except InputError:
            raise
        except Exception as error:  # TFDS, protobuf and ArrayRecord each have their own.
            raise InputError(
                f"{folder} is not a readable TFDS set ({error}). Prepare it again."
            ) from error
        if not self.rows:
            raise InputError(f"{folder} has no labelled images. Choose another set.")
        self.names = list(self._places)

    def stamp(self, name: str) -> object:
        return self._stamp

    def open(self, name: str) -> IO[bytes]:
        records, position = self._places[name]
        feature = self._features[self._image]
        if isinstance(feature, tfds.features.Image):
            return io.BytesIO(fields(records[position])[self._image].bytes_list.value[0])
        pixels = decode(self._features.deserialize_example_np(records[position])[self._image])
        file = io.BytesIO()
        Image.fromarray(np.squeeze(pixels, 2) if pixels.shape[2] == 1 else pixels).save(file, "PNG")
        return io.BytesIO(file.getvalue())

    def _add(self, split: str, records: Sequence[bytes]) -> None:
        classes = self._features[self._label].names
        before = len(self.rows)
        for position, record in enumerate(records):
            label = fields(record)[self._label].int64_list.value[0]
            if label >= 0:  # TFDS marks a withheld label with -1.
                given = split if part_of(split) >= 0 else ""
                self.rows.append(Row(f"{split}/{position}", classes[label], given))
                self._places[self.rows[-1].path] = records, position
        if unlabelled := len(records) - (len(self.rows) - before):
            self.problems.append(f"{unlabelled:,} images of the split {split} have no label.")


def _keys(info: tfds.core.DatasetInfo, folder: str) -> tuple[str, str]:
    """The names of the image and of its label."""
    features = dict(info.features.items())
    images = [key for key, feature in features.items() if _is_image(feature)]
    labels = [key for key, value in features.items() if isinstance(value, tfds.features.ClassLabel)]
    if not images or not labels:
        raise InputError(
            f"{folder} is no image-classification set: it has {', '.join(features)}. "
            "Choose one with an Image and a ClassLabel."
        )
    preferred = [*(info.supervised_keys or ()), "image", "label"]
    image, label = ([k for k in preferred if k in keys] + keys for keys in (images, labels))
    return image[0], label[0]


def _is_image(feature: tfds.features.FeatureConnector) -> bool:
    is_tensor = type(feature) is tfds.features.Tensor
    return isinstance(feature, tfds.features.Image) or (is_tensor and len(feature.shape) == 3)


def _records(builder: tfds.core.DatasetBuilder, split: str) -> Sequence[bytes]:
    if builder.info.file_format in (None, tfds.core.FileFormat.TFRECORD):
        return _TFRecords(builder.info.splits[split].filepaths)
    return builder.as_data_source(split, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)


class _TFRecords(Sequence[bytes]):
    """Random access to TFRecord files: each record is length, checksum, content, checksum."""

    def __init__(self, paths: Sequence[epath.Path]) -> None:
        self._places = [(path, *place) for path in paths for place in self._index(path)]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        path, start, length = self._places[index]
        with path.open("rb") as file:
            file.seek(start)
            return file.read(length)

    @staticmethod
    def _index(path: epath.Path) -> Iterator[tuple[int, int]]:
        with path.open("rb") as file:
            while header := file.read(12):
                (length,) = struct.unpack("<Q4x", header)
                yield file.tell(), length
                file.seek(file.tell() + length + 4)
