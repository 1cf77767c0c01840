"""A label file, handed to the reader of its format. The content tells which that is."""

import re
import sys
from collections.abc import Iterable

from pvjax.data.annotations import Annotation, Row
from pvjax.data.formats import coco, cvat, label_studio, labelme, pixel_text, table, voc
from pvjax.data.formats.metadata import metadata_rows
from pvjax.data.formats.syntax import parse_json, parse_xml, text_of
from pvjax.errors import InputError

LABEL_STUDIO_SHAPES = rb'"(original_width|(rectangle|polygon|brush|ellipse)labels)"'
YOLO_LINE = rb'(?m)^\W{0,9}\d+([ \t,;"]+-?[\d.]+(e-\d+)?){4}'
SHAPE_SIGNS = {
    ".json": rb'(?s)\A[^[{]*\{.*"(shapes|bbox|file_name)"|' + LABEL_STUDIO_SHAPES,
    ".xml": rb"<(\w+:)?[aA]nnotation[\s>]|<(box|polygon|mask|ellipse|polyline|points)\s",
    ".txt": b"|".join([YOLO_LINE, pixel_text.BBGT, pixel_text.VEDAI]),
    ".csv": rb"(?i)\bx[_ ]?m(in|ax)\b.{0,99}\bx[_ ]?m(in|ax)\b|" + LABEL_STUDIO_SHAPES,
}
CLASS_SIGNS = rb'(?i)\bannotation.?id\b|"(annotations|completions)"\s*:\s*\[\s*[{\]]|<tag\s'


def shows_shapes(head: bytes, name: str) -> bool:
    """A quick look at the start of a file."""
    sign = SHAPE_SIGNS.get(name[name.rfind(".") :].lower())
    return bool(sign and re.search(sign, head.replace(b"\0", b"")))


def shows_classes(head: bytes, name: str) -> bool:
    """Whether it is Label Studio's or CVAT's export of a class an image."""
    is_export = re.search(CLASS_SIGNS, head.replace(b"\0", b""))
    return bool(is_export) and not shows_shapes(head, name)


def read_annotations(raw: bytes, name: str) -> list[Annotation]:
    """The shapes in JSON, XML or a table. A file of any other content holds none."""
    text = text_of(raw, name)
    if (syntax := _syntax(text, name)) == "xml":
        root = parse_xml(text, name)
        if root.tag.lower() == "annotation":
            return voc.read_voc(root, name)
        return cvat.read_cvat(root, name) if root.tag == "annotations" else []
    if syntax == "json":
        document = parse_json(text, name)
    elif table.has_boxes(found := table.read_table(text, name)):
        return table.table_boxes(found, name[: name.rfind("/") + 1])
    else:
        document = _as_objects(found)
    if labelme.is_labelme(document):
        return labelme.read_labelme(document, name)
    if coco.is_coco(document):
        return coco.read_coco(document, name)
    if label_studio.is_label_studio(document):
        return label_studio.read_label_studio(document, name)
    return []


def read_labels(raw: bytes, name: str) -> list[Row]:
    """A row for each image and class, with forward slashes. A label that was left out is empty."""
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or an archive. Save the labels as CSV.")
    if not (text := text_of(raw, name)).strip():
        raise InputError(f"{name} is empty. Give a path and a label for each image.")
    rows = [
        Row(path.replace("\\", "/"), sys.intern(" ".join(label.split())), split)
        for path, label, split in _rows(text, name)
    ]
    if not rows:
        raise InputError(f"{name} lists no images. Give a path and a label for each.")
    return rows


def _rows(text: str, name: str) -> Iterable[Row]:
    if (syntax := _syntax(text, name)) == "xml":
        return cvat.cvat_rows(parse_xml(text, name), name)
    if syntax == "json":
        if text.lstrip().startswith("[") and re.search(CLASS_SIGNS.decode(), text):
            document = parse_json(text, name)
            if label_studio.is_label_studio(document):
                return label_studio.label_studio_rows(document, name)
        return metadata_rows(text, name)
    found = table.read_table(text, name)
    if label_studio.is_label_studio(document := _as_objects(found)):
        return label_studio.label_studio_rows(document, name)
    return table.table_rows(found)


def _syntax(text: str, name: str) -> str:
    ending, first = name.lower().rpartition(".")[2], text.lstrip()[:1]
    return ending if ending in ("json", "xml") else {"{": "json", "<": "xml"}.get(first, "table")


def _as_objects(found: table.Table) -> list[dict[str, str]]:
    """Label Studio's CSV is its JSON-MIN, with a column for each key. Empty for other tables."""
    keys = [re.sub(r"^annotation.?id$", "annotation_id", x.casefold()) for x in found.header]
    rows = found.rows if "annotation_id" in keys else []
    return [dict(zip(keys, cells, strict=True)) for _, cells in rows]
