"""Paint MF-Net's five defects on a pair, so that neither band alone can tell them.

Every defect is a hot spot drawn from one distribution. Its class shows only in visible light,
where `internal` leaves no trace, and where the same marks also appear without any heat.
"""

from collections.abc import Callable

import cv2
import numpy as np

from pvjax.data.annotations import Shape, corners

CLASSES = ("crazing", "shadow", "covering", "bubble", "internal")
SIDES = (10, 70)
DEFECTS = (0, 5)
DECOYS = (1, 4)
HEAT = (20, 60)
"""In grey levels of the thermal image."""
MISREGISTRATION = 3.0
"""The visible image moves by up to this many pixels along each axis."""
ON_MODULES = 0.9
ATTEMPTS = 30

Rng = np.random.Generator
Mark = Callable[[np.ndarray, np.ndarray, Rng], np.ndarray]


def paint_scene(
    visible: np.ndarray, thermal: np.ndarray, modules: np.ndarray, rng: Rng
) -> tuple[np.ndarray, np.ndarray, list[Shape]]:
    """Copies of a pair with defects and decoys on the mask `modules`, and the defects' boxes."""
    visible, thermal, free, shapes = visible.copy(), thermal.copy(), modules.astype("f"), []
    defects, decoys = (rng.integers(low, high + 1) for low, high in (DEFECTS, DECOYS))
    for harmful in rng.permutation([True] * defects + [False] * decoys):
        label = CLASSES[rng.integers(len(CLASSES) - (not harmful))]
        if box := take_place(free, rng):
            paint_defect(visible, thermal if harmful else None, box, label, rng)
            shapes += [Shape(label, corners(*box))] if harmful else []
    move = np.column_stack([np.eye(2), rng.uniform(-MISREGISTRATION, MISREGISTRATION, 2)])
    visible = cv2.warpAffine(visible, move, modules.shape[::-1], borderMode=cv2.BORDER_REFLECT)
    return visible, thermal, shapes


def paint_defect(
    visible: np.ndarray, thermal: np.ndarray | None, box: tuple[int, ...], label: str, rng: Rng
) -> None:
    """Paint one defect in place, within (x0, y0, x1, y1). With no thermal image it is a decoy."""
    x0, y0, x1, y1 = box
    place, blob = np.s_[y0:y1, x0:x1], _blob(y1 - y0, x1 - x0, rng)
    if thermal is not None:
        heat = rng.uniform(*HEAT) * blob * (1 + 0.2 * _mottle(blob, rng))
        thermal[place] = (thermal[place] + heat).clip(0, 255)
    if label in MARKS:
        visible[place] = MARKS[label](visible[place].astype("f"), blob, rng).clip(0, 255)


def take_place(free: np.ndarray, rng: Rng) -> tuple[int, int, int, int] | None:
    """A box that lies on modules and on no earlier box, which is then taken."""
    spots = np.flatnonzero(free > 0)
    for _ in range(ATTEMPTS if len(spots) else 0):
        side, aspect = np.exp(rng.uniform(*np.log(SIDES))), np.exp(rng.uniform(-0.3, 0.3))
        width, height = np.clip([side * aspect, side / aspect], *SIDES).astype(int).tolist()
        y, x = divmod(int(rng.choice(spots)), free.shape[1])
        x, y = max(0, x - width // 2), max(0, y - height // 2)
        under = free[y : y + height, x : x + width]
        if under.shape == (height, width) and under.min() >= 0 and under.mean() >= ON_MODULES:
            under[...] = -1
            return x, y, x + width, y + height
    return None


def _blob(height: int, width: int, rng: Rng) -> np.ndarray:
    """An uneven, soft-edged shape between an ellipse and a rectangle that fills its box."""
    y, x = np.linspace(-1, 1, height + 2)[1:-1, None], np.linspace(-1, 1, width + 2)[1:-1]
    power, angle = rng.uniform(2, 5), np.arctan2(y, x)
    radius = (abs(x) ** power + abs(y) ** power) ** (1 / power)
    radius *= 1 + sum(0.04 * np.cos(k * angle + rng.uniform(0, 7)) for k in (3, 4, 5))
    return ((1.05 - radius) / rng.uniform(0.15, 0.4)).clip(0, 1)[..., None]


def _mottle(like: np.ndarray, rng: Rng) -> np.ndarray:
    coarse = rng.uniform(-1, 1, (4, 4))
    return cv2.resize(coarse, like.shape[1::-1], interpolation=cv2.INTER_CUBIC)[..., None]


def _over(patch: np.ndarray, colour: np.ndarray | float, alpha: np.ndarray) -> np.ndarray:
    return patch + alpha * (colour - patch)


def _crazing(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    """Pale cracks that run out from a point of impact, over frosted glass."""
    sides, cracks = np.array(blob.shape[1::-1]), np.zeros(blob.shape[:2], np.uint8)
    impact, count = sides * rng.uniform(0.35, 0.65, 2), 4 + sides.max() // 6
    for angle in (np.arange(count) + rng.random(count)) * 2 * np.pi / count:
        turns = angle + rng.normal(0, 0.35, 4)
        steps = np.column_stack([np.cos(turns), np.sin(turns)]) * sides / 6
        line = np.cumsum([impact, *steps], axis=0).astype(np.int32)
        cv2.polylines(cracks, [line], False, 255, 1, cv2.LINE_AA)
    alpha = blob * (0.1 + rng.uniform(0.5, 0.8) * cracks[..., None] / 255)
    return _over(patch, rng.uniform(215, 255), alpha)


def _shadow(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    return _over(patch, 0, blob * rng.uniform(0.35, 0.7))


def _covering(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    """Soil, leaves or droppings: opaque, with a sharp edge."""
    colours = np.array([(150, 120, 80), (95, 115, 55), (220, 215, 195)])
    colour = rng.dirichlet([0.4] * 3) @ colours * (1 + 0.15 * _mottle(blob, rng))
    return _over(patch, colour, (3 * blob).clip(0, 1) * rng.uniform(0.7, 1))


def _bubble(patch: np.ndarray, blob: np.ndarray, rng: Rng) -> np.ndarray:
    """A milky blister with a bright rim, through which the cells still show."""
    alpha = blob * rng.uniform(0.15, 0.35) + 4 * blob * (1 - blob) * rng.uniform(0.25, 0.5)
    return _over(patch, np.array([205, 220, 235]), alpha)


MARKS: dict[str, Mark] = {
    "crazing": _crazing,
    "shadow": _shadow,
    "covering": _covering,
    "bubble": _bubble,
}
