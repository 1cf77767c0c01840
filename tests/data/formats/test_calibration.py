import cv2
import numpy as np
import pytest
from scipy import ndimage

from pvjax.data.formats.calibration import read_calibration
from pvjax.errors import InputError
from pvjax.field.lens import read_lens

K, D = [600.0, 0, 319.5, 0, 600, 255.5, 0, 0, 1], [-0.3, 0.1, 1e-05, 0]
ROS = f"""image_width: 640
image_height: 512
camera_name: thermal
camera_matrix:
  rows: 3
  cols: 3
  data: {K}
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 4
  data: {D}
"""


@pytest.mark.parametrize(
    "text",
    [
        ROS,
        f"header:\n  seq: 1\nheight: 512\nwidth: 640\nD: {D}\nK: {K}\n---\n",
        f'{{"width": 640, "height": 512, "k": {np.reshape(K, (3, 3)).tolist()}, "d": [{D}]}}',
        f"cam0:\n  intrinsics: [600, 600, 319.5, 255.5]\n  distortion_coeffs: {D}\n"
        "  distortion_model: radtan\n  resolution: [640, 512]",
    ],
)
def test_every_form_gives_the_same_lens(text):
    matrix, distortion, is_fisheye, size = read_calibration(text.encode(), "a")
    assert (matrix.ravel().tolist(), distortion.tolist()) == (K, D)
    assert size == (640, 512) and not is_fisheye


def test_a_fisheye_has_its_own_model(tmp_path):
    (path := tmp_path / "a.yaml").write_text(ROS.replace("plumb_bob", "equidistant"))
    ray = np.array([0.45, 0.3])
    angle = np.arctan(radius := np.hypot(*ray))
    bent = angle * np.polyval([*D[::-1], 1], angle**2)
    spot = np.rint(600 * ray * bent / radius + (319.5, 255.5)).astype(int).tolist()
    image = cv2.circle(np.zeros((512, 640, 1), np.uint8), spot, 3, 255, cv2.FILLED)
    found = ndimage.center_of_mass(read_lens(path).undistort(image)[..., 0])[::-1]
    np.testing.assert_allclose(found, 600 * ray + (319.5, 255.5), atol=1.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROS.replace("  cols: 3", " cols: 3"), "line 6"),
        ("%YAML:1.0\n---\nK: [1,\n2}", "line 4"),
        ('{"K":\n[1,,2]}', "line 2"),
        ("<a>\n<K></a>", "line 2"),
        (ROS.replace("plumb_bob", "omni"), "unknown distortion_model"),
        (ROS.replace(str(K), str(np.reshape(K, (3, 3)).T.tolist())), "row by row"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=rf"^lens\.yml .*{message}"):
        read_calibration(text.encode(), "lens.yml")
