"""Test the alignment of visible with thermal images, against known transforms."""

import json

import cv2
import numpy as np
import pytest
from PIL import Image

from pvjax.cli import main
from pvjax.data.images import decode
from pvjax.field.registration import Registration, pool, register

POINTS = np.array([[[80.0, 60], [240, 60], [240, 200], [80, 200]]])


def error(homography, truth):
    """Of thermal points carried to the visible image by the truth, and back by the estimate."""
    back = cv2.perspectiveTransform(POINTS, np.array(homography) @ truth)
    return np.linalg.norm(back - POINTS, axis=-1).max()


def shoot(plant, image, centre=(400, 280), angle=0, zoom=1, size=(320, 256)):
    pose = plant.camera(centre, angle, zoom, size)
    return decode(cv2.warpPerspective(image, pose, size)), pose


@pytest.mark.parametrize(
    ("centre", "angle", "zoom", "size"),
    [((425, 262), 5, 1.4, (320, 256)), ((370, 300), -4, 2, (1400, 1050))],
    ids=["narrower", "wider and larger"],
)
def test_a_known_warp_is_recovered(plant, centre, angle, zoom, size):
    thermal, visible = plant.ground()
    thermal, thermal_pose = shoot(plant, thermal)
    visible, visible_pose = shoot(plant, visible, centre, angle, zoom, size)
    found = register(visible, thermal)
    assert found.matches
    assert error(found.homography, visible_pose @ np.linalg.inv(thermal_pose)) < 0.7


@pytest.mark.parametrize("shape", [(256, 320, 1), (3, 2, 1), (50, 4000, 1)])
def test_blank_images_do_not_match(shape):
    assert not register(np.zeros((256, 320, 3), np.uint8), np.full(shape, 9, np.uint8)).matches


def test_pooling_ignores_a_wrong_pair_and_the_refused():
    def shifted(x, quality=20):
        return Registration(np.array([[0.5, 0, x], [0, 0.5, 0], [0, 0, 1]]), quality)

    refused = [shifted(90, quality=1)] * 9
    pooled = pool([shifted(9), shifted(62), shifted(10), shifted(11), *refused], (640, 512))
    np.testing.assert_allclose(pooled.homography, shifted(10).homography, atol=0.51)
    assert pool(refused, (640, 512)) is None


def test_command_prints_the_homography_and_crops(flown, tmp_path, capsys):
    pair = [str(flown.folder / f"DJI_2_{band}.JPG") for band in "VT"]
    assert main(["register", *pair, "--out", str(tmp_path / "裁.png"), "--format", "json"]) == 0
    truth = np.array([[1.5, 0, 1.5 * 40 + 9], [0, 1.5, 1.5 * 32 - 6], [0, 0, 1]])
    assert error(json.loads(capsys.readouterr().out)["homography"], truth) < 0.7
    expected = cv2.warpPerspective(flown.visible, flown.poses["DJI_2_T.JPG"], (320, 256))
    assert np.abs(np.array(Image.open(tmp_path / "裁.png"), float) - expected).mean() < 10


def test_command_refuses_another_plant_and_spares_its_input(plant, flown, tmp_path, capsys):
    other = tmp_path / "other.png"
    plant.save(other, np.rot90(plant.ground(seed=5)[1][60:460, 100:420]))
    thermal = str(flown.folder / "DJI_2_T.JPG")
    assert main(["register", str(other), thermal]) == 2
    assert "other.png does not match" in capsys.readouterr().err
    assert main(["register", str(other), thermal, "--out", str(other)]) == 2
    assert "one of the inputs" in capsys.readouterr().err


def test_real_pairs(real_data):
    def read(band, number):
        return decode(real_data / f"drone_flight/{band}-images/DJI_{number}_{band}.JPG")

    truth = np.vstack([cv2.getRotationMatrix2D((300, 280), 4, 0.8), [0, 0, 1]])
    truth = np.diag([3, 3, 1]) @ truth
    found = register(cv2.warpPerspective(read("V", 150), truth, (1920, 1536)), read("T", 150))
    assert found.matches
    assert error(found.homography, truth) < 8
    assert not register(read("V", 164), read("T", 150)).matches
