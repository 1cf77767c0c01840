"""A trial's Orbax checkpoints. They hold whole host arrays, so any device layout resumes them."""

import dataclasses
import functools
import logging
import os
import sys
import threading
import zlib
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from pvjax import console
from pvjax.errors import InputError
from pvjax.files import OUT_OF_ROOM, check_version
from pvjax.tasks.task import Variables
from pvjax.train import buckets
from pvjax.train.mesh import is_writer
from pvjax.train.migrations import upgraded
from pvjax.train.step import State

FORMAT_VERSION = 2
KEPT = 2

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


class Checkpoints:
    """`folder/STEP/` for the two newest steps. `about` is stored in each, to describe it."""

    def __init__(self, folder: epath.Path, about: dict[str, Any]) -> None:
        self._folder, self._about = folder, about
        _hush_orbax()
        me = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
        handler = ocp.CompositeCheckpointHandler(
            arrays=ocp.PyTreeCheckpointHandler(multiprocessing_options=alone),
            about=ocp.JsonCheckpointHandler(multiprocessing_options=alone),
            composite_options=ocp.CompositeOptions(multiprocessing_options=alone),
        )
        self._checkpointer = ocp.Checkpointer(handler, multiprocessing_options=alone)

    def save(self, snapshot: Snapshot) -> None:
        step = int(snapshot.latest.step)
        if not is_writer() or step in self._steps():
            return
        arrays = _named(snapshot.latest, snapshot.best)
        about = self._about | {
            "format_version": FORMAT_VERSION,
            "progress": dataclasses.asdict(snapshot.progress),
            "crc32": _checksum(arrays),
        }
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(arrays), about=ocp.args.JsonSave(about)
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
        finally:
            for unfinished in self._folder.glob("*.orbax-checkpoint-tmp*"):
                unfinished.rmtree()
        for old in self._steps()[KEPT:]:
            buckets.retire(self._folder / str(old))

    def restore(self, blank: State) -> Snapshot | None:
        """The newest checkpoint that is whole."""
        for step in self._steps():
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
            if is_writer():
                buckets.retire(path)
        return None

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
        latest, best = jax.tree.map_with_path(
            lambda path, leaf: np.asarray(arrays[_name(path[1:], path[0].idx)], leaf.dtype),
            (blank, blank.variables),
        )
        return Snapshot(latest, best, Progress(**about["progress"]))

    def _steps(self) -> list[int]:
        """Newest first."""
        found = self._folder.iterdir() if self._folder.exists() else ()
        whole = (path for path in found if path.name.isdecimal() and buckets.is_whole(path))
        return sorted((int(path.name) for path in whole), reverse=True)


@functools.cache
def _hush_orbax() -> None:
    """When one read or write fails, each of the others in flight prints a traceback of its own."""
    for name in ("absl", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    report = sys.unraisablehook

    def hook(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    sys.unraisablehook = hook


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
