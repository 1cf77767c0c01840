"""Reads Label Studio's JSON, JSON-MIN and CSV exports: classes, boxes, polygons and brush masks.

A project has a task for each image. A task holds any number of annotations, and an annotation
holds values, each of which is what one control, such as `<Choices>`, recorded.
"""

import base64
import json
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qs, unquote

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, OddShape, Row, Shape, skipping
from pvjax.data.formats import fields
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels
from pvjax.pixels.raster import IMAGE_SUFFIXES

BOOKKEEPING_KEYS = {
    *("id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time", "agreement"),
    *("state", "split", "subset"),
}
"""The keys of a JSON-MIN row that are not controls."""
CLASS_CONTROLS = ("choice", "choices", "label", "labels", "class", "category", "taxonomy")
"""The usual names of the control that holds an image's class."""
GEOMETRY_KEYS = {"x", "points", "rle", "imageDataURL", "vertices"}
"""A value with one of these keys is a drawn shape."""
REPEATED_NOTE = "of several annotations of an image, the ground truth or else the last is used"


@dataclass(frozen=True)
class _Submission:
    """One annotation of the image at `path`, which may be marked as the ground truth."""

    path: str
    where: str
    values: list[dict[str, Any]]
    split: str = ""
    is_ground_truth: bool = False


def is_label_studio(document: object) -> bool:
    """Return whether parsed JSON is a list of tasks, or of the flat rows of JSON-MIN and CSV."""
    if not isinstance(document, list) or not document or not isinstance(document[0], dict):
        return False
    if isinstance(document[0].get("data"), dict):
        return "annotations" in document[0] or "completions" in document[0]
    return any(
        isinstance(row, dict) and {"annotator", "annotation_id"} <= row.keys() for row in document
    )


def read_label_studio(document: list, name: str) -> list[Annotation]:
    """Read each image's shapes from the parsed file `name`. A project without any gives []."""
    # A later submission replaces an earlier one, so the ground truth goes last.
    submissions = sorted(_submissions(document, name), key=lambda x: x.is_ground_truth)
    annotations: dict[str, Annotation] = {}
    for submission in submissions:
        annotation = Annotation(name, submission.path, fractions=True, split=submission.split)
        if submission.path in annotations:
            annotation.notes.append(REPEATED_NOTE)
        annotations[submission.path] = annotation
        for number, value in enumerate(filter(_is_shape, submission.values), 1):
            with skipping(annotation):
                where = f"{submission.where}, shape {number}"
                size = fields.size(value.get("original_width"), value.get("original_height"), where)
                points = _outline(value, size, where)
                annotation.size = size or annotation.size
                for label in _labels(value) or [None]:  # None is reported as a missing name.
                    annotation.shapes.append(Shape(fields.label(label, where), points, where))
    has_shapes = any(annotation.shapes or annotation.skipped for annotation in annotations.values())
    return list(annotations.values()) if has_shapes else []


def label_studio_rows(document: list, name: str) -> Iterator[Row]:
    """Yield a row for each class that was chosen for a whole image.

    An image's ground truth overrules its other annotations.

    Raises:
        InputError: If several controls could hold the class.
    """
    submissions = list(_submissions(document, name))
    with_ground_truth = {x.path for x in submissions if x.is_ground_truth}
    rows_by_control: dict[str, list[Row]] = {}
    for submission in submissions:
        if submission.path in with_ground_truth and not submission.is_ground_truth:
            continue
        for value in submission.values:
            for label in [] if _is_shape(value) else _labels(value):
                rows = rows_by_control.setdefault(str(value.get("from_name")), [])
                rows.append(Row(submission.path, str(label), submission.split))

    controls = sorted(rows_by_control)
    controls = [control for control in controls if control.casefold() in CLASS_CONTROLS] or controls
    if len(controls) > 1:
        raise InputError(
            f"{name} holds several fields that could be the class: {', '.join(controls)}. "
            "Export it as CSV, and name that one column `label`."
        )
    if controls:
        yield from rows_by_control[controls[0]]


def _submissions(document: list, name: str) -> Iterator[_Submission]:
    """Yield every annotation that was not cancelled, from either form of export."""
    for number, task in enumerate(fields.objects({"tasks": document}, "tasks", name), 1):
        where = f"{name}, task {task.get('id', number)}"
        is_flat = not isinstance(task.get("data"), dict)
        data = task if is_flat else task["data"]
        image_key = _image_key(data, where)
        path = _path(data[image_key])
        split = str(data.get("split") or data.get("subset") or "")

        if is_flat:
            values: list[dict] = []
            for key, cell in task.items():
                if key != image_key and key not in BOOKKEEPING_KEYS:
                    values += _values_in_cell(key, cell, where)
            yield _Submission(path, where, values, split)
            continue

        key = "annotations" if "annotations" in task else "completions"
        for entry in fields.objects(task, key, where) if task.get(key) else ():
            if not entry.get("was_cancelled"):
                values = _merge_results(fields.objects(entry, "result", where))
                yield _Submission(path, where, values, split, bool(entry.get("ground_truth")))


def _image_key(data: dict, where: str) -> str:
    """Find the key of a task's image: one whose value has an image's suffix, or else `image`."""
    keys = [key for key, cell in data.items() if isinstance(cell, str)]
    keys = [key for key in keys if IMAGE_SUFFIXES.search(_path(data[key]))]
    if "image" in keys or (not keys and isinstance(data.get("image"), str)):
        return "image"
    if not keys:
        raise InputError(f"{where} names no image. Export a project of images.")
    return keys[0]


def _merge_results(results: list[dict]) -> list[dict]:
    """Merge the results that share a region's id, such as a `<Rectangle>` and its `<Labels>`."""
    merged: dict[object, dict] = {}
    for number, result in enumerate(results):
        value = result.get("value")
        if isinstance(value, dict):
            key = str(result["id"]) if _is_shape(value) and result.get("id") else number
            merged.setdefault(key, {}).update(result | value)
    return list(merged.values())


def _values_in_cell(control: str, cell: object, where: str) -> Iterator[dict]:
    """Yield the values in a flat row's cell. One choice is plain text, and all else is JSON."""
    if isinstance(cell, str) and re.match(r'\[\s*[{"]|\{\s*"', cell):
        try:
            cell = json.loads(cell)
        except (ValueError, RecursionError):
            raise InputError(
                f"{where}: the cell {control!r} is not valid JSON. Export it again."
            ) from None
    for value in cell if isinstance(cell, list) else [cell]:
        if isinstance(value, dict):
            yield value | {"from_name": control}
        elif isinstance(value, str | int) and value != "" and not IMAGE_SUFFIXES.search(str(value)):
            yield {"from_name": control, "choices": [value]}


def _path(address: str) -> str:
    """Return the file behind an upload, a file that the server shares, a URL or a plain path."""
    address = address.strip()
    if not address.startswith("/data/") and "://" not in address:
        return address.replace("\\", "/")
    location, _, query = address.partition("?")
    shared = parse_qs(query.replace("+", "%2B")).get("d")  # As in /data/local-files/?d=a.png
    if shared:
        return "/" + shared[0].replace("\\", "/").lstrip("/")
    path = unquote(re.sub(r"^[\w+-]+://[^/]*", "", location))
    return posixpath.basename(path) if path.startswith("/data/upload/") else path


def _is_shape(value: dict) -> bool:
    return not GEOMETRY_KEYS.isdisjoint(value)


def _labels(value: dict) -> list:
    """Return the labels under a key such as `rectanglelabels`, or the choices, or the taxonomy."""
    label_keys = [key for key in value if key.endswith("labels")]
    for key in (*label_keys, "choices", "taxonomy"):
        labels = value.get(key)
        if isinstance(labels, list) and labels:
            # A taxonomy gives a path from its root, of which the last name is the class.
            return [label[-1] if isinstance(label, list) and label else label for label in labels]
    return []


def _outline(value: dict, size: tuple[float, float] | None, where: str) -> np.ndarray:
    """Return the path around a shape, in fractions of the image. The file gives percentages."""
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
        mask = _decode_bitmask(value["imageDataURL"], where)
        return polygons.traced(mask, (0, 0), where) / mask.shape[::-1]

    if "radiusX" in value:
        x, y, *radii = fields.numbers(value, "x y radiusX radiusY", where)
        points = polygons.ellipse((x, y), radii)
    elif "height" in value:
        x, y, width, height = fields.numbers(value, "x y width height", where)
        points = fields.box(x, y, width, height, where)
    else:
        raise fields.no_area("point or a line", where)
    # The rotation is about (x, y), and in pixels.
    return polygons.rotated(points * scale, degrees, scale * (x, y)) / scale / 100


def _brush_runs(packed: Any, where: str) -> list[float]:
    """Decode a brush mask to alternating runs of background and object.

    The mask is an RGBA image, and its object is where the alpha is over half of the highest.
    """
    try:
        ends, values = _unpack_rle(bytes(list(packed)))
    except (ValueError, TypeError):
        raise OddShape(f"{where}: the brush mask is damaged. Export it again.") from None
    lengths = np.diff(np.array(ends) // 4)  # The alphas in each run: every fourth value is one.
    alphas = np.array(values, np.int64)[lengths > 0]
    lengths = lengths[lengths > 0]
    is_object = alphas > alphas.max(initial=0) // 2
    changes = np.flatnonzero(np.diff(is_object, prepend=False))
    starts = np.cumsum([0, *lengths])[changes]
    return np.diff([0, *starts, lengths.sum()]).tolist()


def _unpack_rle(raw: bytes) -> tuple[list[int], list[int]]:
    """Decode the bits of `rle-pack`. Return the ends of its runs, after a 0, and their values.

    The header has the number of values, their width in bits, and four widths for lengths. Each
    block has a flag, the choice of a width and a length. Then comes one value to repeat if the
    flag is set, or else that many values.
    """
    bits = f"{int.from_bytes(raw):0{8 * len(raw)}b}"
    position = 0

    def take(count: int) -> int:
        nonlocal position
        position += count
        return int(bits[position - count : position], 2)

    total = take(32)
    value_width = take(5) + 1
    length_widths = [take(4) + 1 for _ in range(4)]
    ends, values = [0], []
    while ends[-1] < total:
        is_repeated = take(1)
        length = take(length_widths[take(2)]) + 1
        for run in [length] if is_repeated else [1] * length:
            values.append(take(value_width))
            ends.append(ends[-1] + run)
    return ends, values


def _decode_bitmask(address: object, where: str) -> np.ndarray:
    """Decode the image in a `data:` URL to bool [H, W], from its last channel."""
    try:
        pixels = read_pixels(base64.b64decode(str(address).partition(",")[2]), "it")
    except (InputError, ValueError):
        raise OddShape(f"{where}: the mask is not an image. Export it again.") from None
    return np.atleast_3d(pixels)[..., -1] > 0
