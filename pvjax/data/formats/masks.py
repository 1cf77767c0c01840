"""Mask images as shapes, and shapes as masks. The round trip keeps every pixel."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import PurePosixPath

import cv2
import numpy as np

from pvjax.data.annotations import Annotation, Shape
from pvjax.data.images import decode
from pvjax.errors import InputError

DEFAULT_CLASS = "panel"
IN_FOLDER = re.compile(r"(?:^|(?<=/))masks?(?:_([^/]+))?/", re.IGNORECASE)
BY_SUFFIX = re.compile(r"_mask(?=\.\w+$)", re.IGNORECASE)
FAINTEST = 64
"""A mask with no value this high holds class numbers, and no shades of a lossy codec."""


def is_mask(name: str) -> bool:
    """`masks/a.png` and `a_mask.png` mark `panel` in image a; `masks_cell/a.png` marks `cell`."""
    return bool(IN_FOLDER.search(name) or BY_SUFFIX.search(name))


def has_masks(names: Sequence[str]) -> bool:
    """Whether most masks are named like an image: a class of photographs may be called `mask`."""
    images = {PurePosixPath(name).stem for name in names if not is_mask(name)}
    named = [PurePosixPath(BY_SUFFIX.sub("", n)).stem in images for n in names if is_mask(n)]
    return sum(named) > len(named) / 2


def read_masks(names: Iterable[str], read: Callable[[str], bytes]) -> list[Annotation]:
    """One annotation for each image, with the shapes of all its masks."""
    found: dict[str, Annotation] = {}
    for name in names:
        folder, mask = IN_FOLDER.search(name), _marked(decode(read(name), name), name)
        label, size = (folder and folder[1]) or DEFAULT_CLASS, (mask.shape[1], mask.shape[0])
        image = BY_SUFFIX.sub("", IN_FOLDER.sub("", name)).rpartition(".")[0] + "."
        annotation = found.setdefault(image, Annotation(name, image, [], size))
        if annotation.size != size:
            raise InputError(f"{name} and {annotation.file} differ in size. Save them at one size.")
        annotation.shapes.extend(Shape(label, points, name) for points in outlines(mask))
    return list(found.values())


def outlines(mask: np.ndarray) -> Iterator[np.ndarray]:
    """A polygon along the pixel edges of each region. A slit of no width leads to each hole.

    OpenCV traces pixel centres. At twice the size, each of those is nearest to one pixel corner.
    """
    doubled = mask.astype(np.uint8).repeat(2, axis=0).repeat(2, axis=1)
    contours, tree = cv2.findContours(doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    rings = [(contour[:, 0] + 1) // 2 for contour in contours]
    for index, ring in enumerate(rings):
        if tree[0, index, 3] < 0:
            holes = [rings[child] for child in np.flatnonzero(tree[0, :, 3] == index)]
            detours = (part for hole in holes for part in (ring[:1], hole, hole[:1]))
            yield np.concatenate([ring, *detours, ring[:1]]).astype(float)


def rasterise(shapes: Iterable[Shape], classes: Sequence[str], size: tuple[int, int]) -> np.ndarray:
    """bool [H, W, classes]: the pixels whose centres lie in a shape. Classes may overlap."""
    masks = np.zeros((*size, len(classes)), bool)
    for shape in shapes:
        masks[..., classes.index(shape.label)] |= _inside(shape.points, *size)
    return masks


def _inside(points: np.ndarray, height: int, width: int) -> np.ndarray:
    """Those with an odd number of edges to their left. `cv2.fillPoly` would add the outline too."""
    edges = np.stack([points, np.roll(points, 1, axis=0)], axis=1).astype(float)
    edges = np.take_along_axis(edges, edges[..., 1:].argsort(axis=1), axis=1)
    centres = np.arange(height) + 0.5
    edge, row = np.nonzero((edges[:, :1, 1] <= centres) & (centres < edges[:, 1:, 1]))
    (x0, y0), (x1, y1) = edges[edge].transpose(1, 2, 0)
    x = x0 + (centres[row] - y0) * (x1 - x0) / (y1 - y0)
    crossings = np.zeros((height, width + 1), bool)
    np.logical_xor.at(crossings, (row, np.ceil(x - 0.5).clip(0, width).astype(int)), True)
    return np.logical_xor.accumulate(crossings[:, :width], axis=1)


def _marked(pixels: np.ndarray, name: str) -> np.ndarray:
    """Whatever is over half as bright as the brightest, so that 0 and 1 serve as 0 and 255 do."""
    bright = pixels > pixels.max() // 2
    marked = bright.any(axis=2)
    if 1 < pixels.max() < FAINTEST or (bright[marked] != bright.any(axis=(0, 1))).any():
        raise InputError(
            f"{name} holds class numbers or several colours. Save each class in white on black, "
            "in a folder named masks_CLASS."
        )
    return marked
