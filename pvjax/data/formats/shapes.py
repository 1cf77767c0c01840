"""Readers of YOLO text, COCO JSON, Pascal VOC and LabelMe. Each gives `Annotation`s."""

import json
import math
import posixpath
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import yaml

from pvjax.data.annotations import Annotation, Shape, corners
from pvjax.errors import InputError
from pvjax.files import decode_text

VOC_CORNERS = ("xmin", "ymin", "xmax", "ymax")


def read_yolo(raw: bytes, name: str, classes: Sequence[str] | None) -> Annotation:
    """A line is `class cx cy w h`, or `class x y x y x y ...`, in fractions of the image."""
    shapes = []
    for number, line in enumerate(_text(raw, name).split("\n"), 1):
        where, cells = f"{name}, line {number}", _cells(line.partition("#")[0])
        if not cells:
            continue
        label, *values = (_number(cell, where) for cell in cells)
        if len(values) < 4 or len(values) % 2:
            raise InputError(
                f"{where} has {len(cells)} numbers. Write the class, the centre's x and y, the "
                "width and the height."
            )
        if not label.is_integer() or not 0 <= label < (len(classes) if classes else math.inf):
            limit = f" to {len(classes) - 1}, or add its name" if classes else ""
            raise InputError(f"{where}: there is no class {cells[0]}. Number them from 0{limit}.")
        if len(values) == 4:
            x, y, width, height = values
            points = _box(x - width / 2, y - height / 2, width, height, where)
        else:
            points = np.reshape(values, (-1, 2))
        shapes.append(Shape(classes[int(label)] if classes else f"{label:.0f}", points, where))
    return Annotation(name, name, shapes, fractions=True)


def read_class_list(raw: bytes, name: str) -> list[str]:
    """`classes.txt`: line k names class k − 1."""
    lines = _text(raw, name).strip().split("\n")
    return [_label(line, f"{name}, line {number}") for number, line in enumerate(lines, 1)]


def read_data_yaml(raw: bytes, name: str) -> tuple[list[str], dict[str, list[str]]]:
    """The class names, and the folders or lists that it names for each part."""
    try:  # The base loader builds only text, lists and tables, so a class may be called `no`.
        document = yaml.load(_text(raw, name), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        reason = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise InputError(f"{name} is not valid YAML ({reason}). Mend it there.") from None
    names = document.get("names") if isinstance(document, dict) else None
    if isinstance(names, dict) and set(names) == set(map(str, range(len(names)))):
        names = [names[str(number)] for number in range(len(names))]
    if not isinstance(names, list) or not names:
        raise InputError(f"{name} needs `names`: a list of the classes, or a table from 0 up.")
    parts = {part: document.get(part) or [] for part in ("train", "val", "test")}
    listed = {part: v if isinstance(v, list) else [v] for part, v in parts.items()}
    paths = {part: [p for p in v if isinstance(p, str)] for part, v in listed.items()}
    return [_label(label, f"{name}, names") for label in names], paths


def read_json(raw: bytes, name: str) -> list[Annotation]:
    """COCO or LabelMe. Any other JSON holds no annotation."""
    try:
        document = json.loads(_text(raw, name))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Mend it there.") from None
    if isinstance(document, dict) and "shapes" in document:
        return [_labelme(document, name)]
    if isinstance(document, dict) and {"images", "annotations"} <= document.keys():
        return _coco(document, name)
    return []


def read_voc(raw: bytes, name: str) -> list[Annotation]:
    """Any XML but an `<annotation>` holds none."""
    root = _xml(raw, name)
    if root.tag != "annotation":
        return []
    shapes = []
    for thing in root.findall("object"):
        where = f"{name}, line {thing.get('line')}"
        cells = (thing.findtext(f"bndbox/{corner}") for corner in VOC_CORNERS)
        x0, y0, x1, y1 = (
            _number(cell, f"{where}, <{corner}>")
            for cell, corner in zip(cells, VOC_CORNERS, strict=True)
        )
        shapes.append(Shape(_label(thing.findtext("name"), where), corners(x0, y0, x1, y1), where))
    size = _size(root.findtext("size/width"), root.findtext("size/height"), name)
    return [Annotation(name, name, shapes, size)]


def _labelme(document: dict, name: str) -> Annotation:
    shapes = []
    for number, entry in enumerate(_objects(document, "shapes", name), 1):
        where, kind = f"{name}, shape {number}", entry.get("shape_type") or "polygon"
        points = _points(entry.get("points"), where)
        if kind == "circle" and len(points) == 2:
            turn = np.linspace(0, 2 * np.pi, 32, endpoint=False)
            points = points[0] + math.dist(*points) * np.column_stack([np.cos(turn), np.sin(turn)])
        elif kind in ("rectangle", "mask") and len(points) == 2:
            points = corners(*points.ravel())
        elif len(points) < 3:
            raise InputError(f"{where} is a {kind} with no area. Draw a rectangle or a polygon.")
        shapes.append(Shape(_label(entry.get("label"), where), points, where))
    size = _size(document.get("imageWidth"), document.get("imageHeight"), name)
    return Annotation(name, name, shapes, size)


def _coco(document: dict, name: str) -> list[Annotation]:
    """A mask in one piece is kept as the polygon; any other object is its box."""
    categories = _objects(document, "categories", name)
    labels = {str(c.get("id")): _label(c.get("name"), f"{name}, categories") for c in categories}
    images: dict[str, Annotation] = {}
    for number, entry in enumerate(_objects(document, "images", name), 1):
        where, path = f"{name}, image {number}", entry.get("file_name")
        if not isinstance(path, str) or "id" not in entry:
            raise InputError(f"{where} needs an `id` and a `file_name`. Add them.")
        path = posixpath.join(posixpath.dirname(name), path.strip().replace("\\", "/"))
        size = _size(entry.get("width"), entry.get("height"), where)
        if images.setdefault(str(entry["id"]), Annotation(name, path, [], size)).image != path:
            raise InputError(f"{where} has the id of another image. Give each its own.")
    for number, entry in enumerate(_objects(document, "annotations", name), 1):
        where = f"{name}, annotation {number}"
        for key, known in (("image_id", images), ("category_id", labels)):
            if str(entry.get(key)) not in known:
                raise InputError(f"{where}: {key} {entry.get(key)!r} is not listed. Add it.")
        pieces, box = entry.get("segmentation"), entry.get("bbox")
        flat = pieces[0] if isinstance(pieces, list) and len(pieces) == 1 else None
        if isinstance(flat, list) and len(flat) >= 6 and not len(flat) % 2:
            points = _points([flat[i : i + 2] for i in range(0, len(flat), 2)], where)
        elif isinstance(box, list) and len(box) == 4:
            x, y, width, height = (_number(value, where) for value in box)
            points = _box(x, y, width, height, where)
        else:
            raise InputError(f"{where} needs a `bbox` of x, y, width and height. Add it.")
        shape = Shape(labels[str(entry["category_id"])], points, where)
        images[str(entry["image_id"])].shapes.append(shape)
    return list(images.values())


def _xml(raw: bytes, name: str) -> ElementTree.Element:
    """Elements with their `line`. Entities are refused: they can blow up, or read other files."""
    declared = re.match(rb"""<\?xml[^>]*encoding=["'](iso-8859-\d+|windows-125\d)""", raw, re.I)
    text = raw.decode(declared[1].decode(), "replace") if declared else _text(raw, name)
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()

    def refuse(*_: object) -> None:
        raise InputError(f"{name}, line {parser.CurrentLineNumber} declares an entity. Remove it.")

    def start(tag: str, _: object) -> None:
        builder.start(tag.rpartition(":")[2], {"line": str(parser.CurrentLineNumber)})

    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text), True)
    except expat.ExpatError as error:
        raise InputError(f"{name} is not valid XML ({error}). Mend it there.") from None
    return builder.close()


def _text(raw: bytes, name: str) -> str:
    """Files joined end to end hold a byte-order mark at each joint."""
    return decode_text(raw, name).replace("\ufeff", "").rstrip("\x1a")


def _cells(line: str) -> list[str]:
    """Commas part the numbers, unless spaces or semicolons do: then they are decimal marks."""
    cells = [cell.strip('",') for cell in re.split(r"[\s;]+", line)]
    if sum(map(bool, cells)) < 5:
        cells = [cell.strip('"') for cell in re.split(r"[\s;,]+", line)]
    return list(filter(None, cells))


def _number(value: object, where: str) -> float:
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        number = math.nan
    if not abs(number) < 1e9:
        fault = (
            "a number is missing" if value is None else f"{str(value)[:40]!r} is no valid number"
        )
        raise InputError(f"{where}: {fault}. Mend it.")
    return number


def _box(x: float, y: float, width: float, height: float, where: str) -> np.ndarray:
    if width <= 0 or height <= 0:
        raise InputError(f"{where}: the width and the height must be positive. Mend or drop it.")
    return corners(x, y, x + width, y + height)


def _points(value: object, where: str) -> np.ndarray:
    if not isinstance(value, list) or not all(isinstance(p, list) and len(p) == 2 for p in value):
        raise InputError(f"{where} needs `points`, a list of [x, y]. Mend it.")
    return np.array([[_number(x, where) for x in point] for point in value])


def _size(width: object, height: object, where: str) -> tuple[float, float] | None:
    """Some tools write zeros."""
    size = _number(width or 0, where), _number(height or 0, where)
    return size if min(size) > 0 else None


def _label(value: object, where: str) -> str:
    name = " ".join(str(value).replace("\0", "").split())
    if not isinstance(value, str | int) or not name:
        raise InputError(f"{where}: a class has no name. Give it one.")
    return name


def _objects(document: dict, key: str, name: str) -> list[dict[str, Any]]:
    entries = document.get(key)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{name}: `{key}` must be a list of objects. Export the labels again.")
    return entries
