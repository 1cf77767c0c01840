"""A recipe compiled for a stack of trials on the device mesh, once for all who need it."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from pvjax import ops
from pvjax.tasks.network import Batch, Variables
from pvjax.train.feature_cache.views import predicted_views
from pvjax.train.mesh import Partitioner
from pvjax.train.step import Recipe, State

KEPT_PROGRAMS = 4
DETERMINISTIC = "xla_gpu_deterministic_ops"

_programs: dict[tuple, "Program"] = {}
_lock = threading.Lock()


def over_trials(function: Callable, partitioner: Partitioner) -> Callable:
    """Each group of devices takes its own trials in turn. Within it, XLA splits the batch.

    `vmap` would make grouped convolutions, which are slow and which XLA repeats on every device.
    """

    def in_turn(*args: Any) -> Any:
        with ops.traced_for(partitioner.platform):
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


def compiler_options(platform: str) -> dict[str, Any]:
    """A GPU's sums are ordered by chance, unless it is told otherwise. The user's word wins."""
    ours_to_say = platform == "gpu" and DETERMINISTIC not in os.environ.get("XLA_FLAGS", "")
    return {DETERMINISTIC: True} if ours_to_say else {}


def variable_shapes(recipe: Recipe, image_shape: tuple[int, ...]) -> Variables:
    channels = jax.ShapeDtypeStruct(image_shape[-1:], np.float32)
    variables = jax.eval_shape(lambda: recipe.init(jax.random.key(0), image_shape))
    return variables | {"pixels": {"mean": channels, "std": channels}}


class Program:
    """The three functions of a run."""

    def __init__(
        self, recipe: Recipe, batch: Batch, whole: tuple[int, ...], partitioner: Partitioner
    ) -> None:
        self.recipe, self.partitioner = recipe, partitioner
        self._batch = batch
        self._image_shape = whole  # A training batch may hold smaller windows.
        self._slots = len(partitioner.slots)
        self._options = compiler_options(partitioner.platform)
        self.blank = recipe.start(variable_shapes(recipe, self._image_shape), 0)
        self.eval_size = recipe.train.rows

    def start_compiling(self) -> "Program":
        """In the background. The step takes longest, so it is traced first, and alone."""
        pool = ThreadPoolExecutor(2, "compile")
        lowered = pool.submit(lambda: self.lowered_step)
        self._step = pool.submit(lambda: lowered.result().compile())
        self._init = pool.submit(self._compile_init)
        self._predict = pool.submit(self._compile_predict)
        pool.shutdown(wait=False)
        return self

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
            shape = jax.ShapeDtypeStruct((self._slots, *leaf.shape), leaf.dtype)
            return shape.update(sharding=self.partitioner.of_state(shape))

        return jax.tree.map(stack, tree)

    def _rows(self, leaf: np.ndarray, rows: int) -> jax.ShapeDtypeStruct:
        shape = (self._slots, rows, *leaf.shape[1:])
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=self.partitioner.per_image)

    def _compile_init(self) -> Callable:
        def init(seed: jax.Array) -> Variables:
            return self.recipe.init(jax.random.key(seed), self._image_shape)

        # It runs once for each trial, so optimising it would cost more than it saves.
        hasty = {"xla_backend_optimization_level": 0} if jax.default_backend() == "cpu" else {}
        return jax.jit(init, compiler_options=hasty).lower(np.int32(0)).compile()

    @functools.cached_property
    def lowered_step(self) -> jax.stages.Lowered:
        state, replicated = self._stacked(self.blank), self.partitioner.replicated
        batch = jax.tree.map(lambda x: self._rows(x, self.recipe.train.batch_size), self._batch)
        rates = jax.ShapeDtypeStruct((self._slots,), np.float32, sharding=replicated)
        step = jax.jit(
            over_trials(self.recipe.step, self.partitioner),
            out_shardings=jax.tree.map(lambda leaf: leaf.sharding, state),
            donate_argnums=0,
            compiler_options=self._options,
        )
        return step.lower(state, batch, rates)

    def _compile_predict(self) -> Callable:
        image = np.zeros((1, *self._image_shape), np.uint8)
        if trunk := self.recipe.trunk:
            image = np.zeros((1, predicted_views(self.recipe.objective), 1, trunk.row_size), "f2")
        images = self._rows(image, self.eval_size)
        predict = jax.jit(
            over_trials(self.recipe.predict, self.partitioner),
            out_shardings=self.partitioner.replicated,
            compiler_options=self._options,
        )
        return predict.lower(self._stacked(self.blank.variables), images).compile()


def program_for(
    recipe: Recipe, batch: Batch, whole: tuple[int, ...], partitioner: Partitioner
) -> Program:
    shapes = tuple((name, leaf.shape[1:]) for name, leaf in sorted(batch.items()))
    key = (recipe, shapes, whole, partitioner.trials, partitioner.mesh, partitioner.shard_state)
    with _lock:
        program = _programs.pop(key, None)
        _programs[key] = program or Program(recipe, batch, whole, partitioner).start_compiling()
        if len(_programs) > KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
        return _programs[key]
