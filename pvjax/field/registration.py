"""Align a visible image with a thermal one, by the direction of their edges.

Brightness is unrelated between the two bands, and key points do not repeat across them, but edges
lie in the same places. So the search is dense. It tries every scale, rotation and shift at a low
resolution, and then refines the best few by Gauss-Newton steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

from pvjax.field import geometry
from pvjax.field.geometry import Size, centre, size_of

MIN_QUALITY = 2.0

SCALES = np.exp(np.arange(np.log(0.62), np.log(3.0), 0.03))
"""The widths of the visible field of view that are tried, in widths of the thermal field."""
ROTATIONS = np.radians(np.arange(-8, 9, 2))
MAX_SHIFT = 0.35
"""The largest offset between the two centres, in long sides of the thermal frame."""
COARSE, MIDDLE, FINE = 160, 320, 640
"""The long side of the thermal image at each level of the search."""
CANDIDATES = 5
MIN_SIDE = 48
PEAK_RADIUS = 8
"""The pixels over which relief spreads the correlation peak of a true match."""


@dataclass(frozen=True)
class Registration:
    """The alignment of a visible image with a thermal one.

    Attributes:
        homography: The affine 3×3 matrix from visible pixels to thermal pixels.
        quality: How many times better their fine detail agrees here than at any other shift.
    """

    homography: np.ndarray
    quality: float

    @property
    def matches(self) -> bool:
        """Whether the quality is high enough to trust the homography."""
        return self.quality >= MIN_QUALITY


def register(visible: np.ndarray, thermal: np.ndarray) -> Registration:
    """Find the affine transform that best aligns two images of one scene.

    Args:
        visible: The visible image, uint8 [H, W, 1 or 3], at any resolution.
        thermal: The thermal picture, in the same form.

    Returns:
        The best fit. Trust it only if it `matches`.
    """
    if min(*visible.shape[:2], *thermal.shape[:2]) < MIN_SIDE:
        return Registration(np.eye(3), 0.0)
    small, to_small = geometry.shrink(visible, FINE * SCALES[-1] / max(size_of(visible)))
    candidates = []
    for guess in _coarse_search(small, thermal):
        coarse_fit = _refine(small, thermal, guess, COARSE)
        candidates.append(_refine(small, thermal, coarse_fit, MIDDLE))
    best = max(candidates, key=lambda candidate: _quality(small, thermal, candidate, MIDDLE))
    best = _refine(small, thermal, best, FINE)
    return Registration(best @ to_small, _quality(small, thermal, best, FINE))


def pool(registrations: Sequence[Registration], thermal: Size) -> Registration | None:
    """Combine several pairs' estimates into one, for cameras that are fixed to each other.

    Args:
        registrations: The estimates. Those that do not match are ignored.
        thermal: The size of the thermal frames.

    Returns:
        The median of the estimates that agree with each other, or None if none matches.
    """
    matching = [registration for registration in registrations if registration.matches]
    if not matching:
        return None

    # Compare the estimates by where they put the thermal frame's corners in the visible image.
    thermal_corners = geometry.corners(thermal)
    visible_corners = np.array(
        [geometry.project(np.linalg.inv(each.homography), thermal_corners) for each in matching]
    )
    distances = np.linalg.norm(visible_corners[:, None] - visible_corners, axis=-1).mean(axis=-1)
    from_medoid = distances[distances.sum(axis=1).argmin()]
    agreeing = from_medoid <= 2 * np.median(from_medoid)
    median_corners = np.median(visible_corners[agreeing], axis=0)

    affine = np.linalg.lstsq(np.column_stack([median_corners, np.ones(4)]), thermal_corners)[0].T
    quality = float(np.median([registration.quality for registration in matching]))
    return Registration(np.vstack([affine, [0, 0, 1]]), quality)


def crop(visible: np.ndarray, homography: np.ndarray, thermal: Size) -> np.ndarray:
    """Resample a visible image onto a thermal frame's pixels. What it does not show is black."""
    covered = geometry.coverage(size_of(visible), homography, thermal)
    return geometry.warp(visible, homography, thermal) * covered[..., None]


def _coarse_search(visible: np.ndarray, thermal: np.ndarray) -> list[np.ndarray]:
    """Find the best rotation and shift at each scale, and return the best few similarities."""
    thermal, to_small_thermal = geometry.shrink(thermal, COARSE / max(size_of(thermal)))
    visible, to_small_visible = geometry.shrink(
        visible, COARSE * SCALES[-1] / max(size_of(visible))
    )
    thermal_size, visible_size = size_of(thermal), size_of(visible)

    # Both images go on a canvas with room for every shift. One FFT then scores all shifts.
    max_shift = round(MAX_SHIFT * max(thermal_size))
    width, height = canvas = tuple(fft.next_fast_len(side + 2 * max_shift) for side in thermal_size)
    rows = slice(height // 2 - max_shift, height // 2 + max_shift)
    columns = slice(width // 2 - max_shift, width // 2 + max_shift)
    rotations = [
        geometry.similarity(np.exp(1j * angle), centre(thermal_size), centre(canvas))
        for angle in ROTATIONS
    ]
    templates = np.array(
        [_whitened_spectrum(_warped_edges(thermal, each, canvas)).conj() for each in rotations]
    )

    scored = []
    for scale in SCALES:
        factor = scale * max(thermal_size) / max(visible_size)
        zoom = geometry.similarity(complex(factor), centre(visible_size), centre(canvas))
        spectra = templates * _whitened_spectrum(_warped_edges(visible, zoom, canvas))
        scores = fft.fftshift(fft.ifft2(spectra).real, axes=(1, 2))[:, rows, columns]
        rotation, y, x = np.unravel_index(scores.argmax(), scores.shape)
        shift = geometry.translation(max_shift - np.array([x, y]))
        from_canvas = np.linalg.inv(rotations[rotation] @ to_small_thermal)
        guess = from_canvas @ shift @ zoom @ to_small_visible
        # A wide view spreads its unit of energy over ground that the thermal frame cannot cover.
        # Make up for that, so that the scales compete fairly.
        area = geometry.coverage(visible_size, zoom, canvas).mean() / min(scale, 1) ** 2
        scored.append((scores.max() * np.sqrt(area), guess))
    scored.sort(key=lambda item: -item[0])
    return [guess for _, guess in scored[:CANDIDATES]]


def _refine(visible: np.ndarray, thermal: np.ndarray, guess: np.ndarray, side: int) -> np.ndarray:
    """Improve a guess by inverse-compositional Lucas-Kanade, at a long side of `side` pixels."""
    thermal, to_small = geometry.shrink(thermal, side / max(size_of(thermal)))
    size = size_of(thermal)
    covered = geometry.coverage(size_of(visible), to_small @ guess, size)
    moving = _as_two_channels(_warped_edges(visible, to_small @ guess, size))
    fixed = _as_two_channels(_edge_field(thermal, covered))
    energy = float(np.vdot(fixed, fixed))
    if energy < 1e-3:
        return guess

    # The Jacobian with respect to the six affine parameters depends only on the fixed image.
    y, x = np.indices((*size[::-1], 1), np.float32)[:2]
    dx = cv2.Sobel(fixed, -1, 1, 0, scale=1 / 8)
    dy = cv2.Sobel(fixed, -1, 0, 1, scale=1 / 8)
    jacobian = np.stack([dx * x, dx * y, dx, dy * x, dy * y, dy]).reshape(6, -1)
    inverse_hessian = np.linalg.pinv((jacobian @ jacobian.T).astype(float), rcond=1e-10)

    update = np.eye(3)
    for _ in range(6):
        moved = cv2.warpAffine(moving, update[:2], size)
        gain = max(float(np.vdot(fixed, moved)) / energy, 0.05)
        step = inverse_hessian @ (jacobian @ (moved / gain - fixed).ravel())
        update[:2] += step.reshape(2, 3) @ update
    if np.abs(update[:2, :2] - np.eye(2)).max() > 0.2:  # It diverged.
        return guess
    return np.linalg.inv(to_small) @ update @ to_small @ guess


def _quality(visible: np.ndarray, thermal: np.ndarray, homography: np.ndarray, side: int) -> float:
    """Divide the phase correlation at zero shift by that at the best other shift.

    A high peak alone proves little, since rows of panels also agree when shifted by a module.
    """
    thermal, to_small = geometry.shrink(thermal, side / max(size_of(thermal)))
    size = size_of(thermal)
    covered = geometry.coverage(size_of(visible), to_small @ homography, size)
    thermal_spectrum = fft.fft2(_edge_field(thermal, covered))
    visible_spectrum = fft.fft2(_warped_edges(visible, to_small @ homography, size))
    cross = thermal_spectrum * visible_spectrum.conj()
    correlation = fft.ifft2(cross / (np.abs(cross) + 1e-6), norm="ortho").real
    other_shifts = np.roll(correlation, (PEAK_RADIUS, PEAK_RADIUS), axis=(0, 1))
    other_shifts[: 2 * PEAK_RADIUS + 1, : 2 * PEAK_RADIUS + 1] = 0
    return max(float(correlation[0, 0] / (other_shifts.max() + 1e-6)), 0.0)


def _warped_edges(image: np.ndarray, homography: np.ndarray, size: Size) -> np.ndarray:
    """Return the edge field of an image after warping it onto a grid of `size`."""
    covered = geometry.coverage(size_of(image), homography, size)
    return _edge_field(geometry.warp(image, homography, size), covered)


def _edge_field(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the squared gradient (dx + i·dy)², normalized locally, and zero outside the mask.

    Squaring doubles the angle, so a dark-to-light edge and its negative give the same number.
    """
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8)
    dx, dy = cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)
    channel_sum = np.ones((1, image.shape[2]))
    xx, yy, xy = (cv2.transform(product, channel_sum) for product in (dx * dx, dy * dy, dx * dy))
    strength = xx + yy
    strength += cv2.GaussianBlur(strength, (0, 0), 3) + 0.02 * strength.mean() + 1e-3
    field = cv2.merge([(xx - yy) / strength, 2 * xy / strength])
    interior = cv2.erode(mask.astype(np.uint8), np.ones((5, 5), np.uint8))
    return (field - cv2.blur(field, (15, 15))).view(np.complex64)[..., 0] * interior


def _whitened_spectrum(field: np.ndarray) -> np.ndarray:
    """Return a half-whitened spectrum of unit energy, so repeating rows do not drown the ground."""
    spectrum = fft.fft2(field)
    magnitude = cv2.blur(np.abs(spectrum), (3, 3))
    spectrum /= np.sqrt(magnitude + magnitude.mean() + 1e-6)
    return spectrum / (np.linalg.norm(spectrum) + 1e-6)


def _as_two_channels(field: np.ndarray) -> np.ndarray:
    """View a complex [H, W] field as a real [H, W, 2] image, which OpenCV can warp."""
    return field.view(np.float32).reshape(*field.shape, 2)
