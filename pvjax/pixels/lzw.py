"""Check a TIFF's LZW streams for the one kind of damage that crashes their decoder.

After a CLEAR the table is empty, so only a byte may follow. imagecodecs 2026.3, the last for
Python 3.11, takes any code there, and then follows a pointer that it never set.
"""

import functools

import numpy as np

CLEAR, END = 256, 257
# A run is the codes between two CLEARs. Encoders write thousands of them in each.
MAX_RUN_CODES = 8192
MIN_MEAN_RUN_BYTES = 32


@functools.cache
def _layout(widens_late: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return where each code of a run ends, in bits, and its width, which grows with the table."""
    entries = END + np.arange(MAX_RUN_CODES)
    widths = 9 + np.searchsorted([511, 1023, 2047], entries - widens_late, side="right")
    return np.cumsum(widths), widths


def check_stream(stream: bytes | bytearray) -> None:
    """Check the first code of each run in one strip or tile.

    Raises:
        OSError: A run starts with an undefined code, or there are implausibly many runs.
    """
    # Writers from before TIFF 6 put the lowest bit first, and widen their codes one code later.
    is_old = stream.startswith(b"\0")
    ends, widths = _layout(widens_late=is_old)
    # This view has a 32-bit word at every byte, so any code lies within one word.
    words = np.ndarray(len(stream), "<u4" if is_old else ">u4", stream + bytes(3), strides=(1,))
    position = 9  # In bits, after the CLEAR with which a stream starts.
    for _ in range(16 + len(stream) // MIN_MEAN_RUN_BYTES):
        # Unpack the codes as if the run never ended, and then find where it does.
        count = np.searchsorted(ends, 8 * len(stream) - position, side="right")
        starts, bits = position + ends[:count] - widths[:count], widths[:count]
        shifts = starts & 7 if is_old else 32 - bits - (starts & 7)
        codes = (words[starts >> 3] >> shifts) & ((1 << bits) - 1)
        if count and codes[0] > END:
            raise OSError("its LZW stream uses a code that it has not defined")
        stops = np.flatnonzero((codes == CLEAR) | (codes == END))
        if not stops.size or codes[stops[0]] == END:
            return
        position += ends[stops[0]]
    raise OSError("its LZW stream starts again and again")
