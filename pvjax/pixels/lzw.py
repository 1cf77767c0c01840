"""A check of a TIFF's LZW streams, for the one kind of damage that crashes their decoder.

After a CLEAR the table is empty, so only a byte may follow. imagecodecs 2026.3, the last for
Python 3.11, takes any code there, and then follows a pointer that it never set.
"""

import numpy as np

CLEAR, END = 256, 257
LONGEST_RUN, SHORTEST_RUN = 8192, 32
"""The most codes between two CLEARs, and the fewest bytes on average. Encoders write thousands."""


def _layout(late: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each code's end in bits, and its width. From the second on, each adds to the table."""
    entries = END + np.arange(LONGEST_RUN)
    widths = 9 + np.searchsorted([511, 1023, 2047], entries - late, side="right")
    return np.cumsum(widths), widths


_LAYOUTS = _layout(late=False), _layout(late=True)


def check_stream(stream: bytes | bytearray) -> None:
    """Writers from before TIFF 6 put the lowest bit first, and widen their codes one code later."""
    is_old = stream.startswith(b"\0")
    ends, widths = _LAYOUTS[is_old]
    words = np.ndarray(len(stream), "<u4" if is_old else ">u4", stream + bytes(3), strides=(1,))
    position = 9
    for _ in range(16 + len(stream) // SHORTEST_RUN):
        count = np.searchsorted(ends, 8 * len(stream) - position, side="right")
        starts, bits = position + ends[:count] - widths[:count], widths[:count]
        shifts = starts & 7 if is_old else 32 - bits - (starts & 7)
        codes = words[starts >> 3] >> shifts & (1 << bits) - 1
        if count and codes[0] > END:
            raise OSError("its LZW stream uses a code that it has not defined")
        stops = np.flatnonzero((codes == CLEAR) | (codes == END))
        if not stops.size or codes[stops[0]] == END:
            return
        position += ends[stops[0]]
    raise OSError("its LZW stream starts again and again")
