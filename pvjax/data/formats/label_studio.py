"""Label Studio's JSON, JSON-MIN and CSV exports: classes, boxes, polygons and brush masks."""

import base64
import json
import posixpath
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, OddShape, Row, Shape, skipping
from pvjax.data.formats import fields
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels
from pvjax.pixels.raster import IMAGE_SUFFIXES

BOOKKEEPING = {
    *("id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time", "agreement"),
    *("state", "split", "subset"),
}
CLASS_COLUMNS = ("choice", "choices", "label", "labels", "class", "category", "taxonomy")
GEOMETRY = {"x", "points", "rle", "imageDataURL", "vertices"}
REPEATED = "of several annotations of an image, the ground truth or else the last is used"


class Task(NamedTuple):
    """One annotation of an image. A value is what one control, such as `<Choices>`, recorded."""

    path: str
    where: str
    values: list[dict[str, Any]]
    split: str = ""
    is_truth: bool = False


def is_label_studio(document: object) -> bool:
    """Tasks with their annotations, or the flat rows of JSON-MIN and CSV."""
    first = document[0] if isinstance(document, list) and document else None
    if not isinstance(document, list) or not isinstance(first, dict):
        return False
    if isinstance(first.get("data"), dict):
        return "annotations" in first or "completions" in first
    return any(
        isinstance(row, dict) and {"annotator", "annotation_id"} <= row.keys() for row in document
    )


def read_label_studio(document: list, name: str) -> list[Annotation]:
    """Empty for a project that drew no shape."""
    tasks = sorted(_tasks(document, name), key=lambda task: task.is_truth)
    found: dict[str, Annotation] = {}
    for task in tasks:
        repeated = [REPEATED] * (task.path in found)
        found[task.path] = annotation = Annotation(
            name, task.path, fractions=True, split=task.split, notes=repeated
        )
        for number, value in enumerate(filter(GEOMETRY.intersection, task.values), 1):
            with skipping(annotation):
                where = f"{task.where}, shape {number}"
                size = fields.size(value.get("original_width"), value.get("original_height"), where)
                points = _outline(value, size, where)
                annotation.size = size or annotation.size
                for label in _labels(value) or [None]:
                    annotation.shapes.append(Shape(fields.label(label, where), points, where))
    return list(found.values()) if any(a.shapes or a.skipped for a in found.values()) else []


def label_studio_rows(document: list, name: str) -> Iterator[Row]:
    """A row for each choice that is made of a whole image. Ground truth overrules the others."""
    tasks = list(_tasks(document, name))
    settled = {task.path for task in tasks if task.is_truth}
    choices = [
        (task, value)
        for task in tasks
        for value in task.values
        if (task.is_truth or task.path not in settled) and not GEOMETRY & value.keys()
        if _labels(value)
    ]
    controls = sorted({str(value.get("from_name")) for _, value in choices})
    usual = [control for control in controls if control.casefold() in CLASS_COLUMNS]
    if len(usual or controls) > 1:
        raise InputError(
            f"{name} holds several fields that could be the class: {', '.join(usual or controls)}. "
            "Export it as CSV, and name that one column `label`."
        )
    for task, value in choices:
        if str(value.get("from_name")) in (usual or controls):
            yield from (Row(task.path, str(label), task.split) for label in _labels(value))


def _tasks(document: list, name: str) -> Iterator[Task]:
    for number, entry in enumerate(fields.objects({"tasks": document}, "tasks", name), 1):
        where = f"{name}, task {entry.get('id', number)}"
        data = entry["data"] if isinstance(entry.get("data"), dict) else entry
        paths = {key: _path(cell) for key, cell in data.items() if isinstance(cell, str)}
        column = max(
            paths, key=lambda k: (bool(IMAGE_SUFFIXES.search(paths[k])), k == "image"), default=None
        )
        if column is None or not (column == "image" or IMAGE_SUFFIXES.search(paths[column])):
            raise InputError(f"{where} names no image. Export a project of images.")
        split = str(data.get("split") or data.get("subset") or "")
        if data is entry:
            cells = {k: v for k, v in entry.items() if k != column and k not in BOOKKEEPING}
            values = [v for key, cell in cells.items() for v in _flat(key, cell, where)]
            yield Task(paths[column], where, values, split)
            continue
        key = "annotations" if "annotations" in entry else "completions"
        for made in fields.objects(entry, key, where) if entry.get(key) else ():
            if not made.get("was_cancelled"):
                values = _regions(fields.objects(made, "result", where))
                yield Task(paths[column], where, values, split, bool(made.get("ground_truth")))


def _regions(results: list[dict]) -> list[dict]:
    """A `<Rectangle>` and its `<Labels>` are two results with one id."""
    merged: dict[object, dict] = {}
    for number, result in enumerate(results):
        if isinstance(value := result.get("value"), dict):
            is_region = GEOMETRY & value.keys() and result.get("id")
            merged.setdefault(str(result["id"]) if is_region else number, {}).update(result | value)
    return list(merged.values())


def _flat(key: str, cell: object, where: str) -> Iterator[dict]:
    """One choice is plain text. Anything else is JSON, which a CSV holds as text."""
    if isinstance(cell, str) and re.match(r'\[\s*[{"]|\{\s*"', cell):
        try:
            cell = json.loads(cell)
        except (ValueError, RecursionError):
            raise InputError(
                f"{where}: the cell {key!r} is not valid JSON. Export it again."
            ) from None
    for value in cell if isinstance(cell, list) else [cell]:
        if isinstance(value, dict):
            yield value | {"from_name": key}
        elif isinstance(value, str | int) and value != "" and not IMAGE_SUFFIXES.search(str(value)):
            yield {"from_name": key, "choices": [value]}


def _path(address: str) -> str:
    """The file behind an upload, a file that the server shares, or a URL."""
    address = address.strip()
    if not address.startswith("/data/") and "://" not in address:
        return address.replace("\\", "/")
    location, _, query = address.partition("?")
    if shared := parse_qs(query.replace("+", "%2B")).get("d"):
        return "/" + shared[0].replace("\\", "/").lstrip("/")
    path = unquote(re.sub(r"^[\w+-]+://[^/]*", "", location))
    return posixpath.basename(path) if path.startswith("/data/upload/") else path


def _labels(value: dict) -> list:
    """Those of `rectanglelabels` and the like, or else the choices, or a taxonomy's leaves."""
    keys = [key for key in value if key.endswith("labels")] + ["choices", "taxonomy"]
    found: list = next(
        (value[key] for key in keys if isinstance(value.get(key), list) and value[key]), []
    )
    return [label[-1] if isinstance(label, list) and label else label for label in found]


def _outline(value: dict, size: tuple[float, float] | None, where: str) -> np.ndarray:
    """In fractions of the image. Label Studio gives percentages, and turns shapes in pixels."""
    if "points" in value:
        return fields.points(value["points"], where) / 100
    degrees = fields.number(value.get("rotation") or 0, where)
    if not size and (degrees or "rle" in value):
        raise OddShape(f"{where} needs `original_width` and `original_height`. Export it again.")
    scale = np.array(size or (1, 1))
    if "rle" in value:
        runs = _brush_runs(value["rle"], where)
        return polygons.from_runs(runs, scale[0], scale[1], where) / scale
    if "imageDataURL" in value:
        mask = _bitmask(value["imageDataURL"], where)
        return polygons.traced(mask, (0, 0), where) / mask.shape[::-1]
    if "radiusX" in value:
        x, y, *radii = fields.numbers(value, "x y radiusX radiusY", where)
        points = polygons.ellipse((x, y), radii)
    elif "height" in value:
        x, y, width, height = fields.numbers(value, "x y width height", where)
        points = fields.box(x, y, width, height, where)
    else:
        raise fields.no_area("point or a line", where)
    return polygons.rotated(points * scale, degrees, scale * (x, y)) / scale / 100


def _brush_runs(packed: Any, where: str) -> list[float]:
    """Runs of pixels whose alpha is at least half the highest, from RGBA in `rle-pack`'s bits.

    The header has the count of values, their width, and four widths for lengths. Each block is
    a flag, the choice of a width, a length, and then one value to repeat or that many values.
    """
    position = 0

    def take(count: int) -> int:
        nonlocal position
        position += count
        return int(bits[position - count : position], 2)

    ends, values = [0], []
    try:
        raw = bytes(list(packed))
        bits = f"{int.from_bytes(raw):0{8 * len(raw)}b}"
        total, word, widths = take(32), take(5) + 1, [take(4) + 1 for _ in range(4)]
        while ends[-1] < total:
            repeats, length = take(1), take(widths[take(2)]) + 1
            for step in [length] if repeats else [1] * length:
                values.append(take(word))
                ends.append(ends[-1] + step)
    except (ValueError, TypeError):
        raise OddShape(f"{where}: the brush mask is damaged. Export it again.") from None
    pixels = np.diff(np.array(ends) // 4)  # Every fourth value is an alpha.
    alphas, pixels = np.array(values, np.int64)[pixels > 0], pixels[pixels > 0]
    changes = np.flatnonzero(np.diff(alphas > alphas.max(initial=0) // 2, prepend=False))
    return np.diff([0, *np.cumsum([0, *pixels])[changes], pixels.sum()]).tolist()


def _bitmask(address: object, where: str) -> np.ndarray:
    try:
        pixels = read_pixels(base64.b64decode(str(address).partition(",")[2]), "it")
    except (InputError, ValueError):
        raise OddShape(f"{where}: the mask is no picture. Export it again.") from None
    return np.atleast_3d(pixels)[..., -1] > 0
