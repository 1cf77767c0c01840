"""What is wrong with a source, found before any training."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, Labelled
from pvjax.data.sources.annotated import has_shapes
from pvjax.data.sources.folders import PARTS
from pvjax.data.sources.labelled import scan
from pvjax.schema import parse


def check(source: str, labels: str | None = None) -> dict[str, Any]:
    """Counts of the readable samples and of each class, and a sentence for each problem."""
    config = parse(DataConfig, {"source": source, "labels": labels}, "data check")
    if has_shapes(source, labels):
        from pvjax.data.shapes import open_annotated  # It imports OpenCV.

        scenes = open_annotated(config)
        return _findings(scenes, scenes.counts(), []) | {"pairs": scenes.modality == "both"}
    images = Labelled(scan(source, labels), config)
    return _findings(images, images.counts(), list(images.class_problems()))


def _findings(dataset: Dataset, counts: dict[str, int], problems: list[str]) -> dict[str, Any]:
    return {
        "images": len(dataset),
        "classes": counts,
        "duplicate_groups": dataset.duplicate_groups,
        "problems": [*dataset.skipped, *dataset.problems, *problems, *_copy_problems(dataset)],
    }


def _copy_problems(dataset: Dataset) -> Iterator[str]:
    groups: dict[int, list[int]] = {}
    for index in np.flatnonzero(np.bincount(dataset.copies)[dataset.copies] > 1):
        groups.setdefault(dataset.copies[index], []).append(index)
    for members in groups.values():
        if len(set(dataset.labels[members])) > 1:
            names = (f"{dataset.paths[i]} ({dataset.samples[i].target})" for i in members)
            yield f"copies with conflicting labels: {', '.join(names)}"
        if len(set(parts := np.maximum(dataset.parts[members], 0))) > 1:
            names = (
                f"{dataset.paths[i]} ({PARTS[p]})" for i, p in zip(members, parts, strict=True)
            )
            yield f"copies across splits: {', '.join(names)}"
