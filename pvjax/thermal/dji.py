"""Read the raw sensor counts in DJI's own radiometric JPEGs (H20T, M3T, M30T).

The counts rank the pixels by temperature, but DJI publishes no formula that turns them into
degrees. The popular `counts / 64 − 273.15` is wrong by 3 to 220 K, and shrinks differences by a
quarter, so we do not use it.
"""

import numpy as np

from pvjax.errors import InputError
from pvjax.thermal.jpeg import Header

NO_DEGREES = (
    "holds DJI's raw counts, for which no formula is published. For degrees, convert it to a "
    "float TIFF in °C with DJI's Thermal SDK (dji_irp -a measure --measurefmt float32 gives the "
    "values)."
)
MIN_COUNT_BYTES = 2 * 160 * 120
"""The size of the counts of the smallest thermal sensor."""


def read(header: Header) -> np.ndarray | None:
    """Return a JPEG's counts as uint16 [H, W], or None if it holds no DJI counts.

    Raises:
        InputError: If the counts do not fit the picture. The caller prefixes the file's name.
    """
    app1_segments = header.applications.get(1, [])
    if not any(segment[:4] == b"Exif" and b"DJI" in segment for segment in app1_segments):
        return None

    # The counts are in APP3 or APP4, with no header. Only their length identifies them.
    app3 = b"".join(header.applications.get(3, []))
    app4 = b"".join(header.applications.get(4, []))
    if header.size:
        width, height = header.size
        for payload in (app3, app4):
            for enlargement in (1, 2, 4):  # The picture may be larger than the sensor.
                rows, columns = height // enlargement, width // enlargement
                if payload and len(payload) == 2 * rows * columns:
                    return np.frombuffer(payload, "<u2").reshape(rows, columns)

    # DJI's visible photos have long APP3 segments too, but theirs start with a word.
    if len(app3) >= MIN_COUNT_BYTES and not app3[:4].isalpha():
        raise InputError(
            "has DJI counts that do not fit its picture. "
            "Copy it again from the camera's memory card."
        )
    return None
