"""Split a JPEG's header into its segments, where thermal cameras keep their measurements."""

import re
import struct
from dataclasses import dataclass, field

START = b"\xff\xd8\xff"
MARKER = re.compile(rb"\xff+([^\0\xff])")
START_OF_SCAN = 0xDA
START_OF_FRAME = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
APP0, APP15 = 0xE0, 0xEF


@dataclass
class Header:
    """What precedes a JPEG's compressed pixels.

    Attributes:
        size: The picture's width and height, or None if the file ends before it states them.
        applications: For each n, the payloads of the APPn segments in the order of the file.
    """

    size: tuple[int, int] | None = None
    applications: dict[int, list[bytes]] = field(default_factory=dict)


def read_header(raw: bytes) -> Header:
    """Parse as much of a JPEG's header as there is. Pillow gives nothing for a truncated file."""
    header = Header()
    position = 2
    while match := MARKER.match(raw, position):
        marker = match[1][0]
        if marker == START_OF_SCAN:
            break
        # A segment starts with its length, which includes those two bytes.
        start = match.end()
        position = start + int.from_bytes(raw[start : start + 2], "big")
        payload = raw[start + 2 : position]
        if APP0 <= marker <= APP15:
            header.applications.setdefault(marker - APP0, []).append(payload)
        elif marker in START_OF_FRAME and len(payload) >= 5:
            height, width = struct.unpack_from(">HH", payload, 1)
            header.size = width, height
    return header
