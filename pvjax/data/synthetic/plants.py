"""Renders synthetic thermal views of solar plants, from which the module finder learns.

Nothing here comes from a photograph. Each property varies more widely than it does in the field,
so that all scenes share only one thing: a grid of similar quadrilaterals. Temperatures are in
units of a scene's typical contrast, and lengths on the plant are in short sides of a module.
Arrays are [size, size], and `short_side` is always the length of that side in pixels.
"""

from dataclasses import dataclass

import cv2
import numpy as np

Rng = np.random.Generator

MODULE_IDS = 1024
TABLE_IDS = 64
"""Modules and tables are hashed to this many ids, each with its own random properties."""
OBLIQUE_CHANCE = 0.35
MAX_STRETCH = 2.4
"""A view from 65° off vertical is this many times as fine across the tilt as along it."""
COARSE_CHANCE = 0.5
COARSE_SIDES = (4, 13)
"""In a coarse scene, a module's short side spans this many of the sensor's pixels."""


@dataclass(frozen=True)
class Scene:
    """A rendered view and its ground truth.

    Attributes:
        image: The grey image, uint8.
        depth: Each pixel's distance into its module, in pixels. It is negative outside modules.
    """

    image: np.ndarray
    depth: np.ndarray


@dataclass(frozen=True)
class _Axis:
    """Where each pixel lies in the grid of modules, along one of its two directions.

    Attributes:
        index: The number of the nearest module.
        table: The number of that module's table.
        fraction: The position on that module, from 0 at one edge to 1 at the other.
        depth: The distance into that module, in pixels.
        cover: How much of the pixel the module covers, from 0 to 1.
        tight: Whether neighbouring modules touch.
    """

    index: np.ndarray
    table: np.ndarray
    fraction: np.ndarray
    depth: np.ndarray
    cover: np.ndarray
    tight: bool


def render(random: Rng, size: int, short_side: float, empty: bool = False) -> Scene:
    """Render a square view of a random plant.

    Args:
        random: The source of randomness.
        size: The side of the image, in pixels.
        short_side: The short side of a module near the centre, in pixels.
        empty: Whether to leave out the modules, and show only the ground.
    """
    # Lay out tables of modules. Modules that touch do so most often at their short sides.
    u, v = _view(random, size, short_side)
    aspect = random.uniform(1.4, 2.4)
    portrait = random.random() < 0.55
    width, height = (1, aspect) if portrait else (aspect, 1)
    rows = int(random.choice([1, 2, 3, 4, 6, 12], p=[0.33, 0.28, 0.16, 0.12, 0.07, 0.04]))
    tight_along, tight_across = random.random(2) < ((0.12, 0.45) if portrait else (0.45, 0.12))
    across = _axis(random, v, height, rows, _log_uniform(random, 0.5, 7), tight_across)

    # In most plants, each row of tables is shifted against the next.
    shifts = random.uniform(0, 30, TABLE_IDS).astype(np.float32)
    is_staggered = random.random() < 0.6
    shifted = u + shifts[across.table % TABLE_IDS] if is_staggered else u
    columns = int(random.integers(3, 22))
    along = _axis(random, shifted, width, columns, _log_uniform(random, 0.1, 4), tight_along, u)

    # Remove some tables and some single modules.
    module_id = (along.index * 37 + across.index * 101) % MODULE_IDS
    table_id = (along.table * 7 + across.table * 13) % TABLE_IDS
    missing_tables = random.random(TABLE_IDS) < random.choice([0, 0.15, 0.4])
    missing_modules = random.random(MODULE_IDS) < random.choice([0, 0, 0.03])
    is_missing = missing_tables[table_id] | missing_modules[module_id] | empty
    depth = np.where(is_missing, np.float32(-9), np.minimum(along.depth, across.depth))

    # Paint the ground, and the modules over it.
    image = _ground(random, u, v, short_side)
    image = _add_shadows(random, image, depth, short_side)
    glass = _glass(random, along, across, module_id, portrait, short_side)
    glass += _seams(random, along, across, short_side) + _seams(random, across, along, short_side)
    if random.random() < 0.25:  # The modules have far less contrast than the ground.
        glass *= _log_uniform(random, 0.3, 1)
    image += (depth > -1) * np.minimum(along.cover, across.cover) * (glass - image)
    image = _add_clutter(random, image, short_side)

    # A frame of small modules is enlarged before the finder sees it, with its blur and its noise.
    sensor_size = size
    if random.random() < COARSE_CHANCE:
        sensor_size = min(round(size * _log_uniform(random, *COARSE_SIDES) / short_side), size)
        sensor_size = max(sensor_size, size // 4)
    on_sensor = cv2.resize(image, (sensor_size, sensor_size), interpolation=cv2.INTER_AREA)
    grey = cv2.resize(_camera(random, on_sensor), (size, size), interpolation=cv2.INTER_CUBIC)
    return Scene(grey, depth)


def _log_uniform(random: Rng, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def _noise(random: Rng, size: int, grain: float) -> np.ndarray:
    """Draw smooth noise whose features are about `grain` pixels wide."""
    cells = int(size / grain) + 2
    coarse = random.standard_normal((cells, cells), np.float32)
    return cv2.resize(coarse, (size, size), interpolation=cv2.INTER_CUBIC)


def _view(random: Rng, size: int, short_side: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's place along and across the rows, seen by a turned and tilted camera."""
    y, x = np.indices((size, size), np.float32) - size / 2
    angle = random.uniform(0, np.pi) if random.random() < 0.7 else random.normal(0, 0.05)
    shear = random.normal(0, random.choice([0.04, 0.2]))
    bend = random.normal(0, 1.5e-4)
    tilt_x, tilt_y = random.normal(0, 5e-4, 2).tolist()
    if random.random() < OBLIQUE_CHANCE:  # The camera looks towards the top of the image.
        stretch = random.uniform(1.2, MAX_STRETCH)
        x, y = x / stretch**0.75, y * stretch**0.25
        tilt_y = random.uniform(5e-4, 2.5e-3) * 128 / max(size, 128)
        angle += float(random.choice([0, np.pi / 2]))
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    pixels_per_unit = short_side * (1 + tilt_x * x + tilt_y * y)
    u, v = cos * x + sin * y, cos * y - sin * x
    return (u + shear * v) / pixels_per_unit, (v + bend * u * u) / pixels_per_unit


def _axis(
    random: Rng,
    place: np.ndarray,
    side: float,
    count: int,
    aisle: float,
    tight: bool,
    smooth_place: np.ndarray | None = None,
) -> _Axis:
    """Lay out tables of modules along one direction.

    Args:
        random: The source of randomness.
        place: Each pixel's coordinate in this direction.
        side: A module's length in this direction.
        count: The modules in a table.
        aisle: The space between two tables.
        tight: Whether neighbouring modules touch.
        smooth_place: `place` without its jumps, if it has any, to measure a pixel's size by.
    """
    gap = _log_uniform(random, 0.005, 0.04 if tight else 0.12)
    pitch = side + gap
    period = count * pitch + aisle
    place = place + random.uniform(0, period)
    table = np.floor(place / period)
    within = place - table * period - aisle / 2
    index = np.clip(np.floor(within / pitch), 0, count - 1)
    within -= index * pitch + gap / 2

    pixel_size = np.hypot(*np.gradient(place if smooth_place is None else smooth_place))
    depth = np.minimum(within, side - within) / pixel_size
    cover = np.clip(depth + 0.5, 0, 1)
    if gap < 0.05:  # So narrow a gap looks like a part of the frames.
        depth += gap / 2 / pixel_size
        faces_neighbour = np.where(within < side / 2, index > 0, index < count - 1)
        cover[faces_neighbour] = 1
    number = (table * count + index).astype(int)
    return _Axis(number, table.astype(int), within / side, depth, cover, tight)


def _ground(random: Rng, u: np.ndarray, v: np.ndarray, short_side: float) -> np.ndarray:
    """Paint sand, grass or gravel, warmer or colder than the modules, with roads and sheds."""
    # The texture is noise at six scales, with a random spectrum.
    size = len(u)
    slope = random.uniform(-0.5, 0.9)
    grains = np.array([1.3, 2.5, 5, 11, 24, 50]) * random.uniform(0.8, 1.5)
    weights = grains**slope / np.linalg.norm(grains**slope)
    soil = np.zeros((size, size), np.float32)
    for weight, grain in zip(weights, grains, strict=True):
        soil += float(weight) * _noise(random, size, grain)
    if random.random() < 0.4:  # Some areas are rougher than others.
        soil *= np.clip(1 + _noise(random, size, 40), 0.1, 2)
    if random.random() < 0.3:  # Patches have sharp edges.
        soil += np.tanh(4 * _noise(random, size, random.uniform(8, 40)))
    if random.random() < 0.5:  # Tracks run along the rows.
        streaks = random.standard_normal((64, 64), np.float32)
        stretch, fine = _log_uniform(random, 0.05, 0.5), _log_uniform(random, 0.7, 6)
        soil += cv2.remap(streaks, u * stretch, v * fine, cv2.INTER_LINEAR, None, cv2.BORDER_WRAP)
    level = random.normal(0, 1) * random.choice([0.1, 0.4, 1])
    ground = level + _log_uniform(random, 0.03, 0.8) * soil

    # Each rectangle is a shed or, if it is made 30 times as long, a road.
    for _ in range(random.poisson(1.2)):
        middle = random.uniform(-0.5, 0.5, 2) * size / short_side
        half = random.uniform(0.1, 3, 2)
        half[random.integers(2)] *= random.choice([1, 30])
        inside = np.minimum(half[0] - np.abs(u - middle[0]), half[1] - np.abs(v - middle[1]))
        surface = random.normal(0, 0.8) + random.uniform(0, 0.2) * soil
        surface += random.choice([0, 0.15]) * np.sin(u * random.uniform(10, 30))
        ground += np.clip(inside * short_side, 0, 1) * (surface - ground)
    return ground.astype(np.float32)


def _add_shadows(
    random: Rng, ground: np.ndarray, depth: np.ndarray, short_side: float
) -> np.ndarray:
    """Add the tables' cold shadow, which also lies under their gaps, and a warm strip opposite."""
    tables = cv2.dilate((depth > 0).astype(np.float32), np.ones((3, 3)))
    offset = random.normal(0, 0.6 * short_side, 2)
    warm_strip, shadow = (-offset, 0.3, 1.0), (offset, 0.75, -1.0)
    for shift, chance, level in (warm_strip, shadow):
        if random.random() >= chance:
            continue
        matrix = np.column_stack([np.eye(2), shift])
        cast = cv2.warpAffine(tables, matrix, tables.shape, borderMode=cv2.BORDER_REPLICATE)
        cast = cv2.GaussianBlur(np.maximum(cast, tables), (0, 0), _log_uniform(random, 0.5, 3))
        contrast = random.uniform(0.2, 1) if level < 0 else 1
        ground = ground + cast * ((contrast - 1) * ground + level * random.uniform(0.2, 1.5))
    return ground


def _glass(
    random: Rng,
    along: _Axis,
    across: _Axis,
    module_id: np.ndarray,
    portrait: bool,
    short_side: float,
) -> np.ndarray:
    """Paint the modules' faces, with their cells, a junction box, and on some a fault."""
    size = len(module_id)
    # x runs along a module's short side and y along its long side, each from 0 to 1.
    x, y = (along.fraction, across.fraction) if portrait else (across.fraction, along.fraction)

    def per_module(scale: float, chance: float = 1) -> np.ndarray:
        """Give each module a positive random value with this chance, and else zero."""
        values = np.abs(random.normal(0, scale, MODULE_IDS))
        values = np.where(random.random(MODULE_IDS) < chance, values, 0)
        return values.astype(np.float32)[module_id]

    def spot(at_x: np.ndarray | float, at_y: np.ndarray | float, radius: float) -> np.ndarray:
        distance_squared = ((x - at_x) ** 2 + 3 * (y - at_y) ** 2) / radius**2
        return np.exp(-(distance_squared.clip(0, 4) ** 2))

    fault_chance = random.choice([0, 0.04, 0.25])
    cell_rows = int(random.choice([10, 12, 24]))

    # Coarse and fine noise, each module's own level, a slope, and cooler edges.
    glass = _log_uniform(random, 0.01, 0.2) * _noise(random, size, 60)
    glass += _log_uniform(random, 0.003, 0.06) * _noise(random, size, _log_uniform(random, 2, 12))
    level = per_module(_log_uniform(random, 0.005, 0.15))
    glass += level + per_module(0.7, fault_chance) - per_module(0.5, fault_chance / 2)
    glass += random.normal(0, 0.1) * across.fraction.clip(0, 1)
    glass -= _log_uniform(random, 0.005, 0.3) * (2 * x - 1).clip(-1, 1) ** 4
    glass -= _log_uniform(random, 0.005, 0.3) * (2 * y - 1).clip(-1, 1) ** 6
    if random.random() < 0.4:  # A rail, or the wind at an edge, leaves a band that is not a seam.
        band = (across.fraction - random.uniform(0.05, 0.3)) / random.uniform(0.04, 0.12)
        glass += random.normal(0.05, 0.1) * np.exp(-np.square(band).clip(0, 9))
    if random.random() < 0.25:  # The glass reflects clouds.
        glass -= _log_uniform(random, 0.05, 0.4) * (_noise(random, size, 25) - 0.5).clip(0)

    # The junction box, and the faults: hot spots, a hot substring, and a patchwork of cells.
    glass += _log_uniform(random, 0.02, 0.5) * spot(0.5, random.choice([0.06, 0.5]), 0.1)
    for radius in (0.12, _log_uniform(random, 0.1, 0.4)):
        heat = per_module(1.5, fault_chance)
        glass += heat * spot(per_module(0.6) % 1, per_module(2) % 1, radius)
    substring = np.floor(3 * x) == random.integers(0, 3, MODULE_IDS)[module_id]
    glass += per_module(0.6, fault_chance) * substring
    cell_id = module_id * 31 + (6 * x).astype(int) * 57 + (cell_rows * y).astype(int) * 5
    patchwork = random.standard_normal(MODULE_IDS, np.float32)[cell_id % MODULE_IDS]
    glass += (per_module(0.3, fault_chance) + _log_uniform(random, 0.002, 0.03)) * patchwork

    if short_side > 24 and random.random() < 0.5:  # From close by, lines show between the cells.
        lines = np.maximum(np.cos(12 * np.pi * x), np.cos(2 * np.pi * cell_rows * y)).clip(0) ** 4
        glass += random.normal(0, 0.08) * lines
    if random.random() < 0.2:  # Half-cut cells leave a line across the middle.
        from_middle = (y - 0.5) * 1.5 * short_side
        glass += random.normal(0, 0.06) * np.exp(-np.square(from_middle).clip(0, 9))
    return glass


def _seams(random: Rng, axis: _Axis, other: _Axis, short_side: float) -> np.ndarray:
    """Paint the frames on two sides of each module, which are mostly cold, and their clamps."""
    size = len(axis.depth)
    width = max(_log_uniform(random, 0.015, 0.08) * short_side, 0.5)
    contrast = _log_uniform(random, 0.015, 0.15) if axis.tight else _log_uniform(random, 0.12, 1.3)
    is_cold = random.random() < (0.7 if axis.tight else 0.88)
    contrast *= -1 if is_cold else 0.6
    uneven = np.clip(1 + random.uniform(0, 0.4) * _noise(random, size, 20), 0.1, 2)
    seams = contrast * uneven * np.clip(width + 0.5 - axis.depth, 0, 1)
    if axis.tight:  # The ground shows through in dots.
        dots = _noise(random, size, _log_uniform(random, 1.5, 5)) ** 3
        seams = seams + _log_uniform(random, 0.003, 0.08) * dots * np.clip(1 - axis.depth, 0, 1)
    if random.random() < (0.1 if axis.tight else 0.35):  # One clamp in the middle, or two.
        place, length = (0, random.uniform(0.05, 0.25)) if random.random() < 0.5 else (0.27, 0.04)
        clamp = np.abs(np.abs(other.fraction - 0.5) - place) < length
        reach = np.clip(width + random.uniform(1, 2) - axis.depth, 0, 1)
        seams = seams * random.uniform(0.3, 1) - random.uniform(0.2, 1) * clamp * reach
    return seams


def _add_clutter(random: Rng, image: np.ndarray, short_side: float) -> np.ndarray:
    """Add what lies over modules and ground alike: cables, weeds and the sun's glint."""
    size = len(image)
    for _ in range(random.poisson(0.3)):
        start, end = random.integers(-size // 2, 3 * size // 2, (2, 2)).tolist()
        cable = cv2.line(np.zeros((size, size), np.uint8), start, end, (255,), 1, cv2.LINE_AA)
        image = image + cable * np.float32(random.normal(0, 0.4) / 255)
    if random.random() < 0.2:
        weeds = _noise(random, size, 14) + 0.5 * _noise(random, size, 3) - 2
        image = image + random.normal(0.3, 0.6) * np.clip(2 * weeds, 0, 1)
    if random.random() < 0.2:
        y, x = np.indices(image.shape, np.float32) - random.uniform(0, size, (2, 1, 1))
        radius = _log_uniform(random, 0.4, 2) * short_side
        glint = np.exp(-np.minimum((x * x + y * y) / radius**2, 9))
        roughness = 1 + random.uniform(0, 0.25) * _noise(random, size, 2.5)
        image = image + random.uniform(0.4, 2.5) * glint * roughness
    return image.astype(np.float32)


def _camera(random: Rng, image: np.ndarray) -> np.ndarray:
    """Turn temperatures into the uint8 image that a thermal camera would save."""
    # Blur, add noise to pixels and to columns, and sometimes sharpen.
    blur_x, blur_y = _log_uniform(random, 0.35, 1.2), _log_uniform(random, 0.35, 1.2)
    image = cv2.GaussianBlur(image, (0, 0), blur_x, None, blur_y)
    noise = _log_uniform(random, 0.003, 0.06)
    image = image + noise * random.standard_normal(image.shape, np.float32)
    image = image + noise / 2 * random.standard_normal(len(image), np.float32)
    if random.random() < 0.4:
        image += random.uniform(0.3, 2) * (image - cv2.GaussianBlur(image, (0, 0), 1.5))

    # Apply a tone curve that may clip, sometimes with black for hot.
    low, high = np.percentile(image[::3, ::3], [1, 99])
    headroom = random.choice([0.6, 0.6, 2.5])  # Something far hotter or colder may be in view.
    below, above = random.uniform(-0.1, headroom, 2) * max(high - low, 0.5)
    image = np.clip((image - low + below) / max(high - low + below + above, 0.5), 0, 1)
    image = image ** _log_uniform(random, 0.6, 1.6)
    grey = np.rint(255 * (1 - image if random.random() < 0.12 else image)).astype(np.uint8)

    if random.random() < 0.5:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(55, 96))]
        _, jpeg = cv2.imencode(".jpg", grey, quality)
        return np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE))
    return grey
