"""CVAT's own XML, for images and for video: one `annotations.xml` a task or a project."""

import posixpath
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, Row, Shape, corners, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.ultralytics import PART_KEYS


def read_cvat(root: Element, name: str) -> list[Annotation]:
    """A shape labelled `background` cuts a hole in those below it, as in CVAT's mask exports."""
    annotations = []
    for path, frame, things in _frames(root, name):
        where = f"{name}, line {frame.get('line')}"
        size = fields.size(frame.get("width"), frame.get("height"), where)
        path = posixpath.join(posixpath.dirname(name), frame.get("subset", ""), path)
        annotations.append(found := Annotation(name, path, size=size, split=_split(frame)))
        for thing in sorted((thing for thing in things if thing.tag != "tag"), key=_layer):
            with skipping(found):
                where = f"{name}, line {thing.get('line')}"
                points, label = _outline(thing, where), fields.label(thing.get("label"), where)
                if label.casefold() == "background":
                    found.shapes[:] = list(polygons.erased(found.shapes, points))
                else:
                    found.shapes.append(Shape(label, points, where))
    return annotations


def cvat_rows(root: Element, name: str) -> Iterator[Row]:
    """The tags, each of which is a class of its whole image."""
    for path, frame, things in _frames(root, name):
        for thing in things:
            if thing.tag == "tag":
                yield Row(path, thing.get("label", ""), _split(frame))


def _frames(root: Element, name: str) -> Iterator[tuple[str, Element, list[Element]]]:
    """Each image's path, the element with its size and subset, and its shapes."""
    for image in root.findall("image"):
        yield image.get("name", "").replace("\\", "/"), image, list(image)
    size = {key: root.findtext(f"meta//original_size/{key}", "") for key in ("width", "height")}
    frames: dict[tuple[str, int], list[Element]] = {}
    for track in root.findall("track"):
        for thing in track:
            thing.set("label", track.get("label", ""))
            number = fields.number(thing.get("frame"), f"{name}, line {thing.get('line')}")
            things = frames.setdefault((track.get("subset", ""), int(number)), [])
            things += [thing] * (thing.get("outside") != "1")
    for (subset, number), things in frames.items():
        yield f"frame_{number:06d}.png", Element("image", size, subset=subset, line="1"), things


def _split(frame: Element) -> str:
    """A project's subsets may have any name."""
    subset = frame.get("subset", "")
    return subset if subset.casefold() in PART_KEYS else ""


def _layer(thing: Element) -> int:
    order = thing.get("z_order", "")[:9]
    return int(order) if order.removeprefix("-").isdecimal() else 0


def _outline(thing: Element, where: str) -> np.ndarray:
    if thing.tag == "box":
        points = corners(*fields.numbers(thing, "xtl ytl xbr ybr", where))
    elif thing.tag == "ellipse":
        x, y, *radii = fields.numbers(thing, "cx cy rx ry", where)
        points = polygons.ellipse((x, y), radii)
    elif thing.tag == "polygon":
        return fields.points(
            [pair.split(",") for pair in thing.get("points", "").split(";")], where
        )
    elif thing.tag == "mask":
        left, top, width, height = fields.numbers(thing, "left top width height", where)
        runs = [fields.number(run, where) for run in thing.get("rle", "").split(",")]
        if (lacking := width * height - sum(runs)) > 0 and len(runs) % 2 == 0:
            runs.append(lacking)  # The last run may be left out, if it is background.
        return polygons.from_runs(runs, width, height, where) + np.array([left, top])
    else:
        raise fields.no_area(thing.tag, where)
    return polygons.rotated(points, fields.number(thing.get("rotation", 0), where))
