"""Undistortion from a calibration file."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from pvjax.data.formats.calibration import read_calibration
from pvjax.errors import InputError
from pvjax.field import geometry


@dataclass(frozen=True)
class Lens:
    """A camera's intrinsics, for frames of `size` if the file gave one."""

    path: Path
    matrix: np.ndarray
    distortion: np.ndarray
    is_fisheye: bool
    size: tuple[float, float] | None

    def undistort(self, image: np.ndarray) -> np.ndarray:
        """The same size and camera matrix, with straight lines. A resized frame is allowed for."""
        size = geometry.size_of(image)
        x, y = np.divide(size, self.size or size)
        if abs(x / y - 1) > 0.01:
            raise InputError(
                f"{self.path} is for frames of another shape than {size[0]}×{size[1]}. "
                "Give this camera's calibration."
            )
        matrix = geometry.scaling(x, y) @ self.matrix
        model = cv2.fisheye if self.is_fisheye else cv2
        whole, fraction = model.initUndistortRectifyMap(
            matrix, self.distortion, np.eye(3), matrix, size, cv2.CV_16SC2
        )
        straight = cv2.remap(
            image, whole, fraction, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
        )
        return straight.reshape(image.shape)


def read_lens(path: Path) -> Lens:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a calibration file.")
    return Lens(path, *read_calibration(path.read_bytes(), path))
