"""A synthetic plant, and a flight over it whose every pose is known."""

import shutil
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image

SIZE = (320, 256)
METRES_PER_PIXEL = 0.08
# Two hot spots lie on neighbouring modules, closer together than sightings may stray.
HOT_SPOTS = np.array([[215, 160], [330, 252], [342, 256], [470, 340], [560, 165]])


def degrees(point):
    """Longitude and latitude of a ground pixel, from the tabulated length of a degree at 30° S."""
    east, south = np.multiply(point, METRES_PER_PIXEL)
    return -70 + east / 96_486, -30 - south / 110_852


def ground(seed=0):
    """Thermal and visible: identical modules in rows, on rough ground whose contrast reverses."""
    random = np.random.default_rng(seed)
    soil = sum(s * cv2.GaussianBlur(random.normal(size=(560, 800)), (0, 0), s) for s in (1, 2, 5))
    y, x = np.indices(soil.shape)
    panel, rim = (y - 50) % 90 < 42, (x % 24 < 2) | ((y - 50) % 90 % 14 < 2)
    thermal = np.where(panel, np.where(rim, 120, 180), 70 + 25 * soil)
    grass = np.array([120, 150, 70]) - soil[..., None] * [30, 25, 10]
    visible = np.where(panel[..., None], np.where(rim[..., None], 220, [40, 50, 120]), grass)
    return thermal.clip(0, 200).astype(np.uint8), visible.clip(0, 255).astype(np.uint8)


def camera(centre, angle=0.0, zoom=1.0, size=SIZE):
    """From ground pixels to a frame's."""
    rows = cv2.getRotationMatrix2D(tuple(map(float, centre)), angle, zoom)
    rows[:, 2] += (np.array(size) - 1) / 2 - centre
    return np.vstack([rows, [0, 0, 1]])


def save(path, pixels, position=None):
    tags = Image.Exif()
    if position:
        west, south = ((int(-value), 0, round(-value % 1 * 3600, 5)) for value in position)
        tags[ExifTags.IFD.GPSInfo] = {1: "S", 2: south, 3: "W", 4: west}
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, exif=tags, quality=95)


@pytest.fixture(scope="session")
def plant():
    cv2.setNumThreads(1)
    return SimpleNamespace(
        ground=ground, camera=camera, save=save, degrees=degrees, size=SIZE, hot_spots=HOT_SPOTS
    )


@pytest.fixture(scope="session")
def flown(tmp_path_factory):
    """Two lines of six pairs, the second flown back with the camera turned round."""
    folder = tmp_path_factory.mktemp("flown")
    thermal, visible = ground()
    for spot in HOT_SPOTS.tolist():
        cv2.circle(thermal, spot, 3, 255, -1)
    random = np.random.default_rng(1)
    xs = range(220, 581, 72)  # Three modules a step, the worst case for a match one module off.
    stops = [(x, 200, 0) for x in xs] + [(x, 340, 180) for x in reversed(xs)]
    poses = {}
    for number, (x, y, heading) in enumerate(stops, 1):
        angle, zoom = heading + random.uniform(-3, 3), random.uniform(0.98, 1.02)
        pose = poses[f"DJI_{number}_T.JPG"] = camera((x, y), angle, zoom)
        frame = cv2.warpPerspective(thermal, pose, SIZE) + random.normal(0, 1.5, SIZE[::-1])
        tag = degrees(random.normal((x, y), 4))
        save(folder / f"DJI_{number}_T.JPG", frame.clip(0, 255).astype(np.uint8), tag)
        wide = camera((x, y), angle, zoom, (400, 320))
        wide = np.array([[1.5, 0, 9], [0, 1.5, -6], [0, 0, 1]]) @ wide
        save(folder / f"DJI_{number}_V.JPG", cv2.warpPerspective(visible, wide, (600, 480)))
    return SimpleNamespace(folder=folder, poses=poses, thermal=thermal, visible=visible)


@pytest.fixture
def copy_flight(flown, tmp_path):
    """The flight's first frames, of the given bands, in a folder that a test may spoil."""

    def copy(count=12, bands="TV"):
        folder = tmp_path / "电站 #1"
        folder.mkdir()
        for name in (f"DJI_{n}_{band}.JPG" for n in range(1, count + 1) for band in bands):
            shutil.copy(flown.folder / name, folder)
        return folder

    return copy
