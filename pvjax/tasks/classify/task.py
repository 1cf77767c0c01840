"""Classification: one label for each image."""

import contextlib
import functools
from collections.abc import Generator
from typing import Any

import numpy as np

from pvjax.config import TrialConfig
from pvjax.data import loader
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, default_size, prepare
from pvjax.data.images import decode
from pvjax.data.sources.labelled import named_classes, scan
from pvjax.data.splits import Splits, split
from pvjax.errors import InputError
from pvjax.models.build import build
from pvjax.tasks.classify.distillation import teacher_logits
from pvjax.tasks.classify.metrics import score_logits
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.segment.network import MaskNetwork, read_segmenter
from pvjax.tasks.task import Batch, Part, Scores, Shard

_PREPARATION = {"source", "labels", "size", "max_side", "channels", "segmenter"}


class Classification:
    def __init__(self, config: TrialConfig) -> None:
        self.config = config
        self.dataset, self.splits = _opened(config.data)
        self.segmenter = _segmenter(config.data.segmenter)
        self.classes = self.splits.classes
        self.preprocessing = self.dataset.preprocessing
        self.module = build(config.model.name, len(self.classes), config.model.options)
        self.epoch_size = loader.epoch_size(self.splits, config.data)
        self.objective = ClassObjective(
            config.test.flips,
            config.train.label_smoothing,
            config.augment,
            config.distill.weight if config.distill.teacher else 0,
            config.distill.temperature,
        )

    @staticmethod
    def outline(config: TrialConfig) -> tuple[int, tuple[int, int, int]]:
        data = config.data
        _segmenter(data.segmenter)
        classes, (height, width, channels) = _glance(data.source, data.labels)
        size = data.size or default_size(height, width, data.max_side)
        return classes - len(data.hold_out), (*size, data.channels or channels)

    @staticmethod
    def forget() -> None:
        for cached in (_segmenter, _prepared, _opened, _taught, _glance):
            cached.cache_clear()

    def summary(self) -> dict[str, Any]:
        splits, data = self.splits, self.config.data
        majority = np.bincount(splits.labels[splits.train]).argmax()
        return {
            "name": self.dataset.name,
            "fingerprint": self.dataset.fingerprint,
            "classes": list(self.classes),
            "image_shape": tuple(self.preprocessing.model_dump().values()),
            "protocol": f"{data.split}, {data.folds} folds" if data.folds else data.split,
            "split_sizes": {part: len(getattr(splits, part)) for part in ("train", "val", "test")},
            "majority_top1": float(np.mean(splits.labels[splits.test] == majority)),
            "duplicate_groups": self.dataset.duplicate_groups,
            "skipped": self.dataset.skipped,
        }

    def size(self, part: Part) -> int:
        return len(getattr(self.splits, part))

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        config = self.config
        counts = np.bincount(self.splits.labels[self.splits.train])
        weights = counts ** -float(config.train.class_weights)
        weights = (weights / np.average(weights, weights=counts)).astype(np.float32)
        taught = _taught(config.distill.teacher, config.data) if config.distill.teacher else None
        batches = loader.train_batches(
            self.dataset,
            self.splits,
            config.data,
            batch_size=config.train.batch_size,
            seed=config.seed,
            start_step=start_step,
            shard=shard,
        )
        with contextlib.closing(batches):
            for batch in batches:
                if taught is not None:
                    batch["teacher"] = taught[batch["index"]]
                yield batch | {"weight": weights[batch["label"]]}

    def eval_batches(self, part: Part, size: int, shard: Shard) -> Generator[Batch, None, None]:
        indices = getattr(self.splits, part)
        return loader.eval_batches(self.dataset, indices, batch_size=size, shard=shard)

    def score(self, part: Part, predictions: np.ndarray) -> Scores:
        labels = self.splits.labels[getattr(self.splits, part)]
        return score_logits(predictions, labels, self.classes)


@functools.cache
def _segmenter(name: str | None) -> MaskNetwork | None:
    return read_segmenter(name, "data.segmenter") if name else None


@functools.lru_cache(maxsize=4)
def _prepared(config: DataConfig) -> Dataset:
    return prepare(config, _segmenter(config.segmenter))


@functools.lru_cache(maxsize=32)
def _opened(config: DataConfig) -> tuple[Dataset, Splits]:
    """The trials of a sweep share their images, whatever their splits."""
    dataset = _prepared(DataConfig(**config.model_dump(include=_PREPARATION)))
    return dataset, split(dataset, config)


@functools.lru_cache(maxsize=8)
def _taught(teacher: str, config: DataConfig) -> np.ndarray:
    """Asked for only once training starts: until then, a teacher of this sweep may not exist."""
    return teacher_logits(teacher, *_opened(config))


@functools.cache
def _glance(source: str, labels: str | None) -> tuple[int, tuple[int, int, int]]:
    """The classes, and the shape of a few images. A named set is not fetched for this."""
    if source != "elpv" and (classes := named_classes(source)):
        return len(classes), (40, 24, 1) if source == "infrared_solar_modules" else (256, 256, 3)
    catalog, shapes = scan(source, labels), []
    for index in np.linspace(0, len(catalog) - 1, 9).astype(int):
        with contextlib.suppress(InputError):
            shapes.append(decode(catalog.read(index)).shape)
    height, width, channels = np.median(shapes or [(256, 256, 3)], axis=0).astype(int).tolist()
    return len(catalog.classes), (height, width, 1 if channels == 1 else 3)
