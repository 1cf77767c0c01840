"""A step compiled for a stack of trials on the device mesh, once for all who need it."""

import contextlib
import functools
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from pvjax import ops
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.task import Task
from pvjax.train.mesh import Devices, Partitioner
from pvjax.train.step import RUNTIME_KEYS, State, Step

KEPT_PROGRAMS = 4

_programs: dict[tuple, "Program"] = {}
_lock = threading.Lock()


def over_trials(function: Callable, partitioner: Partitioner) -> Callable:
    """Each group of devices takes its own trials in turn. Within it, XLA splits the batch.

    `vmap` would make grouped convolutions, which are slow and which XLA repeats on every device.
    """

    def in_turn(*args: Any) -> Any:
        with ops.traced_for(partitioner.device):
            if partitioner.turns > 1:
                return jax.lax.map(lambda trial: function(*trial), args)
            result = function(*jax.tree.map(lambda x: x[0], args))
        return jax.tree.map(lambda x: x[None], result)

    def on_the_mesh(*args: Any) -> Any:
        with jax.sharding.use_abstract_mesh(partitioner.mesh.abstract_mesh):
            return in_turn(*args)

    if partitioner.groups == 1:
        return on_the_mesh if partitioner.data_devices > 1 else in_turn
    return jax.shard_map(
        in_turn,
        mesh=partitioner.mesh,
        in_specs=jax.P("trial"),
        out_specs=jax.P("trial"),
        axis_names={"trial"} if partitioner.data_devices > 1 else {"trial", "data"},
        check_vma=False,
    )


class Program:
    """The compiled functions of a stack: `init`, `step` and `predict`."""

    def __init__(
        self, step: Step, batch: Batch, partitioner: Partitioner, deterministic: bool = False
    ) -> None:
        """`batch` gives the shapes. A GPU orders its sums by chance unless `deterministic`."""
        self.pure, self.partitioner = step, partitioner
        self._batch = jax.tree.map(lambda x: self._batched(x, step.train.batch_size), batch)
        ordered = deterministic and partitioner.device.platform == "gpu"
        self.options = {"xla_gpu_deterministic_ops": True} if ordered else {}

    @classmethod
    def of(cls, tasks: Sequence[Task], devices: Devices) -> "Program":
        """For these trials on these devices, which need not exist. Nothing is traced yet."""
        first, run = tasks[0], tasks[0].config.run
        partitioner = Partitioner(len(tasks), first.config.train.rows, devices, run.shard_state)
        return cls(Step.of(first), first.example_batch(), partitioner, run.deterministic)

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
        return self.pure, *sorted(self._batch.items()), *layout, *self.options

    def init(self, seed: int) -> Variables:
        return jax.device_get(self._init.result()(np.int32(seed)))

    def step(self, state: State, batch: Batch, runtime: dict[str, np.ndarray]) -> tuple[State, Any]:
        """The state is donated: its buffers become the next state's."""
        return self._step.result()(state, batch, runtime)

    def predict(self, variables: Variables, images: jax.Array) -> Any:
        return self._predict.result()(variables, images)

    def batches(self, tasks: Sequence[Task], step: int) -> Generator[Batch, None, None]:
        """From this step on, on the devices. A host loads only what its own devices need."""
        shard = self.partitioner.shard
        with contextlib.ExitStack() as stack:
            streams = {
                i: stack.enter_context(contextlib.closing(tasks[i].train_batches(step, shard)))
                for i in set(self.partitioner.local_slots)
            }
            while True:
                yield self.partitioner.feed({i: next(stream) for i, stream in streams.items()})

    @functools.cached_property
    def lowered_step(self) -> jax.stages.Lowered:
        state, partitioner = self._stacked(self.pure.blank), self.partitioner
        scalar = jax.ShapeDtypeStruct((len(partitioner.slots),), np.float32)
        runtime = dict.fromkeys(RUNTIME_KEYS, scalar.update(sharding=partitioner.replicated))
        step = jax.jit(
            over_trials(self.pure, partitioner),
            out_shardings=(jax.tree.map(lambda x: x.sharding, state), partitioner.per_trial),
            donate_argnums=0,
            compiler_options=self.options,
        )
        return step.lower(state, self._batch, runtime)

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
        predict = jax.jit(
            over_trials(self.pure.predict, self.partitioner),
            out_shardings=self.partitioner.replicated,
            compiler_options=self.options,
        )
        images = self._batched(self.pure.model.example(), self.pure.train.rows)
        return predict.lower(self._stacked(self.pure.blank.variables), images).compile()

    def _stacked(self, tree: Any) -> Any:
        def stack(leaf: Any) -> jax.ShapeDtypeStruct:
            shape = jax.ShapeDtypeStruct((len(self.partitioner.slots), *leaf.shape), leaf.dtype)
            return shape.update(sharding=self.partitioner.of_state(shape))

        return jax.tree.map(stack, tree)

    def _batched(self, leaf: Any, size: int) -> jax.ShapeDtypeStruct:
        shape = (len(self.partitioner.slots), size, *leaf.shape[1:])
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=self.partitioner.per_image)
