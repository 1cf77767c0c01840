"""Bring a stack's batches to its devices, for training and for prediction."""

import contextlib
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from pvjax import ops
from pvjax.data.loader import stacked
from pvjax.tasks.network import Batch
from pvjax.tasks.task import SplitName, Task
from pvjax.train.mesh import Partitioner
from pvjax.train.step import hyperparameters

MAX_STEPS_PER_CALL = 8
MAX_TABLE_BYTES = 1 << 30


@dataclass(frozen=True)
class Feeding:
    """How a program gets its images. It is part of what is compiled.

    Attributes:
        same_batches: All trials have one seed and fold, and so train on the same batches.
        table_rows: If not 0, the devices keep a table of this many images, and a batch holds
            only their row numbers.
        steps_per_call: The steps that one call takes. More than one needs the table.
        same_splits: All trials have one fold, and so are evaluated on the same images.
    """

    same_batches: bool = False
    table_rows: int = 0
    steps_per_call: int = 1
    same_splits: bool = True

    @classmethod
    def of(cls, tasks: Sequence[Task], image_bytes: int, trials_per_group: int) -> Self:
        """Choose the feeding of a stack, for the platform that `ops.traced_for` names.

        Args:
            tasks: The stack's trials.
            image_bytes: The size of one image of a batch.
            trials_per_group: How many trials a device computes in each step.
        """
        first = tasks[0]
        same_batches = len({_batches_key(task) for task in tasks}) == 1
        same_splits = len({task.config.data for task in tasks}) == 1
        asked_steps = first.config.run.steps_per_call
        wants_table = asked_steps or ops.by_platform(cpu=False, accelerator=True)
        if not (wants_table and 0 < first.table_rows * image_bytes <= MAX_TABLE_BYTES):
            return cls(same_batches, same_splits=same_splits)

        # A step of several trials outlasts the host's work for the next one. A lone trial's step
        # may not, so it gets several steps per call: a number that divides its epoch.
        steps = 1
        if trials_per_group == 1:
            counts = range(1, MAX_STEPS_PER_CALL + 1)
            steps = max(count for count in counts if first.steps_per_epoch % count == 0)
        return cls(same_batches, first.table_rows, asked_steps or steps, same_splits)


class StepInputs(NamedTuple):
    """What one call of a program's step reads, besides the state.

    Attributes:
        batches: Arrays of `[slots, steps, images, ...]`. With `Feeding.same_batches`, the first
            axis has an entry per group of devices instead.
        hyperparameters: The learning rate and the other runtime hyperparameters, `[slots, steps]`.
        count: How many of the steps are wanted. The others leave the state as it is.
        table: The flattened images, `[rows, pixels]`, if the devices keep them.
    """

    batches: Batch
    hyperparameters: dict[str, Any]
    count: Any
    table: Any


class Feeder:
    """Makes the inputs of a stack's training steps. A host loads only what its devices need.

    Use it as a context manager, which stops the loader's threads at the end.

    Args:
        tasks: The stack's trials.
        feeding: What the program was compiled for.
        partitioner: The stack's layout on the devices.
        start: The first step that will be asked for. Later ones must follow in order.
    """

    def __init__(
        self, tasks: Sequence[Task], feeding: Feeding, partitioner: Partitioner, start: int
    ) -> None:
        self._tasks, self._feeding, self._partitioner = tasks, feeding, partitioner
        self._closing = contextlib.ExitStack()

        # Trials of one seed and fold have the same batches, which are made once.
        if feeding.same_batches:
            readers = [tasks[0]] * partitioner.local_groups
        else:
            readers = [tasks[trial] for trial in partitioner.local_slots]
        self._keys = [_batches_key(task) for task in readers]
        sources = dict(zip(self._keys, readers, strict=True))

        self._table = None
        if feeding.table_rows:
            images = tasks[0].table(np.arange(feeding.table_rows)).reshape(feeding.table_rows, -1)
            self._table = jax.make_array_from_process_local_data(partitioner.replicated, images)
            self._draws = {key: task.draws(partitioner.shard) for key, task in sources.items()}
        else:
            self._streams = {}
            for key, task in sources.items():
                self._streams[key] = task.train_batches(start, partitioner.shard)
                self._closing.callback(self._streams[key].close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def inputs(self, steps: range) -> StepInputs:
        """Return the inputs for these steps, of which there are at most `steps_per_call`."""
        padded = [*steps, *[steps[-1]] * (self._feeding.steps_per_call - len(steps))]
        batches = {}
        if self._feeding.table_rows:
            for key, draw in self._draws.items():
                batches[key] = stacked([draw(step) for step in padded])
        else:
            for key, stream in self._streams.items():
                batches[key] = {name: array[None] for name, array in next(stream).items()}
        partitioner = self._partitioner
        return StepInputs(
            partitioner.feed([batches[key] for key in self._keys], partitioner.per_step),
            partitioner.per_slot([hyperparameters(task, padded) for task in self._tasks]),
            np.int32(len(steps)),
            self._table,
        )


def evaluation_images(
    tasks: Sequence[Task], split: SplitName, feeding: Feeding, partitioner: Partitioner
) -> Iterator[jax.Array]:
    """Yield the images of each trial's split in order, in batches on the devices.

    Args:
        tasks: The stack's trials.
        split: Which split to read. Batches past its end are padded.
        feeding: What the program was compiled for.
        partitioner: The stack's layout on the devices.

    Yields:
        Arrays of `[slots, images, ...]`, or of `[groups, images, ...]` with `same_splits`.
    """
    batch_size = tasks[0].config.train.microbatch_size
    folds = {task.config.data: task for task in tasks}
    streams = [task.eval_batches(split, batch_size, partitioner.shard) for task in folds.values()]
    if feeding.same_splits:
        for batch in streams[0]:
            per_group = [batch["image"]] * partitioner.local_groups
            yield partitioner.feed(per_group, partitioner.per_image)
        return

    # The host sends each fold's batch once, and the devices copy it to that fold's slots.
    fold_of_slot = np.array([list(folds).index(tasks[i].config.data) for i in partitioner.slots])
    by_fold = jax.NamedSharding(partitioner.mesh, jax.P(None, "data"))
    for batches in itertools.zip_longest(*streams):
        filler = next(batch for batch in batches if batch is not None)
        images = partitioner.feed([(batch or filler)["image"] for batch in batches], by_fold)
        yield _to_slots(images, fold_of_slot, partitioner.per_image)


@functools.partial(jax.jit, static_argnums=2)
def _to_slots(images: jax.Array, fold_of_slot: jax.Array, sharding: Any) -> jax.Array:
    return jax.lax.with_sharding_constraint(images[fold_of_slot], sharding)


def _batches_key(task: Task) -> Hashable:
    """Return what decides a trial's batches, among the trials of one stack."""
    return task.config.seed, task.config.data
