"""Save a trial's checkpoints, and find the one that a stack of trials can resume from.

A checkpoint holds whole host arrays, so it resumes on any number of devices and in any stack.
`checkpoint_format.py` has the layout of its files.
"""

import copy
import dataclasses
import json
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from operator import methodcaller
from typing import Any, Self

import flax.linen as nn
import jax
import numpy as np
from etils import epath

from pvjax import console
from pvjax.errors import InputError
from pvjax.storage import buckets
from pvjax.storage.remote import each
from pvjax.tasks.network import Variables
from pvjax.tasks.task import Task
from pvjax.train import checkpoint_format, migrations
from pvjax.train.checkpoint_format import FORMAT_VERSION, Checkpoint
from pvjax.train.curves import write_curves
from pvjax.train.mesh import is_writer, on_any_host
from pvjax.train.progress import Progress
from pvjax.train.step import State

KEPT = 2
"""How many checkpoints a running trial keeps. The older one serves if the newer is damaged."""
MAX_SAVING_FRACTION = 0.05
"""The fraction of the time that saving may take. A large model therefore saves less often."""


@dataclasses.dataclass
class Snapshot:
    """All that one trial needs in order to go on, as host arrays.

    Attributes:
        latest: The state after the latest step.
        best: The variables that were best on validation so far.
        progress: The trial's curves and its best epoch.
        validation: The validation predictions of `best`, if this process has made them. They are
            not stored.
    """

    latest: State
    best: Variables
    progress: Progress
    validation: Any = None


class Checkpoints:
    """One trial's checkpoints, each in `folder/STEP/`. Of several hosts, only the first writes.

    Args:
        folder: The trial's `checkpoints` folder, on a disk or in a bucket.
        about: JSON values that are stored in each checkpoint, to describe it.
        module: The trial's network, which supplies what a checkpoint of an earlier release lacks.
    """

    def __init__(
        self, folder: epath.Path, about: dict[str, Any], module: nn.Module | None = None
    ) -> None:
        self.folder = folder
        self._about = about
        self._module = module

    @classmethod
    def of(cls, trial: epath.Path, task: Task, stack: Sequence[epath.Path] = ()) -> Self:
        """Return the checkpoints of the trial in the folder `trial`.

        Args:
            trial: The trial's folder.
            task: The trial's task, whose config is stored in each checkpoint.
            stack: The folders of all the trials that train together with it, itself included.
        """
        about = {
            "config": task.config.model_dump(mode="json"),
            "classes": task.classes,
            "preprocessing": task.preprocessing.model_dump(),
            "stack": [folder.name for folder in stack],
        }
        return cls(trial / "checkpoints", about, task.module)

    def save(self, snapshot: Snapshot) -> None:
        """Write a checkpoint and TensorBoard's curves, and delete all but the newest `KEPT`."""
        if not is_writer():
            return
        step, earlier = int(snapshot.latest.step), self.steps()
        if step in earlier:
            return
        progress = snapshot.progress
        about = self._about | {
            "format_version": FORMAT_VERSION,
            "progress": dataclasses.asdict(progress),
        }
        leaves = _named_leaves(snapshot.latest, snapshot.best)
        arrays = {name: np.asarray(leaf) for name, leaf in leaves.items()}
        self.folder.mkdir(parents=True, exist_ok=True)
        with buckets.writing(self.folder / str(step)) as local:
            checkpoint_format.write(local, Checkpoint(arrays, about))

        curves_folder = self.folder.parent / "tensorboard"
        write_curves(curves_folder, progress.log + progress.history, max(earlier, default=0))
        kept = [step, *earlier][:KEPT]
        self.discard(lambda other: other < step and other not in kept)

    def restore(self, step: int, blank: State) -> Snapshot | None:
        """Read the checkpoint of this step.

        Args:
            step: One of `steps()`.
            blank: A state with the structure, shapes and dtypes that the result must have.

        Returns:
            The snapshot, or None if the checkpoint is damaged. It is then renamed, with a warning.

        Raises:
            InputError: The checkpoint is whole, but does not fit `blank`.
            TransientError: The checkpoint cannot be read now, and may well be whole.
        """
        path = self.folder / str(step)
        with buckets.reading(path) as local:
            try:
                return self._read(local, blank)
            except (InputError, MemoryError):
                raise
            except Exception as error:
                checkpoint_format.raise_unless_damaged(local, error)
                console.warn(
                    f"the checkpoint {path} is damaged ({type(error).__name__}), and is set aside. "
                    "Going back to the one before it, or to the start."
                )
        if is_writer():
            buckets.set_aside(path)
        return None

    def steps(self) -> list[int]:
        """Return the steps whose checkpoints were written to the end, newest first."""
        whole = [int(path.name) for path in self._step_folders() if buckets.is_whole(path)]
        return sorted(whole, reverse=True)

    def was_saved_with_stack(self, step: int) -> bool:
        """Tell whether this checkpoint was saved in a stack with every trial of this stack."""
        try:
            about = json.loads((self.folder / str(step) / "about/metadata").read_bytes())
        except (OSError, ValueError):
            return False
        return set(about.get("stack", ())) >= set(self._about["stack"])

    def keep_only_the_last(self) -> None:
        """Delete the older checkpoints of a trial that has ended. A failure is only a warning."""
        try:
            last = max(self.steps(), default=0)
            self.discard(lambda step: step < last)
        except Exception as error:
            console.warn(f"{self.folder} keeps a checkpoint that it no longer needs: {error}")

    def discard(self, is_unwanted: Callable[[int], bool]) -> None:
        """Delete the checkpoints of unwanted steps, including any that were left unfinished."""
        if not is_writer():
            return
        for path in self._step_folders():
            if is_unwanted(int(path.name)):
                buckets.retire(path)

    def _step_folders(self) -> list[epath.Path]:
        """List the folders that are named after a step, whether they are whole or not."""
        try:
            return [path for path in self.folder.iterdir() if path.name.isdecimal()]
        except FileNotFoundError:
            return []

    def _read(self, path: epath.Path, blank: State) -> Snapshot:
        """Read a local checkpoint, and arrange its arrays as `blank` has them."""
        checkpoint = checkpoint_format.read(path)
        wanted = _named_leaves(blank, blank.variables)
        arrays = migrations.upgraded(checkpoint, wanted, self._module)
        self._check_fit(arrays, wanted, has_cached_trunk="trunk" in blank.variables)

        leaves = [np.asarray(arrays[name], leaf.dtype) for name, leaf in wanted.items()]
        latest, best = jax.tree.unflatten(jax.tree.structure((blank, blank.variables)), leaves)
        return Snapshot(latest, best, Progress(**checkpoint.about["progress"]))

    def _check_fit(
        self, arrays: dict[str, np.ndarray], wanted: dict[str, Any], has_cached_trunk: bool
    ) -> None:
        """Raise an `InputError` if the stored arrays are those of another model."""
        misfits = []
        for name, leaf in wanted.items():
            if name not in arrays or arrays[name].shape != leaf.shape:
                misfits.append(name)
        # With a cached trunk, an earlier release also stored the trunk's weights, which is no harm.
        if not misfits and not has_cached_trunk:
            misfits = [name for name in arrays.keys() - wanted.keys() if ".params." in name]
        if misfits:
            raise InputError(
                f"the checkpoint in {self.folder} is whole but does not fit at {min(misfits)}, "
                "so the model has changed since. Undo that change, or give another --workdir."
            )


def _named_leaves(latest: State, best: Variables) -> dict[str, Any]:
    """Name each leaf by its path, as in `latest.variables.params.head.bias`, in tree order."""
    named = {}
    for prefix, tree in (("latest", latest), ("best", best)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            keys = jax.tree_util.keystr(path, simple=True, separator=".").replace("/", ".")
            named[f"{prefix}.{keys}"] = leaf
    return named


class Saver:
    """Writes the checkpoints of a stack's trials in the background, one save at a time.

    Close it, or use it as a context manager, to wait for the last save.

    Args:
        stack: The checkpoints of each trial.
        min_seconds: The shortest time between saves. With 0, a save is always due.
    """

    def __init__(self, stack: Sequence[Checkpoints], min_seconds: float) -> None:
        self._stack = stack
        self._min_seconds = min_seconds
        self._due_time = time.monotonic() + min_seconds
        self._pool = ThreadPoolExecutor(1, "save")
        self._last_save: Future[None] = Future()
        self._last_save.set_result(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Wait for the save that is under way, and raise its error if it fails."""
        self._pool.shutdown()
        self._last_save.result()

    def is_due(self) -> bool:
        """Tell whether it is time for the next save. Raise the last save's error, if it failed."""
        is_idle = self._last_save.done()
        if is_idle:
            self._last_save.result()
        return not self._min_seconds or (is_idle and time.monotonic() >= self._due_time)

    def start(self, snapshots: Sequence[Snapshot], states: Sequence[State]) -> None:
        """Wait for the last save, and start the next.

        Args:
            snapshots: Each trial's snapshot. Training may go on changing them during the save.
            states: Each trial's state on the host, which becomes its snapshot's `latest`.
        """
        self._last_save.result()
        copies = []
        for snapshot, state in zip(snapshots, states, strict=True):
            snapshot.latest = state
            copies.append(Snapshot(state, snapshot.best, copy.deepcopy(snapshot.progress)))
        self._last_save = self._pool.submit(self._write, copies)

    def _write(self, snapshots: list[Snapshot]) -> None:
        """Save all the trials, and set the time of the next save by how long that took."""
        began = time.monotonic()
        each(lambda index: self._stack[index].save(snapshots[index]), range(len(snapshots)))
        ended = time.monotonic()
        self._due_time = ended + max(self._min_seconds, (ended - began) / MAX_SAVING_FRACTION)


def resume(stack: Sequence[Checkpoints], blank: State) -> list[Snapshot] | None:
    """Restore a stack's trials at the newest step that all of them have saved whole.

    A save that was cut short has reached only some of the trials. Those go back one checkpoint,
    and their newer one is deleted.

    Args:
        stack: The checkpoints of each trial.
        blank: A state with the structure, shapes and dtypes of each trial's.

    Returns:
        A snapshot for each trial, or an empty list if they start from step 0. None if they cannot
        go on together without losing progress: `cohorts` then says how to divide them.
    """
    steps_by_trial = each(methodcaller("steps"), stack)
    while True:
        step = _newest_common_step(steps_by_trial)
        if step is None:
            return None

        # A trial that got further in another stack must not be set back.
        for checkpoints, steps in zip(stack, steps_by_trial, strict=True):
            is_ahead = steps and steps[0] > step
            if is_ahead and not checkpoints.was_saved_with_stack(steps[0]):
                return None

        restored = each(methodcaller("restore", step, blank), stack) if step else []
        snapshots = [snapshot for snapshot in restored if snapshot is not None]
        if len(snapshots) == len(restored):
            on_any_host(False)  # Nothing is deleted until every host has read what it needs.
            # Only `KEPT` checkpoints stay, so newer ones would crowd out those in common.
            each(methodcaller("discard", lambda other, step=step: other > step), stack)
            return snapshots

        # Some were damaged, so look for an earlier step.
        for steps, snapshot in zip(steps_by_trial, restored, strict=True):
            if snapshot is None:
                steps.remove(step)


def _newest_common_step(steps_by_trial: list[list[int]]) -> int | None:
    """Return the newest step from which all trials can go on, or None if there is none.

    A trial with fewer than `KEPT` checkpoints can also start afresh, which counts as step 0.
    """
    candidates = [{*steps, 0} if len(steps) < KEPT else set(steps) for steps in steps_by_trial]
    return max(set.intersection(*candidates), default=None)


def cohorts(stack: Sequence[Checkpoints]) -> list[list[int]]:
    """Divide a stack that `resume` could not restore into smaller ones that it may.

    Returns:
        The positions of the trials in `stack`, grouped by their newest step. If all have the same
        step, damage has parted them, and each trial is a group of its own.
    """
    by_step: dict[int, list[int]] = {}
    for index, checkpoints in enumerate(stack):
        by_step.setdefault(max(checkpoints.steps(), default=0), []).append(index)
    if len(by_step) > 1:
        return list(by_step.values())
    return [[index] for index in range(len(stack))]
