"""DJI's own radiometric JPEGs (H20T, M3T, M30T): counts that rank pixels, with no public formula.

The popular `counts / 64 − 273.15` is wrong by 3 to 220 K, and shrinks differences by a quarter.
"""

import numpy as np

from pvjax.errors import InputError
from pvjax.thermal.jpeg import Header

NO_DEGREES = (
    "holds DJI's raw counts, for which no formula is published. For degrees, convert it to a "
    "float TIFF in °C with DJI's Thermal SDK (dji_irp -a measure --measurefmt float32 gives the "
    "values)."
)
LEAST_BYTES = 2 * 160 * 120


def read(header: Header) -> np.ndarray | None:
    """The counts as uint16 [H, W]. None if the JPEG holds none."""
    if not any(part[:4] == b"Exif" and b"DJI" in part for part in header.applications.get(1, [])):
        return None
    blocks = [b"".join(header.applications.get(number, [])) for number in (3, 4)]
    if header.size:
        width, height = header.size
        for block in blocks:
            for times in (1, 2, 4):  # The picture may be an enlargement.
                if block and len(block) == 2 * (width // times) * (height // times):
                    return np.frombuffer(block, "<u2").reshape(height // times, -1)
    # DJI's visible photos have long segments too, but theirs start with a word.
    if len(blocks[0]) >= LEAST_BYTES and not blocks[0][:4].isalpha():
        raise InputError(
            "has DJI counts that do not fit its picture. Copy it again from the camera's card."
        )
    return None
