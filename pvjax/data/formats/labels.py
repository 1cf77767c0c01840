"""Recognises the format of a label file from its content, and calls that format's reader."""

import re
import sys
from collections.abc import Iterable
from typing import Literal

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
"""For each file suffix, a pattern that only files with shapes match."""
CLASS_SIGNS = rb'(?i)\bannotation.?id\b|"(annotations|completions)"\s*:\s*\[\s*[{\]]|<tag\s'
"""A pattern that the exports of Label Studio and CVAT match."""
WORKBOOK_STARTS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")


def shows_shapes(head: bytes, name: str) -> bool:
    """Guess from the first bytes of the file `name` whether it holds shapes."""
    pattern = SHAPE_SIGNS.get(name[name.rfind(".") :].lower())
    return bool(pattern and re.search(pattern, _without_zeros(head)))


def shows_classes(head: bytes, name: str) -> bool:
    """Guess from its first bytes whether a file is Label Studio's or CVAT's export of classes."""
    is_export = re.search(CLASS_SIGNS, _without_zeros(head))
    return bool(is_export) and not shows_shapes(head, name)


def read_annotations(raw: bytes, name: str) -> list[Annotation]:
    """Read the shapes in a JSON, XML or CSV file.

    Args:
        raw: The file's content.
        name: The file's name. The paths of images are relative to its folder.

    Returns:
        An annotation per image. The list is empty if the content is in no known format.
    """
    text = text_of(raw, name)
    syntax = _syntax(text, name)
    if syntax == "xml":
        root = parse_xml(text, name)
        if root.tag.lower() == "annotation":
            return voc.read_voc(root, name)
        return cvat.read_cvat(root, name) if root.tag == "annotations" else []

    if syntax == "json":
        document = parse_json(text, name)
    else:
        parsed = table.read_table(text, name)
        if table.has_boxes(parsed):
            return table.table_boxes(parsed, folder=name[: name.rfind("/") + 1])
        document = _label_studio_objects(parsed)
    if labelme.is_labelme(document):
        return labelme.read_labelme(document, name)
    if coco.is_coco(document):
        return coco.read_coco(document, name)
    if label_studio.is_label_studio(document):
        return label_studio.read_label_studio(document, name)
    return []


def read_labels(raw: bytes, name: str) -> list[Row]:
    """Read a file that gives classes to whole images.

    Args:
        raw: The file's content.
        name: The file's name.

    Returns:
        A row for each image and class, with forward slashes in its path. The label is empty
        where the file left it out.

    Raises:
        InputError: If the file is malformed or lists no image.
    """
    if raw.startswith(WORKBOOK_STARTS):
        raise InputError(f"{name} is a workbook or an archive. Save the labels as CSV.")
    text = text_of(raw, name)
    if not text.strip():
        raise InputError(f"{name} is empty. Give a path and a label for each image.")
    rows = []
    for path, label, split in _rows(text, name):
        label = sys.intern(" ".join(label.split()))  # Millions of rows share a few strings.
        rows.append(Row(path.replace("\\", "/"), label, split))
    if not rows:
        raise InputError(f"{name} lists no images. Give a path and a label for each.")
    return rows


def _rows(text: str, name: str) -> Iterable[Row]:
    """Call the reader of classes that suits the text."""
    syntax = _syntax(text, name)
    if syntax == "xml":
        return cvat.cvat_rows(parse_xml(text, name), name)
    if syntax == "json":
        if text.lstrip().startswith("[") and re.search(CLASS_SIGNS.decode(), text):
            document = parse_json(text, name)
            if label_studio.is_label_studio(document):
                return label_studio.label_studio_rows(document, name)
        return metadata_rows(text, name)
    parsed = table.read_table(text, name)
    document = _label_studio_objects(parsed)
    if label_studio.is_label_studio(document):
        return label_studio.label_studio_rows(document, name)
    return table.table_rows(parsed)


def _syntax(text: str, name: str) -> Literal["json", "xml", "table"]:
    """Tell the syntax from the file's suffix, or else from its first character."""
    suffix = name.lower().rpartition(".")[2]
    first = text.lstrip()[:1]
    if suffix == "json" or (suffix != "xml" and first == "{"):
        return "json"
    return "xml" if suffix == "xml" or first == "<" else "table"


def _label_studio_objects(parsed: table.Table) -> list[dict[str, str]]:
    """Convert Label Studio's CSV to the objects of its JSON-MIN. Any other table gives none."""
    keys = [re.sub(r"^annotation.?id$", "annotation_id", x.casefold()) for x in parsed.header]
    if "annotation_id" not in keys:
        return []
    return [dict(zip(keys, cells, strict=True)) for _, cells in parsed.rows]


def _without_zeros(head: bytes) -> bytes:
    """Drop zero bytes, so that ASCII patterns also match UTF-16 and UTF-32."""
    return head.replace(b"\0", b"")
