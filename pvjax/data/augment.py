"""Augment a batch inside the compiled step. Images are floats in [0, 1], shaped [N, H, W, C].

Flips, rotation, zoom, crops and shifts make one affine map per image, so each is resampled once.
A workdir stores a hash of the traced augmentation, so even the order of operations here matters.
"""

import functools
import math
from typing import Annotated, Literal

import jax
import jax.numpy as jnp
from einops import rearrange
from pydantic import Field

from pvjax import ops
from pvjax.config import plugins
from pvjax.config.schema import Section
from pvjax.data.config import auto_or_within
from pvjax.data.images import band_channels

TILE = 32
MAX_SHIFT_BY_SELECTS = 4

_einsum = functools.partial(jnp.einsum, precision="highest")


class AugmentConfig(Section):
    """The `augment` keys. By default, images are only mirrored."""

    mirror: bool = Field(True, description="flip left and right")
    flip: bool = Field(False, description="flip up and down")
    rotate: float = Field(0, ge=0, le=180, description="up to this many degrees each way")
    crop: float = Field(1, gt=0, le=1, description="keep this fraction of each side")
    zoom: float = Field(0, ge=0, lt=1, description="scale by 1 ± this")
    shift: int = Field(0, ge=0, description="up to this many whole pixels each way")
    brightness: float = Field(0, ge=0, lt=1, description="multiply by 1 ± this")
    contrast: float = Field(0, ge=0, lt=1, description="stretch about the mean by 1 ± this")
    noise: float = Field(0, ge=0, le=1, description="Gaussian, with σ up to this")
    saturation: float = Field(0, ge=0, le=1, description="stretch about grey by 1 ± this")
    hue: float = Field(0, ge=0, le=180, description="turn the colours by up to this many degrees")
    window: Annotated[int | Literal["auto"] | None, auto_or_within(32)] = Field(
        None, description="train on square windows of this side; auto suits it to the boxes"
    )
    squeeze: float = Field(0, ge=0, lt=1, description="cut the height by up to this fraction")
    paste: float = Field(0, ge=0, le=1, description="the chance of copying in another's defect")
    mosaic: float = Field(
        0, ge=0, le=1, description="the chance of tiling a window from four scenes"
    )
    erase: float = Field(0, ge=0, le=1, description="the chance of blanking a rectangle")
    mixup: float = Field(0, ge=0, description="blend two images by a draw from Beta(this, this)")
    cutmix: float = Field(0, ge=0, description="paste in a box, of an area from Beta(this, this)")
    extra: str | None = Field(None, description="module:function, called as (key, images)")
    extra_options: plugins.Options = Field((), description="keyword arguments of that function")


def draw_geometry(key: jax.Array, shape: tuple[int, ...], config: AugmentConfig) -> jax.Array:
    """Draw a random affine map for each image of a batch with this [N, H, W, C] shape.

    Returns:
        [N, 2, 3]. Each maps an output pixel's (x, y, 1) to the (x, y) from which it is taken. Both
        are measured from the image's centre.
    """
    n, height, width, _ = shape
    # Each draw is [N, 2] in [-1, 1). The two columns of `turn` give the angle and the zoom.
    flips, turn, place, shift = jax.random.uniform(key, (4, n, 2), minval=-1)
    signs = jnp.where((flips < 0) & jnp.array([config.mirror, config.flip]), -1.0, 1.0)
    angle = jnp.deg2rad(config.rotate) * turn[:, 0]
    scale = config.crop / (1 + config.zoom * turn[:, 1])
    cos, sin = scale * jnp.cos(angle), scale * jnp.sin(angle)
    linear = rearrange(jnp.stack([cos, -sin, sin, cos]), "(i j) n -> n i j", i=2) * signs[:, None]
    offset = place * (1 - config.crop) * jnp.array([width, height]) / 2
    offset += jnp.clip(jnp.round(shift * (config.shift + 0.5)), -config.shift, config.shift)
    return jnp.concatenate([linear, offset[..., None]], axis=-1)


def warp(images: jax.Array, geometry: jax.Array, config: AugmentConfig) -> jax.Array:
    """Sample each image through its map from `draw_geometry`, repeating the edges.

    The sampling is bilinear, unless the config only moves whole pixels.
    """
    _, height, width, _ = images.shape

    def warp_one(image: jax.Array, matrix: jax.Array) -> jax.Array:
        x, y = _sources(matrix, (height, width), (height, width))

        def pixels(y: jax.Array, x: jax.Array) -> jax.Array:
            flat = (y * width + x).astype(jnp.int32)
            return jnp.take(rearrange(image, "h w c -> (h w) c"), flat, axis=0, mode="clip")

        if not _resamples(config):
            return pixels(jnp.round(y), jnp.round(x))
        left, top = jnp.floor(x), jnp.floor(y)
        across, down = (x - left)[..., None], (y - top)[..., None]
        bottom = top + 1
        upper = pixels(top, left) * (1 - across) + pixels(top, left + 1) * across
        lower = pixels(bottom, left) * (1 - across) + pixels(bottom, left + 1) * across
        return upper * (1 - down) + lower * down

    return jax.vmap(warp_one)(images, geometry)


def warp_without_gathers(
    images: jax.Array, geometry: jax.Array, config: AugmentConfig
) -> jax.Array:
    """Give the result of `warp` by slices, selects and matrix products, with no gather.

    Accelerators use it, since a TPU gathers one pixel at a time.
    """
    if config.rotate:
        angle = math.radians(min(config.rotate, 45))
        reach = config.crop / (1 - config.zoom) * (math.cos(angle) + math.sin(angle))
        return jax.vmap(functools.partial(_by_tiles, reach=reach))(images, geometry)
    if _resamples(config) or config.shift > MAX_SHIFT_BY_SELECTS:
        return jax.vmap(_by_axes)(images, geometry)
    return jax.vmap(functools.partial(_by_selects, max_shift=config.shift))(images, geometry)


def _resamples(config: AugmentConfig) -> bool:
    """Tell whether the config can take a pixel from between the source's pixels."""
    return bool(config.rotate or config.zoom or config.crop < 1)


def _sources(matrix: jax.Array, size: tuple[int, ...], grid: tuple[int, ...]) -> list[jax.Array]:
    """Return the x and the y in the source from which each output pixel is taken.

    `size` and `grid` start with the height and width of the source and of the output. Both results
    have the output's shape.
    """
    centre = ((size[1] - 1) / 2, (size[0] - 1) / 2)
    u, v = jnp.arange(grid[1]) - centre[0], jnp.arange(grid[0])[:, None] - centre[1]
    return [
        jnp.clip(row[0] * u + row[1] * v + row[2] + middle, 0, 2 * middle)
        for row, middle in zip(matrix, centre, strict=True)
    ]


def _tent(positions: jax.Array, length: int) -> jax.Array:
    """Weigh each pixel s for a linear interpolation: w[..., s] = max(0, 1 − |position − s|)."""
    return jnp.maximum(0, 1 - abs(positions[..., None] - jnp.arange(length)))


def _by_selects(image: jax.Array, matrix: jax.Array, max_shift: int) -> jax.Array:
    """Flip and shift one image, by choosing along each axis among the few possible slices."""
    # Without rotation, the matrix is [[x_sign, 0, x_shift], [0, y_sign, y_shift]]. Axis 0 is y.
    for axis, (sign, shift) in enumerate([matrix[1, 1:], matrix[0, ::2]]):
        length = image.shape[axis]
        padding = [(0, 0), (0, 0), (0, 0)]
        padding[axis] = (max_shift, max_shift)
        padded = jnp.pad(image, padding, "edge")
        for start in range(2 * max_shift + 1):
            shifted = jax.lax.slice_in_dim(padded, start, start + length, axis=axis)
            image = jnp.where(shift == start - max_shift, shifted, image)
        image = jnp.where(sign < 0, jnp.flip(image, axis), image)
    return image


def _by_axes(image: jax.Array, matrix: jax.Array) -> jax.Array:
    """Warp one image that is not rotated, with one product for its rows and one for its columns."""
    height, width, _ = image.shape
    x, y = _sources(matrix, image.shape, image.shape)
    rows = _einsum("yh,hwc->cyw", _tent(y[:, 0], height), image)
    return _einsum("xw,cyw->yxc", _tent(x[0], width), rows)


def _by_tiles(image: jax.Array, matrix: jax.Array, reach: float) -> jax.Array:
    """Warp one rotated image tile by tile.

    Each tile of the output depends on a window of the source that is at most `reach` times as wide.
    One pair of products cuts out the windows, and another interpolates within them.
    """
    height, width, _ = image.shape
    down, across = math.ceil(height / TILE), math.ceil(width / TILE)
    tile = {"i": math.ceil(height / down), "j": math.ceil(width / across)}
    sources = _sources(matrix, image.shape, (down * tile["i"], across * tile["j"]))

    def cut_and_weights(positions: jax.Array, length: int) -> tuple[jax.Array, jax.Array]:
        """Return, for one axis, the matrices that cut each window and that interpolate in it."""
        positions = rearrange(positions, "(a i) (b j) -> (a b) (i j)", **tile)
        side = min(length, math.ceil(reach * (max(tile.values()) - 1)) + 2)
        start = jnp.minimum(jnp.floor(positions.min(1, keepdims=True)), length - side)
        return _tent(start + jnp.arange(side), length), _tent(positions - start, side)

    columns, by_x = cut_and_weights(sources[0], width)
    rows, by_y = cut_and_weights(sources[1], height)
    # t counts the tiles, k and l a window's rows and columns, and p a tile's pixels.
    windows = _einsum("tlw,tckw->tckl", columns, _einsum("tkh,hwc->tckw", rows, image))
    tiles = (_einsum("tckl,tpl->tckp", windows, by_x) * by_y.mT[:, None]).sum(2)
    return rearrange(tiles, "(a b) c (i j) -> (a i) (b j) c", a=down, **tile)[:height, :width]


def recolour(key: jax.Array, images: jax.Array, config: AugmentConfig) -> jax.Array:
    """Change each image's saturation, hue, brightness and contrast at random, and add noise."""
    if (config.saturation or config.hue) and images.shape[-1] == 3:
        images = _tint(jax.random.fold_in(key, 2), images, config)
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


def recolour_bands(key: jax.Array, images: jax.Array, config: AugmentConfig) -> jax.Array:
    """Recolour each band of a pair on its own, as two cameras set their exposures separately."""
    bands = jnp.split(images, band_channels(images.shape[-1])[:-1], axis=-1)
    keys = jax.random.split(key, len(bands))
    recoloured = [recolour(k, band, config) for k, band in zip(keys, bands, strict=True)]
    return jnp.concatenate(recoloured, axis=-1)


def _tint(key: jax.Array, images: jax.Array, config: AugmentConfig) -> jax.Array:
    """Stretch the colours away from the grey axis, and turn them about it."""
    stretch, turn = jax.random.uniform(key, (2, len(images), 1, 1), minval=-1)
    gain, angle = 1 + config.saturation * stretch, jnp.deg2rad(config.hue) * turn
    grey, quarter_turn = jnp.full((3, 3), 1 / 3), jnp.cross(jnp.eye(3), jnp.ones(3)) / 3**0.5
    mix = grey + gain * (jnp.cos(angle) * (jnp.eye(3) - grey) + jnp.sin(angle) * quarter_turn)
    return jnp.clip(sum(images[..., c, None] * mix[:, None, None, c] for c in range(3)), 0, 1)


def mixing_mask(key: jax.Array, shape: tuple[int, ...], config: AugmentConfig) -> jax.Array:
    """Draw the fraction of each pixel that comes from another image of the batch.

    It is uniform over the image for mixup, and 1 within a box for CutMix. Each image has its own
    draw. If both are on, an image takes either with equal chance, as in timm.

    Returns:
        Floats in [0, 1] that broadcast to the batch's `shape`, [N, H, W, C].
    """
    keys = jax.random.split(key, 4)
    per_image = (shape[0],) + (1,) * (len(shape) - 1)
    if not config.cutmix:
        return jax.random.beta(keys[0], config.mixup, config.mixup, per_image)
    side = jnp.sqrt(jax.random.beta(keys[1], config.cutmix, config.cutmix, per_image))
    y, x = ((jnp.arange(length)[:, None] + 0.5) / length for length in shape[1:3])
    centre_y, centre_x = jax.random.uniform(keys[2], (2, *per_image))
    box = (abs(y[:, None] - centre_y) < side / 2) & (abs(x - centre_x) < side / 2)
    if not config.mixup:
        return box.astype(jnp.float32)
    blend = jax.random.beta(keys[0], config.mixup, config.mixup, per_image)
    return jnp.where(jax.random.bernoulli(keys[3], 0.5, per_image), blend, box)


def augment(key: jax.Array, images: jax.Array, config: AugmentConfig) -> jax.Array:
    """Move and recolour each of [N, H, W, C] images at random, as the config says."""
    geometry_key, colour_key = jax.random.split(key)
    geometry = draw_geometry(geometry_key, images.shape, config)
    if config.mirror or config.flip or config.shift or _resamples(config):
        warp_batch = ops.by_platform(cpu=warp, accelerator=warp_without_gathers)
        images = warp_batch(images, geometry, config)
    return recolour(colour_key, images, config)
