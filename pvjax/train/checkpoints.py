"""A trial's Orbax checkpoints. They hold whole host arrays, so any device layout resumes them."""

import dataclasses
import os
import threading
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from pvjax import console
from pvjax.errors import InputError
from pvjax.storage import buckets
from pvjax.storage.files import OUT_OF_ROOM, check_version
from pvjax.storage.remote import each
from pvjax.tasks.network import Variables
from pvjax.train.mesh import is_writer
from pvjax.train.migrations import upgraded
from pvjax.train.step import State

FORMAT_VERSION = 2
KEPT = 2
FILE_BYTES = 32 << 20
"""Files go to a bucket side by side, so none should be much larger than this."""

_orbax = threading.Lock()


@dataclass
class Progress:
    """The position in the data is the step alone, so it is not stored."""

    history: list[dict[str, float]] = field(default_factory=list)
    best_epoch: int | None = None
    step_seconds: float = 0.0
    train_seconds: float = 0.0
    diverged: bool = False


@dataclass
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
        self._folder, self._about = folder, about
        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        # A save ends before training goes on, so Orbax need not copy the arrays first.
        uncopied = np.ndarray, ocp.type_handlers.NumpyHandler(deepcopy_host_arrays=False)
        handler = ocp.CompositeCheckpointHandler(
            # Weights hardly shrink, and a preempted machine has no time to try.
            arrays=ocp.PyTreeCheckpointHandler(
                use_compression=False,
                multiprocessing_options=alone,
                type_handler_registry=ocp.type_handlers.create_type_handler_registry(uncopied),
            ),
            about=ocp.JsonCheckpointHandler(multiprocessing_options=alone),
            composite_options=ocp.CompositeOptions(multiprocessing_options=alone),
        )
        self._checkpointer = ocp.Checkpointer(handler, multiprocessing_options=alone)

    def save(self, snapshot: Snapshot) -> None:
        step = int(snapshot.latest.step)
        if not is_writer() or step in (earlier := self.steps()):
            return
        arrays = _named(snapshot.latest, snapshot.best)
        about = self._about | {
            "format_version": FORMAT_VERSION,
            "progress": dataclasses.asdict(snapshot.progress),
            "crc32": _checksum(arrays),
        }
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(arrays, ocdbt_target_data_file_size=FILE_BYTES),
            about=ocp.args.JsonSave(about),
        )
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            with buckets.writing(self._folder / str(step)) as local, _orbax:
                self._checkpointer.save(local, args=items, force=True)
        except Exception as error:  # TensorStore reports a full disk as a ValueError.
            for code in OUT_OF_ROOM:
                if os.strerror(code) in str(error):
                    raise OSError(code, os.strerror(code), str(self._folder)) from error
            raise
        kept = [step, *earlier][:KEPT]
        self.discard(lambda other: other < step and other not in kept)

    def restore(self, step: int, blank: State) -> Snapshot | None:
        """None if that checkpoint is damaged."""
        path = self._folder / str(step)
        with buckets.reading(path) as local:
            try:
                return self._read(local, blank)
            except (InputError, MemoryError, PermissionError):
                raise
            except Exception as error:
                console.warn(
                    f"the checkpoint {path} is damaged ({type(error).__name__}). "
                    "Going back to the one before it, or to the start."
                )
        return None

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
            return [path for path in self._folder.iterdir() if path.name.isdecimal()]
        except FileNotFoundError:
            return []

    def _read(self, path: epath.Path, blank: State) -> Snapshot:
        with _orbax:
            items = ocp.args.Composite(about=ocp.args.JsonRestore())
            about = self._checkpointer.restore(path, args=items).about
            check_version(about, FORMAT_VERSION, path)
            items = ocp.args.Composite(arrays=ocp.args.PyTreeRestore())
            arrays = self._checkpointer.restore(path, args=items).arrays
        if _checksum(arrays) != about["crc32"]:
            raise ValueError("the checksum differs")
        arrays = upgraded(arrays, about)
        wanted = jax.tree.leaves_with_path((blank, blank.variables))
        if missing := {_name(keys[1:], keys[0].idx) for keys, _ in wanted} - arrays.keys():
            raise InputError(
                f"the checkpoint in {self._folder} is whole but has no {min(missing)}, so the "
                "model has changed since. Undo that change, or start afresh in another workdir."
            )
        latest, best = jax.tree.map_with_path(
            lambda path, leaf: np.asarray(arrays[_name(path[1:], path[0].idx)], leaf.dtype),
            (blank, blank.variables),
        )
        return Snapshot(latest, best, Progress(**about["progress"]))


def resume(stack: Sequence[Checkpoints], blank: State) -> list[Snapshot] | None:
    """The newest step that all trials have whole: a save that is cut short reaches only some.

    It is an empty list if that is the start, and None if the trials have no step in common.
    """
    kept = each(lambda one: one.steps(), stack)
    # Until a trial has dropped a checkpoint, the start counts as one.
    while shared := set.intersection(*({*s, 0} if len(s) < KEPT else {*s} for s in kept)):
        found = _go_back(stack, step := max(shared), blank)
        if all(found):
            return list(filter(None, found))
        for steps, snapshot in zip(kept, found, strict=True):
            if snapshot is None:
                steps.remove(step)
    return None


def _go_back(stack: Sequence[Checkpoints], step: int, blank: State) -> list[Snapshot | None]:
    """Newer checkpoints go too, or they would crowd out those that the stack has in common."""
    found = each(lambda one: one.restore(step, blank), stack) if step else []
    if all(found):
        each(lambda one: one.discard(lambda other: other > step), stack)
    return found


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
        total = zlib.crc32(np.ascontiguousarray(arrays[name]).data, total)
    return total
