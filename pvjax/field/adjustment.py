"""A homography for every frame at once, so that errors spread out and do not add up.

A frame's pose is four complex numbers (t, a, b, v). With z a pixel's offset from the centre in
half diagonals, it lands at t + (a·z + b·z̄) / (1 + Re(v̄·z) / |a|): a shift, a scale and turn, a
stretch and a tilt, each in pixels at the corner. A camera that looks down has little of the last
two, and saying so keeps a long strip from curling.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from pvjax.field import geometry, gps
from pvjax.field.matching import KEPT_POINTS, PARALLAX, Link

Links = Mapping[tuple[int, int], Link]

SHAPE = 0.01
"""The stretch and tilt to expect, as a share of the half diagonal."""
ZOOM = 0.1
"""The same for a change of scale."""
INDEPENDENT_POINTS = 8
"""A link counts as this many points: relief moves its neighbouring matches together."""
LENIENCE = (8, 8, 4, 2, 1, 1, 1, 1)
"""For each step, the error in tolerances at which a link loses half of its weight."""


def adjust(
    sizes: Sequence[geometry.Size], links: Links, positions: Sequence[gps.Position | None]
) -> tuple[dict[int, np.ndarray], Links]:
    """Homographies of the largest linked group of frames, and the links that agree with them."""
    while True:
        chained = _chain(len(sizes), links)
        links = {pair: link for pair, link in links.items() if pair[0] in chained}
        if not links:
            return chained, links
        placed = _solve(chained, sizes, links, positions)
        agreeing = {
            (i, j): link
            for (i, j), link in links.items()
            if np.median(reprojection(placed[i], placed[j], link))
            < 1.5 * PARALLAX * np.hypot(*sizes[j])
        }
        if len(agreeing) == len(links):
            return placed, links
        links = agreeing


def reprojection(first: np.ndarray, second: np.ndarray, link: Link) -> np.ndarray:
    """How far each match lands from its partner, in the second frame's pixels."""
    landed = geometry.project(np.linalg.inv(second) @ first, link.first)
    return np.linalg.norm(landed - link.second, axis=1)


def _chain(count: int, links: Links) -> dict[int, np.ndarray]:
    """A first guess: similarities multiplied along the tree of the strongest links."""
    graph = sparse.dok_array((count, count))
    for pair, link in links.items():
        graph[pair] = 1 / link.inliers
    tree = csgraph.minimum_spanning_tree(graph.tocsr())
    groups = csgraph.connected_components(tree, directed=False)[1]
    root = int(np.argmax(groups == np.bincount(groups).argmax()))
    order, parents = csgraph.breadth_first_order(tree, root, directed=False)
    placed = {root: np.eye(3)}
    for child in map(int, order[1:]):
        parent = int(parents[child])
        if (child, parent) in links:
            placed[child] = placed[parent] @ links[child, parent].similarity
        else:
            placed[child] = placed[parent] @ np.linalg.inv(links[parent, child].similarity)
    return dict(sorted(placed.items()))


def _solve(
    guess: dict[int, np.ndarray],
    sizes: Sequence[geometry.Size],
    links: Links,
    positions: Sequence[gps.Position | None],
) -> dict[int, np.ndarray]:
    """Gauss-Newton steps, with weights that let go of a link which the others contradict."""
    frames = list(guess)
    centres = np.array([geometry.centre(sizes[frame]) @ [1, 1j] for frame in frames])
    radii = np.abs(centres)
    poses = np.zeros((len(frames), 4), complex)
    for pose, matrix, middle in zip(poses, guess.values(), centres, strict=True):
        factor, offset = matrix[0, [0, 2]] + 1j * matrix[1, [0, 2]]
        pose[:2] = factor * middle + offset, factor * abs(middle)

    counts = np.array([len(link.first) for link in links.values()])
    owners = np.repeat(np.arange(len(links)), counts)
    ends = np.searchsorted(frames, list(links))[owners]
    points = np.concatenate([np.stack([k.first, k.second], 1) for k in links.values()]) @ [1, 1j]
    points = (points - centres[ends]) / radii[ends]
    noise = np.array([max(link.noise, 0.2) for link in links.values()])
    trust = np.sqrt(INDEPENDENT_POINTS / KEPT_POINTS) / noise
    tolerance = 2 * PARALLAX * np.median(radii)

    for lenience in LENIENCE:
        gaps = _gaps(poses[ends], points, radii[ends])
        typical = np.bincount(owners, np.abs(gaps)) / counts
        weights = (trust / (1 + (typical / (lenience * tolerance)) ** 2))[owners]
        weights /= np.sqrt(1 + (np.abs(gaps) / (lenience * tolerance / 3)) ** 2)
        jacobian = _jacobian(poses, ends, points, radii, weights)
        stiffness, wanted = _prior(poses, radii, [positions[frame] for frame in frames])
        step = spsolve(
            (jacobian.T @ jacobian + sparse.diags_array(stiffness)).tocsc(),
            stiffness * (wanted - poses).view(float).ravel()
            - jacobian.T @ (weights * gaps).view(float),
        )
        poses += step.view(complex).reshape(poses.shape)
    return dict(zip(frames, map(_homography, poses, centres), strict=True))


def _gaps(poses: np.ndarray, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Between the two ends of each match, in frame pixels: shrinking the mosaic gains nothing."""
    t, a, b, v = np.moveaxis(poses, -1, 0)
    landed = t + (a * z + b * z.conj()) / (1 + (v.conj() * z).real / np.abs(a))
    return (landed[:, 0] - landed[:, 1]) / (np.abs(a) / radii).mean(axis=1)


def _jacobian(
    poses: np.ndarray, ends: np.ndarray, points: np.ndarray, radii: np.ndarray, weights: np.ndarray
) -> sparse.csr_array:
    """By finite differences: a match depends on sixteen numbers, however long the flight."""
    paired, radii = poses[ends], radii[ends]
    gaps = _gaps(paired, points, radii)
    nudges = 1e-3 * np.eye(16).view(complex).reshape(16, 2, 4)
    slopes = [
        (weights * (_gaps(paired + n, points, radii) - gaps) / 1e-3).view(float) for n in nudges
    ]
    columns = (8 * ends[..., None] + np.arange(8)).repeat(2, axis=0).ravel()
    return sparse.csr_array(
        (np.stack(slopes, axis=1).ravel(), columns, np.arange(0, columns.size + 1, 16)),
        shape=(2 * len(ends), 2 * poses.size),
    )


def _prior(
    poses: np.ndarray, radii: np.ndarray, positions: Sequence[gps.Position | None]
) -> tuple[np.ndarray, np.ndarray]:
    """The poses to expect with no matches (level, at one height, under the tag), and how firmly."""
    wanted = np.zeros_like(poses)
    wanted[:, 0], wanted[:, 1] = poses[:, 0], radii * np.sign(poses[:, 1])
    spread = radii[:, None] * [100, ZOOM, SHAPE, SHAPE]
    tagged = np.flatnonzero([position is not None for position in positions])
    if fit := gps.georeference(np.column_stack([poses[:, 0].real, poses[:, 0].imag]), positions):
        metres = gps.to_metres([position for position in positions if position], fit.origin)
        wanted[tagged, 0] = geometry.project(np.linalg.inv(fit.to_metres), metres) @ [1, 1j]
        # A wild tag pulls no harder than a usual one.
        off = np.abs(wanted[tagged, 0] - poses[tagged, 0])
        spread[tagged, 0] = np.maximum(gps.GPS_ERROR / fit.metres_per_pixel, off)
    return spread.repeat(2, axis=1).ravel() ** -2, wanted


def _homography(pose: np.ndarray, middle: complex) -> np.ndarray:
    t, a, b, v = pose
    x, y, tilt = a + b, 1j * (a - b), v / abs(a)
    shape = np.array([[x.real, y.real, 0], [x.imag, y.imag, 0], [tilt.real, tilt.imag, 1]])
    into_z = geometry.similarity(1 / abs(middle), np.array([middle.real, middle.imag]), np.zeros(2))
    matrix = geometry.translation(np.array([t.real, t.imag])) @ shape @ into_z
    return matrix / matrix[2, 2]
