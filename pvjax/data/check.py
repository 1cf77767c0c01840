"""What is wrong with a source, found before any training."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pvjax.data.sources.folders import PARTS
from pvjax.data.sources.labelled import Catalog, scan
from pvjax.data.survey import Survey, survey

MIN_PICTURES = 3  # One each to train, validate and test on.


def check(source: str, labels: str | None = None) -> dict[str, Any]:
    """Counts of the readable images, and a sentence for each problem."""
    catalog = scan(source, labels)
    found = survey(catalog)
    counts = np.bincount(catalog.labels[found.readable], minlength=len(catalog.classes))
    return {
        "images": len(found.readable),
        "classes": dict(zip(catalog.classes, counts.tolist(), strict=True)),
        "duplicate_groups": found.duplicate_groups,
        "problems": [
            *found.skipped.tolist(),
            *catalog.problems,
            *_class_problems(catalog, found),
            *_copy_problems(catalog, found),
        ],
    }


def _class_problems(catalog: Catalog, found: Survey) -> Iterator[str]:
    labels, parts = catalog.labels[found.readable], catalog.parts[found.readable]
    if len(catalog.classes) < 2:
        yield f"{catalog.classes[0]!r} is the only class. Training needs two."
    for label, name in enumerate(catalog.classes):
        members = labels == label
        pictures = len(np.unique(found.groups[members]))
        if not pictures:
            yield f"the class {name!r} has no readable image."
        elif pictures < MIN_PICTURES:
            yield f"the class {name!r} needs {MIN_PICTURES} distinct pictures and has {pictures}."
        elif parts[members].min() > 0:
            yield f"the class {name!r} has no image in the training part."


def _copy_problems(catalog: Catalog, found: Survey) -> Iterator[str]:
    copied = np.flatnonzero(np.bincount(found.groups)[found.groups] > 1)
    groups: dict[int, list[int]] = {}
    for group, index in zip(found.groups[copied], found.readable[copied], strict=True):
        groups.setdefault(group, []).append(index)
    for members in groups.values():
        if len(set(catalog.labels[members])) > 1:
            names = (f"{catalog.paths[i]} ({catalog.classes[catalog.labels[i]]})" for i in members)
            yield f"copies with conflicting labels: {', '.join(names)}"
        if len(set(parts := np.maximum(catalog.parts[members], 0))) > 1:
            names = (
                f"{catalog.paths[i]} ({PARTS[p]})" for i, p in zip(members, parts, strict=True)
            )
            yield f"copies across splits: {', '.join(names)}"
