"""TensorBoard logs."""

import tempfile
from pathlib import Path

from etils import epath
from tensorboardX import SummaryWriter

from pvjax import console
from pvjax.errors import TransientError
from pvjax.storage.files import write_atomic
from pvjax.train.mesh import is_writer


def log_curves(folder: epath.Path, row: dict[str, float]) -> None:
    """One small event file for each validation, named by its step.

    Nothing is appended, so it works in an object store, and a resumed run replaces what it repeats.
    """
    if not is_writer():
        return
    step = int(row["step"])
    with tempfile.TemporaryDirectory() as scratch:
        with SummaryWriter(scratch) as writer:
            for name in row.keys() - {"step"}:
                writer.add_scalar(name, row[name], step)
        events = next(Path(scratch).iterdir()).read_bytes()
    try:
        write_atomic(folder / f"events.out.tfevents.{step:010}", events)
    except TransientError as error:  # The result holds the same row.
        console.warn(f"{error}. TensorBoard will lack step {step}.")
