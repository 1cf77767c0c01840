"""TensorBoard's event files. Its writers import PyTorch or TensorFlow, and scalars need neither."""

import struct
import time
from collections.abc import Iterable, Mapping

import google_crc32c
from etils import epath

from pvjax import console
from pvjax.errors import TransientError
from pvjax.storage.files import write_atomic


def write_curves(folder: epath.Path, rows: Iterable[Mapping[str, float]], since: int) -> None:
    """One file for the rows after step `since`, and named by it.

    Nothing is appended, so it works in an object store, and a resumed run replaces what it repeats.
    """
    later = sorted((row for row in rows if row["step"] > since), key=lambda row: row["step"])
    events = b"".join(_record(_event(row)) for row in later)
    try:
        if events:
            write_atomic(folder / f"events.out.tfevents.{since + 1:010}", events)
    except TransientError as error:  # The result holds the same curves.
        console.warn(f"{error}. TensorBoard will lack some steps after {since}.")


def _event(row: Mapping[str, float]) -> bytes:
    """The protocol buffer Event{1: wall_time, 2: step, 5: Summary{1: Value{1: tag, 2: value}}}."""
    values = (
        _field(1, _field(1, name.encode()) + struct.pack("<Bf", 0x15, max(-3e38, min(x, 3e38))))
        for name, x in row.items()
        if name != "step"
    )
    moment = struct.pack("<BdB", 0x09, time.time(), 0x10) + _varint(int(row["step"]))
    return moment + _field(5, b"".join(values))


def _field(number: int, content: bytes) -> bytes:
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _varint(n: int) -> bytes:
    return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + _varint(n >> 7)


def _record(data: bytes) -> bytes:
    """A TFRecord: the length and the data, each with its masked checksum."""

    def checked(piece: bytes) -> bytes:
        crc = google_crc32c.value(piece)
        return piece + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)

    return checked(struct.pack("<Q", len(data))) + checked(data)
