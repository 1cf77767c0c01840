"""Pascal VOC XML: one file an image, with the polygons and rotations that other tools add."""

import itertools
import math
from xml.etree.ElementTree import Element

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, Shape, corners, skipping
from pvjax.data.formats import fields


def read_voc(root: Element, name: str) -> list[Annotation]:
    width = root.findtext("size/width") or root.findtext("imagesize/ncols")
    height = root.findtext("size/height") or root.findtext("imagesize/nrows")
    found = Annotation(name, name, size=fields.size(width, height, name))
    for thing in root.findall("object"):
        if (thing.findtext("deleted") or "").strip() != "1":
            with skipping(found):
                where = f"{name}, line {thing.get('line')}"
                label = fields.label(thing.findtext("name"), where)
                found.shapes.append(Shape(label, _outline(thing, where), where))
    return [found]


def _outline(thing: Element, where: str) -> np.ndarray:
    def numbers(parent: str, keys: str) -> list[float]:
        cells = {key: thing.findtext(f"{parent}/{key}") for key in keys.split()}
        return [fields.number(cell, f"{where}, <{key}>") for key, cell in cells.items()]

    if len(points := _polygon(thing)) > 2:
        return fields.points(points, where)
    if thing.find("robndbox") is not None:  # roLabelImg
        x, y, width, height, angle = numbers("robndbox", "cx cy w h angle")
        box = fields.box(x - width / 2, y - height / 2, width, height, where)
        return polygons.rotated(box, math.degrees(angle))
    if thing.find("bndbox/w") is not None and thing.find("bndbox/xmax") is None:  # KAIST
        x, y, width, height = numbers("bndbox", "x y w h")
        return fields.box(x, y, width, height, where)
    extras = {
        x.findtext("name"): x.findtext("value") for x in thing.findall("attributes/attribute")
    }
    degrees = fields.number(extras.get("rotation") or 0, where)  # CVAT
    return polygons.rotated(corners(*numbers("bndbox", "xmin ymin xmax ymax")), degrees)


def _polygon(thing: Element) -> list[list[str | None]]:
    """As `<pt><x>` from the web LabelMe and CVAT, or as `<x1><y1>` from Roboflow."""
    if points := thing.findall("polygon/pt"):
        return [[point.findtext("x"), point.findtext("y")] for point in points]
    cells = {cell.tag: cell.text for cell in thing.findall("polygon/*")}
    numbers = itertools.takewhile(lambda n: f"x{n}" in cells, itertools.count(1))
    return [[cells[f"x{n}"], cells.get(f"y{n}")] for n in numbers]
