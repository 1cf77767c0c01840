"""Read a prepared TFDS set from its ArrayRecord or TFRecord files, without TensorFlow."""

import io
import struct
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from PIL import Image

from pvjax.console import count
from pvjax.data.annotations import Row
from pvjax.data.images import decode
from pvjax.data.records import parse_record
from pvjax.data.split_names import NO_SPLIT, split_number
from pvjax.errors import InputError


class PreparedSet:
    """A `Store` of a TFDS set's images, which are named by split and position, as in `train/7`.

    Args:
        folder: The folder with the set's `dataset_info.json`.
        stamp: A value that changes when any of the set's files does.

    Attributes:
        name: The set's name in TFDS.
        rows: The name, class and split of each labelled image.
        problems: A message for each split that has images without a label.

    Raises:
        InputError: The set is damaged, or is not one of labelled images.
    """

    def __init__(self, folder: str, stamp: str) -> None:
        self.location, self._stamp = folder, stamp
        self.rows: list[Row] = []
        self.problems: list[str] = []
        self._places: dict[str, tuple[Sequence[bytes], int]] = {}
        try:
            builder = tfds.builder_from_directory(folder)
            self.name: str = builder.info.name
            self._features = builder.info.features
            self._image_key, self._label_key = _feature_keys(builder.info, folder)
            for split in sorted(builder.info.splits):
                self._add_split(split, _records(builder, split))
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
        """Return the stamp of the whole set, since its images share their files."""
        return self._stamp

    def open(self, name: str) -> IO[bytes]:
        """Open an image as a file. One that is stored as a tensor is encoded as a PNG."""
        records, position = self._places[name]
        record, key = records[position], self._image_key
        if isinstance(self._features[key], tfds.features.Image):
            return io.BytesIO(parse_record(record)[key].bytes_list.value[0])
        pixels = decode(self._features.deserialize_example_np(record)[key])
        file = io.BytesIO()
        Image.fromarray(np.squeeze(pixels, 2) if pixels.shape[2] == 1 else pixels).save(file, "PNG")
        return io.BytesIO(file.getvalue())

    def _add_split(self, split: str, records: Sequence[bytes]) -> None:
        """Add a row for each labelled record of one of the set's splits."""
        classes = self._features[self._label_key].names
        given_split = "" if split_number(split) == NO_SPLIT else split
        unlabelled = 0
        for position, record in enumerate(records):
            label = parse_record(record)[self._label_key].int64_list.value[0]
            if label < 0:  # TFDS marks a withheld label with -1.
                unlabelled += 1
                continue
            name = f"{split}/{position}"
            self.rows.append(Row(name, classes[label], given_split))
            self._places[name] = records, position
        if unlabelled:
            self.problems.append(
                f"the split {split} has no label for {count(unlabelled, 'image')}."
            )


def _feature_keys(info: tfds.core.DatasetInfo, folder: str) -> tuple[str, str]:
    """Choose the features that hold the image and its label."""
    features = dict(info.features.items())
    images = [key for key, feature in features.items() if _is_image(feature)]
    labels = [key for key, value in features.items() if isinstance(value, tfds.features.ClassLabel)]
    if not images or not labels:
        raise InputError(
            f"{folder} is not an image-classification set: it has {', '.join(features)}. "
            "Choose one with an Image and a ClassLabel."
        )
    preferred = [*(info.supervised_keys or ()), "image", "label"]
    image_key = next((key for key in preferred if key in images), images[0])
    label_key = next((key for key in preferred if key in labels), labels[0])
    return image_key, label_key


def _is_image(feature: tfds.features.FeatureConnector) -> bool:
    is_tensor = type(feature) is tfds.features.Tensor
    return isinstance(feature, tfds.features.Image) or (is_tensor and len(feature.shape) == 3)


def _records(builder: tfds.core.DatasetBuilder, split: str) -> Sequence[bytes]:
    """Open one split as a sequence of serialised examples."""
    if builder.info.file_format in (None, tfds.core.FileFormat.TFRECORD):
        return _TFRecords(builder.info.splits[split].filepaths)
    return builder.as_data_source(split, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)


class _TFRecords(Sequence[bytes]):
    """Gives random access to TFRecord files, which TFDS can read only through TensorFlow."""

    def __init__(self, paths: Sequence[epath.Path]) -> None:
        self._places: list[tuple[epath.Path, int, int]] = []
        for path in paths:
            self._places += [(path, start, length) for start, length in self._extents(path)]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        path, start, length = self._places[index]
        with path.open("rb") as file:
            file.seek(start)
            return file.read(length)

    @staticmethod
    def _extents(path: epath.Path) -> Iterator[tuple[int, int]]:
        """Yield each record's start and length. It is stored as length, CRC, content and CRC."""
        with path.open("rb") as file:
            while header := file.read(12):
                (length,) = struct.unpack("<Q4x", header)
                yield file.tell(), length
                file.seek(file.tell() + length + 4)
