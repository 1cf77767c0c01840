"""Draw a frame's modules and faults on its picture, for `pvjax modules --out`."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from pvjax.errors import InputError
from pvjax.field import geometry
from pvjax.field.modules.coverage import Rings
from pvjax.field.modules.verdict import Verdict
from pvjax.field.pictures import check_output, encode, output_names, software_of
from pvjax.storage.files import write_atomic

DRAWING_SOFTWARE = "pvjax modules"
"""A drawing's Software tag. A later run may replace such a file, and never takes it for a frame."""
TARGET_SIDE = 1280
"""A smaller frame is enlarged by an integer factor towards this size, to make room for labels."""
SPOT_PADDING = 5
"""A hot spot's box is drawn this many pixels outside it, so that the line does not hide it."""
HEALTHY_COLOUR = (0, 190, 255)
LOOK_AGAIN_COLOUR = (255, 214, 10)
FAULTY_COLOUR = (255, 59, 48)
UNINSPECTED_COLOUR = (190, 90, 255)


def is_drawing(path: Path) -> bool:
    """Return whether a file was written by `write`."""
    return software_of(path) == DRAWING_SOFTWARE


def output_paths(paths: Sequence[Path], folder: Path) -> dict[Path, Path]:
    """Choose the PNG in `folder` that each frame is drawn to.

    Raises:
        InputError: If one would replace an input, or any file that is not one of our drawings.
    """
    outputs = {path: folder / f"{name}.png" for path, name in output_names(paths).items()}
    for output in outputs.values():
        check_output(output, paths)
        if output.exists() and not is_drawing(output):
            raise InputError(f"{output} exists, and pvjax did not write it. Choose another --out.")
    return outputs


def write(
    path: Path, picture: np.ndarray, modules: Sequence[tuple[np.ndarray, Verdict]], gaps: Rings
) -> None:
    """Write a frame as a PNG, with its modules outlined and its faults labelled.

    Args:
        path: The file to write.
        picture: The frame, uint8 [H, W, 1].
        modules: Each module's corners [4, 2] and verdict, the worst first.
        gaps: The panel areas that were not inspected.
    """
    zoom = max(TARGET_SIDE // max(picture.shape), 1)
    canvas = cv2.cvtColor(cv2.resize(picture, None, fx=zoom, fy=zoom), cv2.COLOR_GRAY2RGB)

    if gaps:
        rings = [np.rint(zoom * ring).astype(np.int32) for ring in gaps]
        filled = cv2.fillPoly(canvas.copy(), rings, UNINSPECTED_COLOUR)
        canvas = cv2.addWeighted(canvas, 0.7, filled, 0.3, 0)
        largest = max(rings, key=cv2.contourArea)
        _draw_label(canvas, "not inspected", largest.mean(axis=0), UNINSPECTED_COLOUR)

    # Draw the worst module last, so that it lies on top.
    for corners, verdict in reversed(modules):
        if verdict.faulty:
            colour, thickness = FAULTY_COLOUR, 2
        else:
            colour, thickness = LOOK_AGAIN_COLOUR if verdict.look_again else HEALTHY_COLOUR, 1
        points = geometry.project(geometry.scaling(zoom, zoom), corners)
        if verdict.outlined:
            points += 0.06 * (points.mean(axis=0) - points)  # Keeps neighbours' lines apart.
        else:
            points += SPOT_PADDING * np.sign(points - points.mean(axis=0))
        ring = np.rint(16 * points).astype(np.int32)
        cv2.polylines(canvas, [ring], True, colour, thickness, cv2.LINE_AA, shift=4)
        if verdict.faulty:
            kelvin = "" if verdict.delta_k is None else f" {verdict.delta_k:+.1f} K"
            _draw_label(canvas, f"{verdict.pattern}{kelvin}", points.min(axis=0), FAULTY_COLOUR)
    write_atomic(path, encode(canvas, ".png", DRAWING_SOFTWARE))


def _draw_label(canvas: np.ndarray, text: str, point: np.ndarray, colour: tuple[int, ...]) -> None:
    """Write white text on a coloured box above a point, keeping it inside the canvas."""
    font, font_scale = cv2.FONT_HERSHEY_SIMPLEX, 0.45
    (width, height), _ = cv2.getTextSize(text, font, font_scale, 1)
    x = int(min(point[0], canvas.shape[1] - width - 4))
    y = int(max(point[1], height + 6))
    cv2.rectangle(canvas, (x, y - height - 6), (x + width + 4, y), colour, cv2.FILLED)
    cv2.putText(canvas, text, (x + 2, y - 4), font, font_scale, (255, 255, 255), 1, cv2.LINE_AA)
