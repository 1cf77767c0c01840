"""Write and read one checkpoint: named arrays and a JSON description, stored with Orbax.

A checkpoint is a local folder with two Orbax items, `arrays` and `about`. Orbax spends milliseconds
on each array whatever its size, and a small model has hundreds. So arrays under `MAX_PACKED_BYTES`
are stored end to end in one byte array, `packed`, and `about["packed"]` lists their names, dtypes
and shapes. `read_checkpoint` undoes that.
"""

import errno
import functools
import os
import threading
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from pvjax.errors import InputError, TransientError, causes
from pvjax.storage import buckets
from pvjax.storage.files import OUT_OF_ROOM, check_version
from pvjax.storage.remote import open_path

FORMAT_VERSION = 3
"""Version 3 adds the log of steps and the `stack` that was saved together, and packs arrays."""
MAX_PACKED_BYTES = 1 << 20
FILE_BYTES = 32 << 20
"""The size that Orbax aims at for each file. Files of this size go to a bucket in parallel."""
PASSING_ERRORS = (errno.EACCES, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.EIO)
"""The system errors that can keep an undamaged checkpoint from being read."""

_orbax_lock = threading.Lock()


@dataclass(frozen=True)
class Checkpoint:
    """The contents of one checkpoint.

    Attributes:
        arrays: NumPy arrays by dotted name. `latest.variables.params.…` are the newest weights,
            `latest.averaged.…` their moving average, and `latest.optimizer.…` the optimizer's
            state. `best.params.…` are the weights that were best on validation so far.
        about: The trial's `config`, its `classes`, its `preprocessing` and its `progress`.
    """

    arrays: dict[str, np.ndarray]
    about: dict[str, Any]


def read_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Read a checkpoint of any release into named arrays, without building its model.

    Args:
        path: The folder of one step, `WORKDIR/TRIAL/checkpoints/STEP`, on a disk or in a bucket.

    Returns:
        The arrays, under the names that they were saved with, and the description.

    Raises:
        InputError: There is no checkpoint at `path`, or it is damaged, or a later release wrote it.
    """
    folder = open_path(os.fspath(path)).expanduser()
    if not (folder / "about").is_dir():
        raise InputError(f"{path} is not a checkpoint. Give a folder like TRIAL/checkpoints/STEP.")
    with buckets.reading(folder) as local:
        try:
            return read(local)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise_unless_damaged(local, error)
            raise InputError(f"the checkpoint {path} is damaged. Try an earlier one.") from error


def write(folder: epath.Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint to a local folder, which appears whole or not at all.

    Raises:
        OSError: The disk is full.
    """
    large, small = {}, {}
    for name, array in checkpoint.arrays.items():
        if array.nbytes < MAX_PACKED_BYTES:
            small[name] = array
        else:
            large[name] = array
    packed = np.frombuffer(b"".join(array.tobytes() for array in small.values()), np.uint8)
    about = checkpoint.about | {
        "packed": [(name, array.dtype.name, array.shape) for name, array in small.items()],
        "crc32": _checksum(checkpoint.arrays),
    }
    arrays = large | {"packed": packed}
    items = ocp.args.Composite(
        arrays=ocp.args.PyTreeSave(arrays, ocdbt_target_data_file_size=FILE_BYTES),
        about=ocp.args.JsonSave(about),
    )
    try:
        with _orbax_lock:
            _checkpointer().save(folder, args=items, force=True)
    except Exception as error:  # TensorStore reports a full disk as a ValueError.
        for code in OUT_OF_ROOM:
            if os.strerror(code) in str(error):
                raise OSError(code, os.strerror(code), str(folder.parent)) from error
        raise


def read(folder: epath.Path) -> Checkpoint:
    """Read a checkpoint from a local folder, unpack its arrays and verify their checksum.

    Raises:
        InputError: A later release wrote it.
        Exception: It is damaged, or cannot be read now. `raise_unless_damaged` tells which.
    """
    with _orbax_lock:
        items = ocp.args.Composite(about=ocp.args.JsonRestore())
        about = _checkpointer().restore(folder, args=items).about
        check_version(about, FORMAT_VERSION, folder)
        items = ocp.args.Composite(arrays=ocp.args.PyTreeRestore())
        arrays = _checkpointer().restore(folder, args=items).arrays

    packed, offset = arrays.pop("packed", None), 0
    for name, dtype, shape in about.pop("packed", ()):
        arrays[name] = np.ndarray(shape, dtype, packed, offset).copy()
        offset += arrays[name].nbytes
    if _checksum(arrays) != about.pop("crc32"):
        raise ValueError("the checksum differs")
    return Checkpoint(arrays, about)


def raise_unless_damaged(folder: epath.Path, error: Exception) -> None:
    """Return only if `error`, which `read(folder)` raised, shows that the checkpoint is damaged.

    Raises:
        OSError: One of its files cannot be read, as when it lacks a permission.
        TransientError: The machine was short of something, such as file handles or threads.
    """

    def fail(error: OSError) -> None:
        raise error

    # Orbax and TensorStore wrap the system's errors, so each file is read again to get them plain.
    for parent, _, names in os.walk(folder, onerror=fail):
        for name in names:
            epath.Path(parent, name).read_bytes()
    messages = " ".join(map(repr, causes(error)))
    for reason in (*map(os.strerror, PASSING_ERRORS), "new thread", "MemoryError"):
        if reason in messages:
            raise TransientError(f"the checkpoint {folder} cannot be read now: {reason}") from error


@functools.cache
def _checkpointer() -> ocp.Checkpointer:
    """Build an Orbax checkpointer that works on this host alone, and waits for no other."""
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
    handlers = ocp.type_handlers.create_type_handler_registry(
        # The arrays are already a copy of the device's, so Orbax need not copy them again.
        (np.ndarray, ocp.type_handlers.NumpyHandler(deepcopy_host_arrays=False)),
        # No JAX array is saved, but Orbax warns if this handler is missing.
        (jax.Array, ocp.type_handlers.ArrayHandler()),
    )
    # Weights hardly shrink when they are compressed, and a preempted machine has no time to try.
    arrays = ocp.PyTreeCheckpointHandler(
        use_compression=False, multiprocessing_options=alone, type_handler_registry=handlers
    )
    handler = ocp.CompositeCheckpointHandler(
        arrays=arrays,
        about=ocp.JsonCheckpointHandler(multiprocessing_options=alone),
        composite_options=ocp.CompositeOptions(multiprocessing_options=alone),
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    """Return the CRC-32 of the arrays' bytes, in the order of their names."""
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].tobytes(), total)
    return total
