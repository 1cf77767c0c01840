"""Homographies between pixel grids. A pixel's centre has whole coordinates, as in OpenCV."""

import cv2
import numpy as np

Size = tuple[int, int]
"""Width, then height."""


def size_of(image: np.ndarray) -> Size:
    return image.shape[1], image.shape[0]


def project(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points [..., 2] carried through a 3×3 matrix."""
    carried = np.asarray(points, float) @ homography[:, :2].T + homography[:, 2]
    return carried[..., :2] / carried[..., 2:]


def corners(size: Size) -> np.ndarray:
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (np.array(size) - 1.0)


def centre(size: Size) -> np.ndarray:
    return (np.array(size) - 1) / 2


def translation(offset: np.ndarray) -> np.ndarray:
    return np.array([[1, 0, offset[0]], [0, 1, offset[1]], [0, 0, 1]], float)


def scaling(x: float, y: float) -> np.ndarray:
    """What resizing an image does to its coordinates: the outer edge stays at -0.5."""
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])


def similarity(factor: complex, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Scales and turns as multiplying by `factor` does, and takes `source` to `target`."""
    turn = np.array([[factor.real, -factor.imag, 0], [factor.imag, factor.real, 0], [0, 0, 1]])
    return translation(target) @ turn @ translation(-source)


def magnification(homography: np.ndarray, size: Size) -> float:
    """The factor by which an image's sides grow, on average."""
    outline = project(homography, corners(size) + corners((2, 2))).astype(np.float32)
    return float(np.sqrt(cv2.contourArea(outline) / (size[0] * size[1])))


def shrink(image: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """The image made smaller without aliasing, and the matrix into it. It is never enlarged."""
    if factor >= 1:
        return image, np.eye(3)
    width, height = size_of(image)
    size = max(round(width * factor), 1), max(round(height * factor), 1)
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    return small.reshape(size[1], size[0], -1), scaling(size[0] / width, size[1] / height)


def warp(image: np.ndarray, homography: np.ndarray, size: Size) -> np.ndarray:
    """The image [H, W, C] on another grid, its border repeated where it does not reach."""
    factor = magnification(homography, size_of(image))
    small, into_small = shrink(image, factor if factor < 0.75 else 1)
    matrix = homography @ np.linalg.inv(into_small)
    warped = cv2.warpPerspective(small, matrix, size, borderMode=cv2.BORDER_REPLICATE)
    return warped.reshape(size[1], size[0], -1)


def coverage(source: Size, homography: np.ndarray, size: Size) -> np.ndarray:
    """Which pixels of the other grid an image of size `source` reaches."""
    mask = np.zeros(size[::-1], np.uint8)
    outline = np.rint(project(homography, corners(source))).astype(np.int32)
    return cv2.fillConvexPoly(mask, outline, (1,)).astype(bool)


def grey(image: np.ndarray) -> np.ndarray:
    return image[..., 0] if image.shape[2] == 1 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
