"""Visible-to-thermal registration from the direction of edges, which both bands share.

Brightness says nothing across bands and key points do not repeat, so the search is dense: every
scale, turn and shift at low resolution, then Gauss-Newton steps on the best few.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

from pvjax.field import geometry
from pvjax.field.geometry import Size, centre, size_of

MIN_QUALITY = 2.0

FIELDS = np.exp(np.arange(np.log(0.62), np.log(3.0), 0.03))
"""The widths of the visible field that are tried, in widths of the thermal field."""
TURNS = np.radians(np.arange(-8, 9, 2))
REACH = 0.35
"""The largest shift between the two centres, in long sides of the thermal frame."""
COARSE, MIDDLE, FINE = 160, 320, 640
CANDIDATES = 5
SMALLEST = 48
PEAK = 8
"""Pixels over which relief spreads a true match."""


@dataclass(frozen=True)
class Registration:
    """`homography` takes visible pixels to thermal pixels.

    `quality` is how many times better their fine detail agrees here than at any other shift.
    """

    homography: np.ndarray
    quality: float

    @property
    def matches(self) -> bool:
        return self.quality >= MIN_QUALITY


def register(visible: np.ndarray, thermal: np.ndarray) -> Registration:
    """The best affine fit of two decoded images. Trust it only if it `matches`."""
    if min(*visible.shape[:2], *thermal.shape[:2]) < SMALLEST:
        return Registration(np.eye(3), 0.0)
    small, into_small = geometry.shrink(visible, FINE * FIELDS[-1] / max(size_of(visible)))
    candidates = [
        _refine(small, thermal, _refine(small, thermal, guess, COARSE), MIDDLE)
        for guess in _search(small, thermal)
    ]
    best = max(candidates, key=lambda candidate: _quality(small, thermal, candidate, MIDDLE))
    best = _refine(small, thermal, best, FINE)
    return Registration(best @ into_small, _quality(small, thermal, best, FINE))


def pool(registrations: Sequence[Registration], thermal: Size) -> Registration | None:
    """One estimate for cameras fixed to each other: the median of the pairs that match."""
    matching = [registration for registration in registrations if registration.matches]
    if not matching:
        return None
    targets = geometry.corners(thermal)
    sources = np.array([geometry.project(np.linalg.inv(r.homography), targets) for r in matching])
    distances = np.linalg.norm(sources[:, None] - sources, axis=-1).mean(axis=-1)
    typical = distances[distances.sum(axis=1).argmin()]
    agreed = np.median(sources[typical <= 2 * np.median(typical)], axis=0)
    rows = np.linalg.lstsq(np.column_stack([agreed, np.ones(4)]), targets)[0].T
    quality = float(np.median([registration.quality for registration in matching]))
    return Registration(np.vstack([rows, [0, 0, 1]]), quality)


def crop(visible: np.ndarray, homography: np.ndarray, thermal: Size) -> np.ndarray:
    """The visible image on the thermal frame's pixels, black where it saw nothing."""
    seen = geometry.coverage(size_of(visible), homography, thermal)
    return geometry.warp(visible, homography, thermal) * seen[..., None]


def _search(visible: np.ndarray, thermal: np.ndarray) -> list[np.ndarray]:
    """The best similarity at each scale, by correlation over all shifts; the best scales first."""
    thermal, into_thermal = geometry.shrink(thermal, COARSE / max(size_of(thermal)))
    visible, into_visible = geometry.shrink(visible, COARSE * FIELDS[-1] / max(size_of(visible)))
    size = size_of(thermal)
    reach = round(REACH * max(size))
    width, height = canvas = tuple(fft.next_fast_len(side + 2 * reach) for side in size)
    turns = [geometry.similarity(np.exp(1j * a), centre(size), centre(canvas)) for a in TURNS]
    templates = np.array([_spectrum(_view(thermal, turn, canvas)).conj() for turn in turns])
    rows, columns = (
        slice(height // 2 - reach, height // 2 + reach),
        slice(width // 2 - reach, width // 2 + reach),
    )
    found = []
    for field in FIELDS:
        factor = field * max(size) / max(size_of(visible))
        zoom = geometry.similarity(complex(factor), centre(size_of(visible)), centre(canvas))
        # A wide view spreads its unit of energy over ground that the thermal frame cannot cover.
        area = geometry.coverage(size_of(visible), zoom, canvas).mean() / min(field, 1) ** 2
        spectra = templates * _spectrum(_view(visible, zoom, canvas))
        scores = fft.fftshift(fft.ifft2(spectra).real, axes=(1, 2))[:, rows, columns]
        turn, y, x = np.unravel_index(scores.argmax(), scores.shape)
        shift = geometry.translation(reach - np.array([x, y]))
        guess = np.linalg.inv(turns[turn] @ into_thermal) @ shift @ zoom @ into_visible
        found.append((scores.max() * np.sqrt(area), guess))
    found.sort(key=lambda item: -item[0])
    return [guess for _, guess in found[:CANDIDATES]]


def _refine(visible: np.ndarray, thermal: np.ndarray, guess: np.ndarray, side: int) -> np.ndarray:
    """Inverse-compositional Lucas-Kanade on the edge fields, with the long side at `side`."""
    thermal, into = geometry.shrink(thermal, side / max(size_of(thermal)))
    size = size_of(thermal)
    moving = _channels(_view(visible, into @ guess, size))
    fixed = _channels(_edges(thermal, geometry.coverage(size_of(visible), into @ guess, size)))
    energy = float(np.vdot(fixed, fixed))
    if energy < 1e-3:
        return guess
    y, x = np.indices((*size[::-1], 1), np.float32)[:2]
    dx, dy = (cv2.Sobel(fixed, -1, i, 1 - i, scale=1 / 8) for i in (1, 0))
    jacobian = np.stack([dx * x, dx * y, dx, dy * x, dy * y, dy]).reshape(6, -1)
    inverse = np.linalg.pinv((jacobian @ jacobian.T).astype(float), rcond=1e-10)
    update = np.eye(3)
    for _ in range(6):
        moved = cv2.warpAffine(moving, update[:2], size)
        gain = max(float(np.vdot(fixed, moved)) / energy, 0.05)
        step = inverse @ (jacobian @ (moved / gain - fixed).ravel())
        update[:2] += step.reshape(2, 3) @ update
    if np.abs(update[:2, :2] - np.eye(2)).max() > 0.2:  # It ran away: there was nothing to hold.
        return guess
    return np.linalg.inv(into) @ update @ into @ guess


def _quality(visible: np.ndarray, thermal: np.ndarray, homography: np.ndarray, side: int) -> float:
    """Phase correlation at no shift, over its best rival: rows alone fit a module further too."""
    thermal, into = geometry.shrink(thermal, side / max(size_of(thermal)))
    size = size_of(thermal)
    seen = geometry.coverage(size_of(visible), into @ homography, size)
    cross = (
        fft.fft2(_edges(thermal, seen)) * fft.fft2(_view(visible, into @ homography, size)).conj()
    )
    agreement = fft.ifft2(cross / (np.abs(cross) + 1e-6), norm="ortho").real
    rivals = np.roll(agreement, (PEAK, PEAK), axis=(0, 1))
    rivals[: 2 * PEAK + 1, : 2 * PEAK + 1] = 0
    return max(float(agreement[0, 0] / (rivals.max() + 1e-6)), 0.0)


def _view(image: np.ndarray, homography: np.ndarray, size: Size) -> np.ndarray:
    seen = geometry.coverage(size_of(image), homography, size)
    return _edges(geometry.warp(image, homography, size), seen)


def _edges(image: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The squared gradient (dx + i·dy)², scaled by its neighbourhood's strength.

    Squaring doubles the angle, so an edge and its negative are the same number.
    """
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8)
    dx, dy = cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)
    xx, yy, xy = (
        cv2.transform(p, np.ones((1, image.shape[2]))) for p in (dx * dx, dy * dy, dx * dy)
    )
    strength = xx + yy
    strength += cv2.GaussianBlur(strength, (0, 0), 3) + 0.02 * strength.mean() + 1e-3
    field = cv2.merge([(xx - yy) / strength, 2 * xy / strength])
    inside = cv2.erode(seen.astype(np.uint8), np.ones((5, 5), np.uint8))
    return (field - cv2.blur(field, (15, 15))).view(np.complex64)[..., 0] * inside


def _spectrum(field: np.ndarray) -> np.ndarray:
    """Half whitened and of unit energy, so that the repeating rows do not drown the ground."""
    spectrum = fft.fft2(field)
    level = cv2.blur(np.abs(spectrum), (3, 3))
    spectrum /= np.sqrt(level + level.mean() + 1e-6)
    return spectrum / (np.linalg.norm(spectrum) + 1e-6)


def _channels(field: np.ndarray) -> np.ndarray:
    return field.view(np.float32).reshape(*field.shape, 2)
