"""Find what is wrong with a source before any training, for `pvjax data check`."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pvjax.config.schema import parse
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Labelled
from pvjax.data.multilabel import NO_CLASS, MultiLabelled
from pvjax.data.shapes import Annotated, open_annotated
from pvjax.data.sources.annotated import has_shapes
from pvjax.data.sources.labelled import is_multilabel, scan
from pvjax.data.split_names import SPLITS, TRAIN

EDGE_TOLERANCE = 0.25
"""Two people's edges for one shape may differ by this fraction of its side."""


@dataclass(frozen=True)
class Conflict:
    """Duplicates of one picture that disagree.

    Attributes:
        kind: What they disagree about, in words.
        sides: The label or the split of each duplicate, by its index in the dataset.
    """

    kind: str
    sides: dict[int, str]


def check(source: str, labels: str | None = None) -> dict[str, Any]:
    """Open a source and return its `findings`."""
    return findings(open_source(source, labels))


def open_source(
    source: str, labels: str | None = None, bands: Sequence[str] = (), **keys: object
) -> Annotated | Labelled:
    """Open a source as scenes if it has shapes or masks, and otherwise as images with classes.

    Args:
        source: As `data.source`.
        labels: As `data.labels`.
        bands: As `data.bands`.
        **keys: Other `data` keys, such as `lists` and `rename`.
    """
    settings = {"source": source, "labels": labels, "bands": bands, **keys}
    config = parse(DataConfig, settings, "data check")
    if has_shapes(source, labels):
        return open_annotated(config)
    if is_multilabel(source, labels):
        return MultiLabelled(scan(source, labels, multilabel=True), config)
    return Labelled(scan(source, labels), config)


def findings(dataset: Annotated | Labelled) -> dict[str, Any]:
    """Summarise a dataset as a JSON document.

    Returns:
        The number of readable `images`, the images or shapes of each of the `classes`, the number
        of `duplicate_groups`, and a sentence for each of the `problems`. Scenes add whether they
        are `pairs`, and the numbers of `skipped_shapes` and of any `ignored_regions`. A source that
        holds images out adds the sizes of its `splits`.
    """
    problems = [*dataset.skipped, *dataset.problems, *dataset.skipped_shapes]
    if isinstance(dataset, Labelled):
        problems += dataset.class_problems()
    for conflict in conflicts(dataset):
        names = [f"{dataset.paths[index]} ({side})" for index, side in conflict.sides.items()]
        problems.append(f"{conflict.kind}: {', '.join(names)}")

    found = {
        "images": len(dataset),
        "classes": dataset.counts(),
        "duplicate_groups": dataset.duplicate_groups,
        "problems": problems,
    }
    if (dataset.parts > TRAIN).any():
        sizes = np.bincount(np.maximum(dataset.parts, TRAIN), minlength=len(SPLITS))
        found["splits"] = dict(zip(SPLITS, sizes.tolist(), strict=True))
    if isinstance(dataset, Annotated):
        found["pairs"] = dataset.modality == "both"
        found["skipped_shapes"] = len(dataset.skipped_shapes)
        if any(dataset.ignored):
            found["ignored_regions"] = sum(map(len, dataset.ignored))
    return found


def conflicts(dataset: Annotated | Labelled) -> Iterator[Conflict]:
    """Yield the duplicates that have different labels, and those that lie in different splits."""
    ids = dataset.duplicate_ids
    duplicates = defaultdict(list)
    for index in np.flatnonzero(np.bincount(ids)[ids] > 1).tolist():
        duplicates[ids[index]].append(index)

    for members in duplicates.values():
        labels = {index: label_of(dataset, index) for index in members}
        drawn_apart = isinstance(dataset, Annotated) and not _drawn_alike(dataset, members)
        if len(set(labels.values())) > 1 or drawn_apart:
            yield Conflict("duplicates with conflicting labels", labels)
        splits = {index: SPLITS[max(dataset.parts[index], TRAIN)] for index in members}
        if len(set(splits.values())) > 1:
            yield Conflict("duplicates across splits", splits)


def label_of(dataset: Annotated | Labelled, index: int) -> str:
    """Describe a sample's label: its class, or its shapes as in "2 × crack and 1 × dust"."""
    if isinstance(dataset, MultiLabelled):
        return " + ".join(sorted(dataset.samples[index].target)) or NO_CLASS
    if isinstance(dataset, Labelled):
        return dataset.samples[index].target
    counts = Counter(shape.label for shape in dataset.shapes[index])
    return " and ".join(f"{counts[x]} × {x}" for x in dataset.classes if counts[x]) or "no shape"


def _drawn_alike(dataset: Annotated, members: list[int]) -> bool:
    """Tell whether every duplicate has a shape of the same class about where the first has one."""
    boxes, labels = dataset.boxes(members[0])
    tolerance = EDGE_TOLERANCE * np.tile(boxes[:, 2:] - boxes[:, :2], 2)
    for member in members[1:]:
        other_boxes, other_labels = dataset.boxes(member)
        same_place = (abs(boxes[:, None] - other_boxes) <= tolerance[:, None]).all(axis=2)
        same_class = labels[:, None] == other_labels
        if not (same_place & same_class).any(axis=1).all():
            return False
    return True
