"""Build and apply homographies, the 3×3 matrices that map one pixel grid to another.

Points are (x, y), and a pixel's centre has integer coordinates, as in OpenCV.
"""

import cv2
import numpy as np

Size = tuple[int, int]
"""Width, then height."""


def size_of(image: np.ndarray) -> Size:
    """Return the width and height of an image [H, W, ...]."""
    return image.shape[1], image.shape[0]


def project(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map points [..., 2] through a homography."""
    homogeneous = np.asarray(points, float) @ homography[:, :2].T + homography[:, 2]
    return homogeneous[..., :2] / homogeneous[..., 2:]


def to_complex(points: np.ndarray) -> np.ndarray:
    """Write points [..., 2] as x + iy, so that one multiplication scales and rotates them."""
    return points @ [1, 1j]


def corners(size: Size) -> np.ndarray:
    """Return the centres of an image's corner pixels, [4, 2], clockwise from the top left."""
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (np.array(size) - 1.0)


def centre(size: Size) -> np.ndarray:
    """Return the point at the middle of an image."""
    return (np.array(size) - 1) / 2


def translation(offset: np.ndarray) -> np.ndarray:
    """Return the homography that adds `offset` to every point."""
    return np.array([[1, 0, offset[0]], [0, 1, offset[1]], [0, 0, 1]], float)


def scaling(x: float, y: float) -> np.ndarray:
    """Return the homography of resizing an image by these factors. Its edge stays at −0.5."""
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])


def similarity(factor: complex, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the homography that scales, rotates and shifts: z → factor·(z − source) + target."""
    linear = np.array([[factor.real, -factor.imag, 0], [factor.imag, factor.real, 0], [0, 0, 1]])
    return translation(target) @ linear @ translation(-source)


def magnification(homography: np.ndarray, size: Size) -> float:
    """Return the average factor by which a homography lengthens the sides of an image."""
    outer_corners = corners((size[0] + 1, size[1] + 1))
    outline = project(homography, outer_corners).astype(np.float32)
    return float(np.sqrt(cv2.contourArea(outline) / (size[0] * size[1])))


def shrink(image: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """Downscale an image without aliasing.

    Args:
        image: [H, W, C].
        factor: The scale. At 1 or more, the image is returned unchanged.

    Returns:
        The smaller image, and the homography from the original's pixels to its pixels.
    """
    if factor >= 1:
        return image, np.eye(3)
    width, height = size_of(image)
    size = max(round(width * factor), 1), max(round(height * factor), 1)
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    return small.reshape(size[1], size[0], -1), scaling(size[0] / width, size[1] / height)


def warp(image: np.ndarray, homography: np.ndarray, size: Size) -> np.ndarray:
    """Resample an image [H, W, C] onto a grid of `size`, repeating its border where it ends."""
    # Warping alone would alias an image that gets much smaller.
    factor = magnification(homography, size_of(image))
    small, to_small = shrink(image, factor if factor < 0.75 else 1)
    matrix = homography @ np.linalg.inv(to_small)
    warped = cv2.warpPerspective(small, matrix, size, borderMode=cv2.BORDER_REPLICATE)
    return warped.reshape(size[1], size[0], -1)


def coverage(source: Size, homography: np.ndarray, size: Size) -> np.ndarray:
    """Return the bool mask of a grid of `size` that a warped image of size `source` covers."""
    mask = np.zeros(size[::-1], np.uint8)
    outline = np.rint(project(homography, corners(source))).astype(np.int32)
    return cv2.fillConvexPoly(mask, outline, (1,)).astype(bool)


def grey(image: np.ndarray) -> np.ndarray:
    """Convert an image [H, W, 1 or 3] to grey, [H, W]."""
    return image[..., 0] if image.shape[2] == 1 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
