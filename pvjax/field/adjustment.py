"""Fit a homography for every frame at once, so that matching errors do not add up along a flight.

This is bundle adjustment in two dimensions. A frame's pose is four complex numbers (t, a, b, v).
Let z be a pixel's offset from the frame's centre, in half diagonals. The pixel lands at

    t + (a·z + b·z̄) / (1 + Re(v̄·z) / |a|).

So t is a shift, a is a scale and rotation, b is a stretch and v is a tilt, each measured in pixels
at the frame's corner. A camera that looks down has little stretch or tilt. A prior that says so
keeps a long strip of frames from curling.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from pvjax.field import geometry, gps
from pvjax.field.matching import KEPT_POINTS, PARALLAX, Link

Links = Mapping[tuple[int, int], Link]
"""The link between frames i and j, by their indices (i, j)."""

SHAPE_PRIOR = 0.01
"""The standard deviation of a frame's stretch and tilt, as a fraction of its half diagonal."""
SCALE_PRIOR = 0.1
"""The standard deviation of its scale, in the same unit."""
INDEPENDENT_POINTS = 8
"""A link counts as this many points, because relief moves neighbouring matches together."""
ROBUST_SCALES = (8, 8, 4, 2, 1, 1, 1, 1)
"""For each Gauss-Newton step, the error (in tolerances) at which a link loses half its weight."""


def adjust(
    sizes: Sequence[geometry.Size], links: Links, positions: Sequence[gps.Position | None]
) -> tuple[dict[int, np.ndarray], Links]:
    """Place the largest connected group of frames on one plane.

    Links that contradict the fit are dropped, and the fit is repeated until none does.

    Args:
        sizes: Each frame's size.
        links: The matches between pairs of frames.
        positions: Each frame's GPS position, or None. They act as a weak prior.

    Returns:
        The homography onto the plane of each frame in the group, by the frame's index, and the
        links that agree with those homographies.
    """
    while True:
        guess = _initial_guess(len(sizes), links)
        links = {pair: link for pair, link in links.items() if pair[0] in guess}
        if not links:
            return guess, links
        homographies = _solve(guess, sizes, links, positions)

        agreeing = {}
        for (i, j), link in links.items():
            error = np.median(reprojection_errors(homographies[i], homographies[j], link))
            if error < 1.5 * PARALLAX * np.hypot(*sizes[j]):
                agreeing[i, j] = link
        if len(agreeing) == len(links):
            return homographies, links
        links = agreeing


def reprojection_errors(first: np.ndarray, second: np.ndarray, link: Link) -> np.ndarray:
    """Return how far each match of a link lands from its partner, in the second frame's pixels.

    Args:
        first: The homography from the link's first frame onto the plane.
        second: The same for its second frame.
        link: The matches.
    """
    landed = geometry.project(np.linalg.inv(second) @ first, link.first)
    return np.linalg.norm(landed - link.second, axis=1)


def _initial_guess(frame_count: int, links: Links) -> dict[int, np.ndarray]:
    """Place the largest group by chaining similarities along the tree of its strongest links."""
    graph = sparse.dok_array((frame_count, frame_count))
    for pair, link in links.items():
        graph[pair] = 1 / link.inliers
    tree = csgraph.minimum_spanning_tree(graph.tocsr())
    _, group_of_frame = csgraph.connected_components(tree, directed=False)
    largest_group = np.bincount(group_of_frame).argmax()
    root = int(np.argmax(group_of_frame == largest_group))

    order, parents = csgraph.breadth_first_order(tree, root, directed=False)
    homographies = {root: np.eye(3)}
    for child in order[1:].tolist():
        parent = int(parents[child])
        if (child, parent) in links:
            to_parent = links[child, parent].similarity
        else:
            to_parent = np.linalg.inv(links[parent, child].similarity)
        homographies[child] = homographies[parent] @ to_parent
    return dict(sorted(homographies.items()))


def _solve(
    guess: dict[int, np.ndarray],
    sizes: Sequence[geometry.Size],
    links: Links,
    positions: Sequence[gps.Position | None],
) -> dict[int, np.ndarray]:
    """Refine the guess by Gauss-Newton steps, down-weighting the links that others contradict."""
    # Convert each similarity to a pose. `poses` is [frames, 4].
    frames = list(guess)
    frame_positions = [positions[frame] for frame in frames]
    centres = np.array([geometry.to_complex(geometry.centre(sizes[frame])) for frame in frames])
    radii = np.abs(centres)
    poses = np.zeros((len(frames), 4), complex)
    for pose, matrix, centre in zip(poses, guess.values(), centres, strict=True):
        factor, offset = matrix[0, [0, 2]] + 1j * matrix[1, [0, 2]]
        pose[:2] = factor * centre + offset, factor * abs(centre)

    # List all matches. `ends` and `points` are [matches, 2]: each match's two frames, and its z
    # in each of them.
    match_counts = np.array([len(link.first) for link in links.values()])
    link_of_match = np.repeat(np.arange(len(links)), match_counts)
    ends = np.searchsorted(frames, list(links))[link_of_match]
    pixels = np.concatenate([np.stack([link.first, link.second], 1) for link in links.values()])
    points = (geometry.to_complex(pixels) - centres[ends]) / radii[ends]

    noise = np.array([max(link.noise, 0.2) for link in links.values()])
    base_weights = np.sqrt(INDEPENDENT_POINTS / KEPT_POINTS) / noise
    tolerance = 2 * PARALLAX * np.median(radii)

    for robust_scale in ROBUST_SCALES:
        # Down-weight whole links with a large error, and then single matches.
        residuals = _residuals(poses[ends], points, radii[ends])
        link_errors = np.bincount(link_of_match, np.abs(residuals)) / match_counts
        cutoff = robust_scale * tolerance
        weights = (base_weights / (1 + (link_errors / cutoff) ** 2))[link_of_match]
        weights /= np.sqrt(1 + (np.abs(residuals) / (cutoff / 3)) ** 2)

        # Solve the normal equations, with each complex number viewed as two real ones.
        jacobian = _jacobian(poses, ends, points, radii, weights)
        precision, expected = _prior(poses, radii, frame_positions)
        hessian = jacobian.T @ jacobian + sparse.diags_array(precision)
        prior_pull = precision * (expected - poses).view(float).ravel()
        match_gradient = jacobian.T @ (weights * residuals).view(float)
        step = spsolve(hessian.tocsc(), prior_pull - match_gradient)
        poses += step.view(complex).reshape(poses.shape)
    return dict(zip(frames, map(_to_homography, poses, centres), strict=True))


def _residuals(poses: np.ndarray, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the offset on the plane between the two ends of each match.

    `poses` is [matches, 2, 4], and `z` and `radii` are [matches, 2]. The offsets are in frame
    pixels, so that the fit gains nothing by shrinking the whole mosaic.
    """
    t, a, b, v = np.moveaxis(poses, -1, 0)
    landed = t + (a * z + b * z.conj()) / (1 + (v.conj() * z).real / np.abs(a))
    return (landed[:, 0] - landed[:, 1]) / (np.abs(a) / radii).mean(axis=1)


def _jacobian(
    poses: np.ndarray, ends: np.ndarray, points: np.ndarray, radii: np.ndarray, weights: np.ndarray
) -> sparse.csr_array:
    """Differentiate the weighted residuals by finite differences.

    A match depends on only 16 real numbers, the poses of its two frames. So 16 evaluations are
    enough, however long the flight is.
    """
    epsilon = 1e-3
    end_poses, end_radii = poses[ends], radii[ends]
    residuals = _residuals(end_poses, points, end_radii)
    slopes = []
    for nudge in epsilon * np.eye(16).view(complex).reshape(16, 2, 4):
        change = _residuals(end_poses + nudge, points, end_radii) - residuals
        slopes.append((weights * change / epsilon).view(float))

    # Each match has two rows, real and imaginary, with the 8 columns of each of its frames.
    columns = (8 * ends[..., None] + np.arange(8)).repeat(2, axis=0).ravel()
    row_starts = np.arange(0, columns.size + 1, 16)
    return sparse.csr_array(
        (np.stack(slopes, axis=1).ravel(), columns, row_starts),
        shape=(2 * len(ends), 2 * poses.size),
    )


def _prior(
    poses: np.ndarray, radii: np.ndarray, positions: Sequence[gps.Position | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior's precision for each real unknown, and its mean poses.

    The prior expects every frame to be level, taken from one height, and under its GPS tag.
    """
    expected = np.zeros_like(poses)
    expected[:, 0] = poses[:, 0]
    expected[:, 1] = radii * np.sign(poses[:, 1])
    deviations = radii[:, None] * [100, SCALE_PRIOR, SHAPE_PRIOR, SHAPE_PRIOR]

    fit = gps.georeference(np.column_stack([poses[:, 0].real, poses[:, 0].imag]), positions)
    if fit:
        tagged = np.flatnonzero([position is not None for position in positions])
        metres = gps.to_metres([position for position in positions if position], fit.origin)
        pixels = geometry.project(np.linalg.inv(fit.to_metres), metres)
        expected[tagged, 0] = geometry.to_complex(pixels)
        # A tag that is far off gets a wider deviation, so it pulls no harder than a good one.
        distances = np.abs(expected[tagged, 0] - poses[tagged, 0])
        deviations[tagged, 0] = np.maximum(gps.GPS_ERROR / fit.metres_per_pixel, distances)
    return deviations.repeat(2, axis=1).ravel() ** -2, expected


def _to_homography(pose: np.ndarray, centre: complex) -> np.ndarray:
    """Convert the pose of a frame with this centre to a matrix that acts on its pixels."""
    t, a, b, v = pose
    x_axis, y_axis, tilt = a + b, 1j * (a - b), v / abs(a)
    shape = np.array(
        [[x_axis.real, y_axis.real, 0], [x_axis.imag, y_axis.imag, 0], [tilt.real, tilt.imag, 1]]
    )
    to_z = geometry.similarity(1 / abs(centre), np.array([centre.real, centre.imag]), np.zeros(2))
    matrix = geometry.translation(np.array([t.real, t.imag])) @ shape @ to_z
    return matrix / matrix[2, 2]
