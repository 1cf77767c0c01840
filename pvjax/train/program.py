"""Compile a stack's training step and prediction for its devices, and cache the results."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.task import Task
from pvjax.train.batching.mapping import Batching, over_trials
from pvjax.train.feeding import Feeding, StepInputs
from pvjax.train.mesh import Devices, Partitioner, in_order, is_accelerator
from pvjax.train.step import State, Step

KEPT_PROGRAMS = 8
"""How many of the most recently used programs stay compiled in this process."""

StepMetrics = dict[str, jax.Array]
"""The loss, the gradient norm and any sown values, each as `[slots, steps]`."""


@dataclass(frozen=True)
class Layout:
    """How the caller wants a stack to use its devices.

    Attributes:
        devices: The devices. By default, all that JAX sees.
        devices_per_trial: How many of them split each batch. By default, the fastest number.
        batching: How a device computes its trials. By default, as `fixed_batching` says.
        usual_size: The size of the sweep's other stacks of this kind. A stack of at least half
            that size is padded to it, which is quicker than compiling another program.
    """

    devices: Devices = ()
    devices_per_trial: int | None = None
    batching: Batching | None = None
    usual_size: int = 0


def fixed_batching(task: Task, device: Any) -> Batching:
    """Return `run.batching`, with `auto` as a loop on a CPU and as `vmap` on an accelerator."""
    if task.config.run.batching != "auto":
        return task.config.run.batching
    return "vmap" if is_accelerator(device) else "loop"


@dataclass(frozen=True)
class _Executables:
    """A program's compiled functions, each of which may still be compiling."""

    step: Future[Callable]
    init: Future[Callable]
    predict: Future[Callable]

    def has_failed(self) -> bool:
        """Tell whether any of the compilations has ended in an error."""
        futures = self.step, self.init, self.predict
        return any(future.done() and future.exception() for future in futures)


_recent_executables: dict[tuple, _Executables] = {}
_lock = threading.Lock()


class Program:
    """The functions of one stack on its devices: `init`, `step` and `predict`.

    Making one traces nothing. The functions compile in the background from their first use or from
    `start_compiling` on, and programs with an equal `key` share them.

    Args:
        trial_step: The step of one trial.
        example: A batch, of which only the shapes and dtypes are read.
        partitioner: The stack's layout on the devices.
        feeding: How the images reach the devices.
        batching: How a device computes its trials, if it has several.
        deterministic: Whether a GPU must add up in the same order in every run.
    """

    def __init__(
        self,
        trial_step: Step,
        example: Batch,
        partitioner: Partitioner,
        feeding: Feeding,
        batching: Batching = "loop",
        deterministic: bool = False,
    ) -> None:
        self.trial_step, self.partitioner, self.feeding = trial_step, partitioner, feeding
        self.batching: Batching = batching if partitioner.trials_per_group > 1 else "loop"
        self._example = {name: (x.shape[1:], x.dtype) for name, x in example.items()}

        self.compiler_options: dict[str, Any] = {}
        if deterministic and partitioner.device.platform == "gpu":
            self.compiler_options["xla_gpu_deterministic_ops"] = True
        if partitioner.trials_per_group > 1:
            with ops.traced_for(partitioner.device):
                self.compiler_options |= ops.options_for_a_stack()

    @classmethod
    def of(cls, tasks: Sequence[Task], layout: Layout) -> Self:
        """Make the program of a stack. The layout's devices need not be attached to this host."""
        first, devices = tasks[0], layout.devices or in_order(jax.devices())
        run, example = first.config.run, first.example_batch()
        partitioner = Partitioner(
            len(tasks),
            first.config.train.microbatch_size,
            devices,
            run.shard_state,
            layout.devices_per_trial,
            min_slots=layout.usual_size if 2 * len(tasks) >= layout.usual_size else 0,
        )
        with ops.traced_for(devices[0]):
            feeding = Feeding.of(tasks, example["image"][0].nbytes, partitioner.trials_per_group)
        batching = layout.batching or fixed_batching(first, devices[0])
        return cls(Step.of(first), example, partitioner, feeding, batching, run.deterministic)

    @property
    def key(self) -> tuple:
        """Everything that decides the compiled code."""
        partitioner = self.partitioner
        layout = len(partitioner.slots), partitioner.mesh, partitioner.shard_state, self.batching
        shapes = tuple(sorted(self._example.items()))
        return self.trial_step, shapes, self.feeding, layout, tuple(self.compiler_options)

    def init(self, seed: int) -> Variables:
        """Draw one trial's initial variables, as arrays on the host."""
        return jax.device_get(self._executables.init.result()(np.int32(seed)))

    def step(self, state: State, inputs: StepInputs) -> tuple[State, StepMetrics]:
        """Take one call's steps for every trial, without waiting for an accelerator to end them.

        Args:
            state: The stack's state. Its memory is reused, so it cannot be read afterwards.
            inputs: From a `Feeder` of this stack.

        Returns:
            The new state, and the metrics of each step.
        """
        return self._executables.step.result()(state, inputs)

    def predict(self, variables: Variables, images: jax.Array) -> Any:
        """Predict one batch of `evaluation_images`. Returns arrays of `[slots, images, ...]`."""
        return self._executables.predict.result()(variables, images)

    def start_compiling(self) -> None:
        """Begin to compile in the background, unless an equal program has."""
        _ = self._executables

    def wait_for_step(self) -> None:
        """Return once `step` is compiled."""
        self._executables.step.result()

    def wait_for_predict(self) -> None:
        """Return once `predict` is compiled."""
        self._executables.predict.result()

    @functools.cached_property
    def lowered_step(self) -> jax.stages.Lowered:
        """The step, traced but not yet compiled."""
        state = self._stacked_shapes(self.trial_step.blank)
        state_shardings = jax.tree.map(lambda x: x.sharding, state)
        step = jax.jit(
            self._take_steps,
            out_shardings=(state_shardings, self.partitioner.per_trial),
            donate_argnums=0,
            compiler_options=self.compiler_options,
        )
        return step.lower(state, self._input_shapes())

    def _take_steps(self, state: State, inputs: StepInputs) -> tuple[State, StepMetrics]:
        """Take `inputs.count` steps for the whole stack. This is what `step` compiles."""

        def step_of_one_trial(trial: tuple[State, dict], batch: Batch) -> tuple[State, Any]:
            trial_state, hyperparameters = trial
            return self.trial_step(trial_state, batch, hyperparameters)

        def is_shared(path: tuple) -> bool:
            in_the_state = path[0].idx == 0  # The path leads into `(state, hyperparameters)`.
            return in_the_state and self.trial_step.is_shared(path[1:])

        step_of_stack = over_trials(
            step_of_one_trial,
            self.partitioner,
            self.batching,
            is_shared if self.feeding.same_batches else None,
        )

        def take_step(state: State, index: Any) -> tuple[State, StepMetrics]:
            batch = {name: x[:, index] for name, x in inputs.batches.items()}
            hyperparameters = {name: x[:, index] for name, x in inputs.hyperparameters.items()}
            if inputs.table is not None:
                rows, (image_shape, _) = batch["image"], self._example["image"]
                batch["image"] = inputs.table[rows].reshape(*rows.shape, *image_shape)
            return step_of_stack((state, hyperparameters), batch)

        if self.feeding.steps_per_call == 1:
            state, metrics = take_step(state, 0)
            return state, {name: x[:, None] for name, x in metrics.items()}

        # The loop has a fixed length, and drops the steps that are not wanted. With a traced
        # length, a GPU would have to tell the host after each step whether to go on.
        def take_step_if_wanted(old: State, index: jax.Array) -> tuple[State, StepMetrics]:
            new, metrics = take_step(old, index)
            new_if_wanted = functools.partial(jnp.where, index < inputs.count)
            return jax.tree.map(new_if_wanted, new, old), metrics

        indices = jnp.arange(self.feeding.steps_per_call)
        state, metrics = jax.lax.scan(take_step_if_wanted, state, indices)
        return state, {name: x.T for name, x in metrics.items()}

    @functools.cached_property
    def _executables(self) -> _Executables:
        """Reuse the functions of an equal program that was used lately, or begin to compile."""
        with _lock:
            executables = _recent_executables.pop(self.key, None)
            # A failure may be transient, as when another stack had filled the device's memory.
            if executables is None or executables.has_failed():
                executables = self._compile_in_background()
            _recent_executables[self.key] = executables
            if len(_recent_executables) > KEPT_PROGRAMS:
                del _recent_executables[next(iter(_recent_executables))]
        return executables

    def _compile_in_background(self) -> _Executables:
        pool = ThreadPoolExecutor(2, "compile")
        lowered = pool.submit(lambda: self.lowered_step)  # The step takes longest, so it is first.
        executables = _Executables(
            step=pool.submit(lambda: ops.as_step(lowered.result().compile())),
            init=pool.submit(self._compile_init),
            predict=pool.submit(self._compile_predict),
        )
        pool.shutdown(wait=False)
        return executables

    def _compile_init(self) -> Callable:
        def init(seed: jax.Array) -> Variables:
            return self.trial_step.model.init(jax.random.key(seed))

        options = ops.options_for_one_run()
        return jax.jit(init, compiler_options=options).lower(np.int32(0)).compile()

    def _compile_predict(self) -> Callable:
        partitioner, trial_step = self.partitioner, self.trial_step
        # Trials of one fold read the same images, so each group of devices gets just one batch.
        if self.feeding.same_splits:
            batches, is_shared = partitioner.groups, lambda path: False
        else:
            batches, is_shared = len(partitioner.slots), None
        predict = jax.jit(
            over_trials(trial_step.predict, partitioner, self.batching, is_shared),
            out_shardings=partitioner.per_image,
            compiler_options=self.compiler_options,
        )
        example = trial_step.model.example()
        shape = (batches, trial_step.train.microbatch_size, *example.shape[1:])
        images = _shape_of(shape, example.dtype, partitioner.per_image)
        return predict.lower(self._stacked_shapes(trial_step.blank.variables), images).compile()

    def _input_shapes(self) -> StepInputs:
        """Return the shapes and shardings of what a `Feeder` gives for one call."""
        partitioner, feeding = self.partitioner, self.feeding
        example, table = dict(self._example), None
        if feeding.table_rows:
            image_shape, dtype = example["image"]
            # Flat rows are quick to gather, and need no padding on a TPU.
            table_shape = (feeding.table_rows, math.prod(image_shape))
            table = _shape_of(table_shape, dtype, partitioner.replicated)
            example["image"] = (), np.dtype("int32")

        slots = len(partitioner.slots)
        leading = (
            partitioner.groups if feeding.same_batches else slots,
            feeding.steps_per_call,
            self.trial_step.train.batch_size,
        )
        batches = {}
        for name, (shape, dtype) in example.items():
            batches[name] = _shape_of((*leading, *shape), dtype, partitioner.per_step)
        names = ("learning_rate", "weight_decay", *self.trial_step.objective.hyperparameters())
        numbers = _shape_of((slots, feeding.steps_per_call), np.float32, partitioner.replicated)
        return StepInputs(batches, dict.fromkeys(names, numbers), np.int32(1), table)

    def _stacked_shapes(self, tree: Any) -> Any:
        """Give each shape of one trial's tree its axis of slots, and its sharding."""

        def stack(leaf: Any) -> jax.ShapeDtypeStruct:
            shape = jax.ShapeDtypeStruct((len(self.partitioner.slots), *leaf.shape), leaf.dtype)
            return shape.update(sharding=self.partitioner.of_state(shape))

        return jax.tree.map(stack, tree)


def _shape_of(shape: tuple[int, ...], dtype: Any, sharding: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype), sharding=sharding)
