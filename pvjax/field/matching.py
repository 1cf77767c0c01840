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
UNLIKE = 0.08
"""A landmark is this far (1 − cosine) from every other key point of its frame."""
LANDMARKS, LANDMARK_SHARE = 7, 0.4
"""Of a link's inliers. Rows on other ground reach a share of 0.37; the same ground, about 0.8."""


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
    `unique` is False if the points are mostly of things that repeat, as the next rows do too.
    """

    first: np.ndarray
    second: np.ndarray
    similarity: np.ndarray
    inliers: int
    noise: float
    unique: bool = True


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
    ours, theirs = _root(first), _root(second)
    indices = _matches(ours, theirs)
    # SIFT repeats a point for each of its orientations.
    spots = np.hstack([first.points[indices[:, 0]], second.points[indices[:, 1]]])
    indices = indices[np.unique(spots, axis=0, return_index=True)[1]]
    source, target = first.points[indices[:, 0]], second.points[indices[:, 1]]
    # Logos and a sensor's fixed pattern stand still, but so does everything under a hovering drone.
    moved = np.linalg.norm(source - target, axis=1) > 1
    if (~moved).sum() < len(first.points) / 4:
        source, target, indices = source[moved], target[moved], indices[moved]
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
    landmarks = np.sum(
        _is_landmark(first.points, ours, indices[inliers, 0])
        & _is_landmark(second.points, theirs, indices[inliers, 1])
    )
    unique = bool(landmarks >= max(LANDMARKS, LANDMARK_SHARE * count))
    noise = float(np.median(residuals[inliers]))
    return Link(source[kept], target[kept], similarity, count, noise, unique)


def _root(features: Features) -> np.ndarray:
    """RootSIFT: unit vectors, whose products match several times faster than `cv2.BFMatcher`."""
    totals = features.descriptors.sum(axis=1, keepdims=True, dtype=np.float32)
    return np.sqrt(features.descriptors / (totals + 1))


def _matches(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The indices [N, 2] of mutual nearest neighbours that pass Lowe's ratio test."""
    likeness = a @ b.T
    rows, nearest = np.arange(len(a)), likeness.argmax(axis=1)
    best = likeness[rows, nearest]
    mutual = best >= likeness.max(axis=0)[nearest]
    likeness[rows, nearest] = 0
    good = mutual & (1 - best < RATIO**2 * (1 - likeness.max(axis=1)))
    return np.column_stack([rows, nearest])[good]


def _is_landmark(points: np.ndarray, vectors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Whether nothing elsewhere in the frame looks like each chosen key point.

    The ratio test does not see to that: of many like corners, the one under the same perspective
    and lens is clearly the nearest, whichever row it belongs to.
    """
    owners, twins = np.nonzero(vectors[chosen] @ vectors.T > 1 - UNLIKE)
    elsewhere = np.linalg.norm(points[chosen[owners]] - points[twins], axis=1) >= 10
    return np.bincount(owners[elsewhere], minlength=len(chosen)) == 0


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
