"""A recipe compiled for a stack of trials on the device mesh, once for all who need it."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from pvjax.tasks.task import Batch, Variables
from pvjax.train.mesh import Partitioner
from pvjax.train.step import Recipe, State

KEPT_PROGRAMS = 4

_programs: dict[tuple, "Program"] = {}
_lock = threading.Lock()


def over_trials(function: Callable, trials: int) -> Callable:
    """`vmap`, except for a lone trial: batched kernels would make its convolutions slow."""
    if trials > 1:
        return jax.vmap(function)

    def alone(*args: Any) -> Any:
        result = function(*jax.tree.map(lambda x: x[0], args))
        return jax.tree.map(lambda x: x[None], result)

    return alone


def variable_shapes(recipe: Recipe, image_shape: tuple[int, ...]) -> Variables:
    images = jax.ShapeDtypeStruct((1, *image_shape), np.float32)
    channels = jax.ShapeDtypeStruct(image_shape[-1:], np.float32)
    variables = jax.eval_shape(recipe.module.init, jax.random.key(0), images)
    return variables | {"pixels": {"mean": channels, "std": channels}}


class Program:
    """The three functions of a run. They compile at once, each in a thread of its own."""

    def __init__(
        self, recipe: Recipe, batch: Batch, whole: tuple[int, ...], trials: int, shard_state: bool
    ) -> None:
        self.recipe, self.trials, self.partitioner = (
            recipe,
            trials,
            Partitioner(trials, shard_state),
        )
        self._image_shape = whole  # A training batch may hold smaller windows.
        self.blank = recipe.start(variable_shapes(recipe, self._image_shape), 0)
        self.eval_size = len(batch["image"]) * jax.process_count() // recipe.train.accumulate
        pool = ThreadPoolExecutor(2, "compile")
        self._step = pool.submit(self._compile_step, batch)
        self._init = pool.submit(self._compile_init)
        self._predict = pool.submit(self._compile_predict)
        pool.shutdown(wait=False)

    def init(self, seed: int) -> Variables:
        return jax.device_get(self._init.result()(np.int32(seed)))

    @property
    def step(self) -> Callable[[State, Batch, np.ndarray], State]:
        """The state is donated: its buffers become the next state's."""
        return self._step.result()

    @property
    def predict(self) -> Callable[[Variables, Any], Any]:
        return self._predict.result()

    def _stacked(self, tree: Any) -> Any:
        def stack(leaf: Any) -> jax.ShapeDtypeStruct:
            shape = jax.ShapeDtypeStruct((self.trials, *leaf.shape), leaf.dtype)
            return shape.update(sharding=self.partitioner.of_state(shape))

        return jax.tree.map(stack, tree)

    def _rows(self, leaf: np.ndarray, rows: int) -> jax.ShapeDtypeStruct:
        shape = (self.trials, rows, *leaf.shape[1:])
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=self.partitioner.per_image)

    def _compile_init(self) -> Callable:
        images = jax.ShapeDtypeStruct((1, *self._image_shape), np.float32)

        def init(seed: jax.Array) -> Variables:
            return dict(self.recipe.module.lazy_init(jax.random.key(seed), images))

        # It runs once for each trial, so optimising it would cost more than it saves.
        hasty = {"xla_backend_optimization_level": 0} if jax.default_backend() == "cpu" else {}
        return jax.jit(init, compiler_options=hasty).lower(np.int32(0)).compile()

    def _compile_step(self, batch: Batch) -> Callable:
        state = self._stacked(self.blank)
        batch = jax.tree.map(lambda x: self._rows(x, self.recipe.train.batch_size), batch)
        rates = jax.ShapeDtypeStruct(
            (self.trials,), np.float32, sharding=self.partitioner.replicated
        )
        step = jax.jit(
            over_trials(self.recipe.step, self.trials),
            out_shardings=jax.tree.map(lambda leaf: leaf.sharding, state),
            donate_argnums=0,
        )
        return step.lower(state, batch, rates).compile()

    def _compile_predict(self) -> Callable:
        images = self._rows(np.zeros((1, *self._image_shape), np.uint8), self.eval_size)
        predict = jax.jit(
            over_trials(self.recipe.predict, self.trials), out_shardings=self.partitioner.replicated
        )
        return predict.lower(self._stacked(self.blank.variables), images).compile()


def program_for(
    recipe: Recipe, batch: Batch, whole: tuple[int, ...], trials: int, shard_state: bool
) -> Program:
    shapes = tuple((name, leaf.shape) for name, leaf in sorted(batch.items()))
    key = (recipe, shapes, whole, trials, shard_state)
    with _lock:
        program = _programs.pop(key, None) or Program(recipe, batch, whole, trials, shard_state)
        _programs[key] = program
        if len(_programs) > KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
    return program
