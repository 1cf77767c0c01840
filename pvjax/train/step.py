"""The training step and the prediction step, as pure functions of one trial.

Nothing here knows of devices or of other trials. `program.py` compiles a `Step` for a stack of
trials, and `trainer.py` calls the result in a loop.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from einops import rearrange
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax.models.lora import without_adapters
from pvjax.models.sown import Sown
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Batch, Model, Variables
from pvjax.tasks.objective import Objective
from pvjax.tasks.task import Task
from pvjax.train import freeze
from pvjax.train.factories import schedule_free_params
from pvjax.train.forward import forward
from pvjax.train.kernels import adapter_kernels, find_kernels, layer_depths, trace
from pvjax.train.optimizer import (
    Params,
    ema_decay,
    gradient_norm,
    learning_rate,
    optimizer,
    starting_state,
)

RUNTIME_KEYS = ("learning_rate", "weight_decay", "label_smoothing", "loss_options")
"""The `train` keys whose values are inputs of the compiled step, so they never force a compile."""

HOST_KEYS = ("epochs", "steps", "schedule", "warmup", "eval_every", "patience", "monitor")
"""The `train` keys that only the host's loop reads."""

METRICS = ("loss", "gradient_norm")
"""The scalars that each step returns, beside any that the network sows."""


class LossDetails(NamedTuple):
    """What computing the loss gives beside the loss itself.

    Attributes:
        task_loss: The loss without the sown ones.
        statistics: The new `batch_stats`, if the network has that collection.
        sown: The sown losses and metrics.
    """

    task_loss: jax.Array
    statistics: Variables
    sown: Sown


LossFunction = Callable[[Params, Variables, Batch, jax.Array], tuple[jax.Array, LossDetails]]
"""From parameters, the other variables, a batch and a key to the loss and its details."""


class State(NamedTuple):
    """Everything that a step reads and writes, which is also what a checkpoint holds.

    Attributes:
        step: How many updates have been made.
        seed: The trial's seed. It and `step` decide the augmentation and the dropout masks.
        loss: The sum of the training losses since the last validation.
        variables: The model's variables, frozen ones included.
        averaged: The moving averages of `params` and `batch_stats`. Empty without `train.ema`.
        optimizer: The optimizer's state, for the parameters that train.
    """

    step: Any
    seed: Any
    loss: Any
    variables: Variables
    averaged: Variables
    optimizer: optax.OptState

    def for_prediction(self) -> Variables:
        """Return the variables that are validated, tested and saved.

        These are the averaged ones if there are any. The state may be that of a whole stack.
        """
        if self.averaged:
            return self.variables | self.averaged
        return _evaluation_variables(self.variables, self.optimizer)


def hyperparameters(task: Task, steps: Sequence[int]) -> dict[str, list[float]]:
    """Compute the `runtime` argument of `Step.__call__` for some steps of a trial.

    Returns:
        For each runtime hyperparameter, its value at each of the `steps`.
    """
    train, total_steps = task.config.train, task.steps()
    values = {"learning_rate": [learning_rate(train, step, total_steps) for step in steps]}
    constants = {"weight_decay": train.weight_decay} | task.objective.hyperparameters()
    for name, value in constants.items():
        values[name] = [value] * len(steps)
    return values


@dataclass(frozen=True)
class Step:
    """One update of one trial. Its fields are fixed at compile time.

    Trials whose steps compare equal share their compiled code, and can train in one stack.

    Attributes:
        model: The network.
        objective: The augmentation, the loss, and the decoding of predictions.
        train: The training settings. `of` resets those that the compiled code does not hold.
        freeze: Patterns of the layers that do not train.
        remat: Whether the backward pass recomputes each top-level block, to save memory.
    """

    model: Model
    objective: Objective
    train: TrainConfig
    freeze: tuple[str, ...] = ()
    remat: bool = False

    @classmethod
    def of(cls, task: Task) -> Self:
        """Build a trial's step, without the settings that reach it at run time or not at all."""
        config, defaults = task.config, TrainConfig()
        reset = {key: getattr(defaults, key) for key in RUNTIME_KEYS + HOST_KEYS}
        return cls(
            model=task.model,
            objective=task.objective.static(),
            train=config.train.model_copy(update=reset),
            freeze=config.model.freeze,
            remat=config.run.remat,
        )

    def __call__(
        self, state: State, batch: Batch, runtime: Mapping[str, Any]
    ) -> tuple[State, dict[str, jax.Array]]:
        """Train on one batch.

        Args:
            state: The state before the update.
            batch: An `image` of shape `[N, H, W, C]`, and the arrays that the loss reads.
            runtime: A scalar for each name in `hyperparameters`, such as the learning rate.

        Returns:
            The next state, and a scalar for each name in `METRICS` and each sown name. The `loss`
            is the task's plus the sown ones.
        """
        # Put this step's hyperparameters in place. They are traced arrays from here on.
        objective = self.objective.at(runtime)
        settings = {key: value for key, value in runtime.items() if key in RUNTIME_KEYS}
        train = self.train.model_copy(update=settings)

        # Augment. The keys follow from the seed and the step alone, so a resumed run repeats them.
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        augment_key, dropout_key = jax.random.split(key)
        batch = objective.augment(augment_key, batch | {"image": _to_unit_range(batch["image"])})

        # Compute the gradients of the parameters that are not frozen.
        loss_function = functools.partial(self._loss, objective)
        params = self._trainable_params(state.variables)
        (loss, details), gradients = _accumulate_gradients(
            loss_function, params, state.variables, batch, dropout_key, train.accumulate
        )
        variables = state.variables | details.statistics

        # Find out which parameters are kernels. This adds nothing to the compiled code. Frozen
        # layers are traced too, or the last layer that trains would be taken for the head. So would
        # a layer that leads to a sown loss, which is why the task's loss is traced alone.
        # LoRA's adapters are left out, and then take after the kernels that they update.
        plain = without_adapters(state.variables)

        def task_loss_at(params: Params, batch: Batch) -> jax.Array:
            return loss_function(params, plain, batch, dropout_key)[1].task_loss

        all_params = flatten_dict(plain["params"], sep="/")
        traced_loss = trace(task_loss_at, all_params, batch)
        kernels = find_kernels(traced_loss, all_params)
        kernels |= adapter_kernels(self.model.lora, kernels)

        # Update the parameters. Only a line search reads `value`, `grad` and `value_fn`.
        def loss_at(params: Params) -> jax.Array:
            return loss_function(params, state.variables, batch, dropout_key)[0]

        updates, optimizer_state = optimizer(train, kernels).update(
            gradients, state.optimizer, params, value=loss, grad=gradients, value_fn=loss_at
        )
        if train.layer_decay < 1:
            depths = layer_depths(traced_loss, all_params, kernels)
            for kernel in self.model.lora.kernels:
                depths |= dict.fromkeys(kernel.adapter_paths, depths[kernel.path])
            updates = {path: x * train.layer_decay ** depths[path] for path, x in updates.items()}
        variables = _with_params(variables, optax.apply_updates(params, updates))

        # Update the moving averages.
        averaged = state.averaged
        if averaged:
            latest = _evaluation_variables(variables, optimizer_state)
            averaged = optax.incremental_update(
                {collection: latest[collection] for collection in averaged},
                averaged,
                step_size=1 - ema_decay(train.ema, state.step),
            )

        next_state = State(
            step=state.step + 1,
            seed=state.seed,
            loss=state.loss + loss,
            variables=variables,
            averaged=averaged,
            optimizer=optimizer_state,
        )
        return next_state, {"loss": loss, "gradient_norm": gradient_norm(gradients)} | details.sown

    def predict(self, variables: Variables, images: jax.Array) -> Any:
        """Return the task's predictions for `[N, H, W, C]` images, as arrays with N rows."""

        def network(images: jax.Array) -> Any:
            return _to_float32(self.model.apply(variables, images, self.train.activation_dtype))

        return self.objective.predict(network, _to_unit_range(images))

    def start(
        self, variables: Variables, seed: int = 0, peak_learning_rate: float | None = None
    ) -> State:
        """Build the state before the first step, on the host.

        Args:
            variables: The model's starting variables.
            seed: The trial's seed.
            peak_learning_rate: The trial's own, from which a few Optax optimizers start their
                state. By default it is the one in `train`.
        """
        averaged = {}
        if self.train.ema:
            averaged = {k: v for k, v in variables.items() if k in ("params", "batch_stats")}
        return State(
            step=np.int32(0),
            seed=np.int32(seed),
            loss=np.float32(0),
            variables=variables,
            averaged=averaged,
            optimizer=starting_state(
                self.train, self._trainable_params(variables), peak_learning_rate
            ),
        )

    @property
    @functools.lru_cache(maxsize=8)  # noqa: B019 - equal steps share an entry, and it is bounded.
    def blank(self) -> State:
        """The state with a `jax.ShapeDtypeStruct` in place of each array."""
        return jax.eval_shape(self.start, self.model.shapes())

    def is_shared(self, path: tuple) -> bool:
        """Tell whether a leaf of the state is equal in all trials of one seed and fold.

        That holds for the step, the seed, the pixel statistics and the frozen layers.

        Args:
            path: The leaf's key path, as `jax.tree.map_with_path` gives it for a `State`.
        """
        field, *names = jax.tree_util.keystr(path, simple=True, separator="/").split("/", 2)
        if field != "variables":
            return field in ("step", "seed")
        collection = names[0]
        if collection in ("pixels", "knobs"):
            return collection == "pixels"
        return self._is_frozen(names[1])

    def _trainable_params(self, variables: Variables) -> Params:
        """Return the parameters that are not frozen, as a flat dict by path."""
        params = flatten_dict(variables["params"], sep="/")
        return {path: x for path, x in params.items() if not self._is_frozen(path)}

    def _is_frozen(self, path: str) -> bool:
        return freeze.is_frozen(path, self.freeze, self.model.lora)

    def _loss(
        self,
        objective: Objective,
        params: Params,
        variables: Variables,
        batch: Batch,
        dropout_key: jax.Array,
    ) -> tuple[jax.Array, LossDetails]:
        """Run the network in training mode, and add the losses that it sows to the task's."""
        variables, dtype = _with_params(variables, params), self.train.activation_dtype
        with contextlib.ExitStack() as contexts:
            if self.freeze:
                contexts.enter_context(freeze.frozen_batch_statistics(self.freeze))
            if self.remat:
                contexts.enter_context(_rematerialised_blocks())
            result = forward(self.model, variables, batch["image"], dtype, dropout_key)
        task_loss = objective.loss(_to_float32(result.outputs), batch)
        details = LossDetails(task_loss, result.statistics, result.losses | result.metrics)
        return sum(result.losses.values(), start=task_loss), details


def _accumulate_gradients(
    loss_function: LossFunction,
    params: Params,
    variables: Variables,
    batch: Batch,
    key: jax.Array,
    microbatches: int,
) -> tuple[tuple[jax.Array, LossDetails], Params]:
    """Act as `jax.value_and_grad`, with the means over the microbatches and the last statistics."""
    loss_and_gradients = jax.value_and_grad(loss_function, has_aux=True)
    if microbatches == 1:
        return loss_and_gradients(params, variables, batch, key)

    def add_microbatch(carry: tuple, inputs: tuple[Batch, jax.Array]) -> tuple[tuple, tuple]:
        statistics, mean = carry
        (loss, details), gradients = loss_and_gradients(params, variables | statistics, *inputs)
        mean = jax.tree.map(lambda total, x: total + x / microbatches, mean, gradients)
        return (details.statistics, mean), (loss, details.task_loss, details.sown)

    # A microbatch takes every k-th example, so it spans all the devices that split the batch.
    split = jax.tree.map(lambda x: rearrange(x, "(n k) ... -> k n ...", k=microbatches), batch)
    keys = jax.random.split(key, microbatches)
    statistics = {name: tree for name, tree in variables.items() if name == "batch_stats"}
    start = statistics, optax.tree.zeros_like(params)
    (statistics, gradients), scalars = jax.lax.scan(add_microbatch, start, (split, keys))
    loss, task_loss, sown = jax.tree.map(jnp.mean, scalars)
    return (loss, LossDetails(task_loss, statistics, sown)), gradients


def _rematerialised_blocks() -> contextlib.AbstractContextManager:
    """Return a context in which each top-level block of any network runs under `nn.remat`."""
    running = set()  # `nn.remat` calls the block again, and that call must pass through.

    def intercept(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        path = context.module.path
        if len(path) != 1 or context.method_name != "__call__" or path in running:
            return call(*args, **kwargs)

        # Only the first argument is traced, because others, such as `train`, must stay static.
        def run_block(block: nn.Module, x: Any) -> Any:
            return block(x, *args[1:], **kwargs)

        running.add(path)
        try:
            return nn.remat(run_block)(context.module, args[0])
        finally:
            running.remove(path)

    return nn.intercept_methods(intercept)


def _evaluation_variables(variables: Variables, optimizer_state: optax.OptState) -> Variables:
    """Return the variables to evaluate, which differ only under a schedule-free optimizer."""
    params = flatten_dict(variables["params"], sep="/")
    replaced = schedule_free_params(optimizer_state, params)
    return _with_params(variables, replaced) if replaced else variables


def _with_params(variables: Variables, params: Params) -> Variables:
    """Return the variables with some of their parameters replaced, from a flat dict by path."""
    merged = flatten_dict(variables["params"], sep="/") | params
    return variables | {"params": unflatten_dict(merged, sep="/")}


def _to_float32(outputs: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(jnp.float32), outputs)


def _to_unit_range(images: jax.Array) -> jax.Array:
    """Scale pixels, which travel as bytes, to [0, 1]. Cached features pass unchanged."""
    return images / 255 if images.dtype == np.uint8 else images
