"""Remove a lens's distortion from frames, using a calibration file."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from pvjax.data.formats.calibration import read_calibration
from pvjax.errors import InputError
from pvjax.field import geometry


@dataclass(frozen=True)
class Lens:
    """A camera's intrinsics.

    Attributes:
        path: The calibration file.
        matrix: The 3×3 camera matrix.
        distortion: OpenCV's distortion coefficients.
        is_fisheye: Whether they belong to OpenCV's fisheye model.
        size: The width and height of the calibrated images, if the file states them.
    """

    path: Path
    matrix: np.ndarray
    distortion: np.ndarray
    is_fisheye: bool
    size: tuple[float, float] | None

    def undistort(self, image: np.ndarray) -> np.ndarray:
        """Straighten an image [H, W, C], keeping its size and its camera matrix.

        The calibration is rescaled if the image is a resized version of the calibrated ones.

        Raises:
            InputError: If the image has another aspect ratio than the calibration.
        """
        size = geometry.size_of(image)
        scale_x, scale_y = np.divide(size, self.size or size)
        if abs(scale_x / scale_y - 1) > 0.01:
            raise InputError(
                f"{self.path} is for frames of another shape than {size[0]}×{size[1]}. "
                "Give this camera's calibration."
            )
        matrix = geometry.scaling(scale_x, scale_y) @ self.matrix
        model = cv2.fisheye if self.is_fisheye else cv2
        integer_map, fraction_map = model.initUndistortRectifyMap(
            matrix, self.distortion, np.eye(3), matrix, size, cv2.CV_16SC2
        )
        undistorted = cv2.remap(
            image, integer_map, fraction_map, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
        )
        return undistorted.reshape(image.shape)


def read_lens(path: Path) -> Lens:
    """Read an OpenCV, ROS or Kalibr calibration file, or raise an `InputError`."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a calibration file.")
    return Lens(path, *read_calibration(path.read_bytes(), path))
