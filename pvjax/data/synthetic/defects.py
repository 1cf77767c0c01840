"""Paints MF-Net's five classes of defect on a pair, so that neither band alone can tell them.

Every defect is a hot spot from the same distribution. Its class shows only in visible light, where
`internal` leaves no trace. The visible marks also appear without any heat, as decoys.
"""

from collections.abc import Callable

import cv2
import numpy as np

from pvjax.data.annotations import Shape, corners

CLASSES = ("crazing", "shadow", "covering", "bubble", "internal")
SIDES = (10, 70)
"""The sides of a defect's box, in pixels."""
DEFECTS_PER_SCENE = (0, 5)
DECOYS_PER_SCENE = (1, 4)
HEAT = (20, 60)
"""How much warmer a defect is, in grey levels of the thermal image."""
MISREGISTRATION = 3.0
"""The visible image moves by up to this many pixels along each axis."""
MIN_FRACTION_ON_MODULES = 0.9
PLACEMENT_ATTEMPTS = 30

Rng = np.random.Generator
Mark = Callable[[np.ndarray, np.ndarray, Rng], np.ndarray]
"""Paints a class on a visible patch [h, w, 3], within the opacity [h, w, 1] of a blob."""


def paint_scene(
    visible: np.ndarray, thermal: np.ndarray, modules: np.ndarray, rng: Rng
) -> tuple[np.ndarray, np.ndarray, list[Shape]]:
    """Paint random defects and decoys on the modules of a pair.

    Args:
        visible: uint8 [H, W, 3].
        thermal: uint8 [H, W, 1].
        modules: The pixels that show a module, bool [H, W].
        rng: The source of randomness.

    Returns:
        Painted copies of the two images, and the boxes of the defects.
    """
    visible, thermal = visible.copy(), thermal.copy()
    free = modules.astype(np.float32)
    defects = rng.integers(*DEFECTS_PER_SCENE, endpoint=True)
    decoys = rng.integers(*DECOYS_PER_SCENE, endpoint=True)
    shapes = []
    for is_defect in rng.permutation(np.arange(defects + decoys) < defects):
        choices = CLASSES if is_defect else tuple(MARKS)  # A decoy needs a visible mark.
        label = choices[rng.integers(len(choices))]
        box = take_place(free, rng)
        if box is None:
            continue
        paint_defect(visible, thermal if is_defect else None, box, label, rng)
        if is_defect:
            shapes.append(Shape(label, corners(*box)))

    shift = np.column_stack([np.eye(2), rng.uniform(-MISREGISTRATION, MISREGISTRATION, 2)])
    visible = cv2.warpAffine(visible, shift, modules.shape[::-1], borderMode=cv2.BORDER_REFLECT)
    return visible, thermal, shapes


def paint_defect(
    visible: np.ndarray, thermal: np.ndarray | None, box: tuple[int, ...], label: str, rng: Rng
) -> None:
    """Paint one defect into a pair, in place.

    Args:
        visible: uint8 [H, W, 3].
        thermal: uint8 [H, W, 1], or None to paint a decoy, which has no heat.
        box: The defect's (x0, y0, x1, y1).
        label: One of `CLASSES`.
        rng: The source of randomness.
    """
    x0, y0, x1, y1 = box
    place = np.s_[y0:y1, x0:x1]
    blob = _blob(y1 - y0, x1 - x0, rng)
    if thermal is not None:
        heat = rng.uniform(*HEAT) * blob * (1 + 0.2 * _mottle(blob, rng))
        thermal[place] = (thermal[place] + heat).clip(0, 255)
    if label in MARKS:
        visible[place] = MARKS[label](visible[place].astype(np.float32), blob, rng).clip(0, 255)


def take_place(free: np.ndarray, rng: Rng) -> tuple[int, int, int, int] | None:
    """Choose a random box that lies on modules and on no earlier box.

    Args:
        free: float [H, W], with 1 on modules, 0 on the ground and −1 in earlier boxes. The new
            box is set to −1.
        rng: The source of randomness.

    Returns:
        The box as (x0, y0, x1, y1), or None if no place was found.
    """
    centres = np.flatnonzero(free > 0)
    if not len(centres):
        return None
    for _ in range(PLACEMENT_ATTEMPTS):
        side = np.exp(rng.uniform(*np.log(SIDES)))
        aspect = np.exp(rng.uniform(-0.3, 0.3))
        width, height = np.clip([side * aspect, side / aspect], *SIDES).astype(int).tolist()
        centre_y, centre_x = divmod(int(rng.choice(centres)), free.shape[1])
        x, y = max(0, centre_x - width // 2), max(0, centre_y - height // 2)
        under = free[y : y + height, x : x + width]
        is_inside = under.shape == (height, width)
        if is_inside and under.min() >= 0 and under.mean() >= MIN_FRACTION_ON_MODULES:
            under[...] = -1
            return x, y, x + width, y + height
    return None


def _blob(height: int, width: int, rng: Rng) -> np.ndarray:
    """Draw the opacity [H, W, 1] of an uneven, soft shape between an ellipse and a rectangle."""
    y = np.linspace(-1, 1, height + 2)[1:-1, None]
    x = np.linspace(-1, 1, width + 2)[1:-1]
    power, angle = rng.uniform(2, 5), np.arctan2(y, x)
    radius = (abs(x) ** power + abs(y) ** power) ** (1 / power)
    radius *= 1 + sum(0.04 * np.cos(k * angle + rng.uniform(0, 7)) for k in (3, 4, 5))
    edge_width = rng.uniform(0.15, 0.4)
    return ((1.05 - radius) / edge_width).clip(0, 1)[..., None]


def _mottle(like: np.ndarray, rng: Rng) -> np.ndarray:
    """Draw smooth noise from about −1 to 1, in the shape of `like`."""
    coarse = rng.uniform(-1, 1, (4, 4))
    return cv2.resize(coarse, like.shape[1::-1], interpolation=cv2.INTER_CUBIC)[..., None]


def _blend(patch: np.ndarray, colour: np.ndarray | float, alpha: np.ndarray) -> np.ndarray:
    """Lay a colour over the patch with the opacity `alpha`."""
    return patch + alpha * (colour - patch)


def _crazing(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    """Paint pale cracks that run out from a point of impact, over frosted glass."""
    sides = np.array(blob.shape[1::-1])
    impact = sides * rng.uniform(0.35, 0.65, 2)
    count = 4 + sides.max() // 6
    cracks = np.zeros(blob.shape[:2], np.uint8)
    for angle in (np.arange(count) + rng.random(count)) * 2 * np.pi / count:
        directions = angle + rng.normal(0, 0.35, 4)
        steps = np.column_stack([np.cos(directions), np.sin(directions)]) * sides / 6
        line = np.cumsum([impact, *steps], axis=0).astype(np.int32)
        cv2.polylines(cracks, [line], False, 255, 1, cv2.LINE_AA)
    alpha = blob * (0.1 + rng.uniform(0.5, 0.8) * cracks[..., None] / 255)
    return _blend(patch, rng.uniform(215, 255), alpha)


def _shadow(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    """Darken the patch."""
    return _blend(patch, 0, blob * rng.uniform(0.35, 0.7))


def _covering(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    """Paint an opaque, sharp-edged mix of soil, leaves and droppings."""
    colours = np.array([(150, 120, 80), (95, 115, 55), (220, 215, 195)])
    colour = rng.dirichlet([0.4] * 3) @ colours * (1 + 0.15 * _mottle(blob, rng))
    return _blend(patch, colour, (3 * blob).clip(0, 1) * rng.uniform(0.7, 1))


def _bubble(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    """Paint a milky blister with a bright rim, through which the cells still show."""
    alpha = blob * rng.uniform(0.15, 0.35) + 4 * blob * (1 - blob) * rng.uniform(0.25, 0.5)
    return _blend(patch, np.array([205, 220, 235]), alpha)


MARKS: dict[str, Mark] = {
    "crazing": _crazing,
    "shadow": _shadow,
    "covering": _covering,
    "bubble": _bubble,
}
