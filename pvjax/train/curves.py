"""Write a trial's training curves as TensorBoard event files, with tensorboardX."""

import tempfile
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from etils import epath

from pvjax import console
from pvjax.errors import TransientError
from pvjax.storage.files import write_atomic

Row = Mapping[str, float]
"""The values of some metrics by name, and the `step` that they belong to."""


def write_curves(folder: epath.Path, rows: Iterable[Row], since: int) -> None:
    """Write the rows after step `since` to one new event file, which is named after that step.

    Nothing is appended to a file, so this works in a bucket, and a resumed run replaces the steps
    that it repeats. If the bucket is out of reach there is only a warning, because the trial's
    result holds the same curves.

    Args:
        folder: The trial's `tensorboard` folder.
        rows: All of the trial's rows so far, in any order.
        since: The last step that an earlier file holds.
    """
    new_rows = [row for row in rows if row["step"] > since]
    if not new_rows:
        return
    new_rows.sort(key=lambda row: row["step"])
    try:
        write_atomic(folder / f"events.out.tfevents.{since + 1:010}", _event_file(new_rows))
    except TransientError as error:
        console.warn(f"{error}. TensorBoard will lack some steps after {since}.")


def _event_file(rows: list[Row]) -> bytes:
    """Return the bytes of an event file that has one event for each row."""
    from tensorboardX import RecordWriter  # It imports PyTorch and cloud clients, if installed.
    from tensorboardX.proto.event_pb2 import Event

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "events")
        writer = RecordWriter(str(path))
        for row in rows:
            event = Event(wall_time=time.time(), step=int(row["step"]))
            for name, value in row.items():
                if name != "step":
                    event.summary.value.add(tag=name, simple_value=value)
            writer.write(event.SerializeToString())
        writer.close()
        return path.read_bytes()
