"""Linear maps, normalisation, pooling and dropout, computed with `pvjax.ops`.

Each layer has the same parameters as the stock Flax layer of its name. Parameters stay in float32,
and a layer computes in the dtype of its input. Maps are [N, H, W, C].
"""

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

Listener = Callable[[str, jax.Array], None]
_listener: ContextVar[Listener] = ContextVar("listener", default=lambda name, x: None)


def _pair(value: Pair) -> tuple[int, int]:
    """Read one number as the same size down and across."""
    return (value, value) if isinstance(value, int) else value


def _padding(
    x: jax.Array, window: tuple[int, int], strides: tuple[int, int], padding: Padding
) -> tuple[tuple[int, int], ...]:
    """Return the pixels to add before and after the map x, down and across."""
    if padding == "centred":
        return tuple((k // 2, k // 2) for k in window)
    return tuple(lax.padtype_to_pads(x.shape[1:3], window, strides, padding))


class Dense(nn.Module):
    """A linear layer on the last axis: y = x·W + b, from [..., C] to [..., features].

    Attributes:
        features: The output channels.
        use_bias: Whether to add b.
        kernel_init: The initialiser of W.
    """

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
    """A 2-D convolution: y = kernel ∗ x + b, from [N, H, W, C] to [N, H′, W′, features].

    Attributes:
        features: The output channels.
        kernel: The window's side, or its height and width.
        strides: The step between windows, or the steps down and across.
        padding: "centred" pads half a window on each side, as PyTorch models do. "SAME" and "VALID"
            are TensorFlow's rules.
        groups: The number of channel groups. With as many as channels, the layer is depthwise.
        use_bias: Whether to add b.
        kernel_init: The initialiser of the kernel.
    """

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
    """y = scale·(x − μ)/√(σ² + epsilon) + bias, with μ and σ² taken over the last axis."""

    epsilon: float = 1e-6

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:])
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:])
        return ops.layer_norm(x, scale, bias, self.epsilon)


class BatchNorm(nn.Module):
    """y = scale·(x − μ)/√(σ² + epsilon) + bias, with one μ and σ² for each channel.

    In training they are the batch's, and update the running statistics in `batch_stats`. Otherwise
    the running statistics are used.

    Attributes:
        epsilon: Added to the variance.
        momentum: The fraction of the running statistics that each step keeps. PyTorch's momentum is
            1 minus this.
        scale_init: The initialiser of the scale.
    """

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
    """y = BatchNorm(Conv(x)), with no bias in the convolution. The fields are those two layers'."""

    features: int
    kernel: Pair = 1
    strides: Pair = 1
    padding: Padding = "centred"
    groups: int = 1
    epsilon: float = 1e-5
    scale_init: nn.initializers.Initializer = nn.initializers.ones

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        conv = Conv(
            self.features,
            self.kernel,
            self.strides,
            self.padding,
            self.groups,
            use_bias=False,
            name="conv",
        )
        x = conv(x)
        return BatchNorm(self.epsilon, scale_init=self.scale_init, name="norm")(x, train)


def max_pool(x: jax.Array, window: Pair, strides: Pair, padding: Padding = "VALID") -> jax.Array:
    """Take the maximum of each window of x [N, H, W, C]. The sizes are read as in `Conv`."""
    window, strides = _pair(window), _pair(strides)
    return ops.max_pool(x, window, strides, _padding(x, window, strides, padding))


def dropout(module: nn.Module, x: jax.Array, rate: float, train: bool) -> jax.Array:
    """Zero each value with the chance `rate` in training, and scale up the others.

    `module` is the calling module, whose `dropout` stream is used.
    """
    if not rate:
        return x
    return nn.Dropout(rate, deterministic=not train, parent=module)(x)


def drop_path(module: nn.Module, x: jax.Array, rate: float, train: bool) -> jax.Array:
    """Apply stochastic depth: like `dropout`, but drop the residual branch x for whole images."""
    if not rate:
        return x
    shared_axes = tuple(range(1, x.ndim))
    return nn.Dropout(rate, shared_axes, deterministic=not train, parent=module)(x)


def tap(module: nn.Module, name: str, x: jax.Array) -> jax.Array:
    """Expose a feature map by name, for Grad-CAM and for models that use this one as a backbone.

    It costs nothing unless the caller asks for one of two collections. The map is stored in
    `intermediates`. An array of its name in `nudges` is added to it, so the gradient with respect
    to that array is the map's gradient.

    Args:
        module: The calling module.
        name: By convention "map1", "map2" and so on, from shallow to deep.
        x: The map.

    Returns:
        The map, which the network must go on with.
    """
    if module.has_variable("nudges", name):
        x += module.get_variable("nudges", name)
    if not module.is_initializing():
        module.sow("intermediates", name, x)
    offer(name, x)
    return x


def offer(name: str, x: jax.Array) -> None:
    """Offer a feature map to a model that uses this one as a backbone, but not to Grad-CAM."""
    _listener.get()(name, x)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Within this block, call `listener(name, map)` for each map that goes to `tap` or `offer`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
