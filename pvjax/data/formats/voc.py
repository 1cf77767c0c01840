"""Reads Pascal VOC XML, one file per image, with the polygons and rotations that tools add."""

import math
from xml.etree.ElementTree import Element

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, Shape, corners, skipping
from pvjax.data.formats import fields


def read_voc(root: Element, name: str) -> list[Annotation]:
    """Read the one annotation in the parsed file `name`. `difficult` marks an ignore region."""
    width = root.findtext("size/width") or root.findtext("imagesize/ncols")
    height = root.findtext("size/height") or root.findtext("imagesize/nrows")
    annotation = Annotation(name, name, size=fields.size(width, height, name))
    for element in root.findall("object"):
        if (element.findtext("deleted") or "").strip() == "1":
            continue
        with skipping(annotation):
            where = f"{name}, line {element.get('line')}"
            label = fields.label(element.findtext("name"), where)
            children = {child.tag: child.text for child in element}
            ignore = fields.marks_ignore(children, _cvat_attributes(element))
            annotation.shapes.append(Shape(label, _outline(element, where), where, ignore))
    return [annotation]


def _outline(element: Element, where: str) -> np.ndarray:
    """Return an object's polygon if it has one, and else the corners of its box."""

    def numbers(parent: str, keys: str) -> list[float]:
        texts = {key: element.findtext(f"{parent}/{key}") for key in keys.split()}
        return [fields.number(text, f"{where}, <{key}>") for key, text in texts.items()]

    points = _polygon_points(element)
    if len(points) > 2:
        return fields.points(points, where)
    if element.find("robndbox") is not None:  # roLabelImg
        x, y, width, height, radians = numbers("robndbox", "cx cy w h angle")
        box = fields.box(x - width / 2, y - height / 2, width, height, where)
        return polygons.rotated(box, math.degrees(radians))
    if element.find("bndbox/w") is not None and element.find("bndbox/xmax") is None:  # KAIST
        x, y, width, height = numbers("bndbox", "x y w h")
        return fields.box(x, y, width, height, where)
    degrees = fields.number(_cvat_attributes(element).get("rotation") or 0, where)
    return polygons.rotated(corners(*numbers("bndbox", "xmin ymin xmax ymax")), degrees)


def _cvat_attributes(element: Element) -> dict[str | None, str | None]:
    """Return the attributes that CVAT adds to an object, by name."""
    attributes = element.findall("attributes/attribute")
    return {attribute.findtext("name"): attribute.findtext("value") for attribute in attributes}


def _polygon_points(element: Element) -> list[list[str | None]]:
    """Read `<pt><x>` as the web LabelMe and CVAT write it, or Roboflow's `<x1><y1>`."""
    points = [[point.findtext("x"), point.findtext("y")] for point in element.findall("polygon/pt")]
    if points:
        return points
    texts = {child.tag: child.text for child in element.findall("polygon/*")}
    number = 1
    while f"x{number}" in texts:
        points.append([texts[f"x{number}"], texts.get(f"y{number}")])
        number += 1
    return points
