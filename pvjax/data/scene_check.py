"""What is wrong with a source of labelled scenes, found before any training."""

import os
import re
from collections import Counter
from typing import Any

import numpy as np

from pvjax.data.config import DataConfig
from pvjax.data.formats import masks
from pvjax.data.scenes import prepare_scenes
from pvjax.data.sources import stores
from pvjax.data.sources.listing import IMAGE_SUFFIXES

SIGNS = {
    ".json": rb'"(shapes|bbox|file_name)"',
    ".xml": rb"<annotation",
    ".txt": rb"(?m)^\W*\d+([ \t,;\"]+-?[\d.]+){4}",
}
SAMPLED = 50


def has_shapes(source: str, labels: str | None) -> bool:
    """Whether a source is labelled with shapes or masks, rather than with a class an image."""
    location = os.path.expanduser(source)
    if labels:
        return _shows(labels, stores.read_file(labels))
    if location.lower().endswith((".yaml", ".yml")):
        return True
    if "://" not in location and not os.path.exists(location):
        return False
    store = stores.open_store(location)
    if masks.has_masks(store.names):
        return True
    names = [name for name in store.names if name.lower().endswith(tuple(SIGNS))]
    return any(map(IMAGE_SUFFIXES.search, store.names)) and any(
        _shows(name, stores.read(store, name, 1 << 20))
        for name in names[:: 1 + len(names) // SAMPLED]
    )


def check_scenes(source: str, labels: str | None = None) -> dict[str, Any]:
    """Counts of the scenes and of each class's shapes, and a sentence for each problem."""
    dataset = prepare_scenes(DataConfig(source=source, labels=labels))
    counts = Counter(shape.label for shapes in dataset.shapes for shape in shapes)
    return {
        "images": len(dataset),
        "pairs": dataset.modality == "both",
        "classes": {name: counts[name] for name in dataset.classes},
        "duplicate_groups": int((np.bincount(dataset.copies) > 1).sum()),
        "problems": [*dataset.skipped, *dataset.problems],
    }


def _shows(name: str, raw: bytes) -> bool:
    sign = SIGNS.get(os.path.splitext(name)[1].lower())
    return bool(sign and re.search(sign, raw.replace(b"\0", b"")))
