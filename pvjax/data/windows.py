"""Cuts augmented training windows from scenes, for detectors and segmenters.

A scene is one image or one pair. Both bands of a pair and the scene's shapes go through the same
transform. Windows are cut on the host, so that only their pixels travel to the device.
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
"""A height and a width, in pixels."""
MakeTargets = Callable[[list[Shape], Size], loader.Batch]
"""Turns the shapes in a window's pixels, and the window's size, into the arrays of a loss."""

FRACTION_ON_A_SHAPE = 0.7
"""The fraction of windows that are placed over a shape, since faults are rare in a scene."""
MIN_FRACTION_IN_VIEW = 0.3
"""A shape is a target if the window shows more than this fraction of its bounding box."""
PASTE_BORDER = 3
"""The width in pixels over which a pasted patch fades into the image."""


def train_batches(
    dataset: Annotated,
    indices: np.ndarray,
    config: AugmentConfig,
    targets: MakeTargets,
    *,
    batch_size: int,
    seed: int,
    start_step: int = 0,
    shard: tuple[int, int] = (0, 1),
    max_targets: int | None = None,
) -> Generator[loader.Batch, None, None]:
    """Generate endless batches, with one window from each scene in an epoch.

    A batch depends only on the seed and the step, so a run resumes exactly.

    Args:
        dataset: The scenes.
        indices: Those that are trained on.
        config: The window's size and its augmentation.
        targets: The task's function from a window's shapes to its target arrays.
        batch_size: The windows in one step, over all processes.
        seed: The seed of the order and of the augmentation.
        start_step: The step of the first batch.
        shard: This process's index, and the number of processes.
        max_targets: How many targets the task's arrays hold, if they have a limit. A mosaic with
            more gives way to a plain window, as its other objects would count as background.

    Returns:
        Batches that hold a uint8 `image` [N, H, W, C] and the arrays of `targets`.
    """
    size = window_size(dataset, indices, config)
    donors: list[tuple[int, Shape]] = []
    for index in indices.tolist():
        donors += [(index, shape) for shape in dataset.shapes[index]]

    def scene(index: int) -> tuple[np.ndarray, list[Shape]]:
        return dataset.image(index), dataset.all_shapes(index)

    def fits(shapes: list[Shape]) -> bool:
        needed = sum(not shape.ignore for shape in shapes) + (1 if config.paste else 0)
        return max_targets is None or needed <= max_targets

    def window(index: int, position: int) -> loader.Batch:
        rng = np.random.default_rng([seed, position, 1])
        image, shapes = cut(*scene(index), size, config, rng)
        if config.mosaic and rng.random() < config.mosaic:
            scenes = [scene(i) for i in (index, *rng.choice(indices, 3))]
            tiled_image = image.copy()
            tiled_shapes = mosaic(tiled_image, scenes, config, rng)
            if fits(tiled_shapes):
                image, shapes = tiled_image, tiled_shapes
        if rng.random() < config.paste:
            donor, shape = donors[rng.integers(len(donors))]
            shapes += paste(image, shapes, dataset.image(donor), shape, rng)
        if rng.random() < config.erase:
            erase(image, shapes, rng)
        return {"image": image} | targets(shapes, size)

    scenes_of_step = loader.shuffled(indices, batch_size, seed, shard)

    def batch(step: int) -> loader.Batch:
        first = step * batch_size + loader.rows_of(batch_size, shard).start
        numbered = enumerate(scenes_of_step(step).tolist(), first)
        return loader.stacked([window(index, position) for position, index in numbered])

    return loader.prefetched(batch, range(start_step, loader.ENDLESS))


def window_size(dataset: Annotated, indices: np.ndarray, config: AugmentConfig) -> Size:
    """Return the size of a training window. With `auto`, it suits the shapes of these scenes."""
    height, width, _ = dataset.preprocessing.shape
    side = config.window or max(height, width)
    if isinstance(side, str):
        shapes = itertools.chain.from_iterable(dataset.shapes[index] for index in indices)
        side = suited_window(sizes_by_class(shapes))
    return min(height, side), min(width, side)


def cut(
    image: np.ndarray,
    shapes: list[Shape],
    size: Size,
    config: AugmentConfig,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[Shape]]:
    """Cut a randomly flipped, rotated and zoomed window from a scene.

    Args:
        image: The scene, uint8 [H, W, C].
        shapes: Its shapes, in its pixels.
        size: The window's height and width.
        config: The ranges of the random transform.
        rng: The source of randomness.

    Returns:
        The window, and all the shapes in the window's pixels, also those that lie outside it.
    """
    # Draw the linear part of the map from the scene to the window.
    mirror, flip, turn, zoom, *jitter = rng.uniform(-1, 1, 8).tolist()
    placement, shift = jitter[:2], np.array(jitter[2:])
    angle = math.radians(config.rotate * turn)
    scale = (1 + config.zoom * zoom) / config.crop
    cos, sin = scale * math.cos(angle), scale * math.sin(angle)
    x_sign = -1 if config.mirror and mirror < 0 else 1
    y_sign = -1 if config.flip and flip < 0 else 1
    linear = np.array([[cos, -sin], [sin, cos]]) * [[x_sign], [y_sign]]
    if config.squeeze:
        linear[1] *= 1 - config.squeeze * rng.random()

    # Choose the point of the scene that lands at the window's centre: anywhere, or near a target.
    half_window = np.array(size[::-1]) / 2
    middle = np.array(image.shape[1::-1]) / 2
    room = abs(middle - half_window / scale)
    centre = middle + room * placement
    targets = _targets_among(shapes)
    if targets and rng.random() < FRACTION_ON_A_SHAPE:
        target = targets[rng.integers(len(targets))]
        centre = target.points.mean(0) + 0.8 * half_window / scale * placement
        centre = np.minimum(np.maximum(centre, middle - room), middle + room)
    offset = np.round(half_window - linear @ centre + config.shift * shift)

    # OpenCV counts from the centre of the first pixel, and shapes count from its corner.
    matrix = np.column_stack([linear, offset + linear.sum(1) / 2 - 0.5])
    window = cv2.warpAffine(image, matrix, size[::-1], borderMode=cv2.BORDER_REPLICATE)
    moved = [Shape(s.label, s.points @ linear.T + offset, ignore=s.ignore) for s in shapes]
    return window.reshape(*size, -1), moved


def in_view(shapes: list[Shape], size: Size) -> Iterator[tuple[Shape, tuple[float, ...]]]:
    """Yield each shape that a window shows enough of, with its box clipped to the window.

    Any sliver of an ignore region is enough.
    """
    height, width = size
    for shape in shapes:
        xs, ys = shape.points.T.tolist()
        x0, y0, x1, y1 = min(xs), min(ys), max(xs), max(ys)
        box = max(x0, 0), max(y0, 0), min(x1, width), min(y1, height)
        visible_area = max(box[2] - box[0], 0) * max(box[3] - box[1], 0)
        possible_area = min((x1 - x0) * (y1 - y0), height * width)
        if visible_area > (0 if shape.ignore else MIN_FRACTION_IN_VIEW * possible_area):
            yield shape, box


def mosaic(
    image: np.ndarray,
    scenes: list[tuple[np.ndarray, list[Shape]]],
    config: AugmentConfig,
    rng: np.random.Generator,
) -> list[Shape]:
    """Fill the four quadrants of a window from four scenes, as YOLOv4 does.

    Args:
        image: The window, uint8 [H, W, C]. It is overwritten.
        scenes: Four images, each with its shapes.
        config: The ranges of each quadrant's random transform.
        rng: The source of randomness.

    Returns:
        The visible shapes, each reduced to two opposite corners of its box.
    """
    y, x = (rng.uniform(0.3, 0.7, 2) * image.shape[:2]).astype(int)
    quadrants = itertools.product((slice(0, y), slice(y, None)), (slice(0, x), slice(x, None)))
    boxes = []
    for (rows, columns), scene in zip(quadrants, scenes, strict=True):
        quadrant = image[rows, columns]
        origin = np.array([columns.start, rows.start])
        quadrant[...], shapes = cut(*scene, quadrant.shape[:2], config, rng)
        for shape, box in in_view(shapes, quadrant.shape[:2]):
            boxes.append(shape._replace(points=np.reshape(box, (2, 2)) + origin))
    return boxes


def paste(
    image: np.ndarray,
    shapes: list[Shape],
    donor: np.ndarray,
    shape: Shape,
    rng: np.random.Generator,
) -> list[Shape]:
    """Copy a shape from another scene into a window.

    The patch lands near one of the window's targets, where a module is likely to be.

    Args:
        image: The window, uint8 [H, W, C]. It is changed in place.
        shapes: The window's shapes.
        donor: The other scene.
        shape: The shape to copy, in the donor's pixels.
        rng: The source of randomness.

    Returns:
        The pasted shape in a list, which is empty if the patch would have left the window or
        covered another shape.
    """
    start = np.maximum(shape.points.min(0).astype(int) - PASTE_BORDER, 0)
    stop = shape.points.max(0).astype(int) + PASTE_BORDER + 1
    patch = donor[start[1] : stop[1], start[0] : stop[0]].astype(np.float32)

    # Choose a place.
    sides, limit = np.array(patch.shape[1::-1]), np.array(image.shape[1::-1])
    targets = _targets_among(shapes)
    near = targets[rng.integers(len(targets))].points.mean(0) if targets else limit / 2
    corner = (near + sides * rng.uniform(-3, 2, 2)).astype(int)
    is_outside = (corner < 0).any() or (corner + sides > limit).any()
    if is_outside or _covered_fractions(shapes, corner, sides).any():
        return []

    # Match the patch's brightness to the window along its outline, and fade it in.
    x, y = corner
    under = image[y : y + sides[1], x : x + sides[0]]
    to_edge = [np.minimum(np.arange(n), np.arange(n)[::-1]) for n in patch.shape[:2]]
    alpha = np.minimum(np.minimum.outer(*to_edge) / PASTE_BORDER, 1)[..., None]
    patch += np.median((under - patch)[alpha[..., 0] == 0], axis=0)
    under[...] = np.rint(alpha * patch + (1 - alpha) * under).clip(0, 255)
    return [Shape(shape.label, shape.points - start + corner)]


def erase(image: np.ndarray, shapes: list[Shape], rng: np.random.Generator) -> None:
    """Fill a random rectangle of the image with its mean, unless that hides half of a target."""
    limit = np.array(image.shape[1::-1])
    sides = 1 + (limit * rng.uniform(0.05, 0.3, 2)).astype(int)
    corner = rng.integers(limit - sides + 1)
    if (_covered_fractions(_targets_among(shapes), corner, sides) < 0.5).all():
        x, y = corner
        under = image[y : y + sides[1], x : x + sides[0]]
        under[...] = under.mean((0, 1))


def _targets_among(shapes: list[Shape]) -> list[Shape]:
    """Leave out the ignore regions."""
    return [shape for shape in shapes if not shape.ignore]


def _covered_fractions(shapes: list[Shape], corner: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the fraction of each shape's bounding box that lies under a rectangle."""
    low, high = np.split(boxes_of(shapes), 2, axis=1)
    overlap = np.minimum(high, corner + sides) - np.maximum(low, corner)
    return (overlap.clip(0) / (high - low)).prod(1)
