"""What is wrong with a source, found before any training."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pvjax.config.schema import parse
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Labelled
from pvjax.data.shapes import Annotated, open_annotated
from pvjax.data.sources.annotated import has_shapes
from pvjax.data.sources.folders import PARTS
from pvjax.data.sources.labelled import scan

SLACK = 0.25
"""By this share of a shape's side, two people's edges for it may differ."""


def check(source: str, labels: str | None = None) -> dict[str, Any]:
    """Counts of the readable samples and of each class, and a sentence for each problem."""
    return findings(open_source(source, labels))


def open_source(
    source: str, labels: str | None = None, bands: Sequence[str] = ()
) -> Annotated | Labelled:
    config = parse(DataConfig, {"source": source, "labels": labels, "bands": bands}, "data check")
    if has_shapes(source, labels):
        return open_annotated(config)
    return Labelled(scan(source, labels), config)


def findings(dataset: Annotated | Labelled) -> dict[str, Any]:
    problems = [*dataset.skipped, *dataset.problems, *dataset.skipped_shapes]
    found = {
        "images": len(dataset),
        "classes": dataset.counts(),
        "duplicate_groups": dataset.duplicate_groups,
        "problems": problems,
    }
    if isinstance(dataset, Labelled):
        problems += dataset.class_problems()
    else:
        found |= {
            "pairs": dataset.modality == "both",
            "skipped_shapes": len(dataset.skipped_shapes),
        }
    for conflict in conflicts(dataset):
        names = (f"{dataset.paths[i]} ({side})" for i, side in conflict.sides.items())
        problems.append(f"{conflict.kind}: {', '.join(names)}")
    return found


class Conflict(NamedTuple):
    """Copies of one picture, each with the label or the part in which they differ."""

    kind: str
    sides: dict[int, str]


def conflicts(dataset: Annotated | Labelled) -> Iterator[Conflict]:
    groups: dict[int, list[int]] = {}
    for index in np.flatnonzero(np.bincount(dataset.copies)[dataset.copies] > 1).tolist():
        groups.setdefault(dataset.copies[index], []).append(index)
    for members in groups.values():
        labels = {index: label_of(dataset, index) for index in members}
        if len(set(labels.values())) > 1 or not _drawn_alike(dataset, members):
            yield Conflict("copies with conflicting labels", labels)
        parts = {index: PARTS[max(dataset.parts[index], 0)] for index in members}
        if len(set(parts.values())) > 1:
            yield Conflict("copies across splits", parts)


def label_of(dataset: Annotated | Labelled, index: int) -> str:
    """A sample's class, or the count of its shapes by class."""
    if isinstance(dataset, Labelled):
        return dataset.samples[index].target
    counts = Counter(shape.label for shape in dataset.shapes[index])
    return " and ".join(f"{counts[x]} × {x}" for x in dataset.classes if counts[x]) or "no shape"


def _drawn_alike(dataset: Annotated | Labelled, members: list[int]) -> bool:
    """Whether every copy has a shape of the same class about where the first has one."""
    if isinstance(dataset, Labelled):
        return True
    (boxes, labels), *others = map(dataset.boxes, members)
    slack = SLACK * np.tile(boxes[:, 2:] - boxes[:, :2], 2)[:, None]
    return all(
        ((abs(boxes[:, None] - theirs) <= slack).all(2) & (labels[:, None] == named)).any(1).all()
        for theirs, named in others
    )
