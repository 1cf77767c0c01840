"""The training step and the prediction step, as pure functions of one trial."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from einops import rearrange
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops
from pvjax.layers.basic import BatchNorm
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Batch, Variables, apply
from pvjax.tasks.task import Objective
from pvjax.train.feature_cache.trunk import Trunk
from pvjax.train.freeze import matches
from pvjax.train.kernels import Kernel, find_kernels
from pvjax.train.optimizer import Params, direction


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


@dataclass(frozen=True)
class Recipe:
    """What is fixed when a step is compiled. Seeds, rates and knobs are not part of it.

    With a `trunk`, its cached outputs stand for the images, and the variables lack its layers.
    """

    module: nn.Module
    objective: Objective
    train: TrainConfig
    freeze: tuple[str, ...] = ()
    remat: bool = False
    trunk: Trunk | None = None

    def init(self, key: jax.Array, image_shape: tuple[int, ...]) -> Variables:
        images = jax.ShapeDtypeStruct((1, *image_shape), np.float32)
        with ops.stock():  # Only the maps' shapes matter, and these forms are quick to trace.
            if not self.trunk:
                return dict(self.module.lazy_init(key, images))
            with self.trunk.replay(jnp.zeros((1, self.trunk.row_size)), jnp.float32):
                variables = self.module.lazy_init(key, images)
        return {**variables, "trunk": {"fingerprint": jnp.zeros(8, jnp.uint8)}}

    def trainable(self, variables: Variables) -> Params:
        params = flatten_dict(variables["params"], sep="/")
        return {path: value for path, value in params.items() if not matches(path, self.freeze)}

    def start(self, variables: Variables, seed: int) -> State:
        """The state before the first step, on the host. Every optimizer here starts from zeros."""
        moments = jax.eval_shape(direction(self.train, {}).init, self.trainable(variables))
        learned = [name for name in ("params", "batch_stats") if name in variables]
        return State(
            step=np.int32(0),
            seed=np.int32(seed),
            loss=np.float32(0),
            variables=variables,
            averaged={name: variables[name] for name in learned if self.train.ema},
            optimizer=jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), moments),
        )

    def step(self, state: State, batch: Batch, rate: jax.Array) -> State:
        key = jax.random.fold_in(jax.random.key(state.seed), state.step)
        augment_key, dropout_key = jax.random.split(key)
        if not self.trunk:
            batch = self.objective.augment(augment_key, batch | {"image": batch["image"] / 255})
        params = self.trainable(state.variables)
        loss, variables, gradients = self._accumulate(params, state.variables, batch, dropout_key)
        descent = direction(self.train, self._kernels(state.variables, batch, dropout_key))
        updates, optimizer = descent.update(gradients, state.optimizer, params)
        variables = _with(variables, jax.tree.map(lambda p, d: p - rate * d, params, updates))
        decay = jnp.minimum(self.train.ema, (1 + state.step) / (10 + state.step))
        averaged = {
            name: optax.incremental_update(variables[name], old, 1 - decay)
            for name, old in state.averaged.items()
        }
        return State(state.step + 1, state.seed, state.loss + loss, variables, averaged, optimizer)

    def predict(self, variables: Variables, images: jax.Array) -> Any:
        def network(images: jax.Array) -> Any:
            return _widened(self._apply(variables, images))

        if not self.trunk:
            return self.objective.predict(network, images / 255)
        rows = rearrange(images, "n view 1 row -> (n view) row")  # The objective's own views.
        unread = jnp.zeros((len(images), *self.trunk.image_shape))
        return self.objective.predict(lambda _: network(rows), unread)

    def _apply(self, variables: Variables, images: jax.Array, **options: Any) -> Any:
        if not self.trunk:
            return apply(self.module, variables, images, self.train.activation_dtype, **options)
        with self.trunk.replay(images, self.train.activation_dtype) as pixels:
            return apply(self.module, variables, pixels, self.train.activation_dtype, **options)

    def _kernels(self, variables: Variables, batch: Batch, key: jax.Array) -> dict[str, Kernel]:
        """Frozen ones count too, or the last layer that trains would pass for the head."""
        params = flatten_dict(variables["params"], sep="/")
        return find_kernels(lambda p, b: self._loss(p, variables, b, key)[0], params, batch)

    def _accumulate(
        self, params: Params, variables: Variables, batch: Batch, key: jax.Array
    ) -> tuple[jax.Array, Variables, Params]:
        """The mean loss and gradient over the batch, taken in `accumulate` parts."""
        gradient, parts = jax.value_and_grad(self._loss, has_aux=True), self.train.accumulate
        if parts == 1:
            (loss, statistics), gradients = gradient(params, variables, batch, key)
            return loss, variables | statistics, gradients

        def add(carry: tuple, part: tuple[Batch, jax.Array]) -> tuple[tuple, jax.Array]:
            variables, total = carry
            (loss, statistics), gradients = gradient(params, variables, *part)
            total = jax.tree.map(lambda t, g: t + g / parts, total, gradients)
            return (variables | statistics, total), loss

        split = jax.tree.map(lambda x: rearrange(x, "(n k) ... -> k n ...", k=parts), batch)
        (variables, gradients), losses = jax.lax.scan(
            add, (variables, optax.tree.zeros_like(params)), (split, jax.random.split(key, parts))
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
            outputs, statistics = self._apply(
                _with(variables, params),
                batch["image"],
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
