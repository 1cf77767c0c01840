"""Reads CVAT's own XML for images or for video: one `annotations.xml` per task or project."""

import posixpath
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, Row, Shape, corners, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.ultralytics import SPLIT_NUMBERS


@dataclass(frozen=True)
class _Frame:
    """An image or a video frame. The attributes of `element` hold its size and its subset."""

    path: str
    element: Element
    objects: list[Element]

    @property
    def split(self) -> str:
        """The frame's subset if that is named like a split. A subset may have any name."""
        subset = self.element.get("subset", "")
        return subset if subset.casefold() in SPLIT_NUMBERS else ""


def read_cvat(root: Element, name: str) -> list[Annotation]:
    """Read the shapes of each image or frame from the parsed file `name`.

    A shape labelled `background` cuts a hole in the shapes below it, as in CVAT's mask exports.
    """
    annotations = []
    for frame in _frames(root, name):
        image = frame.element
        size = fields.size(image.get("width"), image.get("height"), _place(image, name))
        path = posixpath.join(posixpath.dirname(name), image.get("subset", ""), frame.path)
        annotation = Annotation(name, path, size=size, split=frame.split)
        drawn = [element for element in frame.objects if element.tag != "tag"]
        for element in sorted(drawn, key=_z_order):
            with skipping(annotation):
                shape = _shape(element, _place(element, name))
                if shape.label.casefold() == "background":
                    annotation.shapes = list(polygons.erased(annotation.shapes, shape.points))
                else:
                    annotation.shapes.append(shape)
        annotations.append(annotation)
    return annotations


def cvat_rows(root: Element, name: str) -> Iterator[Row]:
    """Yield a row for each tag, which gives a class to its whole image."""
    for frame in _frames(root, name):
        for element in frame.objects:
            if element.tag == "tag":
                yield Row(frame.path, element.get("label", ""), frame.split)


def _frames(root: Element, name: str) -> Iterator[_Frame]:
    """Yield the images, and then the video frames that any track passes through."""
    for image in root.findall("image"):
        yield _Frame(image.get("name", "").replace("\\", "/"), image, list(image))

    # A video is stored by track, so regroup its shapes by subset and frame number.
    objects_by_frame: dict[tuple[str, int], list[Element]] = {}
    for track in root.findall("track"):
        for element in track:
            element.set("label", track.get("label", ""))
            number = int(fields.number(element.get("frame"), _place(element, name)))
            objects = objects_by_frame.setdefault((track.get("subset", ""), number), [])
            if element.get("outside") != "1":
                objects.append(element)
    size = {key: root.findtext(f"meta//original_size/{key}", "") for key in ("width", "height")}
    for (subset, number), objects in objects_by_frame.items():
        image = Element("image", size, subset=subset, line="1")
        yield _Frame(f"frame_{number:06d}.png", image, objects)


def _place(element: Element, name: str) -> str:
    """Name the element's file and line, for a message."""
    return f"{name}, line {element.get('line')}"


def _z_order(element: Element) -> int:
    """Return the shape's layer, or 0 if it has no valid one."""
    order = element.get("z_order", "")[:9]
    return int(order) if order.removeprefix("-").isdecimal() else 0


def _shape(element: Element, where: str) -> Shape:
    """Read one drawn object, with its class and its attributes."""
    points = _outline(element, where)
    attributes = {child.get("name"): child.text for child in element.findall("attribute")}
    label = fields.label(element.get("label"), where)
    return Shape(label, points, where, fields.marks_ignore(attributes))


def _outline(element: Element, where: str) -> np.ndarray:
    """Return the path around a polygon, a mask, a box or an ellipse."""
    if element.tag == "polygon":
        pairs = [pair.split(",") for pair in element.get("points", "").split(";")]
        return fields.points(pairs, where)
    if element.tag == "mask":
        left, top, width, height = fields.numbers(element, "left top width height", where)
        runs = [fields.number(run, where) for run in element.get("rle", "").split(",")]
        missing = width * height - sum(runs)
        if missing > 0 and len(runs) % 2 == 0:  # A last run of background may be left out.
            runs.append(missing)
        return polygons.from_runs(runs, width, height, where) + np.array([left, top])

    if element.tag == "box":
        points = corners(*fields.numbers(element, "xtl ytl xbr ybr", where))
    elif element.tag == "ellipse":
        x, y, *radii = fields.numbers(element, "cx cy rx ry", where)
        points = polygons.ellipse((x, y), radii)
    else:
        raise fields.no_area(element.tag, where)
    return polygons.rotated(points, fields.number(element.get("rotation", 0), where))
