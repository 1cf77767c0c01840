"""A step compiled for a stack of trials on the device mesh, once for all who need it."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops
from pvjax.data.loader import stacked
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.task import Task
from pvjax.train.fusing import fused
from pvjax.train.mesh import Devices, Partitioner
from pvjax.train.step import METRICS, State, Step, hyperparameters

KEPT_PROGRAMS = 8
STEPS_PER_CALL = 8
MOST_TABLE_BYTES = 1 << 30

_programs: dict[tuple, "Program"] = {}
_lock = threading.Lock()


def over_trials(
    function: Callable, partitioner: Partitioner, is_shared: Callable[[tuple], bool] | None = None
) -> Callable:
    """`function(trial, batch)` for each slot. Within a group of devices, XLA splits the batch.

    A group takes its trials in turn, each with its own batch. With `is_shared` they have one
    batch, and are fused: it tells by its path whether a leaf is equal in all of them.
    """

    def in_group(trials: Any, batches: Any) -> Any:
        with ops.traced_for(partitioner.device):
            if partitioner.turns > 1 and not is_shared:
                return jax.lax.map(lambda pair: function(*pair), (trials, batches))
            first, batch = jax.tree.map(lambda x: x[0], (trials, batches))
            if partitioner.turns > 1 and is_shared:
                equal = jax.tree.map_with_path(lambda path, _: is_shared(path), trials)
                return fused(function, trials, batch, equal)
            return jax.tree.map(lambda x: x[None], function(first, batch))

    def on_the_mesh(*args: Any) -> Any:
        with jax.sharding.use_abstract_mesh(partitioner.mesh.abstract_mesh):
            return in_group(*args)

    if partitioner.groups == 1:
        return on_the_mesh if partitioner.data_devices > 1 else in_group
    return jax.shard_map(
        in_group,
        mesh=partitioner.mesh,
        in_specs=jax.P("trial"),
        out_specs=jax.P("trial"),
        axis_names={"trial"} if partitioner.data_devices > 1 else {"trial", "data"},
        check_vma=False,
    )


@dataclass(frozen=True)
class Feeding:
    """How batches reach the devices. `shared` is for trials of one seed, whose batches are equal.

    With `table_rows`, the devices keep the data, and a call takes up to `steps` steps.
    """

    shared: bool = False
    table_rows: int = 0
    steps: int = 1

    @classmethod
    def of(cls, tasks: Sequence[Task], batch: Batch) -> "Feeding":
        shared, rows = len({task.config.seed for task in tasks}) == 1, tasks[0].table_rows
        steps = tasks[0].config.run.steps_per_call
        steps = steps or ops.by_platform(cpu=0, accelerator=STEPS_PER_CALL)
        fits = 0 < rows * batch["image"][0].nbytes <= MOST_TABLE_BYTES
        return cls(shared, rows, steps) if steps and fits else cls(shared)


class Program:
    """The compiled functions of a stack: `init`, `step` and `predict`."""

    def __init__(
        self,
        step: Step,
        batch: Batch,
        partitioner: Partitioner,
        feeding: Feeding = Feeding(),
        deterministic: bool = False,
    ) -> None:
        """`batch` gives the shapes. A GPU orders its sums by chance unless `deterministic`."""
        self.pure, self.partitioner, self.feeding = step, partitioner, feeding
        self._example = {name: (x.shape[1:], x.dtype) for name, x in batch.items()}
        ordered = deterministic and partitioner.device.platform == "gpu"
        self.options = {"xla_gpu_deterministic_ops": True} if ordered else {}
        with ops.traced_for(partitioner.device):
            self.options |= ops.options_for_a_stack() if partitioner.turns > 1 else {}

    @classmethod
    def of(cls, tasks: Sequence[Task], devices: Devices) -> "Program":
        """For these trials on these devices, which need not exist. Nothing is traced yet."""
        first, run, batch = tasks[0], tasks[0].config.run, tasks[0].example_batch()
        partitioner = Partitioner(
            len(tasks), first.config.train.microbatch_size, devices, run.shard_state
        )
        with ops.traced_for(devices[0]):
            feeding = Feeding.of(tasks, batch)
        return cls(Step.of(first), batch, partitioner, feeding, run.deterministic)

    @classmethod
    def running(cls, tasks: Sequence[Task], devices: Devices) -> "Program":
        """An equal program that is at hand, or a new one that compiles in the background."""
        new = cls.of(tasks, devices)
        with _lock:
            program = _programs.pop(new.key) if new.key in _programs else new._start_compiling()
            _programs[new.key] = program
            if len(_programs) > KEPT_PROGRAMS:
                del _programs[next(iter(_programs))]
            return program

    @property
    def key(self) -> tuple:
        """All that decides the compiled code."""
        layout = self.partitioner.trials, self.partitioner.mesh, self.partitioner.shard_state
        return self.pure, *sorted(self._example.items()), self.feeding, *layout, *self.options

    def init(self, seed: int) -> Variables:
        return jax.device_get(self._init.result()(np.int32(seed)))

    def predict(self, variables: Variables, images: np.ndarray) -> Any:
        partitioner = self.partitioner
        groups = [images] * (len(partitioner.local_slots) // partitioner.turns)
        return self._predict.result()(variables, partitioner.feed(groups, partitioner.per_image))

    @contextlib.contextmanager
    def stepping(self, tasks: Sequence[Task], start: int) -> Iterator[Callable]:
        """A function from a state and a range of steps to the next state and each step's metrics.

        The state is donated. A host loads only what its own devices need.
        """
        partitioner, feeding, first = self.partitioner, self.feeding, tasks[0]
        fed = partitioner.local_slots[:: partitioner.turns if feeding.shared else 1]
        fed, table = [0 if feeding.shared else trial for trial in fed], None
        with contextlib.ExitStack() as stack:
            if feeding.table_rows:
                rows = first.table(np.arange(feeding.table_rows)).reshape(feeding.table_rows, -1)
                table = jax.make_array_from_process_local_data(partitioner.replicated, rows)
                draws = {i: tasks[i].draws(partitioner.shard) for i in set(fed)}
            else:
                streams = {i: tasks[i].train_batches(start, partitioner.shard) for i in set(fed)}
                for stream in streams.values():
                    stack.callback(stream.close)

            def advance(state: State, steps: range) -> tuple[State, Any]:
                padded = [*steps, *[steps[-1]] * (feeding.steps - len(steps))]
                if feeding.table_rows:
                    own = {i: stacked(list(map(draw, padded))) for i, draw in draws.items()}
                else:
                    own = {i: jax.tree.map(lambda x: x[None], next(s)) for i, s in streams.items()}
                batches = partitioner.feed([own[i] for i in fed], partitioner.per_step)
                runtime = [hyperparameters(task, padded) for task in tasks]
                inputs = batches, partitioner.per_slot(runtime), np.int32(len(steps)), table
                return self._step.result()(state, *inputs)

            yield advance

    @functools.cached_property
    def lowered_step(self) -> jax.stages.Lowered:
        partitioner, feeding = self.partitioner, self.feeding
        state, slots = self._stacked(self.pure.blank), len(partitioner.slots)
        fed = partitioner.groups if feeding.shared else slots
        leading = fed, feeding.steps, self.pure.train.batch_size
        example, table = dict(self._example), None
        if feeding.table_rows:
            shape, dtype = example["image"]  # Flat rows are quick to gather, and need no padding.
            table = _struct(
                (feeding.table_rows,), (math.prod(shape),), dtype, partitioner.replicated
            )
            example["image"] = (), np.dtype("int32")
        batches = {k: _struct(leading, *x, partitioner.per_step) for k, x in example.items()}
        scalars = _struct((slots, feeding.steps), (), np.float32, partitioner.replicated)
        names = ("learning_rate", "weight_decay", *self.pure.objective.hyperparameters())
        step = jax.jit(
            self._steps,
            out_shardings=(jax.tree.map(lambda x: x.sharding, state), partitioner.per_trial),
            donate_argnums=0,
            compiler_options=self.options,
        )
        return step.lower(state, batches, dict.fromkeys(names, scalars), np.int32(1), table)

    def _steps(self, state: State, batches: Batch, runtime: Any, count: Any, table: Any) -> tuple:
        """The inputs and the metrics have an axis of steps after that of the trials."""

        def is_shared(path: tuple) -> bool:
            return path[0].idx == 0 and self.pure.is_shared(path[1:])

        step = over_trials(
            lambda trial, batch: self.pure(trial[0], batch, trial[1]),
            self.partitioner,
            is_shared if self.feeding.shared else None,
        )

        def one(i: Any, carry: tuple[State, Any]) -> tuple[State, Any]:
            batch, numbers = jax.tree.map(lambda x: x[:, i], (batches, runtime))
            if table is not None:
                rows = batch["image"]
                batch["image"] = table[rows].reshape(*rows.shape, *self._example["image"][0])
            state, metrics = step((carry[0], numbers), batch)
            return state, {name: x.at[:, i].set(metrics[name]) for name, x in carry[1].items()}

        start = state, dict.fromkeys(METRICS, jnp.zeros_like(runtime["learning_rate"]))
        return one(0, start) if self.feeding.steps == 1 else jax.lax.fori_loop(0, count, one, start)

    def _start_compiling(self) -> "Program":
        """The step takes longest, so it is traced first."""
        pool = ThreadPoolExecutor(2, "compile")
        lowered = pool.submit(lambda: self.lowered_step)
        self._step = pool.submit(lambda: ops.as_step(lowered.result().compile()))
        self._init = pool.submit(self._compile_init)
        self._predict = pool.submit(self._compile_predict)
        pool.shutdown(wait=False)
        return self

    def _compile_init(self) -> Callable:
        def init(seed: jax.Array) -> Variables:
            return self.pure.model.init(jax.random.key(seed))

        hasty = ops.options_for_one_run()
        return jax.jit(init, compiler_options=hasty).lower(np.int32(0)).compile()

    def _compile_predict(self) -> Callable:
        partitioner, example = self.partitioner, self.pure.model.example()
        predict = jax.jit(
            over_trials(self.pure.predict, partitioner, is_shared=lambda path: False),
            out_shardings=partitioner.replicated,
            compiler_options=self.options,
        )
        leading = partitioner.groups, self.pure.train.microbatch_size
        images = _struct(leading, example.shape[1:], example.dtype, partitioner.per_image)
        return predict.lower(self._stacked(self.pure.blank.variables), images).compile()

    def _stacked(self, tree: Any) -> Any:
        def stack(leaf: Any) -> jax.ShapeDtypeStruct:
            shape = jax.ShapeDtypeStruct((len(self.partitioner.slots), *leaf.shape), leaf.dtype)
            return shape.update(sharding=self.partitioner.of_state(shape))

        return jax.tree.map(stack, tree)


def _struct(leading: tuple, shape: tuple, dtype: Any, sharding: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.ShapeDtypeStruct((*leading, *shape), dtype, sharding=sharding)
