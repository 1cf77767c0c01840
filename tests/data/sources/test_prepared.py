import io
import struct

import numpy as np
import pytest
import tensorflow_datasets as tfds
from PIL import Image
from tensorflow_datasets.core import file_adapters

from pvjax.data.images import decode
from pvjax.data.sources.labelled import scan
from pvjax.errors import InputError

LABELS = {"test": [1, -1], "train": [0, 1, 1], "validation": [0]}


def pixels(split, position):
    return np.random.default_rng([len(split), position]).integers(0, 256, (8, 8, 3), np.uint8)


def write_tfrecords(path, examples):
    with open(path, "wb") as file:
        for _, record in examples:
            file.write(struct.pack("<Q4x", len(record)) + record + bytes(4))


def build(folder, file_format="array_record", encoded=True):
    class Cells(tfds.core.GeneratorBasedBuilder, skip_registration=True):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            tensor = tfds.features.Tensor(shape=(8, 8, 3), dtype=np.uint8)
            features = {
                "photo": tfds.features.Image() if encoded else tensor,
                "state": tfds.features.ClassLabel(names=["worn", "new"]),
            }
            return tfds.core.DatasetInfo(
                builder=self, features=tfds.features.FeaturesDict(features), disable_shuffling=True
            )

        def _split_generators(self, _):
            return {split: self._generate_examples(split) for split in LABELS}

        def _generate_examples(self, split):
            for position, label in enumerate(LABELS[split]):
                photo = pixels(split, position)
                Image.fromarray(photo).save(file := io.BytesIO(), "PNG")
                yield position, {"photo": file.getvalue() if encoded else photo, "state": label}

    Cells(data_dir=folder, file_format=file_format).download_and_prepare(
        download_config=tfds.download.DownloadConfig(try_download_gcs=False)
    )


@pytest.mark.parametrize(
    ("file_format", "encoded"),
    [("array_record", True), ("array_record", False), ("tfrecord", True)],
)
def test_a_prepared_set_is_read_by_folder_or_by_name(tmp_path, monkeypatch, file_format, encoded):
    monkeypatch.setattr(file_adapters.TfRecordFileAdapter, "write_examples", write_tfrecords)
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    build(tmp_path, file_format, encoded)
    for source in ("cells", "cells:1.0.0", str(tmp_path / "cells/1.0.0")):
        index = scan(source)
        assert index.name == "cells"
        assert [s.target for s in index.samples] == ["new", "worn", "new", "new", "worn"]
        assert [s.part for s in index.samples] == [2, 0, 0, 0, 1]
        assert "no label" in index.problems[0]
        np.testing.assert_array_equal(decode(index.read(index.samples[3].name)), pixels("train", 2))


def test_a_damaged_set_is_refused(tmp_path):
    build(tmp_path)
    next(tmp_path.rglob("*-train.array_record*")).write_bytes(b"cut")
    with pytest.raises(InputError, match="not a readable TFDS set"):
        scan(str(tmp_path / "cells"))
