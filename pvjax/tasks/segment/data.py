"""A segmenter's data: a mask for each class."""

from pvjax.data.annotations import Shape
from pvjax.data.polygons import rasterise
from pvjax.tasks.network import Batch


def mask_targets(shapes: list[Shape], size: tuple[int, int], classes: tuple[str, ...]) -> Batch:
    return {"mask": rasterise(shapes, classes, size)}
