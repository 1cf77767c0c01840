"""Overlaps of boxes, given as (x0, y0, x1, y1)."""

import jax
import jax.numpy as jnp
from jax import lax

EPSILON = 1e-6


def iou(a: jax.Array, b: jax.Array) -> jax.Array:
    (_, start), (end, _) = _ordered(a[..., :2], b[..., :2]), _ordered(a[..., 2:], b[..., 2:])
    shared = _area(jax.nn.relu(end - start))
    return shared / (_area(sides(a)) + _area(sides(b)) - shared + EPSILON)


def complete_iou(a: jax.Array, b: jax.Array) -> jax.Array:
    """IoU − (distance of the centres/diagonal of the hull)² − α·v, with v the gap in aspect."""
    overlap = iou(a, b)
    (start, _), (_, end) = _ordered(a[..., :2], b[..., :2]), _ordered(a[..., 2:], b[..., 2:])
    apart = _square(centre(a) - centre(b)) / (_square(end - start) + EPSILON)
    first, second = (jnp.arctan2(s[..., 0], s[..., 1] + EPSILON) for s in map(sides, (a, b)))
    aspect = jnp.square(2 / jnp.pi * (first - second))
    return overlap - apart - aspect * lax.stop_gradient(aspect / (1 - overlap + aspect + EPSILON))


def sides(boxes: jax.Array) -> jax.Array:
    return boxes[..., 2:] - boxes[..., :2]


def centre(boxes: jax.Array) -> jax.Array:
    return (boxes[..., 2:] + boxes[..., :2]) / 2


def _ordered(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The minimum and the maximum. JAX 0.10's own can drop their gradients on a GPU."""
    return jnp.where(a < b, a, b), jnp.where(a < b, b, a)


def _area(extent: jax.Array) -> jax.Array:
    return extent[..., 0] * extent[..., 1]


def _square(vectors: jax.Array) -> jax.Array:
    return jnp.square(vectors[..., 0]) + jnp.square(vectors[..., 1])
