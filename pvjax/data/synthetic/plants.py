"""Thermal views of plants that never were, from which the module finder learns.

Nothing here comes from a photograph. Each property varies more widely than it does in the field, so
that the one thing all scenes share is a grid of like quadrilaterals. Temperatures are in units of a
scene's typical contrast, and lengths on the plant in short sides of a module.
"""

from dataclasses import dataclass

import cv2
import numpy as np

Random = np.random.Generator


@dataclass(frozen=True)
class Scene:
    """`depth` is each pixel's distance into its module, in pixels, and negative outside."""

    image: np.ndarray
    depth: np.ndarray


@dataclass(frozen=True)
class _Axis:
    """One direction of the grid, for every pixel.

    `index` numbers the nearest module and `table` its table. `share` runs from 0 to 1 over that
    module, `depth` is the distance into it in pixels, and `cover` how far it hides the ground.
    `tight` modules touch.
    """

    index: np.ndarray
    table: np.ndarray
    share: np.ndarray
    depth: np.ndarray
    cover: np.ndarray
    tight: bool


def render(random: Random, size: int, short_side: float, empty: bool = False) -> Scene:
    """A square view of modules that are about `short_side` pixels wide, or of bare ground."""
    u, v = _view(random, size, short_side)
    aspect, portrait = random.uniform(1.4, 2.4), random.random() < 0.55
    width, height = (1, aspect) if portrait else (aspect, 1)
    deep = random.choice([1, 2, 3, 4, 6, 12], p=[0.25, 0.3, 0.17, 0.15, 0.08, 0.05])
    # Modules that touch have faint seams, most often at their short sides.
    tight = random.random(2) < ((0.12, 0.45) if portrait else (0.45, 0.12))
    across = _axis(random, v, height, int(deep), _spread(random, 0.5, 7), tight[1])
    shifts = random.uniform(0, 30, 64).astype("f4") * (random.random() < 0.6)
    shifted = u + shifts[across.table % 64]
    count = int(random.integers(3, 22))
    along = _axis(random, shifted, width, count, _spread(random, 0.1, 4), tight[0], u)
    module = (along.index * 37 + across.index * 101) % 1024
    absent = (random.random(64) < random.choice([0, 0.15, 0.4]))[
        (along.table * 7 + across.table * 13) % 64
    ] | (random.random(1024) < random.choice([0, 0, 0.03]))[module]
    depth = np.where(absent | empty, np.float32(-9), np.minimum(along.depth, across.depth))

    image = _ground(random, u, v, short_side)
    image = _shade(random, image, depth, short_side)
    glass = _glass(random, along, across, module, portrait, short_side)
    glass += _seams(random, along, across, short_side) + _seams(random, across, along, short_side)
    if random.random() < 0.25:  # Calm glass on lively ground.
        glass *= _spread(random, 0.3, 1)
    image += (depth > -1) * np.minimum(along.cover, across.cover) * (glass - image)
    return Scene(_camera(random, _clutter(random, image, short_side)), depth)


def _spread(random: Random, low: float, high: float) -> float:
    """Log-uniform."""
    return float(low * (high / low) ** random.random())


def _noise(random: Random, size: int, grain: float) -> np.ndarray:
    cells = int(size / grain) + 2
    coarse = random.standard_normal((cells, cells), np.float32)
    return cv2.resize(coarse, (size, size), interpolation=cv2.INTER_CUBIC)


def _view(random: Random, size: int, short_side: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's place along and across the rows, under a turn, shear, tilt and bent lens."""
    y, x = np.indices((size, size), np.float32) - size / 2
    angle = random.uniform(0, np.pi) if random.random() < 0.7 else random.normal(0, 0.05)
    shear, bend = random.normal(0, random.choice([0.04, 0.2])), random.normal(0, 1.5e-4)
    tilt_x, tilt_y = random.normal(0, 5e-4, 2).tolist()
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    unit = short_side * (1 + tilt_x * x + tilt_y * y)
    u, v = cos * x + sin * y, cos * y - sin * x
    return (u + shear * v) / unit, (v + bend * u * u) / unit


def _axis(
    random: Random,
    place: np.ndarray,
    side: float,
    count: int,
    aisle: float,
    tight: bool,
    smooth: np.ndarray | None = None,
) -> _Axis:
    """Tables of `count` modules, `aisle` apart. `smooth` is `place` without its jumps."""
    gap = _spread(random, 0.005, 0.04 if tight else 0.12)
    pitch = side + gap
    period = count * pitch + aisle
    place = place + random.uniform(0, period)
    table = np.floor(place / period)
    within = place - table * period - aisle / 2
    index = np.clip(np.floor(within / pitch), 0, count - 1)
    within -= index * pitch + gap / 2
    step = np.hypot(*np.gradient(place if smooth is None else smooth))
    depth = np.minimum(within, side - within) / step
    cover = np.clip(depth + 0.5, 0, 1)
    if gap < 0.05:  # So narrow a gap shows as part of the frames.
        depth += gap / 2 / step
        cover[np.where(within < side / 2, index > 0, index < count - 1)] = 1
    number = (table * count + index).astype(int)
    return _Axis(number, table.astype(int), within / side, depth, cover, tight)


def _ground(random: Random, u: np.ndarray, v: np.ndarray, short_side: float) -> np.ndarray:
    """Sand, grass or gravel, warmer or colder than the modules, with tracks, roads and sheds."""
    size, slope = len(u), random.uniform(-0.5, 0.9)
    grains = np.array([1.3, 2.5, 5, 11, 24, 50]) * random.uniform(0.8, 1.5)
    weights = grains**slope / np.linalg.norm(grains**slope)
    soil = sum(float(w) * _noise(random, size, g) for w, g in zip(weights, grains, strict=True))
    soil = np.asarray(soil)
    if random.random() < 0.4:
        soil *= np.clip(1 + _noise(random, size, 40), 0.1, 2)
    if random.random() < 0.3:
        soil += np.tanh(4 * _noise(random, size, random.uniform(8, 40)))
    if random.random() < 0.5:
        streaks = random.standard_normal((64, 64), np.float32)
        stretch, fine = _spread(random, 0.05, 0.5), _spread(random, 0.7, 6)
        soil += cv2.remap(streaks, u * stretch, v * fine, cv2.INTER_LINEAR, None, cv2.BORDER_WRAP)
    ground = random.normal(0, 1) * random.choice([0.1, 0.4, 1]) + _spread(random, 0.03, 0.8) * soil
    for _ in range(random.poisson(1.2)):
        middle, half = random.uniform(-0.5, 0.5, 2) * size / short_side, random.uniform(0.1, 3, 2)
        half[random.integers(2)] *= random.choice([1, 30])
        inside = np.minimum(half[0] - np.abs(u - middle[0]), half[1] - np.abs(v - middle[1]))
        roof = random.normal(0, 0.8) + random.uniform(0, 0.2) * soil
        roof += random.choice([0, 0.15]) * np.sin(u * random.uniform(10, 30))
        ground += np.clip(inside * short_side, 0, 1) * (roof - ground)
    return ground.astype(np.float32)


def _shade(random: Random, ground: np.ndarray, depth: np.ndarray, short_side: float) -> np.ndarray:
    """The tables' cold shadow, which also lies under their gaps, and a warm strip opposite."""
    tables = cv2.dilate((depth > 0).astype(np.float32), np.ones((3, 3)))
    offset = random.normal(0, 0.6 * short_side, 2)
    for sign, chance, level in ((-1, 0.3, 1.0), (1, 0.75, -1.0)):
        if random.random() < chance:
            move = np.column_stack([np.eye(2), sign * offset])
            cast = cv2.warpAffine(tables, move, tables.shape, borderMode=cv2.BORDER_REPLICATE)
            cast = cv2.GaussianBlur(np.maximum(cast, tables), (0, 0), _spread(random, 0.5, 3))
            calm = random.uniform(0.2, 1) if level < 0 else 1
            ground = ground + cast * ((calm - 1) * ground + level * random.uniform(0.2, 1.5))
    return ground


def _glass(
    random: Random,
    along: _Axis,
    across: _Axis,
    module: np.ndarray,
    portrait: bool,
    short_side: float,
) -> np.ndarray:
    """The modules' faces: cells, a junction box, and on some a fault."""
    size = len(module)
    x, y = (along.share, across.share) if portrait else (across.share, along.share)

    def each(spread: float, chance: float = 1) -> np.ndarray:
        values = np.abs(random.normal(0, spread, 1024)) * (random.random(1024) < chance)
        return values.astype(np.float32)[module]

    def spot(at_x: np.ndarray | float, at_y: np.ndarray | float, radius: float) -> np.ndarray:
        return np.exp(-((((x - at_x) ** 2 + 3 * (y - at_y) ** 2) / radius**2).clip(0, 4) ** 2))

    faulty, rows = random.choice([0, 0.04, 0.25]), int(random.choice([10, 12, 24]))
    glass = _spread(random, 0.01, 0.2) * _noise(random, size, 60)
    glass += _spread(random, 0.003, 0.06) * _noise(random, size, _spread(random, 2, 12))
    glass += each(_spread(random, 0.005, 0.15)) + each(0.7, faulty) - each(0.5, faulty / 2)
    glass += random.normal(0, 0.1) * across.share.clip(0, 1)
    glass -= _spread(random, 0.005, 0.3) * (2 * x - 1).clip(-1, 1) ** 4
    glass -= _spread(random, 0.005, 0.3) * (2 * y - 1).clip(-1, 1) ** 6
    if random.random() < 0.4:  # A rail, or the wind at an edge, leaves a band that is no seam.
        band = (across.share - random.uniform(0.05, 0.3)) / random.uniform(0.04, 0.12)
        glass += random.normal(0.05, 0.1) * np.exp(-np.square(band).clip(0, 9))
    if random.random() < 0.25:  # Reflected clouds.
        glass -= _spread(random, 0.05, 0.4) * (_noise(random, size, 25) - 0.5).clip(0)
    glass += _spread(random, 0.02, 0.5) * spot(0.5, random.choice([0.06, 0.5]), 0.1)
    for radius in (0.12, _spread(random, 0.1, 0.4)):
        glass += each(1.5, faulty) * spot(each(0.6) % 1, each(2) % 1, radius)
    substring = np.floor(3 * x) == random.integers(0, 3, 1024)[module]
    glass += each(0.6, faulty) * substring
    cell = (module * 31 + (6 * x).astype(int) * 57 + (rows * y).astype(int) * 5) % 1024
    patches = random.standard_normal(1024, np.float32)[cell]
    glass += (each(0.3, faulty) + _spread(random, 0.002, 0.03)) * patches
    if short_side > 24 and random.random() < 0.5:
        lines = np.maximum(np.cos(12 * np.pi * x), np.cos(2 * np.pi * rows * y)).clip(0) ** 4
        glass += random.normal(0, 0.08) * lines
    if random.random() < 0.2:  # Half-cut cells leave a line across the middle.
        glass += random.normal(0, 0.06) * np.exp(
            -np.square((y - 0.5) * 1.5 * short_side).clip(0, 9)
        )
    return glass


def _seams(random: Random, axis: _Axis, other: _Axis, short_side: float) -> np.ndarray:
    """The frames on two sides of each module, mostly cold, and the clamps that hold them."""
    width = max(_spread(random, 0.015, 0.08) * short_side, 0.5)
    contrast = _spread(random, 0.015, 0.15) if axis.tight else _spread(random, 0.12, 1.3)
    contrast *= -1 if random.random() < (0.7 if axis.tight else 0.88) else 0.6
    uneven = np.clip(1 + random.uniform(0, 0.4) * _noise(random, len(axis.depth), 20), 0.1, 2)
    seams = contrast * uneven * np.clip(width + 0.5 - axis.depth, 0, 1)
    if axis.tight:  # The ground shows through in dots.
        dots = _noise(random, len(axis.depth), _spread(random, 1.5, 5)) ** 3
        seams = seams + _spread(random, 0.003, 0.08) * dots * np.clip(1 - axis.depth, 0, 1)
    if random.random() < (0.1 if axis.tight else 0.35):
        place, length = (0, random.uniform(0.05, 0.25)) if random.random() < 0.5 else (0.27, 0.04)
        clamp = np.abs(np.abs(other.share - 0.5) - place) < length
        reach = np.clip(width + random.uniform(1, 2) - axis.depth, 0, 1)
        seams = seams * random.uniform(0.3, 1) - random.uniform(0.2, 1) * clamp * reach
    return seams


def _clutter(random: Random, image: np.ndarray, short_side: float) -> np.ndarray:
    """What lies over modules and ground alike: cables, weeds, and the sun's glint."""
    size = len(image)
    for _ in range(random.poisson(0.3)):
        start, end = random.integers(-size // 2, 3 * size // 2, (2, 2)).tolist()
        line = cv2.line(np.zeros((size, size), np.uint8), start, end, (255,), 1, cv2.LINE_AA)
        image = image + line * np.float32(random.normal(0, 0.4) / 255)
    if random.random() < 0.2:
        weeds = _noise(random, size, 14) + 0.5 * _noise(random, size, 3) - 2
        image = image + random.normal(0.3, 0.6) * np.clip(2 * weeds, 0, 1)
    if random.random() < 0.2:
        y, x = np.indices(image.shape, np.float32) - random.uniform(0, size, (2, 1, 1))
        glint = np.exp(
            -np.minimum((x * x + y * y) / (_spread(random, 0.4, 2) * short_side) ** 2, 9)
        )
        rough = 1 + random.uniform(0, 0.25) * _noise(random, size, 2.5)
        image = image + random.uniform(0.4, 2.5) * glint * rough
    return image.astype(np.float32)


def _camera(random: Random, image: np.ndarray) -> np.ndarray:
    """Blur, sharpening, noise, a tone curve that clips, either polarity, and JPEG."""
    size = len(image)
    image = cv2.GaussianBlur(
        image, (0, 0), _spread(random, 0.35, 1.2), None, _spread(random, 0.35, 1.2)
    )
    noise = _spread(random, 0.003, 0.06)
    image = image + noise * random.standard_normal(image.shape, np.float32)
    image = image + noise / 2 * random.standard_normal(size, np.float32)
    if random.random() < 0.4:
        image += random.uniform(0.3, 2) * (image - cv2.GaussianBlur(image, (0, 0), 1.5))
    low, high = np.percentile(image[::3, ::3], [1, 99])
    below, above = random.uniform(-0.1, 0.6, 2) * max(high - low, 0.5)
    image = np.clip((image - low + below) / max(high - low + below + above, 0.5), 0, 1)
    image = image ** _spread(random, 0.6, 1.6)
    grey = np.rint(255 * (1 - image if random.random() < 0.12 else image)).astype(np.uint8)
    if random.random() < 0.5:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(55, 96))]
        return np.asarray(
            cv2.imdecode(cv2.imencode(".jpg", grey, quality)[1], cv2.IMREAD_GRAYSCALE)
        )
    return grey
