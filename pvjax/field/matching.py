"""Two overlapping frames: SIFT, RANSAC, and a refusal whenever a second answer fits too."""

from dataclasses import dataclass

import cv2
import numpy as np

from pvjax.field import geometry

WORKING_SIDE = 800
KEY_POINTS = 1500
RATIO = 0.8
MIN_INLIERS = 10
PARALLAX = 0.012
"""How far panels may slide over the ground between two frames, in frame diagonals."""
KEPT_POINTS = 48


@dataclass(frozen=True)
class Features:
    size: geometry.Size
    points: np.ndarray
    descriptors: np.ndarray

    @property
    def tolerance(self) -> float:
        return PARALLAX * float(np.hypot(*self.size))


@dataclass(frozen=True)
class Link:
    """The same ground points in two frames, and the similarity from the first to the second.

    `noise` is the distance in pixels that even the pair's own homography leaves, for relief.
    """

    first: np.ndarray
    second: np.ndarray
    similarity: np.ndarray
    inliers: int
    noise: float


def describe(image: np.ndarray) -> Features:
    """Key points after evening out the contrast, so that dull ground has its share.

    The ground is what tells one stretch of a row from the next.
    """
    small, into = geometry.shrink(image, WORKING_SIDE / max(image.shape))
    pixels = geometry.grey(small).astype(np.float32)
    detail = pixels - cv2.GaussianBlur(pixels, (0, 0), 8)
    spread = np.sqrt(cv2.GaussianBlur(detail * detail, (0, 0), 8)) + 2
    even = np.clip(128 + 48 * detail / spread, 0, 255).astype(np.uint8)
    sift = cv2.SIFT.create(KEY_POINTS, enable_precise_upscale=True)
    found, descriptors = sift.detectAndCompute(even, None)
    points = np.array([point.pt for point in found]).reshape(-1, 2)
    return Features(
        geometry.size_of(image),
        geometry.project(np.linalg.inv(into), points),
        (descriptors if found else np.zeros((0, 128))).astype(np.uint8),
    )


def link(first: Features, second: Features) -> Link | None:
    """None unless one motion clearly explains the matches."""
    if min(len(first.points), len(second.points)) < MIN_INLIERS:
        return None
    source, target = _matches(first, second)
    # Logos and a sensor's fixed pattern stand still, but so does everything under a hovering drone.
    moved = np.linalg.norm(source - target, axis=1) > 1
    if (~moved).sum() < len(first.points) / 4:
        source, target = source[moved], target[moved]
    similarity, errors = _consensus(source, target, second.tolerance)
    inliers = errors < second.tolerance
    if inliers.sum() < MIN_INLIERS or not 0.25 < np.linalg.det(similarity) < 4:
        return None
    homography, _ = cv2.findHomography(source[inliers], target[inliers])
    if homography is None:
        return None
    residuals = np.linalg.norm(geometry.project(homography, source) - target, axis=1)
    if inliers.sum() >= 3 * MIN_INLIERS:  # Enough to follow a tilted camera out to the corners.
        errors, inliers = residuals, residuals < second.tolerance
    rest = errors > 2 * second.tolerance
    rivals = _consensus(source[rest], target[rest], second.tolerance)[1] < second.tolerance
    if inliers.sum() < 2 * rivals.sum():  # Probably the same row, a module further on.
        return None
    count = int(inliers.sum())
    kept = np.flatnonzero(inliers)[np.linspace(0, count - 1, min(count, KEPT_POINTS), dtype=int)]
    return Link(source[kept], target[kept], similarity, count, float(np.median(residuals[inliers])))


def _matches(first: Features, second: Features) -> tuple[np.ndarray, np.ndarray]:
    """Mutual nearest neighbours that pass Lowe's ratio test, which a module's corner fails.

    One matrix product of RootSIFT vectors does this several times faster than `cv2.BFMatcher`.
    """
    a, b = (
        np.sqrt(f.descriptors / (f.descriptors.sum(axis=1, keepdims=True, dtype=np.float32) + 1))
        for f in (first, second)
    )
    likeness = a @ b.T
    rows, nearest = np.arange(len(a)), likeness.argmax(axis=1)
    best = likeness[rows, nearest]
    mutual = best >= likeness.max(axis=0)[nearest]
    likeness[rows, nearest] = 0
    good = mutual & (1 - best < RATIO**2 * (1 - likeness.max(axis=1)))
    # SIFT repeats a point for each of its orientations.
    pairs = np.unique(np.hstack([first.points[good], second.points[nearest[good]]]), axis=0)
    return pairs[:, :2].copy(), pairs[:, 2:].copy()


def _consensus(
    source: np.ndarray, target: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The similarity that most matches agree on, and each match's distance from it."""
    if len(source) > 2:
        rows, _ = cv2.estimateAffinePartial2D(source, target, ransacReprojThreshold=tolerance)
        if rows is not None:
            matrix = np.vstack([rows, [0, 0, 1]])
            return matrix, np.linalg.norm(geometry.project(matrix, source) - target, axis=1)
    return np.eye(3), np.full(len(source), np.inf)
