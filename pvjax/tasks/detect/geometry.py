"""Overlaps of boxes, given as (x0, y0, x1, y1)."""

import jax
import jax.numpy as jnp
from jax import lax

EPSILON = 1e-6


def iou(a: jax.Array, b: jax.Array) -> jax.Array:
    common = jnp.minimum(a[..., 2:], b[..., 2:]) - jnp.maximum(a[..., :2], b[..., :2])
    shared = _area(jnp.maximum(common, 0))
    return shared / (_area(sides(a)) + _area(sides(b)) - shared + EPSILON)


def complete_iou(a: jax.Array, b: jax.Array) -> jax.Array:
    """IoU − (distance of the centres/diagonal of the hull)² − α·v, with v the gap in aspect."""
    overlap = iou(a, b)
    hull = jnp.maximum(a[..., 2:], b[..., 2:]) - jnp.minimum(a[..., :2], b[..., :2])
    apart = _square(centre(a) - centre(b)) / (_square(hull) + EPSILON)
    first, second = (jnp.arctan2(s[..., 0], s[..., 1] + EPSILON) for s in map(sides, (a, b)))
    aspect = jnp.square(2 / jnp.pi * (first - second))
    return overlap - apart - aspect * lax.stop_gradient(aspect / (1 - overlap + aspect + EPSILON))


def sides(boxes: jax.Array) -> jax.Array:
    return boxes[..., 2:] - boxes[..., :2]


def centre(boxes: jax.Array) -> jax.Array:
    return (boxes[..., 2:] + boxes[..., :2]) / 2


def _area(extent: jax.Array) -> jax.Array:
    return extent[..., 0] * extent[..., 1]


def _square(vectors: jax.Array) -> jax.Array:
    return jnp.square(vectors[..., 0]) + jnp.square(vectors[..., 1])
