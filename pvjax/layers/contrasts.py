"""Input channels that suit thermal images."""

import jax
import jax.numpy as jnp


def contrasts(images: jax.Array) -> jax.Array:
    """Stack each image with its difference from its mean, and that difference over its spread.

    A faint hot cell is a few grey levels on a module of any temperature, while an offline module
    shows in the level itself. So the network gets both.

    Args:
        images: `[N, H, W, C]`.

    Returns:
        `[N, H, W, 3C]`.
    """
    centred = images - images.mean((1, 2), keepdims=True)
    spread = jnp.sqrt(jnp.square(centred).mean((1, 2), keepdims=True) + 1e-3)
    return jnp.concatenate([images, 2 * centred, centred / spread], axis=-1)
