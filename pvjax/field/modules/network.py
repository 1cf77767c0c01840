"""The small U-Net that marks modules. `benchmarks/train_module_finder.py` makes its weights."""

import functools
from pathlib import Path
from typing import Any, cast

import cv2
import flax.linen as nn
import jax
import numpy as np
from einops import repeat
from flax.traverse_util import unflatten_dict
from safetensors.numpy import load_file

from pvjax.layers.basic import Conv, ConvNorm

WEIGHTS = Path(__file__).with_name("finder.safetensors")
SHORT_SIDES = (9.0, 34.0)
"""The widths of module, in pixels, that the network knows."""
INSET = 2.5
"""A module's core is what lies this many pixels inside it. So cores never touch."""
MULTIPLE = 32


class ModuleNet(nn.Module):
    """Two logits for every 2×2 pixels: of lying in a module's core, and of lying on a table."""

    widths: tuple[int, ...] = (16, 32, 48, 64)

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        skips = []
        for i, width in enumerate(self.widths):
            x = nn.relu(ConvNorm(width, 2 if i else 4, 2, "SAME", name=f"down{i}")(x, train))
            for block in range(max(i, 1)):
                x += nn.relu(ConvNorm(width, 3, name=f"down{i}_block{block}")(x, train))
            skips.append(x)
        for i, skip in reversed(list(enumerate(skips[:-1]))):
            x = Conv(skip.shape[-1], name=f"up{i}")(x)
            x = skip + repeat(x, "n h w c -> n (h 2) (w 2) c")
            x = nn.relu(ConvNorm(skip.shape[-1], 3, name=f"up{i}_block")(x, train))
        return Conv(2, name="head")(x)


def contrasts(image: np.ndarray) -> np.ndarray:
    """[H, W, 2]: fine and coarse detail, each over its local size, so no unit or gain matters."""
    image = image.astype(np.float32) - np.float32(image.mean())
    floor = 0.02 * image.std() + 1e-12
    channels = []
    for reach in (7, 31):
        detail = image - cv2.blur(image, (reach, reach))
        usual = cv2.blur(np.abs(detail), (2 * reach + 7, 2 * reach + 7))
        channels.append(np.arcsinh(detail / (usual + floor)))
    return np.stack(channels, axis=-1)


def mark(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel of an image [H, W], the probabilities of a core and of a table."""
    height, width = image.shape
    padded = np.pad(contrasts(image), [(0, -height % MULTIPLE), (0, -width % MULTIPLE), (0, 0)])
    chances = np.asarray(_forward(_variables(), padded[None]))[0]
    full = cv2.resize(chances, None, fx=2, fy=2)[:height, :width]
    return full[..., 0], full[..., 1]


@jax.jit
def _forward(variables: dict[str, Any], images: jax.Array) -> jax.Array:
    return nn.sigmoid(cast(jax.Array, ModuleNet().apply(variables, images)))


@functools.cache
def _variables() -> dict[str, Any]:
    stored = {path: value.astype(np.float32) for path, value in load_file(WEIGHTS).items()}
    return jax.device_put(unflatten_dict(stored, sep="/"))
