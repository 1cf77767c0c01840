import cv2
import numpy as np
import pytest
from PIL import Image

from pvjax.field import geometry, gimbal
from pvjax.field.flight import stitch
from pvjax.field.frames import Cameras, Frame
from pvjax.thermal.tags import Tags

FOCAL, HEIGHT = 500, 500
"""In pixels of the frame and of the ground: 40 m up."""


def pinhole(x, y, yaw, pitch, roll):
    """From ground pixels (east, south) to a frame's, by DJI's angles in north-east-down axes."""
    z, p, r = (
        cv2.Rodrigues(np.radians(angle) * np.eye(3)[axis])[0]
        for axis, angle in ((2, yaw), (1, pitch), (0, roll))
    )
    to_ray = np.array([[0, -1, y], [1, 0, -x], [0, 0, HEIGHT]])
    lens = np.array([[159.5, FOCAL, 0], [127.5, 0, FOCAL], [1, 0, 0]])
    return lens @ (z @ p @ r).T @ to_ray


@pytest.mark.parametrize(("yaw", "pitch", "roll"), [(90, -65, 0), (0, -70, 180)])
def test_a_tilted_flight_lands_on_its_ground(plant, tmp_path, yaw, pitch, roll):
    ground, frames, poses = plant.ground()[0], [], []
    reach = HEIGHT * np.tan(np.radians(90 + pitch))
    for n in range(6):
        x = 220 + 65 * n - reach * np.sin(np.radians(yaw))
        y = 290 + reach * np.cos(np.radians(yaw))
        poses.append(pinhole(x, y, yaw, pitch, roll))
        Image.fromarray(cv2.warpPerspective(ground, poses[-1], plant.size)).save(
            path := tmp_path / f"{n}.png"
        )
        tags = Tags(position=plant.degrees((x, y)), altitude=40, yaw=yaw, pitch=pitch, roll=roll)
        frames.append(Frame(path, tags=tags))
    flight = stitch(frames, Cameras())
    for frame, pose in zip(frames, poses, strict=True):
        for corner in geometry.corners(plant.size):
            ours = flight.georeference.locate(geometry.project(frame.to_mosaic, corner))
            true = plant.degrees(geometry.project(np.linalg.inv(pose), corner))
            assert np.abs(np.subtract(ours, true)).max() * 111_000 < 0.6
    assert 5 < flight.georeference.accuracy < 6.5
    assert f"{90 + pitch}° off nadir in 6 of 6" in flight.warnings[0]


@pytest.mark.parametrize("tags", [{"pitch": 0, "altitude": 40, "yaw": 0}, {"pitch": -70, "yaw": 0}])
def test_a_tilt_that_cannot_be_allowed_for_has_no_accuracy(tags):
    tags = Tags(position=(5, 50), **tags)
    assert gimbal.ground_target(tags) == ((5, 50), np.inf)
    assert "may be far off" in gimbal.warning([tags])
