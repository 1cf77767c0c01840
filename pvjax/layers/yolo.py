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
"""The probability of an object that each candidate gives before training."""


class Candidates(NamedTuple):
    """A detector's output: a box for each anchor at each cell of each scale, in pixels.

    Attributes:
        boxes: `[N, candidates, 4]`, as (x0, y0, x1, y1).
        objectness: Logits `[N, candidates]`.
        classes: Logits `[N, candidates, classes]`.
        priors: `[candidates, 5]`: the cell's centre, the anchor's width and height, and the stride.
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
    """Run a detector's backbone, or for a visible-thermal pair two backbones, fused at each scale.

    Args:
        backbone: Takes a `name`, and returns a module from `(images, train)` to a list of maps.
        fusion: How to join the two bands. With `"stacked"`, one backbone reads all channels.
        options: The fields of the fusion module.
        images: `[N, H, W, C]`. Channels past the third are thermal.
        train: Whether this is a training step.

    Returns:
        A map for each scale, from fine to coarse.
    """
    if fusion == "stacked" or images.shape[-1] <= VISIBLE_CHANNELS:
        return backbone(name="backbone")(images, train)
    visible = backbone(name="visible")(images[..., :VISIBLE_CHANNELS], train)
    thermal = backbone(name="thermal")(images[..., VISIBLE_CHANNELS:], train)
    return [
        fuse(fusion, options, maps, train, f"fusion{i}", stage=i + 1)
        for i, maps in enumerate(zip(visible, thermal, strict=True))
    ]


class Heads(nn.Module):
    """Turns maps into boxes: centre = cell + stride·(3σ(t) − 1.5) and size = anchor·(2σ(t))².

    Unlike YOLOv3's σ(t) and exp(t), these let a cell predict a box centred in the next cell,
    and they cannot overflow.

    Attributes:
        classes: The number of classes.
        strides: That of each map, from fine to coarse.
        anchors: Three widths and heights per map, in pixels. If empty, squares of 2, 3 and 4 cells.
    """

    classes: int
    strides: tuple[int, ...]
    anchors: Anchors

    @nn.compact
    def __call__(self, maps: Sequence[jax.Array]) -> Candidates:
        """Return the candidates of one map `[N, H, W, C]` per stride."""
        wanted = ANCHORS_PER_CELL * len(self.strides)
        default_sides = np.outer(self.strides, (2, 3, 4)).ravel()
        anchors = self.anchors or [(side, side) for side in default_sides]
        if len(anchors) != wanted or np.min(anchors) <= 0:
            raise InputError(
                f"model.options.anchors needs {wanted} pairs of a positive width and height. "
                "Leave it out to have them fitted to the data."
            )

        # Predict 5 + classes numbers for each anchor at each cell.
        features = ANCHORS_PER_CELL * (5 + self.classes)
        small_init = nn.initializers.normal(0.01)
        outputs, grids = [], []
        by_scale = np.reshape(anchors, (-1, ANCHORS_PER_CELL, 2))
        for x, stride, sizes in zip(maps, self.strides, by_scale, strict=True):
            x = Conv(features, kernel_init=small_init, name=f"stride{stride}")(x)
            outputs.append(rearrange(x, "n h w (a t) -> n (h w a) t", a=ANCHORS_PER_CELL))
            grids.append(_priors(x.shape[1], x.shape[2], stride, sizes))
        t, priors = jnp.concatenate(outputs, 1).astype(jnp.float32), np.concatenate(grids)

        # Decode the boxes.
        cell_centres, anchor_sizes, cell_strides = priors[:, :2], priors[:, 2:4], priors[:, 4:]
        centre = cell_centres + cell_strides * (3 * nn.sigmoid(t[..., :2]) - 1.5)
        half_size = anchor_sizes * 2 * jnp.square(nn.sigmoid(t[..., 2:4]))
        boxes = jnp.concatenate([centre - half_size, centre + half_size], -1)
        objectness = t[..., 4] + math.log(OBJECT_PRIOR / (1 - OBJECT_PRIOR))
        return Candidates(boxes, objectness, t[..., 5:], jnp.asarray(priors))


def _priors(rows: int, columns: int, stride: int, sizes: np.ndarray) -> np.ndarray:
    """Return `Candidates.priors` for one map, with the anchors of a cell side by side."""
    y, x, anchor = np.indices((rows, columns, len(sizes))).reshape(3, -1)
    fields = [(x + 0.5) * stride, (y + 0.5) * stride, sizes[anchor], np.full(len(x), stride)]
    return np.column_stack(fields).astype(np.float32)
