"""A frame with its modules drawn on it."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from pvjax.errors import InputError
from pvjax.field import geometry
from pvjax.field.modules.coverage import Rings
from pvjax.field.modules.examiner import Verdict
from pvjax.field.pictures import check_output, encode, output_names, software_of
from pvjax.storage.files import write_atomic

DRAWN = "pvjax modules"
"""In a drawing's Software tag, so that it is never taken for a frame, and may be replaced."""
WIDTH = 1280
HEALTHY, DOUBTED, FAULTY, MISSED = (0, 190, 255), (255, 214, 10), (255, 59, 48), (190, 90, 255)


def is_drawn(path: Path) -> bool:
    return software_of(path) == DRAWN


def targets(paths: Sequence[Path], folder: Path) -> dict[Path, Path]:
    found = {path: folder / f"{name}.png" for path, name in output_names(paths).items()}
    for target in found.values():
        check_output(target, paths)
        if target.exists() and not is_drawn(target):
            raise InputError(f"{target} exists, and pvjax did not write it. Choose another --out.")
    return found


def write(
    path: Path, picture: np.ndarray, found: Sequence[tuple[np.ndarray, Verdict]], gaps: Rings
) -> None:
    """A small frame is enlarged by a whole factor, to leave room for the labels."""
    zoom = max(WIDTH // max(picture.shape), 1)
    canvas = cv2.resize(picture, None, fx=zoom, fy=zoom)
    canvas = cv2.cvtColor(canvas, cv2.COLOR_GRAY2RGB)
    if rings := [np.rint(zoom * ring).astype(np.int32) for ring in gaps]:
        canvas = cv2.addWeighted(canvas, 0.7, cv2.fillPoly(canvas.copy(), rings, MISSED), 0.3, 0)
        _caption(canvas, "not inspected", max(rings, key=cv2.contourArea).mean(axis=0), MISSED)
    for corners, verdict in reversed(found):
        points = geometry.project(geometry.scaling(zoom, zoom), corners)
        colour, width = (FAULTY, 2) if verdict.faulty else (HEALTHY, 1)
        colour = DOUBTED if verdict.look_again else colour
        ring = np.rint(16 * (points + 0.06 * (points.mean(axis=0) - points))).astype(np.int32)
        cv2.polylines(canvas, [ring], True, colour, width, cv2.LINE_AA, shift=4)
        if verdict.faulty:
            kelvin = "" if verdict.delta_k is None else f" {verdict.delta_k:+.1f} K"
            _caption(canvas, f"{verdict.pattern}{kelvin}", points.min(axis=0), FAULTY)
    write_atomic(path, encode(canvas, ".png", DRAWN))


def _caption(canvas: np.ndarray, text: str, place: np.ndarray, colour: tuple[int, ...]) -> None:
    font = cv2.FONT_HERSHEY_SIMPLEX, 0.45
    (width, height), _ = cv2.getTextSize(text, *font, 1)
    x, y = int(min(place[0], canvas.shape[1] - width - 4)), int(max(place[1], height + 6))
    cv2.rectangle(canvas, (x, y - height - 6), (x + width + 4, y), colour, cv2.FILLED)
    cv2.putText(canvas, text, (x + 2, y - 4), *font, (255, 255, 255), 1, cv2.LINE_AA)
