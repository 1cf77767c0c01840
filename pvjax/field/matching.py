"""Match two overlapping frames with SIFT and RANSAC.

Rows of panels repeat, so a wrong match can look convincing. `link` therefore refuses whenever a
second motion also explains many matches, and it records whether its matches are distinctive.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from pvjax.field import geometry

WORKING_SIDE = 800
"""Frames are downscaled to this long side before their key points are found."""
KEY_POINTS = 1500
LOWE_RATIO = 0.8
MIN_INLIERS = 10
PARALLAX = 0.012
"""How far panels may shift against the ground between two frames, in frame diagonals."""
KEPT_POINTS = 48
"""How many of its inliers a link keeps."""
LANDMARK_DISTANCE = 0.08
"""A landmark is a key point with at least this cosine distance from all others in its frame."""
MIN_LANDMARKS, MIN_LANDMARK_FRACTION = 7, 0.4
"""How many of a link's inliers must be landmarks for it to be unique. Similar rows on different
ground reach a fraction of 0.37, and the same ground about 0.8."""


@dataclass(frozen=True)
class Features:
    """The key points of one frame.

    Attributes:
        size: The frame's width and height.
        points: [N, 2], in frame pixels.
        descriptors: Their SIFT descriptors, uint8 [N, 128].
    """

    size: geometry.Size
    points: np.ndarray
    descriptors: np.ndarray

    @property
    def tolerance(self) -> float:
        """The error in pixels that parallax can give a correct match."""
        return PARALLAX * float(np.hypot(*self.size))


@dataclass(frozen=True)
class Link:
    """The overlap of two frames.

    Attributes:
        first: Up to `KEPT_POINTS` points in the first frame, [N, 2].
        second: The same ground points in the second frame.
        similarity: The 3×3 matrix from the first frame to the second.
        inliers: How many matches agree with it.
        noise: The median error in pixels that even a full homography leaves, because of relief.
        unique: False if the matches are mostly of things that repeat, as in the next row of panels.
    """

    first: np.ndarray
    second: np.ndarray
    similarity: np.ndarray
    inliers: int
    noise: float
    unique: bool = True


def describe(image: np.ndarray) -> Features:
    """Find the key points of a uint8 [H, W, 1 or 3] frame.

    The local contrast is normalized first, so that dull ground gets key points too. The ground is
    what distinguishes one stretch of a row from the next.
    """
    small, to_small = geometry.shrink(image, WORKING_SIDE / max(image.shape))
    pixels = geometry.grey(small).astype(np.float32)
    detail = pixels - cv2.GaussianBlur(pixels, (0, 0), 8)
    local_contrast = np.sqrt(cv2.GaussianBlur(detail * detail, (0, 0), 8)) + 2
    normalized = np.clip(128 + 48 * detail / local_contrast, 0, 255).astype(np.uint8)

    sift = cv2.SIFT.create(KEY_POINTS, enable_precise_upscale=True)
    key_points, descriptors = sift.detectAndCompute(normalized, None)
    points = np.array([point.pt for point in key_points]).reshape(-1, 2)
    return Features(
        size=geometry.size_of(image),
        points=geometry.project(np.linalg.inv(to_small), points),
        descriptors=(descriptors if key_points else np.zeros((0, 128))).astype(np.uint8),
    )


def transform(features: Features, homography: np.ndarray) -> Features:
    """Return the same key points, moved by a homography."""
    return replace(features, points=geometry.project(homography, features.points))


def link(first: Features, second: Features) -> Link | None:
    """Match two frames. Return None unless one motion clearly explains the matches."""
    if min(len(first.points), len(second.points)) < MIN_INLIERS:
        return None
    tolerance = second.tolerance

    # Match the descriptors. SIFT repeats a point for each of its orientations, so drop repeats.
    first_vectors, second_vectors = _root_sift(first), _root_sift(second)
    indices = _mutual_matches(first_vectors, second_vectors)
    coordinates = np.hstack([first.points[indices[:, 0]], second.points[indices[:, 1]]])
    indices = indices[np.unique(coordinates, axis=0, return_index=True)[1]]
    source, target = first.points[indices[:, 0]], second.points[indices[:, 1]]

    # Drop the matches that stand still: they are logos, or the sensor's fixed pattern. But if
    # there are many, the drone is hovering.
    moved = np.linalg.norm(source - target, axis=1) > 1
    if (~moved).sum() < len(first.points) / 4:
        source, target, indices = source[moved], target[moved], indices[moved]

    # Fit a similarity, and then a homography to its inliers.
    similarity, errors = _fit_similarity(source, target, tolerance)
    inliers = errors < tolerance
    if inliers.sum() < MIN_INLIERS or not 0.25 < np.linalg.det(similarity) < 4:
        return None
    homography, _ = cv2.findHomography(source[inliers], target[inliers])
    if homography is None:
        return None
    residuals = np.linalg.norm(geometry.project(homography, source) - target, axis=1)
    if inliers.sum() >= 3 * MIN_INLIERS:  # Enough to follow a tilted camera out to the corners.
        errors, inliers = residuals, residuals < tolerance
    inlier_count = int(inliers.sum())

    # Refuse if the outliers agree on a second motion, such as a shift by one more module.
    outliers = errors > 2 * tolerance
    _, rival_errors = _fit_similarity(source[outliers], target[outliers], tolerance)
    if inlier_count < 2 * (rival_errors < tolerance).sum():
        return None

    landmarks = np.sum(
        _is_landmark(first.points, first_vectors, indices[inliers, 0])
        & _is_landmark(second.points, second_vectors, indices[inliers, 1])
    )
    evenly_spaced = np.linspace(0, inlier_count - 1, min(inlier_count, KEPT_POINTS), dtype=int)
    kept = np.flatnonzero(inliers)[evenly_spaced]
    return Link(
        first=source[kept],
        second=target[kept],
        similarity=similarity,
        inliers=inlier_count,
        noise=float(np.median(residuals[inliers])),
        unique=bool(landmarks >= max(MIN_LANDMARKS, MIN_LANDMARK_FRACTION * inlier_count)),
    )


def _root_sift(features: Features) -> np.ndarray:
    """Return RootSIFT unit vectors, which a matrix product matches faster than `cv2.BFMatcher`."""
    totals = features.descriptors.sum(axis=1, keepdims=True, dtype=np.float32)
    return np.sqrt(features.descriptors / (totals + 1))


def _mutual_matches(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the indices [N, 2] of mutual nearest neighbours that pass Lowe's ratio test."""
    cosines = first @ second.T
    rows, nearest = np.arange(len(first)), cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    is_mutual = best >= cosines.max(axis=0)[nearest]
    cosines[rows, nearest] = 0
    # For unit vectors, 1 − cosine is proportional to the squared distance.
    is_distinct = 1 - best < LOWE_RATIO**2 * (1 - cosines.max(axis=1))
    return np.column_stack([rows, nearest])[is_mutual & is_distinct]


def _is_landmark(points: np.ndarray, vectors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return for each chosen key point whether nothing else in its frame looks like it.

    The ratio test does not ensure this. Among many similar corners, the one seen under the same
    perspective is clearly the nearest, whichever row it belongs to.
    """
    among_chosen, lookalikes = np.nonzero(vectors[chosen] @ vectors.T > 1 - LANDMARK_DISTANCE)
    elsewhere = np.linalg.norm(points[chosen[among_chosen]] - points[lookalikes], axis=1) >= 10
    return np.bincount(among_chosen[elsewhere], minlength=len(chosen)) == 0


def _fit_similarity(
    source: np.ndarray, target: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the RANSAC similarity and each match's error, which is infinite if there is no fit."""
    if len(source) > 2:
        affine, _ = cv2.estimateAffinePartial2D(source, target, ransacReprojThreshold=tolerance)
        if affine is not None:
            matrix = np.vstack([affine, [0, 0, 1]])
            return matrix, np.linalg.norm(geometry.project(matrix, source) - target, axis=1)
    return np.eye(3), np.full(len(source), np.inf)
