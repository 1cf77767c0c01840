"""Undistortion from an OpenCV calibration file."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from pvjax.errors import InputError
from pvjax.field import geometry
from pvjax.files import decode_text

MATRIX = ("camera_matrix", "cameraMatrix", "K", "mtx")
DISTORTION = ("distortion_coefficients", "dist_coeffs", "distCoeffs", "D", "dist")


@dataclass(frozen=True)
class Lens:
    """A camera's intrinsics, for frames of `size` if the file gave one."""

    path: Path
    matrix: np.ndarray
    distortion: np.ndarray
    size: geometry.Size | None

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
        maps = cv2.initUndistortRectifyMap(
            matrix, self.distortion, np.eye(3), matrix, size, cv2.CV_16SC2
        )
        straight = cv2.remap(image, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return straight.reshape(image.shape)


def read_lens(path: Path) -> Lens:
    """A YAML, XML or JSON file as `cv2.FileStorage` writes it."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of an OpenCV calibration file.")
    text = decode_text(path.read_bytes(), path)
    refusal = InputError(
        f"{path} is not an OpenCV calibration. Save a 3×3 {MATRIX[0]} and 4, 5, 8, 12 or 14 "
        f"{DISTORTION[0]} with cv2.FileStorage."
    )
    try:
        storage = cv2.FileStorage(text, cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        matrix, distortion = _first(storage, MATRIX), _first(storage, DISTORTION).ravel()
        width, height = (_number(storage, key) for key in ("image_width", "image_height"))
    except (cv2.error, SystemError):  # A failed constructor surfaces as SystemError.
        raise refusal from None
    if (
        matrix.shape != (3, 3)
        or distortion.size not in (4, 5, 8, 12, 14)
        or not np.isfinite([*matrix.flat, *distortion]).all()
        or matrix.diagonal().min() <= 0
    ):
        raise refusal
    return Lens(path, matrix, distortion, (width, height) if min(width, height) > 0 else None)


def _first(storage: cv2.FileStorage, keys: tuple[str, ...]) -> np.ndarray:
    nodes = (storage.getNode(key) for key in keys)
    return np.array(next((node.mat() for node in nodes if not node.empty()), ()), float)


def _number(storage: cv2.FileStorage, key: str) -> int:
    node = storage.getNode(key)
    return 0 if node.empty() else int(node.real())
