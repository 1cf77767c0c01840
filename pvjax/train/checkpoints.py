"""A trial's Orbax checkpoints. They hold whole host arrays, so any device layout resumes them."""

import copy
import dataclasses
import errno
import json
import os
import threading
import time
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from operator import methodcaller
from typing import Any, Self

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from pvjax import console
from pvjax.errors import InputError, TransientError, causes
from pvjax.storage import buckets
from pvjax.storage.files import OUT_OF_ROOM, check_version
from pvjax.storage.remote import each
from pvjax.tasks.network import Variables
from pvjax.tasks.task import Task
from pvjax.train.curves import write_curves
from pvjax.train.mesh import is_writer
from pvjax.train.migrations import upgraded
from pvjax.train.progress import Progress
from pvjax.train.step import State

FORMAT_VERSION = 3
"""Version 3 adds the log of steps and the `stack` that was saved together, and packs arrays."""
KEPT = 2
SAVING_FRACTION = 0.05
FILE_BYTES = 32 << 20
"""Files go to a bucket side by side, so none should be much larger than this."""
PACKED_BYTES = 1 << 20
"""Smaller arrays are stored end to end as one: Orbax takes a millisecond for each."""
NO_DAMAGE = (errno.EACCES, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.EIO)

_orbax = threading.Lock()


@dataclasses.dataclass
class Snapshot:
    """The latest state, and the weights that were best on validation so far."""

    latest: State
    best: Variables
    progress: Progress
    validation: Any = None
    """The predictions of `best`, if this process has made them. They are not stored."""


class Checkpoints:
    """`folder/STEP/` for the two newest steps. `about` is stored in each, to describe it."""

    def __init__(self, folder: epath.Path, about: dict[str, Any]) -> None:
        self.folder, self._about = folder, about
        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        # The arrays are a copy already.
        uncopied = np.ndarray, ocp.type_handlers.NumpyHandler(deepcopy_host_arrays=False)
        unused = jax.Array, ocp.type_handlers.ArrayHandler()  # Orbax warns if it is missing.
        types = ocp.type_handlers.create_type_handler_registry(uncopied, unused)
        handler = ocp.CompositeCheckpointHandler(
            # Weights hardly shrink, and a preempted machine has no time to try.
            arrays=ocp.PyTreeCheckpointHandler(
                use_compression=False,
                multiprocessing_options=alone,
                type_handler_registry=types,
            ),
            about=ocp.JsonCheckpointHandler(multiprocessing_options=alone),
            composite_options=ocp.CompositeOptions(multiprocessing_options=alone),
        )
        self._checkpointer = ocp.Checkpointer(handler, multiprocessing_options=alone)

    @classmethod
    def of(cls, trial: epath.Path, task: Task, stack: Sequence[epath.Path] = ()) -> Self:
        about = {
            "config": task.config.model_dump(mode="json"),
            "classes": task.classes,
            "preprocessing": task.preprocessing.model_dump(),
            "stack": [folder.name for folder in stack],
        }
        return cls(trial / "checkpoints", about)

    def save(self, snapshot: Snapshot) -> None:
        step = int(snapshot.latest.step)
        if not is_writer() or step in (earlier := self.steps()):
            return
        arrays = _named(snapshot.latest, snapshot.best)
        small = {name: x for name, x in arrays.items() if x.nbytes < PACKED_BYTES}
        about = self._about | {
            "packed": [(name, x.dtype.name, x.shape) for name, x in small.items()],
            "format_version": FORMAT_VERSION,
            "progress": dataclasses.asdict(snapshot.progress),
            "crc32": _checksum(arrays),
        }
        arrays = {name: x for name, x in arrays.items() if name not in small}
        arrays["packed"] = np.frombuffer(b"".join(x.tobytes() for x in small.values()), np.uint8)
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(arrays, ocdbt_target_data_file_size=FILE_BYTES),
            about=ocp.args.JsonSave(about),
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with buckets.writing(self.folder / str(step)) as local, _orbax:
                self._checkpointer.save(local, args=items, force=True)
        except Exception as error:  # TensorStore reports a full disk as a ValueError.
            for code in OUT_OF_ROOM:
                if os.strerror(code) in str(error):
                    raise OSError(code, os.strerror(code), str(self.folder)) from error
            raise
        progress, since = snapshot.progress, max(earlier, default=0)
        write_curves(self.folder.parent / "tensorboard", progress.log + progress.history, since)
        kept = [step, *earlier][:KEPT]
        self.discard(lambda other: other < step and other not in kept)

    def restore(self, step: int, blank: State) -> Snapshot | None:
        """None if that checkpoint is damaged. One that only cannot be read now is an error."""
        path = self.folder / str(step)
        with buckets.reading(path) as local:
            try:
                return self._read(local, blank)
            except (InputError, MemoryError):
                raise
            except Exception as error:
                _raise_unless_damaged(local, error)
                console.warn(
                    f"the checkpoint {path} is damaged ({type(error).__name__}), and is set aside. "
                    "Going back to the one before it, or to the start."
                )
        if is_writer():
            buckets.set_aside(path)
        return None

    def saved_alike(self, step: int) -> bool:
        """Whether that checkpoint was saved beside those of all the trials now in the stack."""
        try:
            about = json.loads((self.folder / str(step) / "about/metadata").read_bytes())
        except (OSError, ValueError):
            return False
        return {*about.get("stack", ())} >= {*self._about["stack"]}

    def keep_only_the_last(self) -> None:
        """A trial with a stored result has nothing to go back for. A failure costs only space."""
        try:
            last = max(self.steps(), default=0)
            self.discard(lambda step: step < last)
        except Exception as error:
            console.warn(f"{self.folder} keeps a checkpoint that it no longer needs: {error}")

    def steps(self) -> list[int]:
        """Of the checkpoints that were written to the end, newest first."""
        return sorted((int(p.name) for p in self._found() if buckets.is_whole(p)), reverse=True)

    def discard(self, unwanted: Callable[[int], bool]) -> None:
        """This also clears away what a save that was cut short has left."""
        for path in self._found() if is_writer() else ():
            if unwanted(int(path.name)):
                buckets.retire(path)

    def _found(self) -> list[epath.Path]:
        try:
            return [path for path in self.folder.iterdir() if path.name.isdecimal()]
        except FileNotFoundError:
            return []

    def _read(self, path: epath.Path, blank: State) -> Snapshot:
        with _orbax:
            items = ocp.args.Composite(about=ocp.args.JsonRestore())
            about = self._checkpointer.restore(path, args=items).about
            check_version(about, FORMAT_VERSION, path)
            items = ocp.args.Composite(arrays=ocp.args.PyTreeRestore())
            arrays = self._checkpointer.restore(path, args=items).arrays
        packed, start = arrays.pop("packed", None), 0
        for name, dtype, shape in about.get("packed", ()):
            arrays[name] = np.ndarray(shape, dtype, packed, start).copy()
            start += arrays[name].nbytes
        if _checksum(arrays) != about["crc32"]:
            raise ValueError("the checksum differs")
        arrays = upgraded(arrays, about)
        leaves = jax.tree.leaves_with_path((blank, blank.variables))
        wanted = {(_name(keys[1:], keys[0].idx), leaf.shape) for keys, leaf in leaves}
        stored = {(name, x.shape) for name, x in arrays.items()}
        # An upgraded checkpoint of a cached trunk may still hold that trunk's constants.
        unused = {
            x for x in stored - wanted if ".params." in x[0] and "trunk" not in blank.variables
        }
        if misfits := wanted - stored or unused:
            raise InputError(
                f"the checkpoint in {self.folder} is whole but does not fit at {min(misfits)[0]}, "
                "so the model has changed since. Undo that change, or give another --workdir."
            )
        latest, best = jax.tree.map_with_path(
            lambda path, leaf: np.asarray(arrays[_name(path[1:], path[0].idx)], leaf.dtype),
            (blank, blank.variables),
        )
        return Snapshot(latest, best, Progress(**about["progress"]))


class Saver:
    """Writes a stack's checkpoints in the background, one save at a time."""

    def __init__(self, stack: Sequence[Checkpoints], least_seconds: float) -> None:
        self._stack, self._least = stack, least_seconds
        self._pool, self._next = ThreadPoolExecutor(1, "save"), time.monotonic() + least_seconds
        self._writing: Future[None] = self._pool.submit(lambda: None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()
        self._writing.result()

    def is_due(self) -> bool:
        """It also raises the error of a save that has failed."""
        if self._writing.done():
            self._writing.result()
        return not self._least or (self._writing.done() and time.monotonic() >= self._next)

    def start(self, snapshots: Sequence[Snapshot], states: Sequence[State]) -> None:
        self._writing.result()
        for snapshot, state in zip(snapshots, states, strict=True):
            snapshot.latest = state
        still = [Snapshot(s.latest, s.best, copy.deepcopy(s.progress)) for s in snapshots]
        self._writing = self._pool.submit(self._write, still)

    def _write(self, snapshots: list[Snapshot]) -> None:
        """A large model saves less often, as each save is slow."""
        began = time.monotonic()
        each(lambda i: self._stack[i].save(snapshots[i]), range(len(snapshots)))
        self._next = (now := time.monotonic()) + max(self._least, (now - began) / SAVING_FRACTION)


def resume(stack: Sequence[Checkpoints], blank: State) -> list[Snapshot] | None:
    """The newest step that all trials have whole: a save that is cut short reaches only some.

    It is an empty list if that is the start, and None if the trials have not trained together.
    """
    kept = each(lambda one: one.steps(), stack)
    # Until a trial has dropped a checkpoint, the start counts as one.
    while shared := set.intersection(*({*s, 0} if len(s) < KEPT else {*s} for s in kept)):
        step = max(shared)
        if not all(
            one.saved_alike(s[0]) for one, s in zip(stack, kept, strict=True) if s[:1] > [step]
        ):
            break
        found = each(methodcaller("restore", step, blank), stack) if step else []
        if all(found):  # Newer ones would crowd out those that the stack has in common.
            each(methodcaller("discard", step.__lt__), stack)
            return list(filter(None, found))
        for steps, snapshot in zip(kept, found, strict=True):
            if snapshot is None:
                steps.remove(step)
    return None


def cohorts(stack: Sequence[Checkpoints]) -> list[list[int]]:
    """The trials by their newest step. If damage alone has parted them, each stands alone."""
    newest = [max(one.steps(), default=0) for one in stack]
    keys = newest if len(set(newest)) > 1 else range(len(stack))
    return [[i for i, key in enumerate(keys) if key == one] for one in dict.fromkeys(keys)]


def _raise_unless_damaged(folder: epath.Path, error: Exception) -> None:
    """Orbax and TensorStore wrap the system's errors, so each file is read again here."""

    def fail(error: OSError) -> None:
        raise error

    for parent, _, names in os.walk(folder, onerror=fail):
        for name in names:
            epath.Path(parent, name).read_bytes()
    said = " ".join(map(repr, causes(error)))
    for reason in (*map(os.strerror, NO_DAMAGE), "new thread", "MemoryError"):
        if reason in said:
            raise TransientError(f"the checkpoint {folder} cannot be read now: {reason}") from error


def _name(path: tuple, side: int) -> str:
    keys = jax.tree_util.keystr(path, simple=True, separator=".").replace("/", ".")
    return f"{('latest', 'best')[side]}.{keys}"


def _named(latest: State, best: Variables) -> dict[str, np.ndarray]:
    return {
        _name(path[1:], path[0].idx): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path((latest, best))
    }


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].tobytes(), total)
    return total
