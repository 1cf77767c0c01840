"""What all detectors share: one or two backbones at the start, and anchor heads at the end."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.config.plugins import Options
from pvjax.errors import InputError
from pvjax.layers.basic import Conv
from pvjax.layers.fusion import Fusion, fuse

Anchors = tuple[tuple[float, float], ...]

VISIBLE_CHANNELS = 3
ANCHORS_PER_CELL = 3
OBJECT_PRIOR = 0.01


class Candidates(NamedTuple):
    """A box for each anchor at each cell of each scale, in pixels.

    `boxes` are (x0, y0, x1, y1); `objectness` and `classes` are logits. `priors`, the same for all
    images, holds the cell's centre, the anchor's width and height, and the stride.
    """

    boxes: jax.Array
    objectness: jax.Array
    classes: jax.Array
    priors: jax.Array


def fused_maps(
    backbone: Callable[..., Callable[[jax.Array, bool], list[jax.Array]]],
    fusion: Fusion,
    options: Options,
    images: jax.Array,
    train: bool,
) -> list[jax.Array]:
    """A pair goes through two backbones, fused at each scale. Anything else goes through one."""
    if fusion == "stacked" or images.shape[-1] <= VISIBLE_CHANNELS:
        return backbone(name="backbone")(images, train)
    visible = backbone(name="visible")(images[..., :VISIBLE_CHANNELS], train)
    thermal = backbone(name="thermal")(images[..., VISIBLE_CHANNELS:], train)
    return [
        fuse(fusion, options, maps, train, f"fusion{i}")
        for i, maps in enumerate(zip(visible, thermal, strict=True))
    ]


class Heads(nn.Module):
    """centre = cell + stride·(3σ(t) − 1.5) and size = anchor·(2σ(t))², from maps fine to coarse.

    Unlike σ(t) and exp(t), these let a cell answer for a box centred in the next one, and cannot
    overflow. With no `anchors`, they are squares of 2, 3 and 4 cells.
    """

    classes: int
    strides: tuple[int, ...]
    anchors: Anchors

    @nn.compact
    def __call__(self, maps: Sequence[jax.Array]) -> Candidates:
        wanted = ANCHORS_PER_CELL * len(self.strides)
        anchors = self.anchors or [(k * s, k * s) for s in self.strides for k in (2, 3, 4)]
        if len(anchors) != wanted or np.min(anchors) <= 0:
            raise InputError(
                f"model.options.anchors needs {wanted} pairs of a positive width and height. "
                "Leave it out to have them fitted to the data."
            )
        outputs, grids = [], []
        by_scale = np.reshape(anchors, (-1, ANCHORS_PER_CELL, 2))
        for x, stride, sizes in zip(maps, self.strides, by_scale, strict=True):
            features, small = ANCHORS_PER_CELL * (5 + self.classes), nn.initializers.normal(0.01)
            x = Conv(features, kernel_init=small, name=f"stride{stride}")(x)
            outputs.append(rearrange(x, "n h w (a t) -> n (h w a) t", a=ANCHORS_PER_CELL))
            grids.append(_priors(x.shape[1], x.shape[2], stride, sizes))
        t, priors = jnp.concatenate(outputs, 1).astype(jnp.float32), np.concatenate(grids)
        centre = priors[:, :2] + priors[:, 4:] * (3 * nn.sigmoid(t[..., :2]) - 1.5)
        half = priors[:, 2:4] * 2 * jnp.square(nn.sigmoid(t[..., 2:4]))
        boxes = jnp.concatenate([centre - half, centre + half], -1)
        objectness = t[..., 4] + math.log(OBJECT_PRIOR / (1 - OBJECT_PRIOR))
        return Candidates(boxes, objectness, t[..., 5:], jnp.asarray(priors))


def _priors(rows: int, columns: int, stride: int, sizes: np.ndarray) -> np.ndarray:
    y, x, anchor = np.indices((rows, columns, len(sizes))).reshape(3, -1)
    fields = [(x + 0.5) * stride, (y + 0.5) * stride, sizes[anchor], np.full(len(x), stride)]
    return np.column_stack(fields).astype(np.float32)
