"""Training windows cut from scenes, with one geometry for both bands and the shapes.

They are cut on the host, so that only a window's pixels travel to the device.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator

import cv2
import numpy as np

from pvjax.data import loader
from pvjax.data.annotations import Shape, boxes_of
from pvjax.data.augment import AugmentConfig
from pvjax.data.shapes import Annotated
from pvjax.data.sizing import sizes_by_class, suited_window

Size = tuple[int, int]
Targets = Callable[[list[Shape], Size], loader.Batch]
"""A task's arrays for one window, from the shapes in its pixels and its height and width."""

ON_A_SHAPE = 0.7
"""The share of windows that are laid over a shape. Faults are rare, and most ground is bare."""
LEAST_IN_VIEW = 0.3
BORDER = 3


def train_batches(
    dataset: Annotated,
    indices: np.ndarray,
    config: AugmentConfig,
    targets: Targets,
    *,
    batch_size: int,
    seed: int,
    start_step: int = 0,
    shard: tuple[int, int] = (0, 1),
) -> Generator[loader.Batch, None, None]:
    """Endless batches of one window from each scene, which depend on the seed and step alone."""
    size = window_size(dataset, indices, config)
    donors = [(int(index), shape) for index in indices for shape in dataset.shapes[index]]

    def window(index: int, position: int) -> loader.Batch:
        rng = np.random.default_rng([seed, position, 1])
        image, shapes = cut(dataset.image(index), dataset.shapes[index], size, config, rng)
        if config.mosaic and rng.random() < config.mosaic:
            scenes = [
                (dataset.image(i), dataset.shapes[i]) for i in (index, *rng.choice(indices, 3))
            ]
            shapes = mosaic(image, scenes, config, rng)
        if rng.random() < config.paste:
            donor, shape = donors[rng.integers(len(donors))]
            shapes += paste(image, shapes, dataset.image(donor), shape, rng)
        if rng.random() < config.erase:
            erase(image, shapes, rng)
        return {"image": image} | targets(shapes, size)

    chosen = loader.shuffled(indices, batch_size, seed, shard)

    def batch(step: int) -> loader.Batch:
        first = step * batch_size + loader.rows_of(batch_size, shard).start
        return loader.stacked(
            [window(i, first + row) for row, i in enumerate(chosen(step).tolist())]
        )

    return loader.prefetched(batch, range(start_step, loader.ENDLESS))


def window_size(dataset: Annotated, indices: np.ndarray, config: AugmentConfig) -> Size:
    height, width, _ = dataset.preprocessing.shape
    side = config.window or max(height, width)
    if isinstance(side, str):
        side = suited_window(sizes_by_class(s for i in indices for s in dataset.shapes[i]))
    return min(height, side), min(width, side)


def cut(
    image: np.ndarray,
    shapes: list[Shape],
    size: Size,
    config: AugmentConfig,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[Shape]]:
    """A flipped, turned and zoomed window, and all the scene's shapes in its pixels."""
    mirror, flip, turn, zoom, *jitter = rng.uniform(-1, 1, 8).tolist()
    angle, scale = math.radians(config.rotate * turn), (1 + config.zoom * zoom) / config.crop
    cos, sin = scale * math.cos(angle), scale * math.sin(angle)
    signs = [[-1 if config.mirror and mirror < 0 else 1], [-1 if config.flip and flip < 0 else 1]]
    linear = np.array([[cos, -sin], [sin, cos]]) * signs
    if config.squeeze:
        linear[1] *= 1 - config.squeeze * rng.random()

    half, middle = np.array(size[::-1]) / 2, np.array(image.shape[1::-1]) / 2
    room = abs(middle - half / scale)
    centre = middle + room * jitter[:2]
    if shapes and rng.random() < ON_A_SHAPE:
        centre = shapes[rng.integers(len(shapes))].points.mean(0) + 0.8 * half / scale * jitter[:2]
        centre = np.minimum(np.maximum(centre, middle - room), middle + room)
    offset = np.round(half - linear @ centre + config.shift * np.array(jitter[2:]))

    # OpenCV counts from the centre of the first pixel, and shapes from its corner.
    matrix = np.column_stack([linear, offset + linear.sum(1) / 2 - 0.5])
    window = cv2.warpAffine(image, matrix, size[::-1], borderMode=cv2.BORDER_REPLICATE)
    moved = [Shape(shape.label, shape.points @ linear.T + offset) for shape in shapes]
    return window.reshape(*size, -1), moved


def in_view(shapes: list[Shape], size: Size) -> Iterator[tuple[Shape, tuple[float, ...]]]:
    """The shapes of which a window shows enough, each with its bounds within the window."""
    height, width = size
    for shape in shapes:
        xs, ys = shape.points.T.tolist()
        x0, y0, x1, y1 = min(xs), min(ys), max(xs), max(ys)
        box = max(x0, 0), max(y0, 0), min(x1, width), min(y1, height)
        shown = max(box[2] - box[0], 0) * max(box[3] - box[1], 0)
        if shown > LEAST_IN_VIEW * min((x1 - x0) * (y1 - y0), height * width):
            yield shape, box


def mosaic(
    image: np.ndarray,
    scenes: list[tuple[np.ndarray, list[Shape]]],
    config: AugmentConfig,
    rng: np.random.Generator,
) -> list[Shape]:
    """Fill the image's four corners from four scenes, as YOLOv4 does. Shapes become boxes."""
    y, x = (rng.uniform(0.3, 0.7, 2) * image.shape[:2]).astype(int)
    corners = itertools.product((slice(0, y), slice(y, None)), (slice(0, x), slice(x, None)))
    boxes = []
    for (rows, columns), scene in zip(corners, scenes, strict=True):
        part, origin = image[rows, columns], np.array([columns.start, rows.start])
        part[...], shapes = cut(*scene, part.shape[:2], config, rng)
        shown = in_view(shapes, part.shape[:2])
        boxes += [Shape(shape.label, np.reshape(box, (2, 2)) + origin) for shape, box in shown]
    return boxes


def paste(
    image: np.ndarray,
    shapes: list[Shape],
    donor: np.ndarray,
    shape: Shape,
    rng: np.random.Generator,
) -> list[Shape]:
    """Copy a donor's shape into the image, unless it would not fit or would cover another.

    It lands near a shape, where a module is likely, and takes on the level of its surroundings.
    """
    start = np.maximum(shape.points.min(0).astype(int) - BORDER, 0)
    stop = shape.points.max(0).astype(int) + BORDER + 1
    patch = donor[start[1] : stop[1], start[0] : stop[0]].astype(np.float32)
    sides, limit = np.array(patch.shape[1::-1]), np.array(image.shape[1::-1])
    near = shapes[rng.integers(len(shapes))].points.mean(0) if shapes else limit / 2
    x, y = corner = (near + sides * rng.uniform(-3, 2, 2)).astype(int)
    if (
        (corner < 0).any()
        or (corner + sides > limit).any()
        or _covered(shapes, corner, sides).any()
    ):
        return []
    under = image[y : y + sides[1], x : x + sides[0]]
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in patch.shape[:2])
    alpha = np.minimum(np.minimum.outer(rows, columns) / BORDER, 1)[..., None]
    patch += np.median((under - patch)[alpha[..., 0] == 0], axis=0)
    under[...] = np.rint(alpha * patch + (1 - alpha) * under).clip(0, 255)
    return [Shape(shape.label, shape.points - start + corner)]


def erase(image: np.ndarray, shapes: list[Shape], rng: np.random.Generator) -> None:
    """Fill a rectangle with its mean, unless that would hide half of a shape."""
    limit = np.array(image.shape[1::-1])
    sides = 1 + (limit * rng.uniform(0.05, 0.3, 2)).astype(int)
    x, y = corner = rng.integers(limit - sides + 1)
    if (_covered(shapes, corner, sides) < 0.5).all():
        under = image[y : y + sides[1], x : x + sides[0]]
        under[...] = under.mean((0, 1))


def _covered(shapes: list[Shape], corner: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The share of each shape's bounds that lies under a rectangle."""
    low, high = np.split(boxes_of(shapes), 2, axis=1)
    shared = np.minimum(high, corner + sides) - np.maximum(low, corner)
    return (shared.clip(0) / (high - low)).prod(1)
