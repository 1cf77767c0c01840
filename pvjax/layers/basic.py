"""Linear maps, normalisation and pooling, with the parameters of their stock Flax namesakes."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import lax

from pvjax import ops

Pair = int | tuple[int, int]
Padding = Literal["centred", "SAME", "VALID"]

he_uniform = nn.initializers.variance_scaling(2.0, "fan_in", "uniform")
lecun_uniform = nn.initializers.lecun_uniform()

_listener: ContextVar[Callable[[jax.Array], None]] = ContextVar("listener", default=lambda _: None)


def _pair(value: Pair) -> tuple[int, int]:
    return (value, value) if isinstance(value, int) else value


def _padding(
    x: jax.Array, window: tuple[int, int], strides: tuple[int, int], padding: Padding
) -> tuple[tuple[int, int], ...]:
    """`centred` pads half a window on each side, as PyTorch models do; `SAME` is TensorFlow's."""
    if padding == "centred":
        return tuple((k // 2, k // 2) for k in window)
    return tuple(lax.padtype_to_pads(x.shape[1:3], window, strides, padding))


class Dense(nn.Module):
    features: int
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer = lecun_uniform

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], self.features))
        x = ops.matmul(x, kernel.astype(x.dtype))
        if self.use_bias:
            x += self.param("bias", nn.initializers.zeros, (self.features,)).astype(x.dtype)
        return x


class Conv(nn.Module):
    features: int
    kernel: Pair = 1
    strides: Pair = 1
    padding: Padding = "centred"
    groups: int = 1
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer = lecun_uniform

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        window, strides = _pair(self.kernel), _pair(self.strides)
        shape = (*window, x.shape[-1] // self.groups, self.features)
        kernel = self.param("kernel", self.kernel_init, shape).astype(x.dtype)
        x = ops.conv(x, kernel, strides, _padding(x, window, strides, self.padding), self.groups)
        if self.use_bias:
            x += self.param("bias", nn.initializers.zeros, (self.features,)).astype(x.dtype)
        return x


class LayerNorm(nn.Module):
    epsilon: float = 1e-6

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:])
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:])
        return ops.layer_norm(x, scale, bias, self.epsilon)


class BatchNorm(nn.Module):
    """Normalise by the batch in training, and by running statistics otherwise."""

    epsilon: float = 1e-5
    momentum: float = 0.9
    scale_init: nn.initializers.Initializer = nn.initializers.ones

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        scale = self.param("scale", self.scale_init, x.shape[-1:])
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:])
        mean = self.variable("batch_stats", "mean", jnp.zeros, x.shape[-1:])
        var = self.variable("batch_stats", "var", jnp.ones, x.shape[-1:])
        if not train:
            gain = scale * lax.rsqrt(var.value + self.epsilon)
            return (x * gain + (bias - mean.value * gain)).astype(x.dtype)
        x, batch_mean, batch_var = ops.batch_norm(x, scale, bias, self.epsilon)
        if not self.is_initializing():
            mean.value += (1 - self.momentum) * (batch_mean - mean.value)
            var.value += (1 - self.momentum) * (batch_var - var.value)
        return x


class ConvNorm(nn.Module):
    """A convolution without bias, then BatchNorm."""

    features: int
    kernel: Pair = 1
    strides: Pair = 1
    padding: Padding = "centred"
    groups: int = 1
    epsilon: float = 1e-5
    scale_init: nn.initializers.Initializer = nn.initializers.ones

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        geometry = (self.features, self.kernel, self.strides, self.padding, self.groups)
        x = Conv(*geometry, use_bias=False, name="conv")(x)
        return BatchNorm(self.epsilon, scale_init=self.scale_init, name="norm")(x, train)


def max_pool(x: jax.Array, window: Pair, strides: Pair, padding: Padding = "VALID") -> jax.Array:
    window, strides = _pair(window), _pair(strides)
    return ops.max_pool(x, window, strides, _padding(x, window, strides, padding))


def dropout(module: nn.Module, x: jax.Array, rate: float, train: bool) -> jax.Array:
    return nn.Dropout(rate, deterministic=not train, parent=module)(x) if rate else x


def drop_path(module: nn.Module, x: jax.Array, rate: float, train: bool) -> jax.Array:
    """Stochastic depth: drop a residual branch for whole images."""
    if not rate:
        return x
    return nn.Dropout(rate, tuple(range(1, x.ndim)), deterministic=not train, parent=module)(x)


def tap(module: nn.Module, name: str, x: jax.Array) -> jax.Array:
    """Expose a map by name: its value through `intermediates`, its gradient through `nudges`.

    It costs nothing unless the caller asks for one of the two collections.
    """
    if module.has_variable("nudges", name):
        x += module.get_variable("nudges", name)
    if not module.is_initializing():
        module.sow("intermediates", name, x)
    _listener.get()(x)
    return x


@contextlib.contextmanager
def listening(listener: Callable[[jax.Array], None]) -> Iterator[None]:
    """Within this block, each tapped map goes to `listener` as it is computed."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
