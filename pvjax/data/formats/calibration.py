"""A camera's calibration, as OpenCV's `FileStorage`, ROS or Kalibr writes it."""

import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from pvjax.data.formats import fields
from pvjax.data.formats.syntax import parse_json, parse_xml, parse_yaml, text_of
from pvjax.errors import InputError

MATRIX = ("camera_matrix", "cameraMatrix", "K", "k", "mtx")
DISTORTION = (
    *("distortion_coefficients", "dist_coeffs", "distCoeffs", "D", "d", "dist"),
    *("distortion_coeffs", "dist_coeff", "distortion"),
)
PINHOLE, FISHEYE = ("", "plumb_bob", "rational_polynomial", "radtan"), ("equidistant", "fisheye")
MOST = 14


class Calibration(NamedTuple):
    """`size` is the width and height of the frames, if the file gives them."""

    matrix: np.ndarray
    distortion: np.ndarray
    is_fisheye: bool
    size: tuple[float, float] | None


def read_calibration(raw: bytes, name: object) -> Calibration:
    refusal = f"{name} is not an OpenCV calibration, nor one from ROS"
    try:
        entries = _entries(text_of(raw, name))
        matrix, distortion = (
            _numbers(_first(entries, keys), keys[0]) for keys in (MATRIX, DISTORTION)
        )
        if not matrix and len(kalibr := _numbers(entries.get("intrinsics"), "intrinsics")) == 4:
            matrix = [kalibr[0], 0, kalibr[2], 0, kalibr[1], kalibr[3], 0, 0, 1]
        sides = _numbers(entries.get("resolution"), "resolution") or [
            _first(entries, (f"image_{side}", side)) for side in ("width", "height")
        ]
        size = fields.size(sides[0], sides[-1], "the image's size")
    except InputError as error:
        raise InputError(f"{refusal}: {error}") from None
    model = entries.get("distortion_model", "")
    model = "fisheye" if entries.get("fisheye_model") in ("1", 1) else model
    if model not in PINHOLE + FISHEYE:
        known = ", ".join(PINHOLE[1:] + FISHEYE)
        raise InputError(f"{name} has an unknown distortion_model. Calibrate with one of {known}.")
    if (
        len(matrix) != 9
        or len(distortion) not in ((4,) if model in FISHEYE else (4, 5, 8, 12, MOST))
        or min(matrix[::4]) <= 0
        or any(matrix[6:8])
    ):
        raise InputError(
            f"{refusal}. Give a 3×3 {MATRIX[0]}, row by row, and 4, 5, 8, 12 or 14 "
            f"{DISTORTION[0]}; 4 for a fisheye."
        )
    return Calibration(np.reshape(matrix, (3, 3)), np.array(distortion), model in FISHEYE, size)


def _entries(text: str) -> dict[str, Any]:
    if text.lstrip().startswith("<"):
        document: Any = {child.tag: _content(child) for child in parse_xml(text, "it")}
    elif text.lstrip().startswith("{"):  # OpenCV writes `600.` and comments, which JSON lacks.
        text = re.sub(r"(?m)^\s*?//.*", lambda found: "\n" * found[0].count("\n"), text)
        document = parse_json(re.sub(r"(?<=\d)\.(?![\d\"])", ".0", text), "it")
    else:  # OpenCV's first line is no valid YAML, and `rostopic echo` ends with a document mark.
        text = re.sub(r"(?m)^(%YAML.*|--- *$)", "", text)
        document = parse_yaml(re.sub(r"(?m)^( *\w+):(?=\S)", r"\1: ", text), "it")
    if not isinstance(document, dict):
        return {}
    cameras = [x for x in document.values() if isinstance(x, dict) and "intrinsics" in x]
    if len(cameras) > 1:
        raise InputError("it holds several cameras. Keep the one that took these frames.")
    return cameras[0] if cameras else document


def _content(element: Element) -> str | list[str]:
    words = (element.findtext("data") or element.text or "").split()
    return words[0] if len(words) == 1 else words


def _first(entries: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return next((entries[key] for key in keys if key in entries), None)


def _numbers(value: Any, key: str) -> list[float]:
    """From a list, a list of rows, or a table with either under `data`."""
    value = value.get("data") if isinstance(value, dict) else value
    rows = value[: MOST + 1] if isinstance(value, list) else []
    cells = (x for row in rows for x in (row[: MOST + 1] if isinstance(row, list) else [row]))
    return [fields.number(cell, key) for cell in cells]
