"""Differentiable measures of how boxes overlap.

A box is (x0, y0, x1, y1) along the last axis, and all other axes broadcast.
"""

import jax
import jax.numpy as jnp
from jax import lax

EPSILON = 1e-6


def iou(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the intersection over the union, |A ∩ B| / |A ∪ B|."""
    intersection = _intersection(a, b)
    return intersection / (_area(sides(a)) + _area(sides(b)) - intersection + EPSILON)


def fraction_inside(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return |A ∩ B| / |A|, which COCO uses in place of the IoU when B is a crowd."""
    return _intersection(a, b) / (_area(sides(a)) + EPSILON)


def complete_iou(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the complete IoU of Zheng et al.: IoU − ρ²/c² − α·v.

    ρ is the distance between the centres, and c the diagonal of the box that encloses both.
    v = (2/π)²·(arctan(w₁/h₁) − arctan(w₂/h₂))² compares the aspect ratios, and its weight
    α = v/(1 − IoU + v) has no gradient.
    """
    overlap = iou(a, b)
    hull_start = _minimum(a[..., :2], b[..., :2])
    hull_end = _maximum(a[..., 2:], b[..., 2:])
    diagonal_squared = _squared_length(hull_end - hull_start)
    distance = _squared_length(centre(a) - centre(b)) / (diagonal_squared + EPSILON)
    aspect = jnp.square(2 / jnp.pi * (_aspect_angle(a) - _aspect_angle(b)))
    weight = lax.stop_gradient(aspect / (1 - overlap + aspect + EPSILON))
    return overlap - distance - aspect * weight


def sides(boxes: jax.Array) -> jax.Array:
    """Return each box's width and height, [..., 2]."""
    return boxes[..., 2:] - boxes[..., :2]


def centre(boxes: jax.Array) -> jax.Array:
    """Return each box's centre as (x, y), [..., 2]."""
    return (boxes[..., 2:] + boxes[..., :2]) / 2


def _intersection(a: jax.Array, b: jax.Array) -> jax.Array:
    start = _maximum(a[..., :2], b[..., :2])
    end = _minimum(a[..., 2:], b[..., 2:])
    return _area(jax.nn.relu(end - start))


# In JAX 0.10, `jnp.minimum` and `jnp.maximum` can lose their gradients on a GPU.
def _minimum(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a < b, a, b)


def _maximum(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a < b, b, a)


def _aspect_angle(boxes: jax.Array) -> jax.Array:
    """Return arctan(width / height)."""
    extent = sides(boxes)
    return jnp.arctan2(extent[..., 0], extent[..., 1] + EPSILON)


def _area(extent: jax.Array) -> jax.Array:
    return extent[..., 0] * extent[..., 1]


def _squared_length(vectors: jax.Array) -> jax.Array:
    return jnp.square(vectors[..., 0]) + jnp.square(vectors[..., 1])
