"""Do geometry on modules, which are parallelograms, and on the grid that they form.

A module's *outline* is a [3, 2] array of three (x, y) vectors: its centre, half of a short side,
and half of a long side. Unless a function says otherwise, it takes any leading dimensions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pvjax.field import geometry

CORNER_SIGNS = np.array([[1, -1, -1], [1, 1, -1], [1, 1, 1], [1, -1, 1]])
"""Each corner as a combination of an outline's three vectors."""
SHAPE_TOLERANCE = 0.16
"""The fraction by which the sides of neighbouring modules may differ."""
MAX_GAP = 0.3
"""The widest gap within a table, in modules."""
SEAM = 0.06
"""About how wide a seam is, in modules."""
MAX_MISALIGNMENT = 0.22
"""How far a neighbour may be out of line, in modules."""


@dataclass(frozen=True)
class Layout:
    """Where the modules of one frame are.

    Attributes:
        outlines: The modules, [N, 3, 2].
        panels: Each pixel's probability of lying on panels, outlined or not, [H, W].
    """

    outlines: np.ndarray
    panels: np.ndarray


def corners(outlines: np.ndarray) -> np.ndarray:
    """Return the corners, [..., 4, 2]. They run clockwise, starting with a short side."""
    return CORNER_SIGNS @ outlines


def transform(homography: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """Map outlines onto another pixel grid, as the parallelograms that best fit their corners."""
    return CORNER_SIGNS.T @ geometry.project(homography, corners(outlines)) / 4


def sides(outlines: np.ndarray) -> np.ndarray:
    """Return the lengths of the short and the long side, [..., 2]."""
    return 2 * np.linalg.norm(outlines[..., 1:, :], axis=-1)


def areas(outlines: np.ndarray) -> np.ndarray:
    """Return the areas in square pixels, [...]."""
    return 4 * np.abs(np.linalg.det(outlines[..., 1:, :]))


def offsets(outlines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Measure points [..., 2] from their outlines' centres, in short and long sides.

    The centre of the module next to an outline's long side is at about (±1, 0).
    """
    vectors = (points - outlines[..., 0, :])[..., None, :]
    return (vectors @ np.linalg.inv(2 * outlines[..., 1:, :]))[..., 0, :]


def holds(outlines: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return which outlines [N, 3, 2] a point lies on, counting the seams around them."""
    return np.asarray(np.abs(offsets(outlines, point)).max(axis=-1) < 0.5 + SEAM)


def inside(points: np.ndarray, size: geometry.Size, margin: float = 0) -> np.ndarray:
    """Return which polygons [N, K, 2] lie in an image, at least `margin` pixels from its edge."""
    within = (points >= margin - 0.5) & (points <= np.subtract(size, margin + 0.5))
    return np.asarray(within.all(axis=(1, 2)))


def orientation_signs(outlines: np.ndarray) -> np.ndarray:
    """Return +1 or −1 for each of [N, 3, 2], so that parallel outlines times it point one way.

    A module's direction is known only up to 180°. We put the boundary between the two signs at
    the angle that is furthest from any outline's direction.
    """
    x, y = outlines[:, 1].T
    angles = np.sort(np.arctan2(y, x) % np.pi)
    gaps = np.diff(angles, append=angles[0] + np.pi)
    boundary = angles[gaps.argmax()] + gaps.max() / 2
    return np.where(np.cos(boundary) * y - np.sin(boundary) * x > 0, 1, -1)


def aligned(outlines: np.ndarray) -> np.ndarray:
    """Return the same modules [N, 3, 2], all pointing one way and with clockwise corners."""
    outlines = outlines.copy()
    if len(outlines):
        outlines[:, 1] *= orientation_signs(outlines)[:, None]
        outlines[:, 2] *= np.sign(np.linalg.det(outlines[:, 1:]))[:, None]
    return outlines


def nearest(outlines: np.ndarray, count: int) -> np.ndarray:
    """Return for each of [N, 3, 2] the indices of its `count` nearest, starting with itself."""
    return nearest_to(outlines, outlines[:, 0], count)


def nearest_to(outlines: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the outlines nearest to each point [M, 2], as [M, min(count, N)]."""
    ranks = range(1, min(count, len(outlines)) + 1)
    return KDTree(outlines[:, 0]).query(points, ranks)[1]


def same_shape(
    first: np.ndarray, second: np.ndarray, tolerance: float = SHAPE_TOLERANCE
) -> np.ndarray:
    """Return whether both sides of two outlines agree in length and direction, to a fraction."""
    differences = 2 * np.linalg.norm(first[..., 1:, :] - second[..., 1:, :], axis=-1)
    return (differences < tolerance * sides(first) + 0.5).all(axis=-1)


def adjacent(
    outlines: np.ndarray, tolerance: float = SHAPE_TOLERANCE
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pairs among outlines [N, 3, 2] that have the same shape and share a side.

    Returns:
        The indices i [M] and j [M] of each pair, and the grid step [M, 2] from i to j, which is
        (±1, 0) or (0, ±1).
    """
    candidates = nearest(outlines, 12)
    i, j = np.repeat(candidates[:, 0], candidates.shape[1]), candidates.ravel()
    offset = offsets(outlines[i], outlines[j, 0])
    sideways, forward = np.sort(np.abs(offset), axis=1).T
    touching = (sideways < MAX_MISALIGNMENT) & (forward > 0.8) & (forward < 1 + MAX_GAP)
    touching &= same_shape(outlines[i], outlines[j], tolerance)
    return i[touching], j[touching], np.rint(offset[touching]).astype(int)


def connected_groups(outlines: np.ndarray) -> np.ndarray:
    """Number the outlines [N, 3, 2] so that those joined by adjacent ones share a number."""
    i, j, _ = adjacent(outlines)
    graph = coo_array((np.ones(len(i)), (i, j)), shape=(len(outlines), len(outlines)))
    return connected_components(graph, directed=False)[1]
