"""Random changes to a batch of images in [0, 1]. They run inside the compiled step."""

import jax
import jax.numpy as jnp
from einops import rearrange
from pydantic import Field

from pvjax.schema import Section


class AugmentConfig(Section):
    mirror: bool = Field(True, description="flip left and right")
    flip: bool = Field(False, description="flip up and down")
    rotate: float = Field(0, ge=0, le=180, description="up to this many degrees each way")
    crop: float = Field(1, gt=0, le=1, description="keep this share of each side, then enlarge")
    zoom: float = Field(0, ge=0, lt=1, description="scale by 1 ± this")
    shift: int = Field(0, ge=0, description="up to this many whole pixels each way")
    brightness: float = Field(0, ge=0, lt=1, description="multiply by 1 ± this")
    contrast: float = Field(0, ge=0, lt=1, description="stretch about the mean by 1 ± this")
    noise: float = Field(0, ge=0, le=1, description="Gaussian, with σ up to this")


def draw_geometry(key: jax.Array, shape: tuple[int, ...], config: AugmentConfig) -> jax.Array:
    """Each image's 2×3 affine map from output to source pixels, as (x, y) from the centre."""
    n, height, width, _ = shape
    flips, turn, place, shift = jax.random.uniform(key, (4, n, 2), minval=-1)
    signs = jnp.where((flips < 0) & jnp.array([config.mirror, config.flip]), -1.0, 1.0)
    angle = jnp.deg2rad(config.rotate) * turn[:, 0]
    scale = config.crop / (1 + config.zoom * turn[:, 1])
    cos, sin = scale * jnp.cos(angle), scale * jnp.sin(angle)
    linear = rearrange(jnp.stack([cos, -sin, sin, cos]), "(i j) n -> n i j", i=2) * signs[:, None]
    offset = place * (1 - config.crop) * jnp.array([width, height]) / 2
    offset += jnp.clip(jnp.round(shift * (config.shift + 0.5)), -config.shift, config.shift)
    return jnp.concatenate([linear, offset[..., None]], axis=-1)


def warp(images: jax.Array, geometry: jax.Array, smooth: bool = True) -> jax.Array:
    """Sample each image through its affine map, bilinearly or else nearest. Edges repeat."""
    _, height, width, _ = images.shape

    def one(image: jax.Array, matrix: jax.Array) -> jax.Array:
        centre = ((width - 1) / 2, (height - 1) / 2)
        u, v = jnp.arange(width) - centre[0], jnp.arange(height)[:, None] - centre[1]
        x, y = (
            jnp.clip(row[0] * u + row[1] * v + row[2] + middle, 0, 2 * middle)
            for row, middle in zip(matrix, centre, strict=True)
        )

        def pixels(y: jax.Array, x: jax.Array) -> jax.Array:
            flat = (y * width + x).astype(jnp.int32)
            return jnp.take(rearrange(image, "h w c -> (h w) c"), flat, axis=0, mode="clip")

        if not smooth:
            return pixels(jnp.round(y), jnp.round(x))
        left, top = jnp.floor(x), jnp.floor(y)
        across, down = (x - left)[..., None], (y - top)[..., None]
        upper, lower = (
            pixels(row, left) * (1 - across) + pixels(row, left + 1) * across
            for row in (top, top + 1)
        )
        return upper * (1 - down) + lower * down

    return jax.vmap(one)(images, geometry)


def recolour(key: jax.Array, images: jax.Array, config: AugmentConfig) -> jax.Array:
    """Brightness, contrast and noise."""
    if not (config.brightness or config.contrast or config.noise):
        return images
    key, noise_key = jax.random.split(key)
    gain, stretch, sigma = jax.random.uniform(key, (3, len(images), 1, 1, 1), minval=-1)
    mean = images.mean((1, 2, 3), keepdims=True)
    images = (1 + config.brightness * gain) * (
        mean + (1 + config.contrast * stretch) * (images - mean)
    )
    if config.noise:
        images += config.noise * abs(sigma) * jax.random.normal(noise_key, images.shape)
    return jnp.clip(images, 0, 1)


def augment(key: jax.Array, images: jax.Array, config: AugmentConfig) -> jax.Array:
    geometry_key, colour_key = jax.random.split(key)
    smooth = bool(config.rotate or config.zoom or config.crop < 1)
    images = warp(images, draw_geometry(geometry_key, images.shape, config), smooth)
    return recolour(colour_key, images, config)
