import cv2
import numpy as np
import pytest
from scipy import ndimage

from pvjax.errors import InputError
from pvjax.field import gps
from pvjax.field.lens import read_lens
from pvjax.field.sharpness import BLURRED, relative_sharpness, sharpness
from pvjax.thermal.tags import read_tags

MATRIX = np.array([[600, 0, 319.5], [0, 600, 255.5], [0, 0, 1]])
DISTORTION = np.array([-0.3, 0.1, 0, 0, 0])


def calibration(suffix, matrix=MATRIX):
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    storage.write("image_width", 640)
    storage.write("image_height", 512)
    storage.write("camera_matrix", matrix)
    storage.write("distortion_coefficients", DISTORTION[None])
    return storage.releaseAndGetString()


def test_sharpness_falls_with_blur_and_not_with_contrast(plant):
    image = plant.ground()[0][:256, :320, None].astype(np.float32)
    sharp, hot = sharpness(image), image.copy()
    hot[100:105, 100:105] = 1200
    flattened = cv2.imdecode(cv2.imencode(".jpg", (hot / 1200 * 255).astype(np.uint8))[1], 0)
    assert sharpness(image / 50 + 7000) == pytest.approx(sharp, rel=0.05)
    assert sharpness(hot) == pytest.approx(sharp, rel=0.1)
    assert sharpness(flattened[..., None]) > 0.8 * sharp
    for smear in ((7, 1, 1), (1, 7, 1)):
        assert sharpness(ndimage.uniform_filter(hot, smear)) < BLURRED * sharp


def test_a_dull_stretch_is_not_blurred_but_a_dip_is():
    values = [2000] * 20 + [200] * 15
    values[5], values[28] = 500, 50
    assert list(np.flatnonzero(np.less(relative_sharpness(values), BLURRED))) == [5, 28]


@pytest.mark.parametrize(("suffix", "shrink"), [(".yml", 1), (".xml", 2), (".json", 1)])
def test_undistortion_puts_a_point_where_a_pinhole_would(tmp_path, suffix, shrink):
    path = tmp_path / f"镜头{suffix}"
    path.write_text(calibration(suffix))
    ray = np.array([0.45, 0.3])
    squared = ray @ ray
    x, y = 600 * ray * (1 - 0.3 * squared + 0.1 * squared**2) + MATRIX[:2, 2]
    rows, columns = np.indices((512, 640))
    image = (255 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 18)).astype(np.uint8)
    image = cv2.resize(image, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
    found = ndimage.center_of_mass(read_lens(path).undistort(image[..., None])[..., 0])[::-1]
    np.testing.assert_allclose(found, (600 * ray + MATRIX[:2, 2] + 0.5) / shrink - 0.5, atol=0.3)
    with pytest.raises(InputError, match="another shape"):
        read_lens(path).undistort(image[:100, :, None])


@pytest.mark.parametrize(
    "text", ["", "hello", "{}", '{"K": [1, 2]}', "%YAML:1.0\nK: [", calibration(".yml", np.eye(2))]
)
def test_a_bad_calibration_is_named(tmp_path, text):
    (tmp_path / "lens.yml").write_text(text)
    with pytest.raises(InputError, match=r"lens\.yml is not an OpenCV calibration"):
        read_lens(tmp_path / "lens.yml")


@pytest.mark.parametrize(("tag", "read"), [((-70.5, -30.25),) * 2, ((0, 0), None), (None, None)])
def test_tags(plant, tmp_path, tag, read):
    plant.save(tmp_path / "a.jpg", np.zeros((8, 8), np.uint8), tag)
    assert read_tags(tmp_path / "a.jpg").position == read


def test_a_wild_tag_does_not_move_the_mosaic(plant):
    centres = np.array([[100.0 * i, 40 * (i % 2)] for i in range(12)])
    tags = [plant.degrees(centre) for centre in centres]
    tags[3], tags[7] = (-70.3, -30.1), None
    fit = gps.georeference(centres, tags)
    np.testing.assert_allclose(fit.locate([500, 900]), plant.degrees([500, 900]), atol=1e-7, rtol=0)
    assert gps.georeference(centres, [tags[0]] * 12) is None
