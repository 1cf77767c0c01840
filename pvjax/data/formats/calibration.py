"""Reads a camera's calibration, as OpenCV's `FileStorage`, ROS or Kalibr writes it."""

import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from pvjax.data.formats import fields
from pvjax.data.formats.syntax import parse_json, parse_xml, parse_yaml, text_of
from pvjax.errors import InputError

MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "K", "k", "mtx")
DISTORTION_KEYS = (
    *("distortion_coefficients", "dist_coeffs", "distCoeffs", "D", "d", "dist"),
    *("distortion_coeffs", "dist_coeff", "distortion"),
)
PINHOLE_MODELS = ("plumb_bob", "rational_polynomial", "radtan")
FISHEYE_MODELS = ("equidistant", "fisheye")
MAX_COEFFICIENTS = 14


class Calibration(NamedTuple):
    """A camera's intrinsics, in OpenCV's conventions.

    Attributes:
        matrix: The camera matrix, [3, 3].
        distortion: The distortion coefficients.
        is_fisheye: Whether they belong to the fisheye model instead of the pinhole model.
        size: The (width, height) of the calibrated frames, if the file gives it.
    """

    matrix: np.ndarray
    distortion: np.ndarray
    is_fisheye: bool
    size: tuple[float, float] | None


def read_calibration(raw: bytes, name: object) -> Calibration:
    """Read the calibration of one camera from the YAML, XML or JSON file `name`.

    Raises:
        InputError: If the file holds no valid calibration, or an unknown distortion model.
    """
    refusal = f"{name} is not an OpenCV calibration, nor one from ROS"
    try:
        entries = _parse(text_of(raw, name))
        matrix = _camera_matrix(entries)
        distortion = _numbers(_first_value(entries, DISTORTION_KEYS), DISTORTION_KEYS[0])
        size = _frame_size(entries)
    except InputError as error:
        raise InputError(f"{refusal}: {error}") from None

    model = entries.get("distortion_model", "")
    if entries.get("fisheye_model") in ("1", 1):
        model = "fisheye"
    if model not in ("", *PINHOLE_MODELS, *FISHEYE_MODELS):
        known = ", ".join(PINHOLE_MODELS + FISHEYE_MODELS)
        raise InputError(f"{name} has an unknown distortion_model. Calibrate with one of {known}.")
    is_fisheye = model in FISHEYE_MODELS

    # A camera matrix has a positive diagonal, and its last row starts with two zeros.
    is_camera_matrix = len(matrix) == 9 and min(matrix[::4]) > 0 and not any(matrix[6:8])
    valid_lengths = (4,) if is_fisheye else (4, 5, 8, 12, MAX_COEFFICIENTS)
    if not is_camera_matrix or len(distortion) not in valid_lengths:
        raise InputError(
            f"{refusal}. Give a 3×3 {MATRIX_KEYS[0]}, row by row, and 4, 5, 8, 12 or 14 "
            f"{DISTORTION_KEYS[0]}; 4 for a fisheye."
        )
    return Calibration(np.reshape(matrix, (3, 3)), np.array(distortion), is_fisheye, size)


def _parse(text: str) -> dict[str, Any]:
    """Parse any of the three syntaxes, and return the entries of the one camera."""
    document: Any
    if text.lstrip().startswith("<"):
        document = {child.tag: _xml_value(child) for child in parse_xml(text, "it")}
    elif text.lstrip().startswith("{"):
        # OpenCV writes comments and numbers such as `600.`, which JSON does not allow.
        text = re.sub(r"(?m)^\s*?//.*", lambda comment: "\n" * comment[0].count("\n"), text)
        document = parse_json(re.sub(r"(?<=\d)\.(?![\d\"])", ".0", text), "it")
    else:
        # OpenCV's first line is not valid YAML, and it may leave out the space after a colon.
        # `rostopic echo` ends with the mark of a new document.
        text = re.sub(r"(?m)^(%YAML.*|--- *$)", "", text)
        document = parse_yaml(re.sub(r"(?m)^( *\w+):(?=\S)", r"\1: ", text), "it")
    if not isinstance(document, dict):
        return {}

    kalibr_cameras = [x for x in document.values() if isinstance(x, dict) and "intrinsics" in x]
    if len(kalibr_cameras) > 1:
        raise InputError("it holds several cameras. Keep the one that took these frames.")
    return kalibr_cameras[0] if kalibr_cameras else document


def _xml_value(element: Element) -> str | list[str]:
    """Return an element's one word or its list of words, from its `<data>` if it has that."""
    words = (element.findtext("data") or element.text or "").split()
    return words[0] if len(words) == 1 else words


def _camera_matrix(entries: dict[str, Any]) -> list[float]:
    """Return the matrix row by row. Kalibr gives only its four free values."""
    matrix = _numbers(_first_value(entries, MATRIX_KEYS), MATRIX_KEYS[0])
    if matrix:
        return matrix
    intrinsics = _numbers(entries.get("intrinsics"), "intrinsics")
    if len(intrinsics) != 4:
        return []
    fx, fy, cx, cy = intrinsics
    return [fx, 0, cx, 0, fy, cy, 0, 0, 1]


def _frame_size(entries: dict[str, Any]) -> tuple[float, float] | None:
    """Return the (width, height) under Kalibr's, OpenCV's or ROS's keys."""
    sides = _numbers(entries.get("resolution"), "resolution")
    if not sides:
        sides = [_first_value(entries, (f"image_{side}", side)) for side in ("width", "height")]
    return fields.size(sides[0], sides[-1], "the image's size")


def _first_value(entries: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return next((entries[key] for key in keys if key in entries), None)


def _numbers(value: Any, key: str) -> list[float]:
    """Flatten a list, a list of rows, or a table with either of those under `data`."""
    if isinstance(value, dict):
        value = value.get("data")
    if not isinstance(value, list):
        return []
    limit = MAX_COEFFICIENTS + 1  # YAML's aliases can make the lists vast.
    numbers = []
    for row in value[:limit]:
        cells = row[:limit] if isinstance(row, list) else [row]
        numbers += [fields.number(cell, key) for cell in cells]
    return numbers
