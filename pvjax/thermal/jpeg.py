"""The segments of a JPEG's header, where thermal cameras keep their measurements."""

import re
import struct
from dataclasses import dataclass, field

START = b"\xff\xd8\xff"
MARKER = re.compile(rb"\xff+([^\0\xff])")
START_OF_SCAN = 0xDA
START_OF_FRAME = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}


@dataclass
class Header:
    """`size` is the picture's width and height. It is None if the file ends before them."""

    size: tuple[int, int] | None = None
    applications: dict[int, list[bytes]] = field(default_factory=dict)
    """The payloads of the APPn segments by n, in the order of the file."""


def read_header(raw: bytes) -> Header:
    """As much as there is: Pillow gives nothing of a file that is cut short."""
    header, at = Header(), 2
    while (found := MARKER.match(raw, at)) and (marker := found[1][0]) != START_OF_SCAN:
        at = found.end() + int.from_bytes(raw[found.end() : found.end() + 2], "big")
        payload = raw[found.end() + 2 : at]
        if 0xE0 <= marker <= 0xEF:
            header.applications.setdefault(marker - 0xE0, []).append(payload)
        elif marker in START_OF_FRAME and len(payload) >= 5:
            height, width = struct.unpack_from(">HH", payload, 1)
            header.size = width, height
    return header
