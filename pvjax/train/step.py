"""The training step and the prediction step, as pure functions of one trial."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from einops import rearrange
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax.layers.basic import BatchNorm
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Batch, Model, Variables
from pvjax.tasks.objective import Objective
from pvjax.tasks.task import Task
from pvjax.train.freeze import matches
from pvjax.train.kernels import find_kernels, layer_depths, trace
from pvjax.train.optimizer import Params, gradient_norm, learning_rate, optimizer, starting_state

RUNTIME_KEYS = ("learning_rate", "weight_decay", "label_smoothing", "loss_options")
"""Inputs of the compiled step, like the seed and CTFNet's ratios: they never force a compile."""
HOST_KEYS = ("epochs", "schedule", "warmup", "eval_every", "patience", "monitor")
METRICS = ("loss", "gradient_norm")


class State(NamedTuple):
    """All that a step reads and writes. `loss` is the sum since the last validation."""

    step: Any
    seed: Any
    loss: Any
    variables: Variables
    averaged: Variables
    optimizer: optax.OptState

    def for_prediction(self) -> Variables:
        return self.variables | self.averaged


def hyperparameters(task: Task, steps: Sequence[int]) -> dict[str, list[float]]:
    train, last = task.config.train, task.steps()
    constant = {"weight_decay": train.weight_decay} | task.objective.hyperparameters()
    rates = [learning_rate(train, step, last) for step in steps]
    return {"learning_rate": rates} | {name: [x] * len(steps) for name, x in constant.items()}


@dataclass(frozen=True)
class Step:
    """All that is fixed at compile time. Trials with equal steps share compiled code."""

    model: Model
    objective: Objective
    train: TrainConfig
    freeze: tuple[str, ...] = ()
    remat: bool = False

    @classmethod
    def of(cls, task: Task) -> Self:
        config = task.config
        unread = {key: getattr(TrainConfig(), key) for key in RUNTIME_KEYS + HOST_KEYS}
        train = config.train.model_copy(update=unread)
        objective = task.objective.static()
        return cls(task.model, objective, train, config.model.freeze, config.run.remat)

    def __call__(
        self, state: State, batch: Batch, runtime: Mapping[str, Any]
    ) -> tuple[State, dict[str, jax.Array]]:
        train = self.train.model_copy(
            update={k: x for k, x in runtime.items() if k in RUNTIME_KEYS}
        )
        return replace(self, objective=self.objective.at(runtime), train=train)._step(state, batch)

    def is_shared(self, path: tuple) -> bool:
        """Whether this leaf of the state is the same in all trials that have one seed and fold."""
        field, *names = jax.tree_util.keystr(path, simple=True, separator="/").split("/", 2)
        if field == "variables":
            return names[0] == "pixels" or (names[0] != "knobs" and matches(names[1], self.freeze))
        return field in ("step", "seed")

    def _step(self, state: State, batch: Batch) -> tuple[State, dict[str, jax.Array]]:
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        augment_key, dropout_key = jax.random.split(key)
        batch = self.objective.augment(augment_key, batch | {"image": _scaled(batch["image"])})

        params = self._trainable(state.variables)
        loss, variables, gradients = self._gradients(params, state.variables, batch, dropout_key)

        # Frozen layers are traced too, or the last one that trains would pass for the head.
        every = flatten_dict(state.variables["params"], sep="/")
        traced = trace(lambda p, b: self._loss(p, state.variables, b, dropout_key)[0], every, batch)
        kernels = find_kernels(traced, every)
        updates, moments = optimizer(self.train, kernels).update(
            gradients,
            state.optimizer,
            params,
            value=loss,  # Optimizers with a line search take these three.
            grad=gradients,
            value_fn=lambda p: self._loss(p, state.variables, batch, dropout_key)[0],
        )
        if self.train.layer_decay < 1:
            depths = layer_depths(traced, every, kernels)
            updates = {p: x * self.train.layer_decay ** depths[p] for p, x in updates.items()}
        variables = _with(variables, optax.apply_updates(params, updates))

        decay = jnp.minimum(self.train.ema, (1 + state.step) / (10 + state.step))
        averaged = {
            name: optax.incremental_update(variables[name], old, 1 - decay)
            for name, old in state.averaged.items()
        }
        norm = gradient_norm(gradients)
        state = State(state.step + 1, state.seed, state.loss + loss, variables, averaged, moments)
        return state, dict(zip(METRICS, (loss, norm), strict=True))

    def predict(self, variables: Variables, images: jax.Array) -> Any:
        def network(images: jax.Array) -> Any:
            return _widened(self.model.apply(variables, images, self.train.activation_dtype))

        return self.objective.predict(network, _scaled(images))

    def start(self, variables: Variables, seed: int = 0, rate: float | None = None) -> State:
        """The state before the first step, on the host."""
        learned: list[str] = [name for name in ("params", "batch_stats") if name in variables]
        averaged = {name: variables[name] for name in learned if self.train.ema}
        train = self.train.model_copy(update={"learning_rate": rate} if rate else {})
        moments = starting_state(train, self._trainable(variables))
        return State(np.int32(0), np.int32(seed), np.float32(0), variables, averaged, moments)

    @property
    @functools.lru_cache(maxsize=8)  # noqa: B019 - by equality, and bounded.
    def blank(self) -> State:
        """The shapes of the state."""
        return jax.eval_shape(self.start, self.model.shapes())

    def _trainable(self, variables: Variables) -> Params:
        params = flatten_dict(variables["params"], sep="/")
        return {path: value for path, value in params.items() if not matches(path, self.freeze)}

    def _gradients(
        self, params: Params, variables: Variables, batch: Batch, key: jax.Array
    ) -> tuple[jax.Array, Variables, Params]:
        """The mean loss and gradient over the batch, taken in `accumulate` microbatches."""
        gradient, count = jax.value_and_grad(self._loss, has_aux=True), self.train.accumulate
        if count == 1:
            (loss, statistics), gradients = gradient(params, variables, batch, key)
            return loss, variables | statistics, gradients

        def add(carry: tuple, microbatch: tuple[Batch, jax.Array]) -> tuple[tuple, jax.Array]:
            variables, total = carry
            (loss, statistics), gradients = gradient(params, variables, *microbatch)
            total = jax.tree.map(lambda t, g: t + g / count, total, gradients)
            return (variables | statistics, total), loss

        split = jax.tree.map(lambda x: rearrange(x, "(n k) ... -> k n ...", k=count), batch)
        (variables, gradients), losses = jax.lax.scan(
            add, (variables, optax.tree.zeros_like(params)), (split, jax.random.split(key, count))
        )
        return losses.mean(), variables, gradients

    def _loss(
        self, params: Params, variables: Variables, batch: Batch, key: jax.Array
    ) -> tuple[jax.Array, Variables]:
        with contextlib.ExitStack() as stack:
            if self.freeze:
                stack.enter_context(nn.intercept_methods(self._keep_frozen_statistics))
            if self.remat:
                stack.enter_context(nn.intercept_methods(_rematerialiser()))
            outputs, statistics = self.model.apply(
                _with(variables, params),
                batch["image"],
                self.train.activation_dtype,
                train=True,
                rngs={"dropout": key},
                mutable=["batch_stats"],
            )
        return self.objective.loss(_widened(outputs), batch), statistics

    def _keep_frozen_statistics(self, call: Callable, args: tuple, kwargs: dict, at: Any) -> Any:
        if at.method_name == "__call__" and matches("/".join(at.module.path), self.freeze):
            if isinstance(at.module, BatchNorm):
                return call(args[0], train=False)
            if isinstance(at.module, nn.BatchNorm):  # Flax refuses the flag in two places.
                object.__setattr__(at.module, "use_running_average", None)
                return call(args[0], use_running_average=True)
        return call(*args, **kwargs)


def _rematerialiser() -> Callable:
    """Puts each of a network's top-level blocks under `nn.remat`, whatever the network."""
    entered = set()

    def intercept(call: Callable, args: tuple, kwargs: dict, at: Any) -> Any:
        path = at.module.path
        if len(path) != 1 or at.method_name != "__call__" or path in entered:
            return call(*args, **kwargs)
        entered.add(path)
        try:
            return nn.remat(lambda block, x: block(x, *args[1:], **kwargs))(at.module, args[0])
        finally:
            entered.remove(path)

    return intercept


def _with(variables: Variables, params: Params) -> Variables:
    merged = flatten_dict(variables["params"], sep="/") | params
    return variables | {"params": unflatten_dict(merged, sep="/")}


def _widened(outputs: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(jnp.float32), outputs)


def _scaled(images: jax.Array) -> jax.Array:
    """Pixels travel as bytes, and are computed on in [0, 1]."""
    return images / 255 if images.dtype == np.uint8 else images
