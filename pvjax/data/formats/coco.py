"""COCO JSON: boxes, polygons in any number of pieces, and run lengths."""

import posixpath
from typing import Any

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, OddShape, Shape, alike, skipping
from pvjax.data.formats import fields
from pvjax.errors import InputError


def is_coco(document: object) -> bool:
    return isinstance(document, dict) and {"images", "annotations"} <= document.keys()


def read_coco(document: dict, name: str) -> list[Annotation]:
    """An object is its mask if it has one, and else its box."""
    categories = fields.objects(document, "categories", name)
    labels = {str(c["id"]): c.get("name") for c in categories if "id" in c}
    images: dict[str, Annotation] = {}
    for number, entry in enumerate(fields.objects(document, "images", name), 1):
        where, path = f"{name}, image {number}", entry.get("file_name")
        if not isinstance(path, str) or "id" not in entry:
            raise InputError(f"{where} needs an `id` and a `file_name`. Add them.")
        path = posixpath.join(posixpath.dirname(name), path.strip().replace("\\", "/"))
        size = fields.size(entry.get("width"), entry.get("height"), where)
        if images.setdefault(str(entry["id"]), Annotation(name, path, size=size)).image != path:
            raise InputError(f"{where} has the id of another image. Give each its own.")
    homeless = Annotation(name, "")
    for number, entry in enumerate(fields.objects(document, "annotations", name), 1):
        where, image = f"{name}, annotation {number}", images.get(str(entry.get("image_id")))
        with skipping(image or homeless):
            for key, known in (("image_id", images), ("category_id", labels)):
                if key not in entry or str(entry[key]) not in known:
                    raise OddShape(f"{where}: {key} {entry.get(key)!r} is not listed. Add it.")
            assert image
            label = fields.label(labels[str(entry["category_id"])], where)
            image.shapes.append(Shape(label, _outline(entry, image.size, where), where))
    return [*images.values(), *[homeless] * bool(homeless.skipped)]


def _outline(entry: dict, size: tuple[float, float] | None, where: str) -> np.ndarray:
    mask, box = entry.get("segmentation"), entry.get("bbox")
    if isinstance(mask, list) and len(mask) == 1 and isinstance(mask[0], dict):
        mask = mask[0]
    if isinstance(mask, dict) and mask:
        return _from_runs(mask, size, where)
    if pieces := _pieces(mask, where):
        return pieces[0] if len(pieces) == 1 else _assembled(pieces, entry.get("area"), where)
    if not isinstance(box, list) or len(box) != 4:
        raise OddShape(f"{where} needs a `bbox` of x, y, width and height. Add it.")
    x, y, width, height = (fields.number(value, where) for value in box)
    extras = entry.get("attributes")  # CVAT keeps a box's rotation there.
    degrees = extras.get("rotation") if isinstance(extras, dict) else 0
    return polygons.rotated(
        fields.box(x, y, width, height, where), fields.number(degrees or 0, where)
    )


def _pieces(mask: Any, where: str) -> list[np.ndarray]:
    """The polygons of three corners or more. Some tools leave out the list round a single one."""
    if not isinstance(mask, list) or not mask:
        return []
    pieces = []
    for piece in mask if isinstance(mask[0], list) else [mask]:
        if isinstance(piece, list) and piece and isinstance(piece[0], list):
            pieces.append(fields.points(piece, where))
        elif isinstance(piece, list) and not len(piece) % 2:
            pieces.append(np.reshape([fields.number(x, where) for x in piece], (-1, 2)))
    return [piece for piece in pieces if len(piece) > 2]


def _assembled(pieces: list[np.ndarray], stated: object, where: str) -> np.ndarray:
    """COCO unites the pieces. Converters list holes among them, which only `area` gives away."""
    import cv2

    areas = np.array([polygons.area(piece) for piece in pieces])
    outer = pieces[areas.argmax()].astype(np.float32)
    holes = [
        area < areas.max() and all(cv2.pointPolygonTest(outer, p, False) >= 0 for p in x.tolist())
        for x, area in zip(pieces, areas, strict=True)
    ]
    filled, hollow = areas.sum() - areas[holes].sum(), areas.sum() - 2 * areas[holes].sum()
    if isinstance(stated, int | float) and 0 < stated < float(filled + hollow) / 2 and any(holes):
        return polygons.joined(pieces)
    return polygons.union(pieces, where)


def _from_runs(mask: dict, size: tuple[float, float] | None, where: str) -> np.ndarray:
    """The runs go down the columns."""
    counts, sides = mask.get("counts"), mask.get("size")
    if not isinstance(counts, str | list) or not isinstance(sides, list) or len(sides) != 2:
        raise OddShape(f"{where} needs the `counts` and the `size` of its mask. Export it again.")
    height, width = (fields.number(side, where) for side in sides)
    runs = [
        fields.number(n, where) for n in (_unpacked(counts) if isinstance(counts, str) else counts)
    ]
    points = polygons.from_runs(runs, height, width, where)[:, ::-1]
    if size and not alike(size, (width, height)):
        raise OddShape(f"{where}: the mask is {width:g}×{height:g}, unlike its image. Mend it.")
    return points * np.divide(size or (width, height), (width, height))


def _unpacked(text: str) -> list[int]:
    """Five bits a character, lowest first, with a sixth if more follow.

    From the fourth on, a run is stored as its difference from the one before last.
    faster-coco-eval has this codec too, but gives only the pixels of the whole frame.
    """
    runs: list[int] = []
    value = shift = 0
    for code in (ord(character) - 48 for character in text):
        value, shift = value | (code & 31) << shift, min(shift + 5, 60)
        if not code & 32:
            value -= bool(code & 16) << shift
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs
