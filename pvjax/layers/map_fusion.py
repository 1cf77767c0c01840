"""Modules that fuse two feature maps of one shape into a third.

Each is called as `(first, second, train)`. In CTFNet the maps are the CNN's and the ViT's, and in
the detectors they are the visible and the thermal one.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax import ops
from pvjax.layers.basic import Dense
from pvjax.layers.darknet import ConvBnAct

MIN_ACTIVITY = 1e-6
REDUCTION = 16
"""How many times narrower than a map the bottlenecks of `Differential` are."""


class Mean(nn.Module):
    """(f₁ + f₂)/2."""

    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        """Fuse two maps `[N, H, W, C]` into one of the same shape."""
        return (first + second) / 2


class Concat(nn.Module):
    """conv₁[f₁; f₂], with BatchNorm and an activation, back to the width of one map."""

    @nn.compact
    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        """Fuse two maps `[N, H, W, C]` into one of the same shape."""
        return ConvBnAct(first.shape[-1], name="mix")(jnp.concatenate([first, second], -1), train)


class Adaptive(nn.Module):
    """MF-Net's fusion λ₁·f₁ + λ₂·f₂, where λᵢ = sᵢ/(s₁ + s₂).

    The activity sᵢ sums fᵢ over the channels and over 3×3 pixels. After a leaky ReLU that sum may
    be zero or negative. A floor of `MIN_ACTIVITY` keeps λ in [0, 1]: such a map yields to the
    other, and two such maps count equally.
    """

    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        """Fuse two maps `[N, H, W, C]` into one of the same shape."""
        s1, s2 = self.activity(first), self.activity(second)
        weight = (s1 / (s1 + s2)).astype(first.dtype)[..., None]
        return weight * first + (1 - weight) * second

    @staticmethod
    def activity(x: jax.Array) -> jax.Array:
        """Return the positive activity `[N, H, W]` of a map."""
        return MIN_ACTIVITY + nn.relu(_window_sums(x) - MIN_ACTIVITY)


class AdaptiveL1(Adaptive):
    """`Adaptive` with sᵢ = 1 + Σ|fᵢ|, for signed maps such as CTFNet's, whose plain sums cancel.

    The 1 leaves a gradient for a map that starts at zero.
    """

    @staticmethod
    def activity(x: jax.Array) -> jax.Array:
        """Return the positive activity `[N, H, W]` of a map."""
        return 1 + _window_sums(abs(x))


class Differential(nn.Module):
    """The sum of a differential and a common term, as in Fang and Wang's CMAFF.

    With R and T for the two maps, and means and maxima taken over positions:

    differential = (R + T)·(1 + σ(f(mean(R − T)) + f(max(R − T)))), with one bottleneck f
    common = M_R·R + M_T·T, where (M_R, M_T) is a softmax of two branches on g(mean(R + T))
    """

    @nn.compact
    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        """Fuse two maps `[N, H, W, C]` into one of the same shape."""
        channels = first.shape[-1]
        hidden = max(8, channels // REDUCTION)

        difference = first - second
        pooled = jnp.stack([ops.spatial_mean(difference), ops.maximum(difference, (1, 2))])
        squeezed = nn.relu(Dense(hidden, name="difference_reduce")(pooled))
        gain = 1 + nn.sigmoid(Dense(channels, name="difference_expand")(squeezed).sum(0))

        common = nn.relu(Dense(hidden, name="common_reduce")(ops.spatial_mean(first + second)))
        branches = Dense(2 * channels, name="common_branches")(common)
        band_weights = nn.softmax(rearrange(branches, "n (two c) -> two n c", two=2), axis=0)
        weights = rearrange(gain + band_weights, "two n c -> two n 1 1 c")
        return weights[0] * first + weights[1] * second


def _window_sums(x: jax.Array) -> jax.Array:
    """Sum a map over its channels and over the 3×3 pixels around each position."""
    sums = jnp.pad(x.sum(-1, jnp.float32), ((0, 0), (1, 1), (1, 1)))
    sums = sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]
    return sums[:, :, :-2] + sums[:, :, 1:-1] + sums[:, :, 2:]
