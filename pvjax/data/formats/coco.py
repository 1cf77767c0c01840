"""Reads COCO JSON: boxes, polygons in any number of pieces, and run-length encoded masks."""

import posixpath
from typing import Any

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, OddShape, Shape, alike, skipping
from pvjax.data.formats import fields
from pvjax.errors import InputError

RLE_NOTE = (
    "a class has only run-length masks with `iscrowd`, so they are read as objects and not as "
    "crowds. To ignore them, set `ignore` too"
)


def is_coco(document: object) -> bool:
    """Return whether parsed JSON is in COCO's format."""
    return isinstance(document, dict) and {"images", "annotations"} <= document.keys()


def read_coco(document: dict, name: str) -> list[Annotation]:
    """Read the objects of all images. An object's mask is preferred to its box.

    Args:
        document: The parsed JSON.
        name: The file's name. Image paths are relative to its folder.

    Returns:
        An annotation per image. If some objects name no listed image, a last annotation with an
        empty `image` carries their messages.
    """
    categories = fields.objects(document, "categories", name)
    class_names = {str(entry["id"]): entry.get("name") for entry in categories if "id" in entry}
    images = _images_by_id(document, name)
    orphans = Annotation(name, "")
    entries = fields.objects(document, "annotations", name)
    classes_with_objects = {str(x.get("category_id")) for x in entries if not _is_rle_crowd(x)}

    for number, entry in enumerate(entries, 1):
        where = f"{name}, annotation {number}"
        image = images.get(str(entry.get("image_id")), orphans)
        with skipping(image):
            for key, listed in (("image_id", images), ("category_id", class_names)):
                if key not in entry or str(entry[key]) not in listed:
                    raise OddShape(f"{where}: {key} {entry.get(key)!r} is not listed. Add it.")
            label = fields.label(class_names[str(entry["category_id"])], where)
            ignore = _is_ignored(entry, str(entry["category_id"]) in classes_with_objects, image)
            image.shapes.append(Shape(label, _outline(entry, image.size, where), where, ignore))

    annotations = list(images.values())
    if orphans.skipped:
        annotations.append(orphans)
    return annotations


def _images_by_id(document: dict, name: str) -> dict[str, Annotation]:
    """Start an empty annotation for each listed image."""
    images: dict[str, Annotation] = {}
    for number, entry in enumerate(fields.objects(document, "images", name), 1):
        where = f"{name}, image {number}"
        file_name = entry.get("file_name")
        if not isinstance(file_name, str) or "id" not in entry:
            raise InputError(f"{where} needs an `id` and a `file_name`. Add them.")
        path = posixpath.join(posixpath.dirname(name), file_name.strip().replace("\\", "/"))
        size = fields.size(entry.get("width"), entry.get("height"), where)
        image = images.setdefault(str(entry["id"]), Annotation(name, path, size=size))
        if image.image != path:
            raise InputError(f"{where} has the id of another image. Give each its own.")
    return images


def _is_rle_crowd(entry: dict) -> bool:
    """Return whether an object has `iscrowd` and a run-length encoded mask."""
    is_crowd = fields.marks_ignore({"iscrowd": entry.get("iscrowd")})
    return is_crowd and _rle_mask(entry) is not None


def _is_ignored(entry: dict, class_has_objects: bool, image: Annotation) -> bool:
    """Return whether an object is a crowd or ignore region, and note a guess in `image`.

    COCO stores only its crowds as run lengths, so some tools set `iscrowd` on every such mask.
    Such a mask is therefore read as an ordinary object in CVAT's exports, whose objects have the
    attribute `occluded`, and in a class that has nothing but such masks.
    """
    attributes = entry.get("attributes")
    if fields.marks_ignore(entry | {"iscrowd": 0}, attributes):  # A flag other than `iscrowd`.
        return True
    if not _is_rle_crowd(entry):
        return fields.marks_ignore(entry)
    if isinstance(attributes, dict) and "occluded" in attributes:
        return False
    if not class_has_objects and RLE_NOTE not in image.notes:
        image.notes.append(RLE_NOTE)
    return class_has_objects


def _rle_mask(entry: dict) -> dict | None:
    """Return an object's run-length encoded mask, which some tools put in a list, or None."""
    mask = entry.get("segmentation")
    if isinstance(mask, list) and len(mask) == 1:
        mask = mask[0]
    return mask if isinstance(mask, dict) and mask else None


def _outline(entry: dict, size: tuple[float, float] | None, where: str) -> np.ndarray:
    """Return the path around an object: from its run lengths, its polygons, or else its box."""
    mask = _rle_mask(entry)
    if mask is not None:
        return _from_runs(mask, size, where)

    pieces = _polygon_pieces(entry.get("segmentation"), where)
    if len(pieces) == 1:
        return pieces[0]
    if pieces:
        return _combine_pieces(pieces, entry.get("area"), where)

    box = entry.get("bbox")
    if not isinstance(box, list) or len(box) != 4:
        raise OddShape(f"{where} needs a `bbox` of x, y, width and height. Add it.")
    x, y, width, height = (fields.number(value, where) for value in box)
    attributes = entry.get("attributes")  # CVAT keeps a box's rotation there.
    degrees = attributes.get("rotation") if isinstance(attributes, dict) else 0
    upright = fields.box(x, y, width, height, where)
    return polygons.rotated(upright, fields.number(degrees or 0, where))


def _polygon_pieces(mask: Any, where: str) -> list[np.ndarray]:
    """Return the polygons of a `segmentation` that have at least three corners."""
    if not isinstance(mask, list) or not mask:
        return []
    if not isinstance(mask[0], list):  # Some tools leave out the list around a single polygon.
        mask = [mask]
    pieces = []
    for piece in mask:
        if not isinstance(piece, list):
            continue
        if piece and isinstance(piece[0], list):
            pieces.append(fields.points(piece, where))
        elif len(piece) % 2 == 0:
            pieces.append(np.reshape([fields.number(x, where) for x in piece], (-1, 2)))
    return [piece for piece in pieces if len(piece) > 2]


def _combine_pieces(pieces: list[np.ndarray], stated_area: object, where: str) -> np.ndarray:
    """Unite an object's polygons, as COCO does, unless its `area` shows that some are holes.

    Converters list holes among the pieces. The pieces inside the largest one are taken as holes
    if the stated area is nearer to the area without them than to the area with them.
    """
    import cv2

    areas = np.array([polygons.area(piece) for piece in pieces])
    largest = pieces[areas.argmax()].astype(np.float32)

    def is_enclosed(piece: np.ndarray) -> bool:
        return all(cv2.pointPolygonTest(largest, point, False) >= 0 for point in piece.tolist())

    is_nested = [
        area < areas.max() and is_enclosed(x) for x, area in zip(pieces, areas, strict=True)
    ]
    filled_area = areas.sum() - areas[is_nested].sum()
    hollow_area = areas.sum() - 2 * areas[is_nested].sum()
    midway = float(filled_area + hollow_area) / 2
    if any(is_nested) and isinstance(stated_area, int | float) and 0 < stated_area < midway:
        return polygons.joined(pieces)
    return polygons.union(pieces, where)


def _from_runs(mask: dict, size: tuple[float, float] | None, where: str) -> np.ndarray:
    """Return the path around a run-length encoded mask, scaled to the image's size."""
    counts, sides = mask.get("counts"), mask.get("size")
    if not isinstance(counts, str | list) or not isinstance(sides, list) or len(sides) != 2:
        raise OddShape(f"{where} needs the `counts` and the `size` of its mask. Export it again.")
    height, width = (fields.number(side, where) for side in sides)
    if isinstance(counts, str):
        counts = _decompress_runs(counts)
    runs = [fields.number(count, where) for count in counts]

    # COCO's runs go down the columns, so trace the transposed mask and swap x and y.
    points = polygons.from_runs(runs, height, width, where)[:, ::-1]
    if size and not alike(size, (width, height)):
        raise OddShape(f"{where}: the mask is {width:g}×{height:g}, unlike its image. Fix it.")
    return points * np.divide(size or (width, height), (width, height))


def _decompress_runs(text: str) -> list[int]:
    """Decode COCO's compressed string of run lengths.

    Each character holds five bits of a signed number, lowest first, and a sixth bit that says
    whether more follow. From the fourth run on, the number is the difference from the run before
    last. faster-coco-eval has this codec too, but returns only the pixels of the whole image.
    """
    runs: list[int] = []
    value = shift = 0
    for character in text:
        code = ord(character) - 48
        value |= (code & 0b11111) << shift
        shift = min(shift + 5, 60)
        if code & 0b100000:
            continue
        if code & 0b10000:  # The number is negative.
            value -= 1 << shift
        runs.append(value + runs[-2] if len(runs) > 2 else value)
        value = shift = 0
    return runs
