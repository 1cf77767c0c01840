"""Modules as parallelograms, and the grid that they form.

An outline is three vectors, [3, 2]: the centre, half a short side and half a long side.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pvjax.field import geometry

CORNERS = np.array([[1, -1, -1], [1, 1, -1], [1, 1, 1], [1, -1, 1]])
ALIKE = 0.16
"""The share by which the sides of neighbours may differ."""
GAP, STAGGER = 0.3, 0.22
"""In modules: the widest gap within a table, and the most that a neighbour may be out of line."""


def corners(outlines: np.ndarray) -> np.ndarray:
    """[..., 4, 2], clockwise, a short side first."""
    return CORNERS @ outlines


def carried(homography: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """The parallelograms that best fit the outlines' corners on another pixel grid."""
    return CORNERS.T @ geometry.project(homography, corners(outlines)) / 4


def sides(outlines: np.ndarray) -> np.ndarray:
    """[..., 2]: the short and the long side's length."""
    return 2 * np.linalg.norm(outlines[..., 1:, :], axis=-1)


def areas(outlines: np.ndarray) -> np.ndarray:
    return 4 * np.abs(np.linalg.det(outlines[..., 1:, :]))


def steps(outlines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where each point lies from its outline's centre, in short and long sides."""
    offsets = (points - outlines[..., 0, :])[..., None, :]
    return (offsets @ np.linalg.inv(2 * outlines[..., 1:, :]))[..., 0, :]


def inside(points: np.ndarray, size: geometry.Size, margin: float = 0) -> np.ndarray:
    """Which of the polygons [N, K, 2] lie wholly in an image."""
    within = (points >= margin - 0.5) & (points <= np.subtract(size, margin + 0.5))
    return np.asarray(within.all(axis=(1, 2)))


def facing(outlines: np.ndarray) -> np.ndarray:
    """+1 or -1 for each outline, so that the sides of parallel ones point the same way.

    A direction is known only up to a half turn. The cut goes where no outline points.
    """
    x, y = outlines[:, 1].T
    angles = np.sort(np.arctan2(y, x) % np.pi)
    gaps = np.diff(angles, append=angles[0] + np.pi)
    cut = angles[gaps.argmax()] + gaps.max() / 2
    return np.where(np.cos(cut) * y - np.sin(cut) * x > 0, 1, -1)


def aligned(outlines: np.ndarray) -> np.ndarray:
    """The same outlines, all clockwise and facing alike."""
    outlines = outlines.copy()
    if len(outlines):
        outlines[:, 1] *= facing(outlines)[:, None]
        outlines[:, 2] *= np.sign(np.linalg.det(outlines[:, 1:]))[:, None]
    return outlines


def nearest(outlines: np.ndarray, count: int) -> np.ndarray:
    """[N, count] or narrower: each outline itself, and then those nearest to it."""
    centres = outlines[:, 0]
    return KDTree(centres).query(centres, range(1, min(count, len(centres)) + 1))[1]


def alike(first: np.ndarray, second: np.ndarray, share: float = ALIKE) -> np.ndarray:
    differences = 2 * np.linalg.norm(first[..., 1:, :] - second[..., 1:, :], axis=-1)
    return (differences < share * sides(first) + 0.5).all(axis=-1)


def neighbours(
    outlines: np.ndarray, share: float = ALIKE
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Like outlines that share a side: the indices i and j, and the whole step from i to j."""
    near = nearest(outlines, 12)
    i, j = np.repeat(near[:, 0], near.shape[1]), near.ravel()
    step = steps(outlines[i], outlines[j, 0])
    aside, ahead = np.sort(np.abs(step), axis=1).T
    beside = (aside < STAGGER) & (ahead > 0.8) & (ahead < 1 + GAP)
    beside &= alike(outlines[i], outlines[j], share)
    return i[beside], j[beside], np.rint(step[beside]).astype(int)


def patches(outlines: np.ndarray) -> np.ndarray:
    """A number for each outline, shared by those that a chain of neighbours joins."""
    i, j, _ = neighbours(outlines)
    links = coo_array((np.ones(len(i)), (i, j)), shape=(len(outlines),) * 2)
    return connected_components(links, directed=False)[1]
